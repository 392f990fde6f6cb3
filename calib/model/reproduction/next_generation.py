"""The next-generation matrix, derived from the flows (Diekmann, Heesterbeek and Roberts 2010).

Infectious *pressure*, by the dimensions that mix or are carried, causes new infections; each of
those goes on to exert pressure until it is over. The product of the two steps is small, whatever
the number of stages and strata, and its spectral radius is the reproduction number. An infection
that is written as a plain flow is a pressure of its own, by the strata that it enters.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import graph_inputs

from calib.compiler.kernel import pack
from calib.errors import ModelError, listing
from calib.model.language.compartment import Slot, masked, slots_of
from calib.model.language.flows import Flows
from calib.model.language.quantity import (
    Quantity,
    along,
    axes_of,
    filling,
    scope_of,
    sum_to,
    tensor_of,
)
from calib.model.language.transfers import Transfer, Transmission
from calib.model.reproduction.disease_free import DiseaseFree
from calib.model.reproduction.infected import Infected
from calib.model.reproduction.linear_algebra import Circulating, SparseSolve, SpectralRadius
from calib.model.reproduction.linearisation import with_a_trace
from calib.model.symbols.dimensions import Dims, twin
from calib.model.symbols.scope import Deferred, ModelCheck

_MOST_SLOPES = 1_000_000  # Of one plain flow, by the states that drive it.


class _Entries:
    """A sparse matrix under construction. Values, rows and columns are matched by name."""

    def __init__(self) -> None:
        self._parts: list[tuple[Any, ...]] = []

    def add(self, values: Quantity, rows: xr.DataArray, columns: xr.DataArray) -> None:
        dimensions = scope_of(values).dimensions
        axes = dimensions.stored(map(str, (*rows.dims, *columns.dims)))
        template = xr.DataArray(np.zeros(dimensions.shape(axes)), dims=axes)
        places = [
            x.broadcast_like(template).transpose(*axes).values.ravel() for x in (rows, columns)
        ]
        self._parts.append((filling(sum_to(values, axes), axes), *places))

    def add_block(self, values: Variable, rows: np.ndarray, columns: np.ndarray) -> None:
        places = np.meshgrid(rows, columns, indexing="ij")
        self._parts.append((values, *(place.ravel() for place in places)))

    def flat(self) -> tuple[Variable, np.ndarray, np.ndarray]:
        values, rows, columns = zip(*self._parts, strict=True)
        return pack(values), np.concatenate(rows), np.concatenate(columns)


def _dense(values: Variable, rows: np.ndarray, columns: np.ndarray, shape: Any) -> Variable:
    return pt.inc_subtensor(pt.zeros(shape, "float64")[rows, columns], values)


class NextGeneration:
    def __init__(self, flows: Flows) -> None:
        self.flows, self.dimensions = flows, flows.scope.dimensions
        self.infected = infected = Infected(flows)
        self.first: dict[Variable, int] = {}
        n_states = 0
        for store in infected.stores:
            for stage in store.stages:
                self.first[tensor_of(stage)] = n_states
                n_states += int(np.prod(tensor_of(stage).type.shape))
        self.pressures: dict[Any, xr.DataArray] = {}
        self.n_pressures = 0
        exerted, caused = _Entries(), _Entries()
        for transfer in infected.declared:
            self._add_infection(transfer, exerted, caused)
        for slot, slopes, states in self._slopes(infected.driven):
            numbers = self._new_pressures(slot, slot.axes, **slot.picked).values.ravel()
            total = slopes.sum(axis=0)
            scale = pt.switch(total > 0, total, 1)
            exerted.add_block(slopes / scale, states, numbers)
            entered = self._numbers(slot).values.ravel()
            caused.add_block(scale[:, None] * np.eye(numbers.size), entered, numbers)
        values, rows, columns = caused.flat()
        self.entered, rows = np.unique(rows, return_inverse=True)
        # New infections in each state that is entered, for a unit of each pressure.
        self.caused = _dense(values, rows, columns, (self.entered.size, self.n_pressures))
        values, rows, columns = self._progression().flat()
        # A flow of so many people a day has a rate per person only while there is someone.
        (values,) = with_a_trace([values], self.first)
        weights = _dense(*exerted.flat(), (n_states, self.n_pressures))
        # The pressure of each kind, summed over time, from one person in each state.
        self.to_come = SparseSolve(columns, rows)(values, weights)
        self.exerted = self.to_come[self.entered].T

    def _new_pressures(self, key: Any, axes: Dims, /, **picked: int) -> xr.DataArray:
        shape = self.dimensions.shape(axes)
        numbers = self.n_pressures + np.arange(int(np.prod(shape))).reshape(shape)
        self.pressures[key] = xr.DataArray(numbers, dims=axes, attrs=picked)
        self.n_pressures += numbers.size
        return self.pressures[key]

    def _slopes(self, transfers: Sequence[Transfer]) -> list[tuple[Slot, Variable, np.ndarray]]:
        """For each slot that these transfers enter: its arrivals from one person in each state
        that drives them, by that state and then the slot's own; and those states' numbers."""
        scope, directions = self.flows.scope, {state: state.type() for state in self.first}
        groups: dict[Any, list[Transfer]] = defaultdict(list)
        for transfer in transfers:
            slot = transfer.destination
            assert slot
            line = self.infected.drivers.linear(tensor_of(transfer.rate), directions)
            rate = Quantity(scope, line, axes_of(transfer.rate))
            groups[slot.state, str(slot.index), slot.axes].append(replace(transfer, rate=rate))
        found = []
        for group in groups.values():
            slot = group[0].destination
            assert slot
            arriving = along(reduce(add, [transfer.arriving for transfer in group]), slot.axes)
            used = set(graph_inputs([arriving]))
            states = [state for state, direction in directions.items() if direction in used]
            numbers = [self.first[s] + np.arange(np.prod(s.type.shape, dtype=int)) for s in states]
            count, size = sum(map(len, numbers)), self._numbers(slot).size
            if count * max(count, size) > _MOST_SLOPES:
                raise ModelError(
                    f"The flow into {slot.store.name!r} is driven by {count:,} states, too many "
                    "for a reproduction number. Write it with model.infection(...)."
                )
            units = np.split(np.eye(count), np.cumsum([len(own) for own in numbers])[:-1], axis=1)
            batch = {
                directions[state]: pt.constant(unit.reshape(count, *state.type.shape))
                for state, unit in zip(states, units, strict=True)
            }
            slopes = vectorize_graph(arriving, batch).reshape((count, size))
            found.append((slot, slopes, np.concatenate(numbers)))
        return found

    def _numbers(self, slot: Slot) -> xr.DataArray:
        return xr.DataArray(slot.numbers(self.first[slot.state]), dims=slot.axes)

    def _add_infection(self, transfer: Transfer, exerted: _Entries, caused: _Entries) -> None:
        transmission = _of(transfer)
        axes = transmission.mixed + transmission.carried
        key = (axes, *((id(group), _identity(weight)) for group, weight in transmission.infectious))
        if key not in self.pressures:
            self._new_pressures(key, axes)
            for group, weight in transmission.infectious:
                for slot in slots_of(group):
                    exerted.add(masked(group, weight), self._numbers(slot), self.pressures[key])
        assert transfer.source and transfer.destination and transfer.exposure is not None
        at_risk = sum_to(
            transfer.exposure * transfer.source.people,
            transfer.destination.axes + axes_of(transmission.reach),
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
            if destination and destination.state in self.first and not transfer.transmission:
                rate, arriving = transfer.rate, self._numbers(destination)
                if dim and transfer.routes is not None:
                    rate, arriving = rate * transfer.routes, arriving.rename({dim: twin(dim)})
                entries.add(-rate, arriving, leaving)
        for slot, slopes, states in self._slopes(self.infected.shed):
            entries.add_block(-slopes.T, self._numbers(slot).values.ravel(), states)
        return entries

    def radius(self, labels: Mapping[str, Any], present: bool = False) -> Variable:
        """The reproduction number among the pressures with these labels; and of those, among the
        ones that the infected people who are ``present`` can lead to."""
        picked = {dim: self.dimensions.position(dim, label) for dim, label in labels.items()}
        chosen = []
        for numbers in self.pressures.values():
            for dim in labels:
                if dim not in (*numbers.dims, *numbers.attrs):
                    raise ModelError(
                        f"A reproduction number can be split by {listing(numbers.dims)}, not by "
                        f"{dim!r}, which neither mixes nor is carried by the infection."
                    )
            if all(numbers.attrs.get(dim, at) == at for dim, at in picked.items()):
                chosen += numbers.isel(picked, missing_dims="ignore").values.ravel().tolist()
        if not chosen:
            raise ModelError(
                f"No infection leads to {dict(labels)}, so it has no reproduction number."
            )
        kept = np.array(chosen)
        matrix = self.exerted[kept] @ self.caused[:, kept]
        if present and kept.size > 1:
            people = abs(pack(list(self.first)))[:, None]
            matrix *= Circulating()(matrix, (people * self.to_come[:, kept]).sum(axis=0))
        return SpectralRadius()(matrix)

    def matrix(self, axes: Dims) -> Variable:
        """New infections in each stratum from one new infection in each twin stratum."""
        shape = self.dimensions.shape(axes)
        kinds = xr.DataArray(np.arange(int(np.prod(shape))).reshape(shape), dims=axes)
        member = np.zeros((kinds.size, self.entered.size))
        for transfer in self.infected.infections:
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


def effective_number(flows: Flows, labels: Mapping[str, Any]) -> Deferred:
    return Deferred("Rt", partial(_effective, flows, labels))


def generation_matrix(flows: Flows, dims: Dims) -> Deferred:
    return Deferred("The next-generation matrix", partial(_matrix, flows, dims))


def basic_number(flows: Flows, labels: Mapping[str, Any]) -> Deferred:
    """R0. If it is not clear who is susceptible, the greatest of the readings, with a check."""
    checks = partial(_basic_checks, flows, labels)
    return Deferred("R0", partial(_basic, flows, labels), varies=False, checks=checks)


def _effective(flows: Flows, labels: Mapping[str, Any]) -> Variable:
    return NextGeneration(flows).radius(labels, present=True)


def _matrix(flows: Flows, dims: Dims) -> Variable:
    return NextGeneration(flows).matrix(dims)


def _readings(flows: Flows, labels: Mapping[str, Any]) -> tuple[DiseaseFree, list[Variable]]:
    generation = NextGeneration(flows)
    state = DiseaseFree(generation.infected)
    return state, state.values(generation.radius(labels))


def _basic(flows: Flows, labels: Mapping[str, Any]) -> Variable:
    return reduce(pt.maximum, _readings(flows, labels)[1])


def _basic_checks(flows: Flows, labels: Mapping[str, Any]) -> list[ModelCheck]:
    state, numbers = _readings(flows, labels)
    found = [Quantity(flows.scope, number, ()) for number in numbers]
    # With constant rates a zero is plain, as when a perfect vaccine reaches everyone.
    rates = (t.rate if t.exposure is None else t.exposure for t in state.infected.infections)
    may_begin_later = any(flows.scope.varies(tensor_of(rate)) for rate in rates)
    return state.checks(found) + [ModelCheck(found, _judge_zero)] * may_begin_later


def _judge_zero(*numbers: np.ndarray) -> str | None:
    if np.any(numbers):
        return None
    return (
        "R0 is 0, since a first case infects nobody on the first day. If that is not meant, look "
        "for a rate that begins later, or that is off until there are enough cases."
    )


def _of(transfer: Transfer) -> Transmission:
    assert transfer.transmission
    return transfer.transmission


def _identity(weight: Quantity) -> Any:
    """Equal for weights that are surely the same, so that flows can share their pressure."""
    tensor = tensor_of(weight)
    return (
        axes_of(weight),
        tensor.signature() if isinstance(tensor, pt.TensorConstant) else tensor,
    )
