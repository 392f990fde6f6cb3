"""The table of samplers. A new one is a folder that implements `Sampler`, and a row here."""

from typing import Any

from calib.errors import ModelError, unknown
from calib.inference.abc.sampler import ABCSampler
from calib.inference.abc.settings import ABC, ABCSMC
from calib.inference.config import SamplerSettings
from calib.inference.emulator.sampler import EmulatedSampler
from calib.inference.emulator.settings import EmulatedNUTS
from calib.inference.mcmc.sampler import MCMCSampler
from calib.inference.mcmc.step_methods import NUTS, DEMetropolisZ, PyMCNUTS
from calib.inference.pmmh.sampler import PMMHSampler
from calib.inference.pmmh.settings import PMMH
from calib.inference.protocol import Sampler

# By the class of the settings that users give.
SAMPLERS: dict[type[SamplerSettings], Sampler] = {
    NUTS: MCMCSampler(),
    EmulatedNUTS: EmulatedSampler(),
    PyMCNUTS: MCMCSampler(),
    DEMetropolisZ: MCMCSampler(),
    PMMH: PMMHSampler(),
    ABC: ABCSampler(),
    ABCSMC: ABCSampler(),
}


def sampler_for(settings: SamplerSettings) -> Sampler:
    return next(SAMPLERS[cls] for cls in type(settings).__mro__ if cls in SAMPLERS)


def as_settings(sampler: str | SamplerSettings, **fields: Any) -> SamplerSettings:
    """From a sampler's name, unless it is its settings already."""
    if not isinstance(sampler, str) and isinstance(sampler, tuple(SAMPLERS)):
        return sampler
    classes = {cls.name: cls for cls in SAMPLERS}
    if str(sampler).lower() not in classes:
        raise ModelError(unknown("sampler", sampler, classes))
    return classes[str(sampler).lower()](**fields)
