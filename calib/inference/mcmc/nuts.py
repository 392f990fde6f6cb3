"""calib's own NUTS at work on a chain: compiled trajectories, and the tuning of their step."""

import math
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from calib.inference.mcmc.chain import Chain
from calib.inference.mcmc.trajectory import Trajectories
from calib.inference.mcmc.walker import Walker


def generator_of(chain: Chain) -> np.random.Generator:
    """The chain's generator, as far on as its state says."""
    rng = deepcopy(chain.rng)
    if chain.state is not None:
        rng.bit_generator.state = chain.state["generator"]
    return rng


def first_step(step_size: float | None) -> float:
    """Dual averaging aims at ten times the step that it starts from."""
    return 0.2 * (step_size or 0.5)


class NUTSTransition:
    """While ``tuning``, the step follows dual averaging (Hoffman and Gelman 2014, section 3.2)."""

    def __init__(
        self, chain: Chain, walker: Walker, target_accept: float, max_treedepth: int, tuning: bool
    ) -> None:
        self._rng, self._aim, self._tuning = generator_of(chain), target_accept, tuning
        self._move = Trajectories(walker, self._rng, max_treedepth, keep_visits=tuning)
        start = math.log(first_step(chain.step_size))
        fresh = [0, 0.0, start, start, start + math.log(10)]
        saved: list[float] = fresh if chain.state is None else chain.state["averaging"]
        self._count, self._shortfall, self._log_step, self._log_mean, self._anchor = saved

    def step(self) -> dict[str, Any]:
        found = self._move(math.exp(self._log_step if self._tuning else self._log_mean))
        if self._tuning:
            count = self._count = self._count + 1
            missed = self._aim - found["acceptance_rate"]
            self._shortfall += (missed - self._shortfall) / (count + 10)
            self._log_step = min(self._anchor - 20 * math.sqrt(count) * self._shortfall, 100)
            self._log_mean += count**-0.75 * (self._log_step - self._log_mean)
        return found | {"step_size": math.exp(self._log_mean)}

    @property
    def visits(self) -> np.ndarray:
        return self._move.visits

    def saved(self, chain: Chain) -> Chain:
        averaging = [self._count, self._shortfall, self._log_step, self._log_mean, self._anchor]
        state = {"generator": self._rng.bit_generator.state, "averaging": averaging}
        return replace(chain, step_size=math.exp(self._log_mean), state=state)
