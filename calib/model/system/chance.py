"""A model's flows as moves of whole people, one for each pair of states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.compiler.graphs import substitute
from calib.compiler.kernel import Block
from calib.errors import ModelError
from calib.model.language.compartment import Slot
from calib.model.language.flows import Flows
from calib.model.language.quantity import Quantity, axes_of, known_values, scope_of, tensor_of
from calib.model.language.transfers import Transfer
from calib.model.reproduction.infected import Infected
from calib.model.symbols.dimensions import Dims, twin
from calib.model.symbols.operations import is_linear
from calib.model.symbols.scope import Deferred
from calib.model.symbols.steps import Steps
from calib.stochastic.steps import MOST_MOVES, OUTSIDE

# Unless the user chose the steps, and has no R0 or Rt that would be those of shorter stays.
_TOLERATED, _TOLERATED_IF_CHOSEN = 0.05, 0.25


@dataclass(frozen=True)
class Chance:
    """The parts of a `Process`. ``hazards`` are by the symbol for the people whom they move.

    ``cohorts`` has the number of each state's. For each of the system's symbols for states,
    ``names`` has its compartment's. ``infected`` are the positions of those that can lead to more
    infection, if calib can tell. Steps may lengthen a stay by the share that is ``tolerated``.
    """

    steps: Steps
    length: Variable
    hazards: dict[Variable, Variable]
    noise: dict[Variable, Variable]
    sources: np.ndarray
    destinations: np.ndarray
    cohorts: np.ndarray
    names: Sequence[str]
    infected: Sequence[int]
    tolerated: float

    @property
    def infected_names(self) -> list[str]:
        return list(dict.fromkeys(self.names[i] for i in self.infected))

    def expressions(self) -> list[Variable]:
        return [*self.hazards.values(), *self.noise.values()]

    @property
    def symbols(self) -> list[Variable]:
        return [self.length, *self.hazards, *self.noise]

    def mapped(self, change: Callable[[Variable], Variable]) -> "Chance":
        hazards, noise = (
            {s: change(x) for s, x in own.items()} for own in (self.hazards, self.noise)
        )
        return replace(self, hazards=hazards, noise=noise)


class _Moves(NamedTuple):
    """A transfer's. ``axes`` are those of all its possible moves, of which these are ``kept``."""

    moved: Variable
    hazards: Variable
    sources: np.ndarray
    destinations: np.ndarray
    axes: Dims
    kept: np.ndarray


def chance_of(flows: Flows) -> tuple[Chance, dict[Variable, Variable]]:
    """Also, for each flow, the people whom a step moves by it, over the step's length."""
    assert flows.steps
    _require_possible(flows)
    stores = list(flows.stores.values())
    states = Block([tensor_of(stage) for store in stores for stage in store.stages])
    firsts, length = dict(zip(states.symbols, states.offsets, strict=False)), pt.dscalar("step")
    every = {transfer: _moves(transfer, firsts) for transfer in flows.transfers}
    moves = {transfer: own for transfer, own in every.items() if own.kept.size}
    if not 0 < (count := sum(own.kept.size for own in moves.values())) <= MOST_MOVES:
        raise ModelError(
            f"A stochastic model may have from 1 to {MOST_MOVES:,} moves between states, and this "
            f"one has {count:,}. {'Merge strata' if count else 'Add a flow'}."
        )
    realised = {
        tensor_of(amount): reduce(add, [_added_up(every[t], amount) for t in transfers]) / length
        for amount, transfers in flows.amounts
    }
    cohorts = [
        firsts[tensor_of(store.stages[0])] + np.arange(Block([tensor_of(stage)]).size)
        for store in stores
        for stage in store.stages
    ]
    try:
        infected = [tensor_of(stage) for store in Infected(flows).stores for stage in store.stages]
    except ModelError:
        infected = []
    has_rt = any(
        isinstance(m, Deferred) and not m.is_population for m in flows.scope.meanings.values()
    )
    chance = Chance(
        flows.steps,
        length,
        {own.moved: own.hazards for own in moves.values()},
        dict(flows.noise),
        np.concatenate([own.sources for own in moves.values()]),
        np.concatenate([own.destinations for own in moves.values()]),
        np.concatenate(cohorts),
        [store.name for store in stores for _ in store.stages],
        list(map(states.symbols.index, infected)),
        _TOLERATED_IF_CHOSEN if flows.steps.is_chosen and not has_rt else _TOLERATED,
    )
    if not all(is_linear(list(chance.hazards.values()), [noise]) for noise in flows.noise):
        raise ModelError(
            "Gamma noise must multiply a rate, or its mean would be lost. Do not divide by it or "
            "put it in a function, a stay or a number a day."
        )
    return chance, realised


def _require_possible(flows: Flows) -> None:
    if flows.endemic:
        raise ModelError(
            "start_endemic() cannot be made stochastic, because chance has no one steady state. "
            "Give initial sizes, and start the run long enough before the data."
        )
    if flows.only_for_odes:
        raise ModelError(flows.only_for_odes[0])


def with_realised(source: Variable, realised: dict[Variable, Variable]) -> Variable:
    """What is added up over each step, with the people who moved in place of the flows."""
    if not is_linear([source], realised):
        raise ModelError(
            "A total has a cap, a ratio or another function of a flow inside it, which cannot be "
            "made stochastic: it would depend on the step. Take the flow's total first, as in "
            "np.minimum(flow.daily, 8)."
        )
    return substitute([source], realised)[0]


def _along(array: np.ndarray, own: Dims, axes: Dims, shape: Sequence[int]) -> np.ndarray:
    """Repeated along the ``axes`` that are not its own, and flattened."""
    array = array.transpose([own.index(dim) for dim in axes if dim in own])
    array = array.reshape([n if dim in own else 1 for dim, n in zip(axes, shape, strict=True)])
    return np.broadcast_to(array, shape).ravel()


def _places(quantity: Quantity, axes: Dims) -> np.ndarray:
    """For each stratum of the ``axes``, the flat position of the quantity's value."""
    own, shape = tensor_of(quantity).type.shape, scope_of(quantity).dimensions.shape(axes)
    return _along(np.arange(np.prod(own, dtype=int)).reshape(own), axes_of(quantity), axes, shape)


def _moves(transfer: Transfer, firsts: dict[Variable, int]) -> _Moves:
    """Those that a matrix of known numbers rules out are left out. Those who stay as they were
    are only counted, so that this does not keep them from other moves."""
    rate, routes, source, dim = transfer.rate, transfer.routes, transfer.source, transfer.routed
    scope, factors = scope_of(rate), [rate] if routes is None else [rate, routes]
    axes = scope.dimensions.stored(
        [*(d for factor in factors for d in axes_of(factor)), *(source.axes if source else ())]
    )
    shape = scope.dimensions.shape(axes)
    kept = np.arange(np.prod(shape, dtype=int))
    if routes is not None and tensor_of(routes) not in scope.labels:
        known = known_values(routes)
        kept = kept if known is None else np.flatnonzero(known.ravel()[_places(routes, axes)])

    def states(slot: Slot | None, arrives: bool) -> np.ndarray:
        if slot is None:
            return np.full(kept.size, OUTSIDE)
        own = tuple(twin(d) if arrives and d == dim else d for d in slot.axes)
        return _along(slot.numbers(firsts[slot.state]), own, axes, shape)[kept]

    hazards = [tensor_of(factor).ravel()[_places(factor, axes)[kept]] for factor in factors]
    moved = pt.tensor(dtype="float64", shape=(kept.size,))
    ends = np.array([states(source, False), states(transfer.destination, True)])
    if source and (stays := ends[0] == ends[1]).any():
        hazards.append(pt.switch(stays, source.state.ravel()[ends[0] - firsts[source.state]], 1))
        ends[:, stays] = OUTSIDE
    return _Moves(moved, reduce(pt.mul, hazards), ends[0], ends[1], axes, kept)


def _added_up(moves: _Moves, amount: Quantity) -> Variable:
    """By the strata of the flow that they are part of."""
    shape, places = tensor_of(amount).type.shape, _places(amount, moves.axes)[moves.kept]
    nobody = pt.zeros(np.prod(shape, dtype=int).item(), "float64")
    if np.array_equal(places, np.arange(nobody.type.shape[0])):
        return moves.moved.reshape(shape)
    return (nobody[places].inc(moves.moved) if places.size else nobody).reshape(shape)
