"""The settings of the two ABC samplers."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from calib.errors import ModelError, require_count
from calib.inference.abc.distance import Distance
from calib.support.stored_names import stored_as


@stored_as("sampler", "abc")
@dataclass(frozen=True, kw_only=True)
class ABC:
    """Rejection ABC: simulate ``draws`` from the prior, and keep those closest to the data.

    Parameters
    ----------
    keep
        How many to keep. By default 1 in 100, from 20 up to 500.
    distance
        ``distance(simulated, observed)`` takes two dicts from each target's name to its values,
        and returns a number. Compare a few summaries here if the data are many and noisy. By
        default it is the weighted sum of the targets' mean squared errors.
    """

    draws: int = 50_000
    keep: int | None = None
    distance: Distance | None = None

    name: ClassVar[str] = "abc"
    uses_gradient: ClassVar[bool] = False
    _one_in: ClassVar[int] = 100

    def __post_init__(self) -> None:
        require_count("keep", self.keep, 10)
        require_count("draws", self.draws, 1)
        if self.draws < 2 * self._kept:
            raise ModelError(
                f"ABC is to keep {self._kept} of {self.draws} draws, which rejects too few. Try "
                "far more draws than are kept."
            )

    @property
    def _kept(self) -> int:
        return self.keep or int(np.clip(self.draws // self._one_in, 20, 500))


@stored_as("sampler", "abc-smc")
@dataclass(frozen=True, kw_only=True)
class ABCSMC(ABC):
    """Sequential ABC: each generation is drawn near the best of those before, and weighted.

    It spends ``draws`` solves on lowering the distance as far as it can.

    Parameters
    ----------
    keep
        The effective number of draws to end with. By default 1 in 32, from 20 up to 500.
    threshold
        Stop as soon as that many lie within this distance.
    """

    draws: int = 16_000
    threshold: float | None = None

    name: ClassVar[str] = "abc-smc"
    _one_in: ClassVar[int] = 32

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.threshold is not None and not 0 <= self.threshold < np.inf:
            raise ModelError(f"The threshold is {self.threshold}. Give a distance, zero or more.")
