"""Long moves on the emulator, each accepted or rejected by one true solve.

NUTS trajectories are reversible for the emulated density. So a move is accepted by the change in
the true minus the emulated log density, and the chain's target is the true posterior (Liu 2001,
section 9.4; Christen and Fox 2005).
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from calib.inference.emulator.emulator import Emulator
from calib.inference.mcmc.chain import Chain, Phase, Transition
from calib.inference.mcmc.nuts import generator_of
from calib.inference.mcmc.target import Target
from calib.inference.mcmc.trajectory import Trajectories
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

    def _transition(self, chain: Chain, target: Target, phase: Phase) -> Transition:
        guide = Target(self.emulator.value, phase.coordinates, phase.settings, slope=True)
        return _CorrectedTransition(chain, target, guide, self.trajectories)


class _CorrectedTransition:
    visits = None

    def __init__(self, chain: Chain, target: Target, guide: Target, trajectories: int) -> None:
        assert chain.step_size
        self._target, self._guide, self._step_size = target, guide, chain.step_size
        self._rng, self._iteration = generator_of(chain), chain.iteration
        self._move = Trajectories(guide, self._rng, _MOST_DEPTH, trajectories)
        guide.start_at(chain.z)

    def _accepts(self, log_ratio: float) -> bool:
        return log_ratio > -self._rng.standard_exponential()

    def _move_freely(self) -> None:
        """A random-walk Metropolis move, which can go where the emulator sees no posterior."""
        target, rng = self._target, self._rng
        row, logp = target.row.copy(), float(target.at.logp)
        reach = 2.38 / math.sqrt(target.size) * math.exp(rng.uniform(-1, 1))
        if self._accepts(target.move_to(target.at.z + reach * rng.normal(size=target.size)) - logp):
            self._guide.move_to(target.at.z)
        else:
            target.row[:] = row

    def step(self) -> dict[str, Any]:
        target, guide = self._target, self._guide
        self._iteration += 1
        if self._iteration % FREE_EVERY == 0:
            self._move_freely()
        error = float(target.at.logp - guide.at.logp)
        if not math.isfinite(guide.at.logp):
            return {"accepted": False, "diverging": False, "emulator_error": error}
        rows = target.row.copy(), guide.row.copy()
        # Some shorter steps let the chain into narrow places.
        found = self._move(self._step_size * self._rng.uniform(0.6, 1.1))
        new_error = target.move_to(guide.at.z) - float(guide.at.logp)
        accepted = self._accepts(new_error - error)
        if not accepted:
            target.row[:], guide.row[:] = rows
        return {"accepted": accepted, "diverging": found["diverging"], "emulator_error": new_error}

    def saved(self, chain: Chain) -> Chain:
        return replace(chain, state={"generator": self._rng.bit_generator.state})
