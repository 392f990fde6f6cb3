"""Every kind of flow comes down to transfers between slots. This turns those into derivatives."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.model.language.compartment import Compartment, Slot, Store
from calib.model.language.quantity import Quantity, known_values
from calib.model.symbols.dimensions import Dims, twin

_MOST_BANDS = 4  # A matrix with no more non-zero runs than this is applied run by run.


@dataclass(eq=False)
class Transmission:
    """The rate of infection is ``exposure`` times the sum, over twins, of ``reach * pressure``.

    The pressure is the weighted number of infectious people, by ``mixed`` and ``carried``.
    """

    infectious: list[tuple[Compartment, Quantity]]
    mixed: Dims
    carried: Dims
    reach: Quantity


@dataclass(eq=False)
class Transfer:
    """People move at ``rate`` each, or at ``rate`` a day in all if they come from outside.

    With ``routes``, a matrix, the rate from one stratum to another is ``rate`` times its entry.
    """

    source: Slot | None
    destination: Slot | None
    rate: Quantity
    routes: Quantity | None = None
    transmission: Transmission | None = None
    exposure: Quantity | None = None

    @property
    def routed(self) -> str | None:
        axes = () if self.routes is None else self.routes._axes
        return next((dim for dim in axes if twin(dim) in axes), None)

    @cached_property
    def _unrouted(self) -> Quantity:
        return self.rate if self.source is None else self.rate * self.source.people

    @property
    def leaving_rate(self) -> Quantity:
        dim = self.routed
        return (
            self.rate if self.routes is None or not dim else self.rate * self.routes.sum(twin(dim))
        )

    @cached_property
    def amount(self) -> Quantity:
        """People a day, by the strata that they leave."""
        if self.source is None or self.routes is None:
            return self._unrouted
        return self.leaving_rate * self.source.people

    @property
    def arriving(self) -> Quantity:
        """People a day, by the strata that they enter."""
        assert self.destination
        dim, people = self.routed, self.amount
        if self.source and dim and self.routes is not None:
            people = (self._unrouted * self.routes).sum(dim).rename(**{twin(dim): dim})
        return people._sum_to(self.destination.axes)

    def changes(self) -> Iterator[tuple[Slot, Variable]]:
        source, destination, dim = self.source, self.destination, self.routed
        if source and destination and dim and self.routes is not None:
            bands = _bands(self.routes, dim)
            if bands is not None:
                for leave, arrive, shares in bands:
                    yield from self._band(source, destination, dim, leave, arrive, shares)
                return
        if source:
            rate = self.leaving_rate
            spreads = not set(rate._axes) <= set(source.axes)
            leaving = rate._sum_to(source.axes) * source.people if spreads else self.amount
            yield source, source.change(-leaving._along(source.axes))
        if destination:
            yield destination, destination.change(self.arriving._along(destination.axes))

    def _band(
        self,
        source: Slot,
        destination: Slot,
        dim: str,
        leave: slice,
        arrive: slice,
        shares: np.ndarray,
    ) -> Iterator[tuple[Slot, Variable]]:
        axes = self._unrouted._axes
        index = tuple(leave if d == dim else slice(None) for d in axes)
        rate = self.rate._along(axes)
        rate = rate[index] if dim in self.rate._axes else rate
        shares = shares.reshape([-1 if d == dim else 1 for d in axes])
        moving = source.people._along(axes)[index] * (rate * shares)
        for slot, part, sign in ((source, leave, -1), (destination, arrive, 1)):
            kept = [d for d in axes if d in slot.axes]
            amount = moving.sum([i for i, d in enumerate(axes) if d not in kept])
            amount = amount.dimshuffle([kept.index(d) for d in slot.axes])
            yield slot, slot.change(amount if sign > 0 else -amount, {dim: part})


def _bands(routes: Quantity, dim: str) -> list[tuple[slice, slice, np.ndarray]] | None:
    """A sparse matrix that no scenario can change, as runs along its diagonals: rows, columns and
    values."""
    known = known_values(routes)
    if known is None or known.ndim != 2 or routes._tensor in routes._scope.labels:
        return None
    matrix = known if routes._axes[0] == dim else known.T
    bands = []
    for offset in range(1 - len(matrix), len(matrix)):
        rows = np.flatnonzero(np.diagonal(matrix, offset)) + max(0, -offset)
        if rows.size:
            first, stop = int(rows[0]), int(rows[-1]) + 1
            values = np.diagonal(matrix[first:stop, first + offset : stop + offset])
            bands.append((slice(first, stop), slice(first + offset, stop + offset), values))
    return bands if len(bands) <= _MOST_BANDS else None


def derivatives(stores: Sequence[Store], transfers: Sequence[Transfer]) -> dict[Variable, Variable]:
    """Each state's symbol, with its rate of change."""
    terms: dict[Variable, list[Variable]] = defaultdict(list)
    for transfer in transfers:
        for slot, change in transfer.changes():
            terms[slot.state].append(change)
    states = [stage._tensor for store in stores for stage in store.stages]
    return {s: pt.add(*terms[s], pt.zeros(s.type.shape, "float64")) for s in states}
