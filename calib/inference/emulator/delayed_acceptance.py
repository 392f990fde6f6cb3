"""Long moves on the emulator, each accepted or rejected by one true solve.

NUTS trajectories are reversible for the emulated density. So a move is accepted by the change in
the true minus the emulated log density, and the chain's target is the true posterior (Liu 2001,
section 9.4; Christen and Fox 2005).
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from calib.inference.emulator.emulator import Emulator
from calib.inference.mcmc.chain import Chain, Phase, Transition
from calib.inference.mcmc.nuts import generator_of
from calib.inference.mcmc.trajectory import Trajectories
from calib.inference.mcmc.walker import Walker
from calib.parallel.executor import Broadcast

FREE_EVERY = 8  # One iteration in so many begins with a move that does not use the emulator.
_MOST_DEPTH = 8


@dataclass(frozen=True)
class DelayedAcceptance:
    """``digest`` stands for the emulator, in a checkpoint."""

    emulator: Broadcast[Emulator] = field(repr=False)
    digest: str
    trajectories: int

    uses_gradient: ClassVar[bool] = False

    def _transition(self, chain: Chain, walker: Walker, phase: Phase) -> Transition:
        guide = Walker(self.emulator.value, phase.coordinates, phase.settings, slope=True)
        return _CorrectedTransition(chain, walker, guide, self.trajectories)


class _CorrectedTransition:
    visits = None

    def __init__(self, chain: Chain, walker: Walker, guide: Walker, trajectories: int) -> None:
        assert chain.step_size
        self._walker, self._guide, self._step_size = walker, guide, chain.step_size
        self._rng, self._iteration = generator_of(chain), chain.iteration
        self._move = Trajectories(guide, self._rng, _MOST_DEPTH, trajectories)
        guide.start_at(chain.z)

    def _accepts(self, log_ratio: float) -> bool:
        return log_ratio > -self._rng.standard_exponential()

    def _move_freely(self) -> None:
        """A random-walk Metropolis move, which can go where the emulator sees no posterior."""
        walker, rng = self._walker, self._rng
        row, logp = walker.row.copy(), float(walker.at.logp)
        reach = 2.38 / math.sqrt(walker.size) * math.exp(rng.uniform(-1, 1))
        if self._accepts(walker.move_to(walker.at.z + reach * rng.normal(size=walker.size)) - logp):
            self._guide.move_to(walker.at.z)
        else:
            walker.row[:] = row

    def step(self) -> dict[str, Any]:
        walker, guide = self._walker, self._guide
        self._iteration += 1
        if self._iteration % FREE_EVERY == 0:
            self._move_freely()
        error = float(walker.at.logp - guide.at.logp)
        if not math.isfinite(guide.at.logp):
            return {"accepted": False, "diverging": False, "emulator_error": error}
        rows, start = (walker.row.copy(), guide.row.copy()), guide.at.z.copy()
        # Some shorter steps let the chain into narrow places.
        found = self._move(self._step_size * self._rng.uniform(0.6, 1.1))
        new_error = walker.move_to(guide.at.z) - float(guide.at.logp)
        # A move that went nowhere is not counted, or a useless emulator could seem perfect.
        accepted = self._accepts(new_error - error) and not np.array_equal(start, guide.at.z)
        if not accepted:
            walker.row[:], guide.row[:] = rows
        return {"accepted": accepted, "diverging": found["diverging"], "emulator_error": new_error}

    def saved(self, chain: Chain) -> Chain:
        return replace(chain, state={"generator": self._rng.bit_generator.state})
