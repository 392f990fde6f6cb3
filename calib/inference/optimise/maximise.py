"""Finds a mode of the posterior by BFGS, and the Laplace approximation there.

SciPy's line searches give up where a density is zero, which is most of an epidemic model's prior
box, so the quasi-Newton method here simply backtracks.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from calib.inference.reparam.coordinates import Coordinates, matrix_power
from calib.parallel.executor import Broadcast
from calib.posterior.density import Density, DensityOptions

_LONGEST_STEP = 1.0  # In prior standard deviations.
_NEGLIGIBLE_GAIN = 0.01
_STEPS_AT_A_TIME, _ITERATIONS_A_STAGE = 2, 30
# Of a hyperparameter, in prior standard deviations: when it is in doubt, the furthest that is
# tried, and the gap between tries.
_FAR, _FURTHEST, _STRIDE = 2.0, 8.0, 1.0


class Optimum(NamedTuple):
    """``x`` and ``covariance`` are in the prior's coordinates."""

    x: np.ndarray
    logp: float
    covariance: np.ndarray


class Objective(NamedTuple):
    """The posterior in coordinates where the prior is roughly a standard normal."""

    density: Broadcast[Density]
    prior: Coordinates
    settings: DensityOptions

    def point(self, x: np.ndarray) -> np.ndarray:
        return self.prior.origin + self.prior.units * x

    def logp_at(self, x: np.ndarray) -> float:
        return self.density.value(self.point(x), self.settings).logp

    def slope(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        found = self.density.value(self.point(x), self.settings, gradient=True)
        return found.logp, self.prior.units * found.gradient


def log_densities(xs: np.ndarray, objective: Objective) -> np.ndarray:
    return np.array([objective.logp_at(x) for x in xs])


def maximise(start: Optimum, objective: Objective, iterations: int) -> Optimum:
    if objective.density.value.no_gradient:
        with np.errstate(invalid="ignore"):
            simplex = start.x + 0.3 * np.vstack([np.zeros(start.x.size), np.eye(start.x.size)])
            result = scipy.optimize.minimize(
                lambda x: -objective.logp_at(x),
                start.x,
                method="Nelder-Mead",
                options={"maxfev": 10 * iterations, "adaptive": True, "initial_simplex": simplex},
            )
        return Optimum(result.x, -result.fun, start.covariance)
    x, inverse = start.x, start.covariance
    logp, gradient = objective.slope(x)
    gains = []
    for _ in range(iterations):
        step = inverse @ gradient
        step /= max(1, np.linalg.norm(step) / _LONGEST_STEP)
        for _ in range(20):
            new_logp, new_gradient = objective.slope(x + step)
            if new_logp > logp + 1e-4 * (gradient @ step):
                break
            step *= 0.3
        else:
            break
        change = gradient - new_gradient
        if change @ step > 1e-10 * np.linalg.norm(change) * np.linalg.norm(step):
            left = np.eye(x.size) - np.outer(step, change) / (change @ step)
            inverse = left @ inverse @ left.T + np.outer(step, step) / (change @ step)
        gains.append(new_logp - logp)
        x, logp, gradient = x + step, new_logp, new_gradient
        if len(gains) >= 5 and sum(gains[-5:]) < _NEGLIGIBLE_GAIN:
            break
    return Optimum(x, logp, inverse)


def finish(start: Optimum, objective: Objective, iterations: int) -> Optimum:
    """The top of this basin, unless that is the neck of a funnel.

    The density of a random walk or a hierarchy soars as its scale goes to zero, but there is no
    mass there. So hyperparameters that end far out are walked back towards their priors' medians,
    and left where their marginal density is highest, by Laplace's approximation.
    """
    found, density = maximise(start, objective, iterations), objective.density.value
    is_far = density.is_hyperparameter & (
        np.where(density.is_step_sd, -found.x, abs(found.x)) > _FAR
    )
    if not (is_far.any() and np.isfinite(found.logp)):
        return found
    furthest, prior = np.clip(found.x, -_FURTHEST, _FURTHEST) * is_far, objective.prior
    best, best_mass, x = found, -np.inf, found.x * ~is_far
    for share in np.linspace(1, 0, int(abs(furthest).max() / _STRIDE) + 2):
        at = share * furthest
        held = objective._replace(
            prior=replace(prior, origin=objective.point(at), units=prior.units * ~is_far)
        )
        top = maximise(Optimum(x, 0.0, np.eye(x.size)), held, iterations)
        if not np.isfinite(top.logp):
            continue
        top = laplace_approximation(top, held)
        x, mass = top.x * ~is_far, log_mass(top)
        if mass > best_mass:
            best, best_mass = top._replace(x=x + at), mass
        elif mass < best_mass - 5:
            break
    return best


def log_mass(mode: Optimum) -> float:
    """By Laplace's approximation, in units of the priors' spread."""
    return mode.logp + np.linalg.slogdet(mode.covariance)[1] / 2


def follow_the_data(objective: Objective) -> Optimum:
    """A mode that is found by letting the observations in a few steps of the walk at a time.

    Each stage then begins close to its top, and no wave is missed. The steps' SDs stay at their
    priors' medians meanwhile, since the steps that no data have reached would pull them to zero.
    """
    density = objective.density.value
    days, held = density.days_with_data, np.diag(1.0 * density.is_step_sd)
    optimum = Optimum(np.zeros(density.size), 0.0, np.eye(density.size) - held)
    for horizon in np.linspace(days[0], days[-1], density.most_steps // _STEPS_AT_A_TIME + 1)[1:]:
        so_far = objective._replace(settings=objective.settings._replace(horizon=horizon))
        optimum = maximise(optimum, so_far, _ITERATIONS_A_STAGE)
    covariance = optimum.covariance + held / density.most_steps
    return Optimum(optimum.x, objective.slope(optimum.x)[0], covariance)


def laplace_approximation(optimum: Optimum, objective: Objective) -> Optimum:
    """The optimum with the covariance of a normal that fits it, no wider than the prior."""
    values, directions = np.linalg.eigh(optimum.covariance)
    widths = np.sqrt(np.clip(values, 1e-12, 1))
    precision = np.zeros((values.size, values.size))
    for i, direction in enumerate(directions.T):
        precision[:, i] = direction / widths[i] ** 2
        for reach in widths[i] * 0.2 ** np.arange(1, 9):
            ends = [optimum.x + sign * reach * direction for sign in (1, -1)]
            if objective.density.value.no_gradient:
                drop = 2 * optimum.logp - log_densities(np.array(ends), objective).sum()
                column = direction * drop / reach**2
            else:
                (ahead, rising), (behind, falling) = map(objective.slope, ends)
                drop, column = 2 * optimum.logp - ahead - behind, (falling - rising) / (2 * reach)
            if drop < 4:
                precision[:, i] = column
                break
    # In units of the first guess the matrix is well conditioned, so its errors stay small.
    scaled = widths[:, None] * (directions.T @ precision) * widths
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    root = (directions / widths) @ vectors * np.sqrt(np.abs(values))
    return optimum._replace(covariance=matrix_power(_at_least_the_prior(root @ root.T), -1))


def _at_least_the_prior(precision: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(precision)
    return (vectors * np.maximum(values, 1.0)) @ vectors.T
