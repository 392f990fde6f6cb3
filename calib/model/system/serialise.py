"""A system as plain data, and back. Nothing is unpickled, and no stored code is run."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from graphlib import TopologicalSorter
from typing import Any, get_args, get_type_hints

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs

from calib.compiler.graphs import substitute
from calib.compiler.kernel import Block
from calib.compiler.translate import shape_of
from calib.model.symbols import filters, inputs, scope
from calib.model.symbols.operations import constant
from calib.model.symbols.steps import Steps
from calib.model.system.chance import Chance
from calib.model.system.endemic import Endemic
from calib.model.system.serialise_graph import (
    NotStorable,
    Writer,
    array_from_data,
    array_to_data,
    node_at,
    read_nodes,
)
from calib.model.system.system import System
from calib.support.stored_names import stored_classes, stored_name


def system_to_data(system: System) -> dict[str, Any]:
    """Raises `NotStorable` for a simulator, or an operation that has no form as data."""
    if system.has_simulator:
        raise NotStorable("a simulator written in Python")
    writer = Writer()

    def plain(value: Any) -> Any:
        if isinstance(value, Variable):
            return writer.write(value)
        if isinstance(value, np.ndarray):
            return array_to_data(value)
        return value.item() if isinstance(value, np.generic) else value

    return {
        "time": plain(system.time),
        "states": [[plain(x) for x in (s, system.initial[s], r)] for s, r in system.rates.items()],
        "values": [plain(value) for value in system.values],
        "orders": system.orders,
        "parameters": {name: plain(symbol) for name, symbol in system.parameters.items()},
        "defined": [
            [
                plain(symbol),
                stored_name("meaning", m),
                {key: plain(v) for key, v in vars(m).items()},
            ]
            for symbol, m in system.defined.items()
        ],
        "inputs": {name: plain(tensor) for name, tensor in system.inputs.items()},
        "handles": {name: list(map(plain, pair)) for name, pair in system.handles.items()},
        "populations": [plain(value) for value in system.held],
        "endemic": system.endemic
        and {
            "cycle": system.endemic.cycle,
            "rates": list(map(plain, system.endemic.rates.values())),
            "seen": [list(map(plain, pair)) for pair in system.endemic.seen.items()],
        },
        "chance": system.chance
        and {
            key: [list(map(plain, pair)) for pair in v.items()] if isinstance(v, dict) else plain(v)
            for key, v in vars(system.chance).items()
        },
        "nodes": writer.nodes,
    }


def system_from_data(data: Mapping[str, Any]) -> System:
    """Raises an error, of any type, if the data are not a system."""
    nodes = read_nodes(data["nodes"])

    def read(value: Any) -> Any:
        if isinstance(value, dict):
            return node_at(nodes, value["node"]) if "node" in value else array_from_data(value)
        return tuple(value) if isinstance(value, list) else value

    time = read(data["time"])
    system = System(
        time,
        time.type(),
        {read(state): read(initial) for state, initial, _ in data["states"]},
        {read(state): read(rate) for state, _, rate in data["states"]},
        [read(value) for value in data["values"]],
        [tuple(order) for order in data["orders"]],
        {name: read(symbol) for name, symbol in data["parameters"].items()},
        {
            read(symbol): stored_classes("meaning")[kind](
                **{key: read(v) for key, v in fields.items()}
            )
            for symbol, kind, fields in data["defined"]
        },
        {name: read(tensor) for name, tensor in data["inputs"].items()},
        {name: (read(a), read(b)) for name, (a, b) in data.get("handles", {}).items()},
        [read(value) for value in data["populations"]],
    )
    if stored := data.get("endemic"):
        rates = dict(zip(system.rates, map(read, stored["rates"]), strict=True))
        seen = {read(state): read(symbol) for state, symbol in stored["seen"]}
        if not (stored["cycle"] >= 0 and set(seen) <= set(rates)):
            raise ValueError("The endemic start is not of this system.")
        system = replace(system, endemic=Endemic(stored["cycle"], rates, seen))
    if stored := data.get("chance"):
        fields = {key: read(value) for key, value in stored.items()}
        fields |= {key: {read(s): read(x) for s, x in stored[key]} for key in ("hazards", "noise")}
        fields["steps"] = Steps(*stored["steps"])
        system = replace(system, chance=Chance(**fields))
        _require_moves(system)
    _require_wired(system, len(data["states"]) + len(data["defined"]))
    return system if "handles" in data else _with_handles(system)


def _require_moves(system: System) -> None:
    """Machine code reads states and moves at these positions, and does not check them."""
    chance, size = system.chance, Block(list(system.rates)).size
    assert chance
    ends = np.stack([chance.sources, chance.destinations])
    agrees = [ends.dtype.kind == "i", ends.shape == (2, Block(list(chance.hazards)).size)]
    agrees += [-1 <= ends.min() <= ends.max() < size, chance.cohorts.shape == (size,)]
    agrees += [shape_of(x) == s.type.shape for s, x in (chance.hazards | chance.noise).items()]
    agrees += [set(chance.infected) <= set(range(len(system.rates))), not chance.length.ndim]
    agrees += [len(chance.names) == len(system.rates), chance.tolerated > 0]
    if not (all(agrees) and (chance.steps.per_day or chance.steps.length or 0) > 0):
        raise ValueError("The moves are not of this system.")


def _require_wired(system: System, listed: int) -> None:
    """Each symbol must have just one meaning, and each part the kind and shape of its place.

    ``listed`` counts the stored states and defined symbols, of which a repeat leaves no trace.
    """
    symbols = [system.time, *system.rates, *system.parameters.values(), *system.defined]
    handles = [handle for pair in system.handles.values() for handle in pair]
    expressions = [*system.expressions(), *system.inputs.values(), *system.held]
    if not all(isinstance(x, Variable) for x in (*symbols, *handles, *expressions)):
        raise ValueError("A part of the system is not an expression.")
    free = {x for x in graph_inputs([*symbols, *expressions]) if not isinstance(x, Constant)}
    free -= {m.lag for m in system.defined.values() if isinstance(m, filters.Delayed)}
    free -= set(system.endemic.seen.values() if system.endemic else ())
    free -= set(system.chance.symbols if system.chance else ())
    if free != set(symbols) or len(free) != 1 + len(system.parameters) + listed:
        raise ValueError("A symbol has no meaning, or several.")
    real = [x for x in symbols if x not in system.defined]
    if system.time.ndim or any(None in x.type.shape or x.dtype != "float64" for x in real):
        raise ValueError("A symbol has the wrong type.")
    for state, rate in system.rates.items():
        if not (_could_be(state, rate) and _could_be(state, system.initial[state])):
            raise ValueError("A state's rate or initial value has another shape.")
    for value, order in zip(system.values, system.orders, strict=True):
        if sorted(order) != list(range(value.ndim)):
            raise ValueError(f"{order} is no order of a value's axes.")
    for meaning in system.defined.values():
        kinds = get_type_hints(type(meaning))
        if not all(_is_of_kind(value, kinds[key]) for key, value in vars(meaning).items()):
            raise ValueError(f"A field of a {type(meaning).__name__} is not of its kind.")
        if not _agrees_with_itself(meaning):
            raise ValueError(f"The fields of a {type(meaning).__name__} disagree.")
    needs = {s: [r for r, _ in system.roots(m.expressions())] for s, m in system.defined.items()}
    TopologicalSorter(needs).prepare()  # Refuses a symbol that is defined by itself.
    if set(graph_inputs(system.initial.values())) & set(system.rates):
        raise ValueError("An initial value depends on a state.")
    if not all(isinstance(handle, Constant) for handle in handles):
        raise ValueError("An input's handle is not a constant.")


def _agrees_with_itself(meaning: scope.Defined) -> bool:
    if isinstance(meaning, inputs.Autoregression) and meaning.persistence.ndim:
        return False
    if isinstance(meaning, inputs.Walk):
        return meaning.every >= 1 and meaning.steps.ndim == 1 + len(meaning.order)
    if isinstance(meaning, inputs.Knots):
        return meaning.values.type.shape[:1] in (meaning.times.shape, (None,))
    return True


def _could_be(symbol: Variable, value: Variable) -> bool:
    lengths = zip(symbol.type.shape[::-1], value.type.shape[::-1], strict=False)
    return value.ndim <= symbol.ndim and all(own in (None, 1, n) for n, own in lengths)


def _is_of_kind(value: Any, kind: Any) -> bool:
    if kind is bool:
        return not isinstance(value, Variable | np.ndarray)
    if kind is float:
        return isinstance(value, int | float) and bool(np.isfinite(value))
    if kind is int:
        return isinstance(value, int | float) and value % 1 == 0
    if kind is np.ndarray:
        return isinstance(value, np.ndarray) and value.size > 0
    if kind == tuple[int, ...]:
        return isinstance(value, tuple) and sorted(value) == list(range(len(value)))
    return value in get_args(kind) if kind == inputs.Part else isinstance(value, kind)


def _with_handles(system: System) -> System:
    """Version 1 has an input only as its value. One gets no handles if that value is also something
    else, or is a matrix that the rates may hold as separate numbers."""
    in_rates = set(ancestors(system.rates.values()))
    handles = {}
    for name in system.inputs:
        value = system.inputs[name]
        is_shared = value in system.parameters.values() or value in system.rates
        is_matrix = value.ndim == 2 and value.type.shape[0] == value.type.shape[1]
        is_known = is_matrix and constant(value) is not None
        if not (is_shared or (is_known and value not in in_rates)):
            tensor, handles[name] = scope.with_handles(value)
            system = system.mapped(partial(substitute, values={value: tensor}))
    return replace(system, handles=handles)
