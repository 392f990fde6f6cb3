"""The weights that spread each day's value over later days, and what they amount to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from calib.compiler.function import Function
from calib.errors import ModelError
from calib.model.symbols.filters import Delayed
from calib.model.symbols.operations import operation
from calib.model.symbols.scope import Expansion, Scope

ROUNDING = 0.01  # Shares that add up to within this of 1 are meant to add up to 1.
SHORTEST_STAY = 2  # Weights that add up to this many days say who is still in some state.
_LAGS = 3660  # Over which a function's weights are added up.
_TRIED = (0.04, 0.37, 1, 5.3)  # For every parameter: values that suit rates, chances, durations.


def listed_weights(given: Any) -> np.ndarray:
    """By lag from zero. A dict or a Series says the lags."""
    try:
        if not isinstance(given, Mapping | pd.Series):
            weights = np.array(given, dtype=float)
        else:
            by_lag = pd.Series(given, dtype=float)
            lags = by_lag.index
            if lags.dtype.kind not in "iuf" or (lags < 0).any() or (lags % 1).any():
                raise ModelError(f"A delay is indexed by {lags[0]!r}. Use whole days from 0 up.")
            weights = by_lag.reindex(range(int(lags.max()) + 1), fill_value=0).to_numpy()
    except (TypeError, ValueError) as error:
        if isinstance(error, ModelError):
            raise
        weights = np.array(np.nan)
    if weights.ndim != 1 or not np.isfinite(weights).all():
        raise ModelError(
            f"A delay is {given!r}. Give a GammaDelay or LogNormalDelay, a number for each of 0, "
            "1, 2, ... days, or a function of the lag."
        )
    return weights


def as_shares(weights: np.ndarray) -> np.ndarray:
    if (weights < 0).any() or abs(weights.sum() - 1) > ROUNDING:
        raise ModelError(
            "A delay's shares must be a list of non-negative numbers that add up to 1, but these "
            f"add up to {weights.sum():.4g}. Divide them by their sum; for a fixed delay, use "
            ".shifted(days); for weights that are not shares, use .convolved(weights)."
        )
    return weights / weights.sum()


def summary(meaning: Delayed) -> list[Variable]:
    """By stratum, the weights' sum; their sum without any constant factor, such as a chance of
    death; and the least, the greatest and the last of them."""
    weights = meaning.weights(_LAGS)
    shape = replace(meaning, share=_without_factors(meaning.share, meaning.lag)).weights(_LAGS)
    found = [weights.sum(0), shape.sum(0), weights.min(0), weights.max(0), weights[-1]]
    return list(pt.broadcast_arrays(*found))


def _without_factors(share: Variable, lag: Variable) -> Variable:
    while share.owner and operation(share.owner) in ("mul", "truediv"):
        varying = [factor for factor in share.owner.inputs if lag in graph_inputs([factor])]
        is_divisor = operation(share.owner) == "truediv" and varying != share.owner.inputs[:1]
        if len(varying) != 1 or is_divisor:
            break
        (share,) = varying
    return share


def role_of(*accounts: np.ndarray) -> str:
    """From the weights' sums, and perhaps those without constant factors. Each is by trial and
    stratum, with NaN for a senseless trial."""
    for totals in accounts:
        is_whole = (np.abs(totals - 1) <= ROUNDING).all(axis=-1)
        if is_whole.any() and not (totals > 1 + ROUNDING).any():
            return "delay"
    return "stay" if (accounts[0] >= SHORTEST_STAY).any() else "other"


def role_of_function(scope: Scope, meaning: Delayed) -> str:
    """Parameters have no values yet, but a distribution's shares never add up to more than 1."""
    parts = Expansion(scope)(summary(meaning)[:3])
    most = {s: 1 if getattr(m, "unit", "") == "share" else np.inf for s, m in scope.roots(parts)}
    function = Function(list(most), parts)
    trials = [function(*(float(min(value, top)) for top in most.values())) for value in _TRIED]
    *accounts, least = np.reshape(trials, (len(_TRIED), 3, -1)).swapaxes(0, 1)
    return role_of(*(np.where(np.isfinite(a) & (least > -1e-9), a, np.nan) for a in accounts))


def judge(what: str, *by_date: np.ndarray) -> str | None:
    """What to say if a delay's `summary` shows that it makes or loses events."""
    total, unscaled, least, most, last = (values[0].ravel() for values in by_date)
    is_stay = (most <= 1 + ROUNDING) & (total >= SHORTEST_STAY)
    is_thinned = (np.abs(unscaled - 1) <= ROUNDING) | (total < 0.75) | (last > 1e-6)
    wrong = ((total > 1 + ROUNDING) & ~is_stay) | ((total < 1 - ROUNDING) & ~is_thinned)
    if (least < -1e-9).any():
        fault = f"has a share of {least.min():.3g}"
    elif wrong.any():
        worst = total[wrong][0]
        effect = "creates" if worst > 1 else "loses"
        fault = f"has shares that add up to {worst:.3g}, so it {effect} events"
    else:
        return None
    return (
        f"{what} {fault}. Give each day the difference of the distribution function, as "
        "calib.GammaDelay does, and not the density. If the weights are meant, use .convolved()."
    )
