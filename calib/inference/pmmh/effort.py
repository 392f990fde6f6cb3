"""How many particles a filter needs, and whether a guide lets it do with fewer."""

import numpy as np

from calib.inference.context import Context
from calib.inference.pmmh.guide import learnt
from calib.inference.pmmh.moves import Effort
from calib.inference.pmmh.starts import FEWEST_PARTICLES, filtered_at
from calib.parallel.executor import Broadcast
from calib.results.trace import evenly
from calib.stochastic.particles import Trail

# Of the log-likelihood's estimate. About 1 is best for random steps (Doucet, Pitt, Deligiannidis
# and Kohn 2015), but it is a mean over the posterior, and chains stick where it is greatest.
AIMED_VARIANCE = 0.7
_MOST_CHOSEN = 100_000
_POINTS, _REPEATS = 10, 4
_WORTH_A_GUIDE = 1500  # Particles.
_WORTH_KEEPING = 0.6  # The most of the variance that a first guide may leave.
_LESSONS, _IN_A_LESSON = 16, (128, 1024)  # Filters that a guide learns from, and their particles.
_MOST_IN_LESSONS, _MOST_ROWS = 3e7, 200


def tuned(context: Context, points: np.ndarray, effort: Effort, rng: np.random.Generator) -> Effort:
    """For points like these. A number of particles that the user gave stays."""
    variance, own = _variance(context, points, effort, rng), context.prepared.posterior.value.filter
    given = context.config.sampler.particles
    if variance > AIMED_VARIANCE and (
        given or effort.guide or variance * effort.particles > _WORTH_A_GUIDE
    ):
        other = _guided(context, points, effort, rng)
        if other is not effort:
            lower = _variance(context, points, other, rng)
            if lower < variance * (1 if effort.guide else _WORTH_KEEPING):
                effort, variance = other, lower
    # The variance is about inversely proportional to the particles.
    wanted = effort.particles * np.clip(variance / AIMED_VARIANCE, 0.4, 4)
    wanted = np.ceil(wanted / FEWEST_PARTICLES) * FEWEST_PARTICLES
    return effort._replace(
        particles=given or int(min(wanted, _MOST_CHOSEN, own.most_particles(True)))
    )


def _variance(
    context: Context, points: np.ndarray, effort: Effort, rng: np.random.Generator
) -> float:
    """A collapse counts as a fall of 3, about as much as it holds a chain back."""
    repeated = np.repeat(points[evenly(len(points), _POINTS)], _REPEATS, axis=0)
    pointwise, *_ = filtered_at(context, repeated, effort, rng)
    totals = context.prepared.posterior.value.filter.total(pointwise).reshape(-1, _REPEATS)
    is_finite = np.isfinite(totals)
    lowest = np.where(is_finite, totals, np.inf).min(axis=1, keepdims=True)
    variances = np.where(is_finite, totals, np.nan_to_num(lowest, posinf=0) - 3).var(axis=1, ddof=1)
    return float(np.where(is_finite.any(axis=1), variances, 10).mean())


def _guided(
    context: Context, points: np.ndarray, effort: Effort, rng: np.random.Generator
) -> Effort:
    """With a new guide, unless the model is too large or its filters collapse."""
    posterior = context.prepared.posterior.value
    rows, segments = posterior.filter.telling, posterior.filter.begins.size
    particles = min(
        int(_MOST_IN_LESSONS / (_LESSONS * segments * (rows.size + 3))), _IN_A_LESSON[1]
    )
    if particles < _IN_A_LESSON[0] or rows.size > _MOST_ROWS:
        return effort
    chosen, trails = points[evenly(len(points), _LESSONS)], list[Trail]()
    lesson = effort._replace(particles=particles)
    found = [
        posterior.filtered(point, lesson, int(rng.integers(2**62)), trails) for point in chosen
    ]
    kept = np.flatnonzero([np.isfinite(posterior.filter.total(own.pointwise)) for own in found])
    if kept.size < 3:
        return effort
    return effort._replace(guide=Broadcast(learnt(rows, chosen[kept], [trails[i] for i in kept])))
