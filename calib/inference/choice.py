"""Which sampler a fit uses if none is named. It depends on the study alone, never on a clock."""

import math

from pytensor.graph.traversal import toposort

from calib.inference.abc.settings import ABCSMC
from calib.inference.config import SamplerSettings
from calib.inference.emulator.settings import EmulatedNUTS
from calib.inference.mcmc.step_methods import NUTS
from calib.posterior.problem import Problem

# With less arithmetic in a solve, learning an emulator takes longer than the solves it saves.
_COSTLY = 1e6
_MOST_EMULATED = 30  # Parameters. With more, the emulator is too often given up.


def operations(problem: Problem) -> int:
    """Roughly how much arithmetic it takes to compute every rate once a day."""
    nodes = toposort(list(problem.system.rates.values()))
    shapes = (getattr(v.type, "shape", ()) for node in nodes for v in node.outputs)
    return problem.calendar.days * sum(math.prod(n or 1 for n in shape) for shape in shapes)


def choose(problem: Problem) -> tuple[SamplerSettings, str]:
    """The sampler, and a sentence that says why."""
    size, cost = len(problem.priors.names), operations(problem)
    sampler: SamplerSettings
    if problem.system.is_stochastic:
        sampler, why = ABCSMC(), "a stochastic simulator has no likelihood"
    elif cost < _COSTLY:
        sampler, why = NUTS(), "a solve is cheap"
    elif size > _MOST_EMULATED:
        sampler, why = NUTS(), f"{size} parameters are too many to emulate"
    else:
        sampler, why = EmulatedNUTS(), f"a solve is costly and has few parameters ({size})"
    return sampler, f"calib chose the sampler {sampler.name!r}, because {why}."
