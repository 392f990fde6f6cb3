"""A parameter's posterior in earlier fits, as a prior that can be written down."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import optimize, special, stats

from calib.errors import DataError, ModelError, listing, unknown, warn
from calib.fit import Fit, trace_of
from calib.results.store import read_trace
from calib.results.trace import Trace

_ANY_SIGN = ("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "SkewNormal", "Gumbel")
_SHARES = ("Beta", "LogitNormal", "Kumaraswamy")
_SCALES = {"normal": np.asarray, "lognormal": np.log, "logitnormal": special.logit}
_FAMILIES = {"normal": pm.Normal, "lognormal": pm.LogNormal, "logitnormal": pm.LogitNormal}
_STRONG = 0.7  # A correlation.


class Marginal(NamedTuple):
    """A normal on the scale of its ``family``, or else one that is cut off at ``limits``."""

    family: str
    mu: Any
    sigma: Any
    limits: tuple[float, float] | None = None

    def scaled(self, values: Any) -> Any:
        if isinstance(values, np.ndarray):
            return _SCALES[self.family](values)
        if self.family == "normal":
            return values
        return pt.log(values) - (pt.log1p(-values) if self.family == "logitnormal" else 0)

    def distribution(self, like: xr.DataArray | None = None) -> Any:
        """With the labels of ``like``, so that the strata may come in any order."""
        mu, sigma = self.mu, self.sigma
        if like is not None and like.ndim:
            mu, sigma = (like.copy(data=x).to_pandas() for x in (mu, sigma))
        if self.limits:
            return pm.TruncatedNormal.dist(mu, sigma, lower=self.limits[0], upper=self.limits[1])
        return _FAMILIES[self.family].dist(mu, sigma)

    def written(self) -> dict[str, Any]:
        """As a study file has it."""
        keys = ("mean", "sd") if self.family == "normal" else ("mu", "sigma")
        short = np.vectorize(lambda x: float(f"{x:.6g}"))
        found = {key: short(x).tolist() for key, x in zip(keys, self[1:3], strict=True)}
        limits = zip(("lower", "upper"), self.limits or (), strict=False)
        return {"family": self.family} | found | {k: x for k, x in limits if np.isfinite(x)}


def draws_of(trace: Trace, name: str) -> xr.DataArray:
    return trace.sampled()[name].transpose("sample", ...)


def strata_of(trace: Trace, name: str) -> xr.DataArray:
    return trace.groups["posterior"][name].isel(chain=0, draw=0, drop=True)


def _support(trace: Trace, name: str) -> tuple[str, tuple[float, float] | None]:
    """The family that suits what the earlier prior allowed, and any limits that it had."""
    about = trace.record["methods"]["parameters"][name]
    _, family, *arguments = about["prior"]
    if about["steps"] or family == "Dirichlet":
        raise ModelError(
            f"The values of {name!r} go together, so none has a prior of its own. Leave it out."
        )
    if family == "Uniform" or family.startswith("Truncated"):
        given = {a[1][1]: a[2] for a in arguments if a[0] == "eq"}
        ends = [given.get(key, ["unknown"]) for key in ("lower", "upper")]
        if any(end[0] != "number" for end in ends):
            raise ModelError(
                f"The limits of {name!r} were not two plain numbers, so they cannot be carried "
                "over. Leave it out, and write its prior yourself."
            )
        is_free = family in ("Uniform", *(f"Truncated{each}" for each in _ANY_SIGN))
        is_share = family.removeprefix("Truncated") in _SHARES
        low, high = float(ends[0][1]), float(ends[1][1])
        return "normal", (low if is_free else max(low, 0), min(high, 1) if is_share else high)
    if family in _ANY_SIGN or (trace.groups["prior"][name] < 0).any():
        return "normal", None
    return "logitnormal" if family in _SHARES else "lognormal", None


def _untruncated(draws: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """The normal that best describes these draws, once it is cut off."""
    centre, spread = draws.mean(), draws.std()

    def normal(x: np.ndarray) -> tuple[float, float]:
        return centre + spread * x[0], spread * np.exp(x[1])

    def misfit(x: np.ndarray) -> float:
        mu, sigma = normal(x)
        ends = (low - mu) / sigma, (high - mu) / sigma
        return -stats.truncnorm.logpdf(draws, *ends, mu, sigma).mean()

    return normal(optimize.minimize(misfit, [0, 0], bounds=[(-30, 30), (-1, 3)]).x)


def marginal(traces: Sequence[Trace], name: str, between: float = 0) -> Marginal:
    """For a further fit like these. It allows for how they differ, and for an SD ``between``."""
    for trace in traces:
        if name not in trace.record["parameters"]:
            known = trace.record["parameters"]
            raise ModelError(f"{trace.title}: {unknown('fitted parameter', name, known)}")
    if not 0 <= between < np.inf:
        raise ModelError(f"The SD between fits is {between} for {name!r}. Give zero or more.")
    (family, limits), like = _support(traces[0], name), strata_of(traces[0], name)
    if any(_support(trace, name) != (family, limits) for trace in traces):
        raise DataError(f"The fits' priors allow {name!r} different values. Leave it out.")
    means, variances = [], []
    for trace in traces:
        own = strata_of(trace, name)
        if own.dims != like.dims or any(
            set(own[d].values) != set(like[d].values) for d in own.dims
        ):
            raise DataError(f"The fits have {name!r} by different strata. Leave it out.")
        values = _SCALES[family](draws_of(trace, name).reindex_like(like).values)
        mu, sigma = values.mean(axis=0), values.std(axis=0)
        if limits:
            mu, sigma = np.apply_along_axis(_untruncated, 0, values, *limits)
        means.append(mu)
        variances.append(sigma**2)
    count = len(traces)
    apart = np.var(means, axis=0, ddof=1) * (1 + 1 / count) if count > 1 else 0
    sigma = np.sqrt(np.mean(variances, axis=0) + apart + between**2)
    return Marginal(family, np.mean(means, axis=0), sigma, limits)


def marginals(
    traces: Sequence[Trace], names: Sequence[str] | None, between: Mapping[str, float]
) -> tuple[dict[str, Marginal], list[str]]:
    """By name, and with warnings. By default, of every parameter that has a prior of its own."""
    if not traces or any("methods" not in trace.record for trace in traces):
        raise DataError("Give one or more runs that record their priors. Fit an older one again.")
    about = traces[0].record["methods"]["parameters"]
    usual = [
        name
        for name in traces[0].record["parameters"]
        if not (about[name]["steps"] or about[name]["prior"][1] == "Dirichlet")
    ]
    chosen = usual if names is None else [names] if isinstance(names, str) else list(names)
    if stray := [name for name in between if name not in chosen]:
        raise ModelError(f"between: {unknown('parameter', stray[0], chosen)}")
    found = {name: marginal(traces, name, between.get(name, 0)) for name in chosen}
    doubts = [f"{t.title}: {t.verdict()}" for t in traces if not t.record["converged"]]
    doubts += [f"{t.title} is fitted to synthetic data." for t in traces if t.synthetic]
    plain = [name for name in chosen if not np.ndim(found[name].mu)]
    if plain[1:]:
        rows = [found[name].scaled(draws_of(traces[-1], name).values) for name in plain]
        pairs = np.argwhere(np.triu(np.abs(np.corrcoef(rows)) > _STRONG, 1))
        if pairs.size:
            doubts.append(
                f"These priors are independent, but {listing(plain[i] for i in np.unique(pairs))} "
                "traded off in the fit. So together they allow more than that fit did."
            )
    return found, doubts


def traces_of(fits: Any) -> list[Trace]:
    listed = fits if isinstance(fits, list | tuple) else [fits]
    return [trace_of(one) if isinstance(one, Fit) else read_trace(Path(one)) for one in listed]


def priors_from(
    fits: Fit | str | PathLike[str] | Sequence[Fit | str | PathLike[str]],
    parameters: Sequence[str] | None = None,
    *,
    between: Mapping[str, float] | None = None,
) -> dict[str, Any]:
    """Priors for a new study, from one or more fits or run folders of *other* data.

    Each is a normal, lognormal or logit-normal, as the earlier prior allowed. With several fits, it
    also covers how far they differ.

    Parameters
    ----------
    between
        For any parameter, a further SD for how much it may have changed. It is on the log scale
        for a positive parameter, and on the logit scale for one with a beta or logit-normal prior.
    """
    traces = traces_of(fits)
    found, doubts = marginals(traces, parameters, between or {})
    warn(doubts)
    return {name: one.distribution(strata_of(traces[0], name)) for name, one in found.items()}
