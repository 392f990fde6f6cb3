"""Where particle chains start: at the best of the ODE's own starts and of draws from the prior."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.errors import CalibError, ModelError, SolverError
from calib.inference.context import Context
from calib.inference.optimise.starts import Starts, described, search
from calib.inference.pmmh.moves import Effort, FilteredPosterior, estimates
from calib.inference.reparam.coordinates import Coordinates
from calib.parallel.executor import Broadcast
from calib.posterior.density import Density, DensityOptions
from calib.posterior.forward_model import failure

FEWEST_PARTICLES = 256
_FROM_THE_PRIOR = 60
_TRIES = 4  # Each with eight times the particles, until a point is possible.
_RIVAL = 10  # Another mode of the ODE gets a chain if its log posterior is within this.


class Compiled(NamedTuple):
    """A `Context.prepared`."""

    posterior: Broadcast[FilteredPosterior]
    of_the_ode: Broadcast[Density]


def filtered_at(
    context: Context, points: np.ndarray, effort: Effort, rng: np.random.Generator
) -> list[np.ndarray]:
    """The `estimates` at each point."""
    seeded = list(zip(points, rng.integers(2**62, size=len(points)).tolist(), strict=True))
    return context.executor.in_batches(estimates, seeded, context.prepared.posterior, effort)


def options_of(context: Context) -> DensityOptions:
    """For the prior alone. Bounds act on particles."""
    return context.settings._replace(softness=np.zeros(0))


def _of_the_ode(context: Context) -> Starts | None:
    """An ODE cannot die out or start late, so it may be unable to fit at all."""
    other = copy(context)
    other.density = context.prepared.of_the_ode
    try:
        return search(other, context.config.chains, context.for_starts)
    except CalibError:
        return None


def particle_starts(context: Context) -> Starts:
    posterior, chains = context.prepared.posterior.value, context.config.chains
    of_the_ode, draws = _of_the_ode(context), context.density.value.unconstrain(context.prior_draws)
    draws = draws[np.isfinite(draws).all(axis=1)]
    own = np.vstack([of_the_ode.points, *of_the_ode.modes]) if of_the_ode else draws[:0]
    points = np.vstack([own, draws[: _FROM_THE_PRIOR + 10 * posterior.size]])
    priors = np.array([posterior(point, options_of(context)).logp for point in points])
    for attempt in range(_TRIES):
        particles = min(FEWEST_PARTICLES * 8**attempt, posterior.filter.most_particles(True))
        some = slice(len(own) + 10 if attempt > 1 else None)
        pointwise, effective, reports = filtered_at(
            context, points[some], Effort(particles), context.for_starts
        )
        heights = priors[some] + posterior.filter.total(pointwise)
        if np.isfinite(heights).any():
            break
    else:
        furthest = int(np.argmin(np.isnan(effective).sum(axis=1)))
        values = described(context.problem, context.density.value, points[furthest])
        where = f"No start is possible. At {values},"
        if reports[furthest, 0]:
            raise SolverError(f"{where} {failure(reports[furthest], context.problem.calendar)}")
        _, observation = posterior.filter.weakest(context.problem.terms, effective[furthest])
        raise ModelError(
            f"{where} the filter collapsed: {observation}, which none of {particles:,} particles "
            "allows. Use a likelihood that allows more noise, or check that value and the priors."
        )
    order = np.argsort(-heights, kind="stable")
    chosen = np.resize(order[heights[order] > heights.max() - 5 * _RIVAL], chains)
    low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    coordinates = Coordinates.of_prior(centre, np.maximum((high - low) / 2, 1e-12))
    coordinates = replace(coordinates, scale=0.4 * coordinates.scale)
    if of_the_ode:
        tops = chains + np.arange(len(of_the_ode.modes))
        rivals = [i for i in tops[1:] if heights[i] > heights.max() - _RIVAL][: chains - 1]
        chosen[chains - len(rivals) :] = rivals
        if order[0] < len(own):  # Chance widens a posterior.
            coordinates = replace(of_the_ode.coordinates, scale=2 * of_the_ode.coordinates.scale)
    return Starts(points[chosen], coordinates, [points[order[0]]], [0.0], [0] * chains, [])
