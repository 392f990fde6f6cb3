"""What stands in the way of trusting a fit."""

import numpy as np
from scipy.special import softmax
from scipy.stats import chi2

from calib.inference.mcmc.chains import ChainDraws
from calib.inference.optimise.starts import Starts
from calib.posterior.density import Density
from calib.posterior.forward_model import failure
from calib.posterior.problem import Problem
from calib.posterior.solver_error import AT_DRAWS
from calib.results.convergence import MOST_DIVERGING, MOST_FAILED, diagnose, shortfalls

_REGION, _FEWEST_DUE = 0.9, 30  # The share of a mode that is looked at; and in draws.


def judge(
    problem: Problem, density: Density, sample: ChainDraws, starts: Starts, error: float
) -> tuple[list[str], list[str]]:
    """Problems, any of which makes a fit unconverged; and warnings, which do not."""
    names, counts = problem.priors.names, sample.counts
    problems, warnings = [], []
    lacking = shortfalls(diagnose(density.constrain(sample.columns["point"]), names))
    if lacking:
        problems.append(
            f"{'; '.join(lacking)}. Sample for longer. If that does not help, look in the pairs "
            "plot for parameters that trade off, and fix one or narrow its prior."
        )
    if counts["diverging"]:
        many = counts["diverging"] > MOST_DIVERGING * counts["iterations"]
        text = f"{counts['diverging']:,} of {counts['iterations']:,} iterations diverged"
        if many:
            problems.append(
                f"{text}, so part of the posterior may be missed. Raise target_accept, narrow "
                "the priors that allow extreme values, or compare with 'demetropolisz'."
            )
        else:
            warnings.append(
                f"{text}. So few divergences seldom matter, unless they cluster in one region of "
                "the pairs plot."
            )
    if sample.failure is not None:
        many = counts["failed"] > MOST_FAILED * counts["solves"]
        (problems if many else warnings).append(
            f"{counts['failed']:,} of {counts['solves']:,} solves failed and were rejected"
            f"{', which may cut off part of the posterior' * many}. "
            + failure(sample.failure, problem.calendar)
        )
    if error > AT_DRAWS:
        problems.append(
            f"The solver's error moves the log-likelihood by up to {error:.2g}. Give the Solver a "
            "smaller tolerance or more steps, or set neither, so that calib chooses them."
        )
    return problems + _other_modes(names, density, sample, starts), warnings


def _other_modes(
    names: list[str], density: Density, sample: ChainDraws, starts: Starts
) -> list[str]:
    """Modes that the chains from the best one never reached, or all left."""
    home = sample.columns["point"][np.equal(starts.beside, 0)].reshape(-1, density.size)
    if len(starts.modes) == 1 or len(home) <= 2 * density.size:
        return []
    precision = np.linalg.pinv(np.atleast_2d(np.cov(home.T)))
    gaps = [gap @ precision @ gap for gap in np.array(starts.modes) - home.mean(axis=0)]
    found, sampled = [], int(np.argmin(gaps))
    is_missed = np.greater(gaps, max(chi2.isf(1e-6, density.size), gaps[sampled]))
    if not is_missed.any():
        sampled, is_missed = _neglected(sample.columns["point"].reshape(-1, density.size), starts)
    for mode, mass, missed in zip(starts.modes, starts.log_masses, is_missed, strict=True):
        if missed:
            best, rival = density.constrain(np.array([starts.modes[sampled], mode]))
            spread = density.constrain(home[:: len(home) // 200 + 1]).std(axis=0)
            i = int(np.argmax(np.abs(rival - best) / np.maximum(spread, 1e-300)))
            odds = np.exp(mass - starts.log_masses[sampled])
            found.append(
                f"The posterior has a second mode, at {names[i]} = {rival[i]:.4g} against "
                f"{best[i]:.4g}, with roughly {odds:.2g} times the mass. The chains do not move "
                "between them, so the number of draws in each mode says nothing about its "
                "probability. Use priors that choose one, and report both fits."
            )
    return found


def _neglected(draws: np.ndarray, starts: Starts) -> tuple[int, np.ndarray]:
    """The mode that best has its share of the draws, and which have next to none of theirs.

    That finds a narrow mode within the reach of a wide one. It is judged only if the normal that
    fits one of the modes proves to describe it.
    """
    radius, inside = chi2.ppf(_REGION, draws.shape[1]), []
    for mode, covariance in zip(starts.modes, starts.covariances, strict=True):
        offsets = draws - mode
        inside.append(
            ((offsets * np.linalg.solve(covariance, offsets.T).T).sum(axis=1) < radius).sum()
        )
    due = _REGION * len(draws) * softmax(starts.log_masses)
    shares = np.where(due >= _FEWEST_DUE, inside / due, np.nan)
    if not (shares > 0.5).any():
        return 0, np.zeros(len(due), bool)
    return int(np.nanargmax(shares)), shares < 0.05
