"""Hashes of content: of data, of PyTensor graphs and of users' functions.

Two things that may give different numbers have different fingerprints, wherever they lie in memory.
"""

import dis
import hashlib
import sysconfig
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


class Fingerprints:
    """``meaning`` says what a graph's free symbol stands for, as something that can be hashed."""

    def __init__(self, meaning: Callable[[Variable], Any] = str) -> None:
        self._meaning = meaning
        self._graphs: dict[Variable, str] = {}
        self._open: set[int] = set()

    def __call__(self, *values: Any) -> str:
        return hashlib.sha256(repr([self._of(value) for value in values]).encode()).hexdigest()

    def _of(self, value: Any) -> Any:
        if value is None or isinstance(value, str | bytes | Number | slice | np.generic):
            return value
        if isinstance(value, Variable):
            return self._graph(value)
        if isinstance(value, np.ndarray | pd.Index):
            array = np.asarray(value)
            raw = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
            return array.dtype.kind, array.shape, hashlib.sha256(raw).hexdigest()
        if id(value) in self._open:
            return "itself"
        self._open.add(id(value))
        try:
            return type(value).__name__, [self._of(part) for part in _parts(value)]
        finally:
            self._open.remove(id(value))

    def _graph(self, output: Variable) -> str:
        known = self._graphs
        if output not in known:
            for node in toposort([output], blockers=known):
                op = node.op
                settings = [getattr(op, key) for key in getattr(op, "__props__", None) or ()]
                plain = [value for value in settings if isinstance(value, str | Number | tuple)]
                digest = self(type(op).__name__, str(op), plain, node.inputs)
                known.update({out: f"{digest}:{i}" for i, out in enumerate(node.outputs)})
        if output not in known:
            if isinstance(output, Constant):
                content = output.data
            else:
                content = getattr(output, "get_value", partial(self._meaning, output))()
            known[output] = self(content)
        return known[output]


def fingerprint(*values: Any) -> str:
    return Fingerprints()(*values)


def _parts(value: Any) -> Sequence[Any]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, pd.Series | pd.DataFrame):
        return [value.to_numpy(), value.axes, [axis.names for axis in value.axes]]
    if isinstance(value, xr.DataArray):
        return [value.to_numpy(), value.dims, dict(value.indexes)]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, _data_in(getattr(value.__self__, "__dict__", {}))]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, FunctionType):
        if value.__code__.co_filename.startswith(_LIBRARIES):
            return [value.__module__, value.__qualname__]
        defaults = [value.__defaults__, value.__kwdefaults__]
        return [value.__code__, *defaults, _data_in(_read_by(value))]
    if isinstance(getattr(type(value), "__call__", None), FunctionType):  # noqa: B004
        return [value.__call__]
    return [getattr(value, "__name__", None)]


def _read_by(function: FunctionType) -> dict[str, Any]:
    """The variables outside a function that it reads, and does not itself assign."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It is not set yet.
            found[name] = cell.cell_contents
    steps = list(_instructions(function.__code__))
    read = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    found |= {name: function.__globals__[name] for name in read if name in function.__globals__}
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    changes_lists = any(step.argval in ("append", "extend", "pop") for step in steps)
    return {
        name: value
        for name, value in found.items()
        if name not in assigned and not (changes_lists and isinstance(value, list))
    }


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _data_in(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Without private attributes, which hold caches."""
    return {name: value for name, value in variables.items() if not name.startswith("_cache")}
