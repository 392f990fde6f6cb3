"""Compartments, and the parts of them that flows leave and enter."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import zip_longest
from operator import add
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.errors import ModelError, unknown
from calib.model.language.quantity import Quantity, renamed, selection
from calib.model.symbols.dimensions import Dims


@dataclass(eq=False)
class Store:
    """A compartment's states: one symbol for each Erlang stage, of one branch after another.

    ``entry`` has the share of a branch's arrivals for each of its stages.
    """

    name: str
    stages: list[Quantity]
    entry: list[float]
    initial: Quantity
    counted: bool
    starts_empty: bool
    branches: dict[str, Quantity]

    @property
    def axes(self) -> Dims:
        return self.stages[0]._axes

    @property
    def stages_passed(self) -> float:
        """How many stages a person goes through, on average."""
        return sum(share * (len(self.entry) - i) for i, share in enumerate(self.entry))

    def entering(self, people: Quantity) -> list[Quantity]:
        """People at the start, in each stage."""
        shares = [b if not b._scope.varies(b._tensor) else 0 for b in self.branches.values()]
        parts = [people * share for share in shares] or [people]
        return [part * share for part in parts for share in self.entry]


@dataclass(frozen=True, eq=False)
class Slot:
    """One stage of a compartment, perhaps with some strata picked and dimensions renamed."""

    store: Store
    stage: int
    picked: Mapping[str, int] = field(default_factory=dict)
    names: Mapping[str, str] = field(default_factory=dict)

    @property
    def state(self) -> Variable:
        return self.store.stages[self.stage]._tensor

    @property
    def index(self) -> tuple[int | slice, ...]:
        return tuple(self.picked.get(dim, slice(None)) for dim in self.store.axes)

    @property
    def axes(self) -> Dims:
        """The names of the axes of ``state[index]``."""
        return tuple(self.names.get(d, d) for d in self.store.axes if d not in self.picked)

    @property
    def people(self) -> Quantity:
        tensor = self.state[self.index] if self.picked else self.state
        return Quantity(self.store.stages[0]._scope, tensor, self.axes)

    def own(self, value: Quantity) -> Quantity:
        """Something by the compartment's dimensions, picked and renamed as this slot is."""
        index = tuple(self.picked.get(dim, slice(None)) for dim in value._axes)
        axes = tuple(self.names.get(d, d) for d in value._axes if d not in self.picked)
        return Quantity(value._scope, value._tensor[index] if index else value._tensor, axes)

    def numbers(self, first: int) -> np.ndarray:
        """Number the stage's states from ``first``, and return those of this slot."""
        shape = self.state.type.shape
        return np.asarray(np.arange(first, first + int(np.prod(shape))).reshape(shape)[self.index])

    def change(self, amount: Variable, within: Mapping[str, slice] = {}) -> Variable:
        """The stage's change if ``amount``, with this slot's axes, is added ``within`` it."""
        index = tuple(
            within.get(self.names.get(dim, dim), entry) if isinstance(entry, slice) else entry
            for dim, entry in zip(self.store.axes, self.index, strict=True)
        )
        if all(entry == slice(None) for entry in index):
            return amount
        return pt.inc_subtensor(pt.zeros(self.state.type.shape, "float64")[index], amount)


class Compartment(Quantity):
    """The people in a compartment, summed over its stages. Made by `Model.compartment`.

    What ``sel`` and ``rename`` return can still be the source or destination of a flow.
    """

    def __init__(self, slots: list[Slot], mask: Quantity | None = None) -> None:
        self._slots, self._mask, self._store = slots, mask, slots[0].store
        total = reduce(add, self.stages)
        super().__init__(total._scope, total._tensor, total._axes)

    def __repr__(self) -> str:
        return f"<Compartment {self.name} over {self._scope.dimensions.describe(self.dims)}>"

    @property
    def name(self) -> str:
        return self._store.name

    @property
    def stages(self) -> list[Quantity]:
        """The people in each stage."""
        return [self._masked(slot.people) for slot in self._slots]

    def branch(self, name: str) -> "Compartment":
        """Those who took one of the compartment's ``branches`` as they entered it."""
        names, length = list(self._store.branches), len(self._store.entry)
        slots = [s for s in self._slots if names and names[s.stage // length] == name]
        if not slots:
            raise ModelError(f"{self.name}: {unknown('branch', name, names)}")
        return Compartment(slots, self._mask)

    @property
    def _chains(self) -> list[list[Slot]]:
        """The stages of each branch."""
        length = len(self._store.entry)
        return [self._slots[i : i + length] for i in range(0, len(self._slots), length)]

    @property
    def _branch(self) -> str | None:
        store, first = self._store, self._slots[0].stage
        is_one = len(self._slots) < len(store.stages)
        return list(store.branches)[first // len(store.entry)] if is_one else None

    def _entries(self) -> Iterator[tuple[Slot, Any]]:
        """Where arrivals go, with their shares: numbers, or quantities."""
        branches = [] if self._branch else self._store.branches.values()
        for chain, branch in zip_longest(self._chains, branches):
            for slot, share in zip(chain, self._store.entry, strict=True):
                if share:
                    yield slot, share if branch is None else slot.own(branch) * share

    def _masked(self, quantity: Quantity) -> Quantity:
        return quantity if self._mask is None else quantity * self._mask

    def _original(self, dim: str) -> str:
        return next((old for old, new in self._slots[0].names.items() if new == dim), dim)

    def sel(self, **labels: Any) -> "Compartment":
        picked, mask = selection(self, labels)
        if self._mask is not None:
            kept = self._mask.sel(**{d: labels[d] for d in picked if d in self._mask._axes})
            mask = kept if mask is None else mask * kept
        more = {self._original(dim): position for dim, position in picked.items()}
        slots = [Slot(s.store, s.stage, {**s.picked, **more}, s.names) for s in self._slots]
        return Compartment(slots, mask)

    def rename(self, **names: str) -> "Compartment":
        renamed(self, names)
        more = {self._original(old): new for old, new in names.items()}
        mask = self._mask
        if mask is not None:
            mask = mask.rename(**{old: new for old, new in names.items() if old in mask._axes})
        slots = [Slot(s.store, s.stage, s.picked, {**s.names, **more}) for s in self._slots]
        return Compartment(slots, mask)


def store_of(compartment: Compartment) -> Store:
    return compartment._store


def slots_of(compartment: Compartment) -> list[Slot]:
    return compartment._slots


def masked(compartment: Compartment, value: Quantity) -> Quantity:
    """Zero in the strata that a selection leaves out."""
    return compartment._masked(value)


def selection_name(compartment: Compartment) -> str:
    """A compartment's name, with the strata that are picked from it."""
    slot, labels = compartment._slots[0], compartment._scope.dimensions.labels
    picked = [compartment._branch] if compartment._branch else []
    picked += [str(labels[dim][at]) for dim, at in slot.picked.items()]
    picked += [f"{old} as {new}" for old, new in slot.names.items()]
    mask = compartment._mask
    picked += [] if mask is None else [f"some of {' and '.join(mask.dims)}"]
    return compartment.name + (f"[{', '.join(picked)}]" if picked else "")
