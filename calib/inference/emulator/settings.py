"""What users may set of the emulated sampler."""

from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

from calib.errors import require_count
from calib.inference.mcmc.step_methods import NUTS
from calib.support.stored_names import stored_as

_MOST_ROUNDS = 10
_TARGET_ACCEPT, _RAISED = 0.95, 0.99  # Short steps cost little on a network.


@stored_as("sampler", "emulated-nuts")
@dataclass(frozen=True)
class EmulatedNUTS:
    """NUTS on a network that has learnt the model, with one true solve to judge each long move.

    Its draws are from the exact posterior, however poor the network is. It needs far fewer solves
    than `NUTS`, and no gradient of the model. If the network will not do, the fit says so and goes
    on with `NUTS`.

    Parameters
    ----------
    target_accept
        As for `NUTS`, on the network. By default 0.95, and raised if over 1% of moves diverge.
    rounds
        The most rounds of solving and learning; by default 10. They end once it is accurate.
    solves_per_round
        By default 100, and 20 for each parameter.
    """

    target_accept: float | None = None
    rounds: int | None = None
    solves_per_round: int | None = None

    name: ClassVar[str] = "emulated-nuts"

    def __post_init__(self) -> None:
        require_count("rounds", self.rounds, 2)
        require_count("solves_per_round", self.solves_per_round, 50)
        self._nuts()

    def _nuts(self) -> NUTS:
        return NUTS(self.target_accept)

    def _on_network(self) -> NUTS:
        return NUTS(self.target_accept or _TARGET_ACCEPT, max_treedepth=7)

    def _most_rounds(self) -> int:
        return self.rounds or _MOST_ROUNDS

    def _round(self, size: int) -> int:
        return self.solves_per_round or 100 + 20 * size

    def _safer(self) -> list["EmulatedNUTS"]:
        return [] if self.target_accept else [replace(self, target_accept=_RAISED)]

    def _recorded(self) -> dict[str, Any]:
        return asdict(self) | {"target_accept": self.target_accept or _TARGET_ACCEPT}
