"""The settings of the samplers that run Markov chains on the model itself."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from calib.errors import ModelError, require_count
from calib.inference.mcmc.chain import Chain, Phase, Transition
from calib.inference.mcmc.nuts import NUTSTransition
from calib.inference.mcmc.pymc_steps import DEMetropolisZTransition, PyMCNUTSTransition
from calib.inference.mcmc.walker import Walker
from calib.support.stored_names import stored_as

TARGET_ACCEPT = 0.9
# What a target_accept that the user left open is raised to, if draws diverge.
_RAISED = (0.96, 0.99)


@stored_as("sampler", "nuts")
@dataclass(frozen=True)
class NUTS:
    """The No-U-Turn sampler on the model itself: the default, unless a solve is costly.

    Parameters
    ----------
    target_accept
        Higher means shorter steps: slower, with fewer divergences. By default it starts at 0.9
        and is raised if more than 1% of draws diverge.
    tune
        Warm-up iterations in each chain. By default, more for more parameters, and fewer if the
        posterior proves easy.
    max_treedepth
        A draw takes at most 2 ** max_treedepth gradients.
    """

    target_accept: float | None = None
    tune: int | None = None
    max_treedepth: int = 10

    name: ClassVar[str] = "nuts"
    uses_gradient: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("tune", self.tune, 20)
        require_count("max_treedepth", self.max_treedepth, 1)
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise ModelError(f"target_accept is {self.target_accept}. Give one between 0 and 1.")

    def _warm_up(self, size: int) -> int:
        return self.tune or min(200 + 8 * size, 1000)

    def _is_ready(self, size: int, step_sizes: Sequence[float | None]) -> bool:
        """Whether all steps are nearly as long as on a standard normal: 1.1 / size ** 0.25."""
        return not self.tune and min(step or 0 for step in step_sizes) > 0.75 / size**0.25

    def _in_window(self, window: int) -> "NUTS":
        """Early trajectories are cut short: learning the coordinates sooner gains more."""
        return replace(self, max_treedepth=min(self.max_treedepth, max(5, 3 + window)))

    def _thinning(self, size: int) -> int:
        return 1

    def _safer(self) -> list["NUTS"]:
        """What to try in turn, if draws diverge."""
        return [] if self.target_accept else [replace(self, target_accept=a) for a in _RAISED]

    def _recorded(self) -> dict[str, Any]:
        return asdict(self) | {"target_accept": self.target_accept or TARGET_ACCEPT}

    def _solves(self, size: int, draws: int | None) -> np.ndarray:
        """The range for one chain of the fits that converge: 250 to 750 draws, each of which takes
        2 to 6 gradients times the root of the dimension."""
        iterations = self._warm_up(size) + np.array([draws] * 2 if draws else [250, 750])
        return iterations * np.array([2, 6]) * np.sqrt(size)

    def _transition(self, chain: Chain, walker: Walker, phase: Phase) -> Transition:
        aim = self.target_accept or TARGET_ACCEPT
        return NUTSTransition(chain, walker, aim, self.max_treedepth, phase.tuning)


@stored_as("sampler", "pymc-nuts")
@dataclass(frozen=True)
class PyMCNUTS(NUTS):
    """`NUTS` with PyMC's own step method, which returns to Python at every gradient.

    It is slower on small models, and is there as a second opinion. Its settings are the same.
    """

    name: ClassVar[str] = "pymc-nuts"

    def _transition(self, chain: Chain, walker: Walker, phase: Phase) -> Transition:
        aim = self.target_accept or TARGET_ACCEPT
        return PyMCNUTSTransition(chain, walker, aim, self.max_treedepth, phase.tuning)


@stored_as("sampler", "demetropolisz")
@dataclass(frozen=True)
class DEMetropolisZ:
    """Differential-evolution Metropolis, which jumps by differences of its own past draws.

    It needs no gradient, so it suits models with switches and operations that have none, but its
    cost grows quickly with the number of parameters.

    Parameters
    ----------
    tune
        Warm-up iterations in each chain. By default, more for more parameters.
    """

    tune: int | None = None

    name: ClassVar[str] = "demetropolisz"
    uses_gradient: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_count("tune", self.tune, 20)

    def _warm_up(self, size: int) -> int:
        return self.tune or 1000 + 400 * size

    def _is_ready(self, size: int, step_sizes: Sequence[float | None]) -> bool:
        return False

    def _in_window(self, window: int) -> "DEMetropolisZ":
        return self

    def _thinning(self, size: int) -> int:
        return 2 * size

    def _safer(self) -> list["NUTS"]:
        return []

    def _recorded(self) -> dict[str, Any]:
        return asdict(self)

    def _solves(self, size: int, draws: int | None) -> np.ndarray:
        kept = np.array([500, 2500]) * self._thinning(size)
        return self._warm_up(size) + (np.full(2, draws) if draws else kept)

    def _transition(self, chain: Chain, walker: Walker, phase: Phase) -> Transition:
        return DEMetropolisZTransition(chain, walker, phase.tuning)


StepMethod = NUTS | DEMetropolisZ
