"""What a converged fit can still get wrong: parameters that the data do not fix, and misfit."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from calib.errors import listing
from calib.model.symbols.units import impossible
from calib.posterior.density import Density
from calib.posterior.problem import Problem
from calib.results.trace import Trace
from calib.support.stamps import written

_FEWEST_DRAWS = 200
_SAME = 0.1  # The Kolmogorov distance below which a posterior repeats its prior.
_AT_THE_BOUND = 0.15  # Measured from a bound, the 5% point over the median. A half-normal has 0.09.
_PILED, _IN_THE_TAIL = 0.25, 0.005  # Shares of the prior that lie beyond the posterior's median.
_EXACT = 0.01  # The least eigenvalue of a correlation matrix; for a pair, 1 - |correlation|.
_MOST_OUTSIDE = 0.1


class Concern(NamedTuple):
    """A warning, with its kind and the parameters that it is about. The report says from those
    what it means for each headline figure."""

    text: str
    kind: str
    names: tuple[str, ...] = ()


def note_concerns(record: dict[str, Any], concerns: Iterable[Concern]) -> None:
    for text, kind, names in concerns:
        record["warnings"].append(text)
        record.setdefault("concerns", {})[text] = {"kind": kind, "names": list(names)}


def check_posterior(trace: Trace, problem: Problem, density: Density) -> list[Concern]:
    """A random walk's steps are many and weak by design, so they are passed over."""
    posterior, prior = trace.draws(derived=False), trace.draws("prior", derived=False)
    if (
        trace.groups["posterior"].sizes["draw"] * trace.groups["posterior"].sizes["chain"]
        < _FEWEST_DRAWS
    ):
        return []
    names = [
        name
        for name, step in zip(posterior, trace.is_step(pd.Index(posterior)), strict=True)
        if not step
    ]
    after = pd.DataFrame({name: posterior[name].ravel() for name in names})
    before = pd.DataFrame({name: prior[name].ravel() for name in names})
    joint = {n for n, d in problem.priors.distributions.items() if d.owner.op.ndim_supp}
    single = [name for name in names if name.partition("[")[0] not in joint]
    return [
        *_out_of_range(trace, problem),
        *_repeating(after, before),
        *_piled_at_bounds(after[single], before, _bounds(problem, density)),
        *_trading_off(after[single]),
        *(Concern(t, "misfit") for name in trace.record["targets"] if (t := misfit(trace, name))),
    ]


def _out_of_range(trace: Trace, problem: Problem) -> list[Concern]:
    return [
        Concern(
            f"The prior of {parameter.name!r} allows impossible values, and some draws have them: "
            f"{fault} Choose a prior that stays in that range.",
            "prior",
            (parameter.name,),
        )
        for parameter in problem.priors.free
        if (fault := impossible(trace.groups["posterior"][parameter.name].values, parameter.unit))
    ]


def _repeating(after: pd.DataFrame, before: pd.DataFrame) -> list[Concern]:
    same = [n for n in after if stats.ks_2samp(after[n], before[n], method="asymp")[0] < _SAME]
    if not same:
        return []
    text = (
        f"The posterior only repeats the prior for {listing(same)}: the data carry almost no "
        "information about them. Report such values as assumptions, not as estimates."
    )
    return [Concern(text, "uninformed", tuple(same))]


def _bounds(problem: Problem, density: Density) -> dict[str, np.ndarray]:
    """Each parameter's least and greatest value, where its prior has a hard limit.

    The zero below a positive parameter is no such limit.
    """
    far = np.array([[-60.0], [-50], [50], [60]]) * np.ones(density.size)
    with np.errstate(all="ignore"):
        values = density.constrain(far)
        ends = np.where(np.abs(values[[0, 3]] - values[[1, 2]]) < 1e-12, values[[0, 3]], np.nan)
    # With an upper limit alone, PyMC's transform runs backwards.
    ends = np.where(values[0] > values[3], ends[::-1], ends)
    ends[0, np.isnan(ends[1]) & (np.abs(ends[0]) < 1e-12)] = np.nan
    return dict(zip(problem.priors.names, np.where(np.abs(ends) < 1e-12, 0, ends).T, strict=True))


def _piled_at_bounds(
    after: pd.DataFrame, before: pd.DataFrame, bounds: dict[str, np.ndarray]
) -> list[Concern]:
    found = []
    for name, draws in after.items():
        low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
        sides = (
            ("lower", bounds[name][0], low, (before[name] < median).mean()),
            ("upper", bounds[name][1], high, (before[name] > median).mean()),
        )
        for side, bound, near, beyond in sides:
            if np.isnan(bound) and beyond < _IN_THE_TAIL:
                text = (
                    f"{name} ({median:.3g}) lies in the far {side} tail of its prior, so the "
                    "prior and the data disagree. Check the prior, and its units."
                )
            elif beyond < _PILED and abs(near - bound) < _AT_THE_BOUND * abs(median - bound):
                text = (
                    f"The posterior of {name} piles up at its prior's {side} bound, {bound:.4g}, "
                    "so the bound affects the result. Widen the prior, unless values beyond it "
                    "are impossible."
                )
            else:
                continue
            found.append(Concern(text, "prior", (str(name),)))
    return found


def _trading_off(after: pd.DataFrame) -> list[Concern]:
    """Ranks made normal turn products and ratios into nearly straight lines."""
    varied = after.loc[:, after.nunique() > 1]
    if not 1 < varied.shape[1] < len(varied) / 10:
        return []
    scores = stats.norm.ppf(varied.rank() / (len(varied) + 1))
    values, vectors = np.linalg.eigh(np.corrcoef(scores.T))
    groups = {
        tuple(varied.columns[np.abs(vector) > 0.3 * np.abs(vector).max()]): None
        for vector in vectors.T[values < _EXACT]
    }
    return [
        Concern(
            f"{listing(group)} trade off almost exactly: the data identify a combination of them, "
            "but not each one. Check that each prior can be defended, or fix one.",
            "traded",
            group,
        )
        for group in groups
    ]


def misfit(trace: Trace, name: str) -> str | None:
    about = trace.record["targets"][name]
    if about.get("coverage") is None:
        return None
    observed, predicted = trace.groups["observed_data"][name], trace.predictions(name)
    least, low, median, high, most = np.nanquantile(predicted, [0, 0.025, 0.5, 0.975, 1], axis=0)
    data = observed.values
    outside = (data < low) | (data > high)
    far = (data < np.minimum(least, 2 * low - median)) | (
        data > np.maximum(most, 2 * high - median)
    )
    chance = stats.binom.sf(outside.sum() - 1, data.size, 0.05)
    dates = observed.indexes[f"{name}_date"].map(written)
    if outside.mean() > _MOST_OUTSIDE and chance < 0.051:
        return (
            f"{outside.sum()} of the {data.size} observations of {name!r} lie outside the 95% "
            f"predictive band, on {listing(dates[outside].unique(), 4)}. The model misses "
            "something, or the likelihood allows too little noise: its intervals are too narrow."
        )
    if far.any():
        return (
            f"{name!r} lies far outside the predictive band on {listing(dates[far].unique(), 6)}. "
            "If that is a holiday or a backlog, exclude it; otherwise the model misses something."
        )
    return None
