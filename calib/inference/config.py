"""What a fit is asked to do, and where."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from calib.errors import ModelError, require_count, unknown
from calib.inference.abc.sampler import ABC, ABCSMC
from calib.inference.mcmc.step_methods import NUTS, DEMetropolisZ

if TYPE_CHECKING:
    from calib.inference.checkpoint.checkpoint import Checkpoint

CHAINS = 4
AnySampler = NUTS | DEMetropolisZ | ABC
SAMPLERS: dict[str, Callable[..., AnySampler]] = {
    kind.name: kind for kind in (NUTS, DEMetropolisZ, ABC, ABCSMC)
}


def as_sampler(sampler: "str | AnySampler") -> AnySampler:
    if isinstance(sampler, AnySampler):
        return sampler
    if str(sampler).lower() not in SAMPLERS:
        raise ModelError(unknown("sampler", sampler, SAMPLERS))
    return SAMPLERS[str(sampler).lower()]()


def workers_of_use(sampler: AnySampler, chains: int) -> int:
    """How many workers one fit can keep busy."""
    return sampler.draws if isinstance(sampler, ABC) else chains


def chosen_seed(seed: int | None) -> int:
    require_count("seed", seed, 0)
    return secrets.randbelow(2**31) if seed is None else int(seed)


@dataclass(frozen=True)
class Config:
    sampler: AnySampler
    seed: int
    chains: int = CHAINS
    draws: int | None = None
    max_draws: int = 10_000
    max_minutes: float = 60
    cores: int | None = None
    scheduler: Any = None
    progress: bool = True
    checkpoint: "Checkpoint | None" = None

    def __post_init__(self) -> None:
        require_count("chains", self.chains, 1)
        require_count("draws", self.draws, 1)
        require_count("max_draws", self.max_draws, 10)
        if not self.max_minutes > 0:
            raise ModelError(f"max_minutes is {self.max_minutes}. Give a positive number.")
