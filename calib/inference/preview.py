"""What can be learnt of a fit before it is run."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from calib.inference import accuracy
from calib.inference.approximate import ABC
from calib.inference.chains import Chain, Phase, advance
from calib.inference.executor import Executor
from calib.inference.job import Job, require_fittable
from calib.inference.plan import Plan, workers_of_use
from calib.inference.problem import Problem
from calib.inference.progress import Progress
from calib.inference.run import Run
from calib.inference.samplers import NUTS, Sampler
from calib.inference.simulation import Simulator
from calib.inference.starts import Starts

_DRAWS, _SLOW_DRAWS = 200, 20  # From the prior; and the fewest, for a model that takes long.
_SECONDS_FOR_DRAWS, _SECONDS_FOR_PILOT = 10, 1.5
# What fits that converge take. NUTS: gradients an iteration, at a dimension of 1 to the power
# of a half, and draws a chain. DEMetropolisZ: draws a chain.
_GRADIENTS, _NUTS_DRAWS, _METROPOLIS_DRAWS = (2, 6), (250, 750), (500, 2500)


class Preview(NamedTuple):
    """``run`` has draws from the prior in the posterior's place. ``seconds`` is a range."""

    run: Run
    failed: float
    starts: pd.DataFrame | None
    rival_modes: int
    seconds: tuple[float, float]


def preview(
    problem: Problem, simulator: Callable[[], Simulator], sources: Mapping[str, str], plan: Plan
) -> Preview:
    require_fittable(problem, plan)
    sampler = plan.sampler
    useful = workers_of_use(sampler, plan.chains)
    with Executor(plan.cores, useful, plan.scheduler) as executor, Progress(plan.progress) as bar:
        job = Job(problem, simulator, sources, plan, executor, bar)
        job.compile(with_gradient=not isinstance(sampler, ABC))
        density = job.density.value
        points, began = density.unconstrain(job.prior_draws[:_DRAWS]), time.monotonic()
        density(points[0], job.settings)
        density(points[1], job.settings)
        each = (time.monotonic() - began) / 2
        points = points[: max(int(_SECONDS_FOR_DRAWS * executor.cores / each / 3), _SLOW_DRAWS)]
        starts, table, solver = None, None, {}
        if isinstance(sampler, ABC):
            work = sampler.draws * each * np.array([0.7, 1.5])
        else:
            starts = job.find_starts()
            table = pd.DataFrame(density.constrain(starts.points).T, problem.priors.names)
            error = accuracy.error(job.density, starts.points, job.settings.control, executor)
            solver, work = {"log_likelihood_error": error}, _work(job, sampler, starts)
        seeds = job.for_draws.integers(2**52, size=(1, len(points)))
        noiseless = [t.name for t in problem.terms if t.is_error and isinstance(sampler, ABC)]
        run = job.collect({"point": points[None], "seed": seeds}, noiseless)
        job.conclude({"chains": plan.chains}, solver, [])
    failed = np.isnan(run.expected[problem.terms[0].name].values).all(axis=1).mean()
    low, high = work / executor.cores + job.timings["total"]
    return Preview(run, float(failed), table, len(starts.modes) - 1 if starts else 0, (low, high))


def _work(job: Job, sampler: Sampler, starts: Starts) -> np.ndarray:
    """The seconds of computing that a fit needs, from a short run of one chain."""
    size, plan = job.density.value.size, job.plan
    history = None if sampler.uses_gradient else job.for_draws.normal(size=(200, size))
    start = starts.coordinates.locate(starts.points[:1])[0]
    chain = Chain(start, job.for_draws.spawn(1)[0], None, history)
    phase = Phase(sampler._in_window(0), starts.coordinates, job.settings, tuning=True)
    chain, _ = advance(chain, job.density, phase, 1, 0)
    began = time.monotonic()
    _, draws = advance(chain, job.density, phase, 10_000, _SECONDS_FOR_PILOT)
    per_solve = (time.monotonic() - began) / max(draws.counts["solves"], 1)
    if isinstance(sampler, NUTS):
        iterations = sampler._warm_up(size) + np.array(
            [plan.draws] * 2 if plan.draws else _NUTS_DRAWS
        )
        solves = iterations * np.array(_GRADIENTS) * np.sqrt(size)
    else:
        kept = np.array(_METROPOLIS_DRAWS) * sampler._thinning(size)
        solves = sampler._warm_up(size) + (np.full(2, plan.draws) if plan.draws else kept)
    return plan.chains * solves * per_solve
