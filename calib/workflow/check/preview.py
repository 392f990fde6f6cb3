"""What can be learnt of a fit before it is run."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from calib.inference.abc.sampler import ABC
from calib.inference.config import Config, workers_of_use
from calib.inference.context import Context, require_fittable
from calib.inference.mcmc.chain import Chain, Phase, advance
from calib.inference.mcmc.step_methods import NUTS, StepMethod
from calib.inference.optimise.starts import Starts
from calib.parallel.executor import Executor
from calib.parallel.progress import Progress
from calib.posterior import solver_error
from calib.posterior.forward_model import ForwardModel
from calib.posterior.problem import Problem
from calib.results.trace import Trace

_DRAWS, _SLOW_DRAWS = 200, 20  # From the prior; and the fewest, for a model that takes long.
_SECONDS_FOR_DRAWS, _SECONDS_FOR_PILOT = 10, 1.5
# What fits that converge take. NUTS: gradients an iteration, at a dimension of 1 to the power
# of a half, and draws a chain. DEMetropolisZ: draws a chain.
_GRADIENTS, _NUTS_DRAWS, _METROPOLIS_DRAWS = (2, 6), (250, 750), (500, 2500)


class Preview(NamedTuple):
    """``run`` has draws from the prior in the posterior's place. ``seconds`` is a range."""

    trace: Trace
    failed: float
    starts: pd.DataFrame | None
    other_modes: int
    seconds: tuple[float, float]


def preview(
    problem: Problem,
    forward_model: Callable[[], ForwardModel],
    sources: Mapping[str, str],
    config: Config,
) -> Preview:
    require_fittable(problem, config)
    sampler = config.sampler
    useful = workers_of_use(sampler, config.chains)
    with (
        Executor(config.cores, useful, config.scheduler) as executor,
        Progress(config.progress) as bar,
    ):
        context = Context(problem, forward_model, sources, config, executor, bar)
        context.compile(with_gradient=not isinstance(sampler, ABC))
        density = context.density.value
        points, began = density.unconstrain(context.prior_draws[:_DRAWS]), time.monotonic()
        density(points[0], context.settings)
        density(points[1], context.settings)
        each = (time.monotonic() - began) / 2
        points = points[: max(int(_SECONDS_FOR_DRAWS * executor.cores / each / 3), _SLOW_DRAWS)]
        starts, table, solver = None, None, {}
        if isinstance(sampler, ABC):
            work = sampler.draws * each * np.array([0.7, 1.5])
        else:
            starts = context.find_starts()
            table = pd.DataFrame(density.constrain(starts.points).T, problem.priors.names)
            error = solver_error.error(
                context.density, starts.points, context.settings.control, executor
            )
            solver, work = {"log_likelihood_error": error}, _work(context, sampler, starts)
        seeds = context.for_draws.integers(2**52, size=(1, len(points)))
        noiseless = [t.name for t in problem.terms if t.is_error and isinstance(sampler, ABC)]
        trace = context.collect({"point": points[None], "seed": seeds}, noiseless)
        context.conclude({"chains": config.chains}, solver, [])
    failed = np.isnan(trace.expected[problem.terms[0].name].values).all(axis=1).mean()
    low, high = work / executor.cores + context.timings["total"]
    return Preview(trace, float(failed), table, len(starts.modes) - 1 if starts else 0, (low, high))


def _work(context: Context, sampler: StepMethod, starts: Starts) -> np.ndarray:
    """The seconds of computing that a fit needs, from a short run of one chain."""
    size, config = context.density.value.size, context.config
    history = None if sampler.uses_gradient else context.for_draws.normal(size=(200, size))
    start = starts.coordinates.locate(starts.points[:1])[0]
    chain = Chain(start, context.for_draws.spawn(1)[0], None, history)
    phase = Phase(sampler._in_window(0), starts.coordinates, context.settings, tuning=True)
    chain, _ = advance(chain, context.density, phase, 1, 0)
    began = time.monotonic()
    _, draws = advance(chain, context.density, phase, 10_000, _SECONDS_FOR_PILOT)
    per_solve = (time.monotonic() - began) / max(draws.counts["solves"], 1)
    if isinstance(sampler, NUTS):
        iterations = sampler._warm_up(size) + np.array(
            [config.draws] * 2 if config.draws else _NUTS_DRAWS
        )
        solves = iterations * np.array(_GRADIENTS) * np.sqrt(size)
    else:
        kept = np.array(_METROPOLIS_DRAWS) * sampler._thinning(size)
        solves = sampler._warm_up(size) + (np.full(2, config.draws) if config.draws else kept)
    return config.chains * solves * per_solve
