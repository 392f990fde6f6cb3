"""Each draw's one-step-ahead terms of the log-likelihood, without the bias of a chain's own.

An accepted estimate is too high by as much as a fresh one is too low (Pitt, Silva, Giordani and
Kohn 2012), so half of their mean difference is taken off. A guided filter knows the total well but
not its terms. Those come from plain filters, and what they lack of the total is shared out in
proportion to the variance that each observation adds to them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from calib.inference.context import Context
from calib.inference.pmmh.moves import Effort
from calib.inference.pmmh.starts import filtered_at
from calib.results.trace import evenly

_FILTERED_AGAIN = 100  # Draws.
_FEWEST_PLAIN = 2048  # Particles.


class OneStepAhead(NamedTuple):
    """``variance`` is that of a filter's total, and ``collapsed`` the share that have none. The
    ``error`` of the corrected mean is also given for each target. ``effective`` particles are the
    median, in a plain filter."""

    pointwise: np.ndarray
    variance: float
    collapsed: float
    error: float
    errors: list[float]
    effective: np.ndarray


def _error(gaps: np.ndarray) -> float:
    return float(gaps.std(ddof=1) / 2 / np.sqrt(gaps.size))


def one_step_ahead(
    context: Context, columns: Mapping[str, np.ndarray], effort: Effort, rng: np.random.Generator
) -> OneStepAhead:
    own = context.prepared.posterior.value.filter
    points, accepted = (columns[k].reshape(-1, columns[k].shape[2]) for k in ("point", "pointwise"))
    chosen = evenly(len(points), _FILTERED_AGAIN)
    fresh, effective, _ = filtered_at(context, points[chosen], effort, rng)
    is_whole = np.isfinite(own.total(fresh)) & np.isfinite(own.total(accepted[chosen]))
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(accepted[chosen] - fresh, posinf=0, neginf=0)[is_whole]
    gaps = gaps if len(gaps) > 1 else np.zeros((2, fresh.shape[1]))
    pointwise, total = accepted - gaps.mean(axis=0) / 2, gaps @ own.weights
    errors = [_error(part.sum(axis=1)) for part in own.by_term(gaps * own.weights)]
    if effort.guide:
        plain = Effort(min(max(2 * effort.particles, _FEWEST_PLAIN), own.most_particles(True)))
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        terms, effective, _ = filtered_at(context, distinct, plain, rng)
        added = np.nanmean(1 / effective.clip(1) - 0.999 / plain.particles, axis=0) * (
            own.weights > 0
        )
        shares, terms = np.nan_to_num(added) / np.nansum(added), terms[which.ravel()]
        lacking = own.total(pointwise) - own.total(terms)
        is_kept = np.isfinite(lacking)
        each = shares / np.where(own.weights > 0, own.weights, 1)
        pointwise[is_kept] = terms[is_kept] + lacking[is_kept, None] * each
        doubt = np.where(is_kept, lacking, 10).mean()
        errors = [
            float(np.hypot(_error(total), doubt * np.sqrt(abs(part.sum() * (1 - part.sum())))))
            for part in own.by_term(shares)
        ]
    return OneStepAhead(
        pointwise.reshape(columns["pointwise"].shape),
        float(total.var(ddof=1) / 2),
        float(1 - is_whole.mean()),
        _error(total),
        errors,
        np.median(np.nan_to_num(effective, nan=np.inf), axis=0),
    )
