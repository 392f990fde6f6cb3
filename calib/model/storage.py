"""A system as plain data, and back. Nothing is unpickled, and no stored code is run."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from calib.engine.equations import substitute
from calib.model import filters, inputs, scope
from calib.model.graphs import NotStorable, Writer, array_from_data, array_to_data, read_nodes
from calib.model.operations import constant
from calib.model.system import System

# These names, and the classes' field names, are part of the run folder's format.
_MEANINGS: dict[str, Any] = {
    "cumulative": filters.Cumulative,
    "day": inputs.Day,
    "day_end": scope.DayEnd,
    "day_total": scope.DayTotal,
    "delayed": filters.Delayed,
    "knots": inputs.Knots,
    "reported": scope.Reported,
    "rolling_mean": filters.RollingMean,
    "shifted": filters.Shifted,
    "spread": filters.Spread,
    "walk": inputs.Walk,
}


def system_to_data(system: System) -> dict[str, Any]:
    """Raises `NotStorable` for a simulator, or an operation that has no form as data."""
    if system.is_stochastic:
        raise NotStorable("a simulator written in Python")
    writer, kinds = Writer(), {kind: name for name, kind in _MEANINGS.items()}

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
            [plain(symbol), kinds[type(m)], {key: plain(v) for key, v in vars(m).items()}]
            for symbol, m in system.defined.items()
        ],
        "inputs": {name: plain(tensor) for name, tensor in system.inputs.items()},
        "handles": {name: list(map(plain, pair)) for name, pair in system.handles.items()},
        "populations": [plain(value) for value in system.held],
        "nodes": writer.nodes,
    }


def system_from_data(data: Mapping[str, Any]) -> System:
    nodes = read_nodes(data["nodes"])

    def read(value: Any) -> Any:
        if isinstance(value, dict):
            return nodes[value["node"]] if "node" in value else array_from_data(value)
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
            read(symbol): _MEANINGS[kind](**{key: read(v) for key, v in fields.items()})
            for symbol, kind, fields in data["defined"]
        },
        {name: read(tensor) for name, tensor in data["inputs"].items()},
        {name: (read(a), read(b)) for name, (a, b) in data.get("handles", {}).items()},
        [read(value) for value in data["populations"]],
    )
    return system if "handles" in data else _with_handles(system)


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
