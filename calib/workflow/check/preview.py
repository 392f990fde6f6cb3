"""What can be learnt of a fit before it is run."""

import time
from typing import NamedTuple

import numpy as np
import pandas as pd

from calib.inference.config import Config
from calib.inference.runner import compiled
from calib.inference.samplers import sampler_for
from calib.posterior.problem import Problem
from calib.results.record import identify
from calib.results.trace import Trace

_DRAWS, _SLOW_DRAWS = 200, 20  # From the prior; and the fewest, for a model that takes long.
_SECONDS_FOR_DRAWS = 10


class Preview(NamedTuple):
    """``trace`` has draws from the prior in the posterior's place. ``seconds`` is a range."""

    trace: Trace
    files: dict[str, str]  # How each target's data were read.
    failed: float
    starts: pd.DataFrame | None
    other_modes: int
    seconds: tuple[float, float]


def preview(problem: Problem, config: Config) -> Preview:
    sampler = sampler_for(config.sampler)
    with compiled(problem, config) as context:
        density, cores = context.density.value, context.executor.cores
        points, began = density.unconstrain(context.prior_draws[:_DRAWS]), time.monotonic()
        density(points[0], context.settings)
        density(points[1], context.settings)
        each = (time.monotonic() - began) / 2
        points = points[: max(int(_SECONDS_FOR_DRAWS * cores / each / 3), _SLOW_DRAWS)]
        pilot = sampler.pilot(context, each)
        seeds = context.for_draws.integers(2**52, size=(1, len(points)))
        columns, about = {"point": points[None], "seed": seeds}, {"chains": config.chains}
        trace = context.conclude(
            columns, [], [], about, pilot.solver, noiseless=sampler.approximate
        )
    identify(trace, problem.metadata)
    starts = pilot.starts
    table = (
        None if starts is None else pd.DataFrame(density.constrain(starts).T, problem.priors.names)
    )
    files = {term.name: str(term.read) for term in problem.terms if term.read}
    failed = np.isnan(trace.expected[problem.terms[0].name].values).all(axis=1).mean()
    low, high = pilot.seconds / cores + context.timings["total"]
    return Preview(trace, files, float(failed), table, pilot.other_modes, (low, high))
