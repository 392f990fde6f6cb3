"""Starting points: screen the prior, optimise from the best, and scatter around the modes."""

from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from calib.errors import ModelError, SolverError
from calib.inference.context import Context
from calib.inference.optimise.maximise import (
    Objective,
    Optimum,
    finish,
    follow_the_data,
    laplace_approximation,
    log_densities,
    log_mass,
    maximise,
)
from calib.inference.reparam.coordinates import Coordinates, matrix_power
from calib.posterior.density import Density, DensityOptions
from calib.posterior.forward_model import failure
from calib.posterior.problem import Problem

_SHORT_RUNS, _FINISHED = 8, 4  # The best short runs are finished, as are any in other basins.
_SCREENS = 3  # Each four times the last, until one finds a point that the data allow.
_LONG_WALK = 45  # Steps. With so many, no draw from the prior comes near every wave.
_LEAST_ODDS = 1e-3  # A second mode with less of the mass than this is ignored.


class Starts(NamedTuple):
    """``modes[0]`` is the best. Chain ``i`` starts beside ``modes[beside[i]]``."""

    points: np.ndarray
    coordinates: Coordinates
    modes: list[np.ndarray]
    log_masses: list[float]
    beside: list[int]
    covariances: list[np.ndarray]  # Of the normal that fits each mode.


def find_starts(context: Context) -> Starts:
    """One point for each chain. Also chooses the solver's tolerance, at those points."""
    with context.timed("starts", "Finding starting points"):
        starts = search(context, context.config.chains, context.for_starts)
        context.choose_tolerance(starts.points)
    return starts


def search(context: Context, chains: int, rng: np.random.Generator) -> Starts:
    problem, density, settings = context.problem, context.density, context.settings
    executor = context.executor
    unconstrained = density.value.unconstrain(context.prior_draws)
    unconstrained = unconstrained[np.isfinite(unconstrained).all(axis=1)]
    if len(unconstrained) < 10:
        raise ModelError("The priors give no finite draws. Check that their arguments are valid.")
    low, centre, high = np.quantile(unconstrained, [0.16, 0.5, 0.84], axis=0)
    prior = Coordinates.of_prior(centre, np.maximum((high - low) / 2, 1e-12))
    objective = Objective(density, prior, settings)
    size = centre.size

    for attempt in range(_SCREENS):
        count = min(128 + 8 * size, 1024) * 4**attempt
        shares = 0.02 + 0.96 * qmc.LatinHypercube(size, seed=rng).random(count)
        columns = [np.quantile(u, s) for u, s in zip(unconstrained.T, shares.T, strict=True)]
        xs = np.vstack([np.zeros(size), prior.locate(np.transpose(columns))])
        logps = np.concatenate(executor.map(log_densities, np.array_split(xs, 8), objective))
        if np.isfinite(logps).any():
            break
    else:
        explain_impossible(
            problem, density.value, centre, settings, f"None of {count} draws from the prior"
        )

    best = [i for i in np.argsort(-logps)[:_SHORT_RUNS] if np.isfinite(logps[i])]
    optima = [Optimum(xs[i], logps[i], np.eye(size)) for i in best + _other_basins(xs, logps, best)]
    optima = _best_first(executor.map(maximise, optima, objective, 15))
    if density.value.most_steps >= _LONG_WALK and not density.value.no_gradient:
        optima = _best_first([*optima, *executor.map(follow_the_data, [objective])])
    if not optima:
        where = described(problem, density.value, objective.point(xs[best[0]]))
        raise ModelError(
            f"The gradient is not finite at {where}, "
            "although the density is. Look for the root, power or logarithm of something that is "
            "zero, such as an empty compartment; or use the sampler 'demetropolisz'."
        )
    # Most runs end far sooner. Chains started short of the top of a long walk never recover.
    chosen = optima[:_FINISHED]
    for optimum in optima[_FINISHED:]:
        if all(_apart(optimum, other, objective) for other in chosen):
            chosen.append(optimum)
    optima = _best_first(executor.map(finish, chosen, objective, 60 + 40 * size))
    modes = [laplace_approximation(optima[0], objective)]
    # A far lower mode can still hold the mass, if it is as wide as the priors.
    lowest = min(modes[0].logp, log_mass(modes[0])) - 20
    for optimum in optima[1:]:
        if optimum.logp > lowest and all(_apart(optimum, mode, objective) for mode in modes):
            modes.append(laplace_approximation(optimum, objective))
    masses = list(map(log_mass, modes))
    order = [i for i in np.argsort(masses)[::-1] if masses[i] > max(masses) + np.log(_LEAST_ODDS)]
    modes = [modes[i] for i in order]

    # One chain starts at each other mode, so that R-hat shows if chains cannot move between them.
    beside = [0] * max(1, chains - len(modes) + 1) + list(range(1, len(modes)))
    points = [objective.point(_scatter(modes[i], objective, rng)) for i in beside[:chains]]
    tops = [objective.point(mode.x) for mode in modes]
    coordinates = replace(prior, centre=modes[0].x, scale=matrix_power(modes[0].covariance, 0.5))
    masses = [masses[i] for i in order]
    covariances = [mode.covariance * np.outer(prior.units, prior.units) for mode in modes]
    return Starts(np.array(points), coordinates, tops, masses, beside[:chains], covariances)


def _other_basins(xs: np.ndarray, logps: np.ndarray, best: list[int]) -> list[int]:
    """Points that lie unusually far from any higher one, and so probably in basins of their own
    (nearest-better clustering, Preuss 2010)."""
    order = [i for i in np.argsort(-logps)[:1024] if np.isfinite(logps[i])]
    apart = np.where(np.tri(len(order), k=-1, dtype=bool), cdist(xs[order], xs[order]), np.inf)
    gaps = apart.min(axis=1)[1:]
    far = [i for i, gap in zip(order[1:], gaps, strict=True) if gap > 2 * gaps.mean()]
    return [i for i in far if i not in best][:_FINISHED]


def _best_first(optima: list[Optimum]) -> list[Optimum]:
    return sorted(
        (optimum for optimum in optima if np.isfinite(optimum.logp)),
        key=lambda optimum: -optimum.logp,
    )


def _apart(one: Optimum, other: Optimum, objective: Objective) -> bool:
    """Whether a valley lies on the straight line between two optima."""
    between = one.x + np.linspace(0, 1, 9)[1:-1, None] * (other.x - one.x)
    return log_densities(between, objective).min() < min(one.logp, other.logp) - 2


def _scatter(mode: Optimum, objective: Objective, rng: np.random.Generator) -> np.ndarray:
    """A point further from the mode than a typical draw, unless that falls off a cliff."""
    root, size = matrix_power(mode.covariance, 0.5), mode.x.size
    for spread in 1.5 * 0.8 ** np.arange(40):
        x = mode.x + spread * root @ rng.standard_normal(size)
        has_gradient = not objective.density.value.no_gradient
        logp = objective.slope(x)[0] if has_gradient else objective.logp_at(x)
        if logp > mode.logp - 2 * size - 5:
            return x
    return mode.x


def described(problem: Problem, density: Density, point: np.ndarray) -> str:
    pairs = list(zip(problem.priors.names, density.constrain(point), strict=True))
    return ", ".join(f"{name} = {value:.4g}" for name, value in pairs[:25]) + ", ..." * (
        len(pairs) > 25
    )


def explain_impossible(
    problem: Problem, density: Density, point: np.ndarray, settings: DensityOptions, subject: str
) -> NoReturn:
    """Name the target, date and values that make the posterior zero at a point."""
    found = density.terms(point, settings.control)
    where = f"{subject} is possible. At the priors' medians ({described(problem, density, point)}):"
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
