"""What users may set of particle MCMC."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from calib.errors import require_count
from calib.support.stored_names import stored_as


@stored_as("sampler", "pmmh")
@dataclass(frozen=True)
class PMMH:
    """Particle MCMC (Andrieu, Doucet and Holenstein 2010): the default for a `stochastic` model.

    Its draws of the parameters and of the epidemic's course are from the exact posterior, for any
    number of particles. With too few, the chains stick.

    Parameters
    ----------
    particles
        By default, as many as bring the variance of the log-likelihood's estimate down to 0.7.
    tune
        Warm-up iterations in each chain. By default, more for more parameters.
    """

    particles: int | None = None
    tune: int | None = None

    name: ClassVar[str] = "pmmh"

    def __post_init__(self) -> None:
        require_count("particles", self.particles, 2)
        require_count("tune", self.tune, 20)

    def _warm_up(self, size: int) -> int:
        return self.tune or 150 + 50 * size + 5 * size**2

    def _thinning(self, size: int) -> int:
        return size

    def _safer(self) -> list["PMMH"]:
        return []

    def _recorded(self) -> dict[str, Any]:
        return asdict(self)
