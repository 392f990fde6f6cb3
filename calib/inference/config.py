"""How a fit is to be run, and where."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

from calib.errors import ModelError, require_count
from calib.support.seeds import chosen_seed


class SamplerSettings(Protocol):
    """What users choose a sampler by: a frozen dataclass, such as `calib.NUTS`.

    A field called ``draws`` takes the place of the configuration's. A field that holds a function
    is hashed in a checkpoint, and not stored.
    """

    name: ClassVar[str]


@dataclass(frozen=True)
class Config:
    sampler: Any  # Its `SamplerSettings`.
    seed: int
    chains: int = 4
    draws: int | None = None
    max_draws: int = 10_000
    max_minutes: float = 60
    cores: int | None = None
    scheduler: Any = None
    progress: bool = True
    why_sampler: str = ""  # If calib chose it.

    def __post_init__(self) -> None:
        require_count("chains", self.chains, 1)
        require_count("draws", self.draws, 1)
        require_count("max_draws", self.max_draws, 10)
        if not self.max_minutes > 0:
            raise ModelError(f"max_minutes is {self.max_minutes}. Give a positive number.")

    def replaced(self, used: Sequence[str | None], what: str) -> list[str]:
        """Warnings about many fits, from the sampler that each ended with."""
        others = Counter(name for name in used if name not in (None, self.sampler.name))
        return [
            f"In {count} of {len(used)} {what}, {self.sampler.name!r} was given up, and the draws "
            f"are by {name!r} instead."
            for name, count in others.items()
        ]


def configure(sampler: Any, seed: int | None, **settings: Any) -> Config:
    """A setting that is None takes its default."""
    given = {key: value for key, value in settings.items() if value is not None}
    if "draws" in given and hasattr(sampler, "draws"):
        sampler = replace(sampler, draws=given.pop("draws"))
    return Config(sampler, chosen_seed(seed), **given)
