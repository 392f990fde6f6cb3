"""Which sampler a fit uses if none is named. It depends on the study alone, never on a clock."""

from calib.inference.abc.settings import ABCSMC
from calib.inference.config import SamplerSettings
from calib.inference.emulator.settings import EmulatedNUTS
from calib.inference.mcmc.step_methods import NUTS
from calib.inference.pmmh.settings import PMMH
from calib.posterior.problem import Problem

_MOST_EMULATED = 30  # Parameters. With more, the emulator is too often given up.


def choose(problem: Problem) -> tuple[SamplerSettings, str]:
    """The sampler, and a sentence that says why."""
    size = len(problem.priors.names)
    sampler: SamplerSettings
    if problem.system.chance:
        sampler, why = PMMH(), "the model is stochastic"
    elif problem.system.has_simulator:
        sampler, why = ABCSMC(), "a stochastic simulator has no likelihood"
    elif problem.is_cheap:
        sampler, why = NUTS(), "a solve is cheap"
    elif size > _MOST_EMULATED:
        sampler, why = NUTS(), f"{size} parameters are too many to emulate"
    else:
        sampler, why = EmulatedNUTS(), f"a solve is costly and has few parameters ({size})"
    return sampler, f"calib chose the sampler {sampler.name!r}, because {why}."
