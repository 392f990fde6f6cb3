"""Starting points: screen the prior, climb from the best, and scatter around the top."""

from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from calib.errors import ModelError, SolverError
from calib.inference.coordinates import Coordinates, matrix_power
from calib.inference.density import Density, Settings
from calib.inference.executor import Executor, Shared
from calib.inference.optimiser import Landscape, Peak, climb, curvature, heights
from calib.inference.problem import Problem
from calib.inference.simulation import failure

_CLIMBS, _FINISHED = 8, 4  # Short climbs; and the best, which go on, as do any on other hills.
_SCREENS = 3  # Each four times the last, until one finds a point that the data allow.
_RIVAL_ODDS = 1e-3  # A second mode with less of the mass than this is ignored.


class Starts(NamedTuple):
    """``modes[0]`` is the best. Chain ``i`` starts beside ``modes[beside[i]]``."""

    points: np.ndarray
    coordinates: Coordinates
    modes: list[np.ndarray]
    log_masses: list[float]
    beside: list[int]


def find_starts(
    problem: Problem,
    density: Shared[Density],
    prior_draws: np.ndarray,
    settings: Settings,
    chains: int,
    executor: Executor,
    rng: np.random.Generator,
) -> Starts:
    unconstrained = density.value.unconstrain(prior_draws)
    unconstrained = unconstrained[np.isfinite(unconstrained).all(axis=1)]
    if len(unconstrained) < 10:
        raise ModelError("The priors give no finite draws. Check that their arguments are valid.")
    low, centre, high = np.quantile(unconstrained, [0.16, 0.5, 0.84], axis=0)
    prior = Coordinates.of_prior(centre, np.maximum((high - low) / 2, 1e-12))
    landscape = Landscape(density, prior, settings)
    size = centre.size

    for attempt in range(_SCREENS):
        count = min(128 + 8 * size, 1024) * 4**attempt
        shares = 0.02 + 0.96 * qmc.LatinHypercube(size, seed=rng).random(count)
        columns = [np.quantile(u, s) for u, s in zip(unconstrained.T, shares.T, strict=True)]
        xs = np.vstack([np.zeros(size), prior.locate(np.transpose(columns))])
        logps = np.concatenate(executor.map(heights, np.array_split(xs, 8), landscape))
        if np.isfinite(logps).any():
            break
    else:
        _explain(problem, density.value, centre, settings, f"None of {count} draws from the prior")

    best = [i for i in np.argsort(-logps)[:_CLIMBS] if np.isfinite(logps[i])]
    peaks = [Peak(xs[i], logps[i], np.eye(size)) for i in best + _other_hills(xs, logps, best)]
    peaks = _best_first(executor.map(climb, peaks, landscape, 15))
    if not peaks:
        where = _describe(problem, density.value, prior.point(xs[best[0]])[0])
        raise ModelError(
            f"The gradient is not finite at {where}, "
            "although the density is. Look for the root, power or logarithm of something that is "
            "zero, such as an empty compartment; or use the sampler 'demetropolisz'."
        )
    # Most climbs end far sooner. Chains started short of the top of a long walk never recover.
    chosen = peaks[:_FINISHED]
    for peak in peaks[_FINISHED:]:
        if all(_apart(peak, other, landscape) for other in chosen):
            chosen.append(peak)
    peaks = _best_first(executor.map(climb, chosen, landscape, 60 + 40 * size))
    modes = [curvature(peaks[0], landscape)]
    # A far lower hill can still hold the mass, if it is as wide as the priors.
    lowest = min(modes[0].logp, _log_mass(modes[0])) - 20
    for peak in peaks[1:]:
        if peak.logp > lowest and all(_apart(peak, mode, landscape) for mode in modes):
            modes.append(curvature(peak, landscape))
    masses = list(map(_log_mass, modes))
    order = [i for i in np.argsort(masses)[::-1] if masses[i] > max(masses) + np.log(_RIVAL_ODDS)]
    modes = [modes[i] for i in order]

    # One chain starts at each rival, so that R-hat tells if the chains cannot move between them.
    beside = [0] * max(1, chains - len(modes) + 1) + list(range(1, len(modes)))
    points = [prior.point(_scatter(modes[i], landscape, rng))[0] for i in beside[:chains]]
    tops = [prior.point(mode.x)[0] for mode in modes]
    coordinates = replace(prior, centre=modes[0].x, scale=matrix_power(modes[0].covariance, 0.5))
    return Starts(np.array(points), coordinates, tops, [masses[i] for i in order], beside[:chains])


def _log_mass(mode: Peak) -> float:
    """By Laplace's approximation, in units of the priors' spread."""
    return mode.logp + np.linalg.slogdet(mode.covariance)[1] / 2


def _other_hills(xs: np.ndarray, logps: np.ndarray, best: list[int]) -> list[int]:
    """Points that lie unusually far from any higher one, and so probably on hills of their own
    (nearest-better clustering, Preuss 2010)."""
    order = [i for i in np.argsort(-logps)[:1024] if np.isfinite(logps[i])]
    apart = np.where(np.tri(len(order), k=-1, dtype=bool), cdist(xs[order], xs[order]), np.inf)
    gaps = apart.min(axis=1)[1:]
    far = [i for i, gap in zip(order[1:], gaps, strict=True) if gap > 2 * gaps.mean()]
    return [i for i in far if i not in best][:_FINISHED]


def _best_first(peaks: list[Peak]) -> list[Peak]:
    return sorted((peak for peak in peaks if np.isfinite(peak.logp)), key=lambda peak: -peak.logp)


def _apart(one: Peak, other: Peak, landscape: Landscape) -> bool:
    """Whether a valley lies on the straight line between two peaks."""
    between = one.x + np.linspace(0, 1, 9)[1:-1, None] * (other.x - one.x)
    return heights(between, landscape).min() < min(one.logp, other.logp) - 2


def _scatter(mode: Peak, landscape: Landscape, rng: np.random.Generator) -> np.ndarray:
    """A point further from the mode than a typical draw, unless that falls off a cliff."""
    root, size = matrix_power(mode.covariance, 0.5), mode.x.size
    for spread in 1.5 * 0.8 ** np.arange(40):
        x = mode.x + spread * root @ rng.standard_normal(size)
        has_gradient = not landscape.density.value.no_gradient
        logp = landscape.slope(x)[0] if has_gradient else landscape.height(x)
        if logp > mode.logp - 2 * size - 5:
            return x
    return mode.x


def _describe(problem: Problem, density: Density, point: np.ndarray) -> str:
    pairs = list(zip(problem.priors.names, density.constrain(point), strict=True))
    return ", ".join(f"{name} = {value:.4g}" for name, value in pairs[:25]) + ", ..." * (
        len(pairs) > 25
    )


def _explain(
    problem: Problem, density: Density, point: np.ndarray, settings: Settings, subject: str
) -> NoReturn:
    """Name the target, date and values that make the posterior zero at a point."""
    found = density.terms(point, settings.control)
    where = f"{subject} is possible. At the priors' medians ({_describe(problem, density, point)}):"
    if found.report[0]:
        raise SolverError(f"{where} {failure(found.report, problem.calendar)}")
    for term, pointwise, modelled in zip(
        problem.terms, found.pointwise, found.modelled, strict=True
    ):
        if term.weight and not np.isfinite(pointwise).all():
            i = int(np.argmin(np.isfinite(pointwise)))
            others = "".join(f" with {k} {v[i]:.6g}" for k, v in modelled.items() if k != "model")
            raise ModelError(
                f"{where} target {term.name!r} has {term.observed[i]:g} on {term.label(i)}, where "
                f"the model gives {modelled['model'][i]:.6g}{others}, and its likelihood rules "
                "that out. Check that the output is on the data's scale, and that priors allow it."
            )
    raise ModelError(f"{where} the priors' own density is not finite. Check their arguments.")
