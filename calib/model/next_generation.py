"""The next-generation matrix, derived from the flows (Diekmann, Heesterbeek and Roberts 2010).

Infectious *pressure*, by the dimensions that mix or are carried, causes new infections; each of
those goes on to exert pressure until it is over. The product of the two steps is small, whatever
the number of stages and strata, and its spectral radius is the reproduction number.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from calib.engine.equations import substitute
from calib.engine.kernel import pack
from calib.errors import ModelError, listing
from calib.model.compartment import Slot, Store
from calib.model.dimensions import Dims, twin
from calib.model.flows import Flows, ratio
from calib.model.linear_algebra import SparseSolve, SpectralRadius
from calib.model.quantity import Quantity
from calib.model.scope import Expansion, Input
from calib.model.transfers import Transfer, Transmission


class _Entries:
    """A sparse matrix under construction. Values, rows and columns are matched by name."""

    def __init__(self) -> None:
        self._parts: list[tuple[Any, ...]] = []

    def add(self, values: Quantity, rows: xr.DataArray, columns: xr.DataArray) -> None:
        dimensions = values._scope.dimensions
        axes = dimensions.stored(map(str, (*rows.dims, *columns.dims)))
        template = xr.DataArray(np.zeros(dimensions.shape(axes)), dims=axes)
        places = [
            x.broadcast_like(template).transpose(*axes).values.ravel() for x in (rows, columns)
        ]
        self._parts.append((values._sum_to(axes)._filling(axes), *places))

    def flat(self) -> tuple[Variable, np.ndarray, np.ndarray]:
        values, rows, columns = zip(*self._parts, strict=True)
        return pack(values), np.concatenate(rows), np.concatenate(columns)


def _dense(values: Variable, rows: np.ndarray, columns: np.ndarray, shape: Any) -> Variable:
    return pt.inc_subtensor(pt.zeros(shape, "float64")[rows, columns], values)


class NextGeneration:
    def __init__(self, flows: Flows) -> None:
        self.flows, self.dimensions = flows, flows.scope.dimensions
        self.infections = [t for t in flows.transfers if t.transmission]
        if not self.infections:
            raise ModelError("A reproduction number needs a flow made with model.infection(...).")
        self.first: dict[Variable, int] = {}
        n_states = 0
        for store in self._infected():
            for stage in store.stages:
                self.first[stage._tensor] = n_states
                n_states += int(np.prod(stage._tensor.type.shape))
        self.pressures: dict[Any, xr.DataArray] = {}
        self.n_pressures = 0
        exerted, caused = _Entries(), _Entries()
        for transfer in self.infections:
            self._add_infection(transfer, exerted, caused)
        values, rows, columns = caused.flat()
        self.entered, rows = np.unique(rows, return_inverse=True)
        # New infections in each state that is entered, for a unit of each pressure.
        self.caused = _dense(values, rows, columns, (self.entered.size, self.n_pressures))
        values, rows, columns = self._progression().flat()
        weights = _dense(*exerted.flat(), (n_states, self.n_pressures))
        # The pressure of each kind, summed over time, from a new infection in each such state.
        self.exerted = SparseSolve(columns, rows)(values, weights)[self.entered].T

    def _infected(self) -> list[Store]:
        """Compartments on a path from being infected to being infectious."""
        susceptible = {t.source.store for t in self.infections if t.source}
        links = {
            (t.source.store, t.destination.store)
            for t in self.flows.transfers
            if t.source and t.destination and t.source.store not in susceptible
        }
        infectious = {g._store for t in self.infections for g, _ in _of(t).infectious}
        newly = {t.destination.store for t in self.infections if t.destination}
        if susceptible & (infectious | newly):
            names = listing(sorted(store.name for store in susceptible & (infectious | newly)))
            raise ModelError(
                f"No reproduction number is defined, because {names} can both be infected and "
                "hold the infected. Give those people a compartment of their own."
            )
        after, before = set(newly), set(infectious)
        for _ in self.flows.stores:
            after |= {b for a, b in links if a in after}
            before |= {a for a, b in links if b in before}
        infected = [
            s for s in self.flows.stores.values() if s in (after & before) | newly | infectious
        ]
        left = {t.source.store for t in self.flows.transfers if t.source and _leaves(t)}
        for store in infected:
            if store not in left:
                raise ModelError(
                    f"No reproduction number is defined, because nobody leaves {store.name!r}. "
                    "Add a flow out of it."
                )
        return infected

    def _numbers(self, slot: Slot) -> xr.DataArray:
        return xr.DataArray(slot.numbers(self.first[slot.state]), dims=slot.axes)

    def _add_infection(self, transfer: Transfer, exerted: _Entries, caused: _Entries) -> None:
        transmission = _of(transfer)
        axes = transmission.mixed + transmission.carried
        key = (axes, *((id(group), _identity(weight)) for group, weight in transmission.infectious))
        if key not in self.pressures:
            shape = self.dimensions.shape(axes)
            numbers = self.n_pressures + np.arange(int(np.prod(shape))).reshape(shape)
            self.pressures[key] = xr.DataArray(numbers, dims=axes)
            self.n_pressures += numbers.size
            for group, weight in transmission.infectious:
                for slot in group._slots:
                    exerted.add(group._masked(weight), self._numbers(slot), self.pressures[key])
        assert transfer.source and transfer.destination and transfer.exposure is not None
        at_risk = (transfer.exposure * transfer.source.people)._sum_to(
            transfer.destination.axes + transmission.reach._axes
        )
        columns = self.pressures[key].rename({dim: twin(dim) for dim in transmission.mixed})
        caused.add(at_risk * transmission.reach, self._numbers(transfer.destination), columns)

    def _progression(self) -> _Entries:
        """V, such that the infected states change as dx/dt = -V x without new infections."""
        entries = _Entries()
        for transfer in self.flows.transfers:
            source, destination, dim = transfer.source, transfer.destination, transfer.routed
            if source is None or source.state not in self.first:
                continue
            leaving = self._numbers(source)
            entries.add(transfer.leaving_rate, leaving, leaving)
            if destination and destination.state in self.first:
                rate, arriving = transfer.rate, self._numbers(destination)
                if dim and transfer.routes is not None:
                    rate, arriving = rate * transfer.routes, arriving.rename({dim: twin(dim)})
                entries.add(-rate, arriving, leaving)
        return entries

    def radius(self, labels: Mapping[str, Any]) -> Variable:
        """The reproduction number, among the pressures with these labels."""
        chosen = []
        for numbers in self.pressures.values():
            for dim in labels:
                if dim not in numbers.dims:
                    raise ModelError(
                        f"A reproduction number can be split by {listing(numbers.dims)}, not by "
                        f"{dim!r}, which neither mixes nor is carried by the infection."
                    )
            picked = {dim: self.dimensions.position(dim, label) for dim, label in labels.items()}
            chosen.append(numbers.isel(picked).values.ravel())
        kept = np.concatenate(chosen)
        return SpectralRadius()(self.exerted[kept] @ self.caused[:, kept])

    def matrix(self, axes: Dims) -> Variable:
        """New infections in each stratum from one new infection in each twin stratum."""
        shape = self.dimensions.shape(axes)
        kinds = xr.DataArray(np.arange(int(np.prod(shape))).reshape(shape), dims=axes)
        member = np.zeros((kinds.size, self.entered.size))
        for transfer in self.infections:
            assert transfer.destination
            if not set(axes) <= set(transfer.destination.axes):
                raise ModelError(
                    f"The next-generation matrix cannot be split by {listing(axes)}, because "
                    f"{transfer.destination.store.name!r} lacks one of those dimensions."
                )
            states, kind = xr.broadcast(self._numbers(transfer.destination), kinds)
            member[kind.values.ravel(), np.searchsorted(self.entered, states.values.ravel())] = 1
        # Within a stratum, new infections enter states in the proportions in which they arise.
        arising = member * self.caused.sum(axis=1)
        total = arising.sum(axis=1, keepdims=True)
        evenly = member / member.sum(axis=1, keepdims=True)
        typical = pt.switch(total > 0, arising / pt.switch(total > 0, total, 1), evenly)
        return ((member @ self.caused) @ (self.exerted @ typical.T)).reshape(shape + shape)

    def without_infection(self, expression: Variable) -> Variable:
        """``expression`` at the start, with everyone in the first infection's source."""
        scope, stores = self.flows.scope, list(self.flows.stores.values())
        assert self.infections[0].source
        home = self.infections[0].source.store
        people = [_shared_out(store.initial, home.initial) for store in stores if store.counted]
        values: dict[Variable, Any] = {scope.time: pt.zeros((), "float64")}
        for store in stores:
            start = reduce(add, people) if store is home else store.initial * (not store.counted)
            for stage, share in zip(store.stages, store.entry, strict=True):
                values[stage._tensor] = (start * share)._filling(store.axes)
        expand = Expansion(scope)
        (expression,) = expand([expression])
        values |= {
            symbol: meaning.rows(scope.calendar.days)[0]
            for symbol, meaning in scope.roots([expression])
            if isinstance(meaning, Input)
        }
        return expand(substitute([expression], values))[0]


def _of(transfer: Transfer) -> Transmission:
    assert transfer.transmission
    return transfer.transmission


def _leaves(transfer: Transfer) -> bool:
    source, destination = transfer.source, transfer.destination
    return destination is None or source is None or destination.store is not source.store


def _identity(weight: Quantity) -> Any:
    """Equal for weights that are surely the same, so that flows can share their pressure."""
    tensor = weight._tensor
    return (weight._axes, tensor.signature() if isinstance(tensor, pt.TensorConstant) else tensor)


def _shared_out(people: Quantity, like: Quantity) -> Quantity:
    """``people`` with the dimensions of ``like``, divided as it is where they have none."""
    shared: Sequence[str] = [dim for dim in like._axes if dim in people._axes]
    people = people._sum_to(shared)
    return people if len(shared) == len(like._axes) else people * ratio(like, like._sum_to(shared))
