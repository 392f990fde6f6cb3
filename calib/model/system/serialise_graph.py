"""PyTensor graphs as plain data, and back. Reading builds only the operations listed here."""

import base64
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from calib.compiler.arithmetic import scalar_name
from calib.compiler.python_call import PythonCall
from calib.compiler.translate import shape_of
from calib.model.reproduction.linear_algebra import Circulating, SparseSolve, SpectralRadius
from calib.support.compat import numpy_index
from calib.support.stored_names import STORED, stored_name

_MOST_ARRAY_BYTES = 1 << 30
_UNCHANGED = ("ScalarFromTensor", "SpecifyShape", "TensorFromScalar")
_REDUCTIONS = {"add": pt.sum, "mul": pt.prod, "maximum": pt.max, "minimum": pt.min}
_REDUCTIONS |= {"and": pt.all, "or": pt.any}


class NotStorable(Exception):
    """The argument is the name of an operation that has no form as data."""


def array_to_data(array: np.ndarray) -> dict[str, Any]:
    kind = array.dtype.newbyteorder("<")
    packed = base64.b64encode(zlib.compress(array.astype(kind).tobytes())).decode()
    return {"array": packed, "dtype": kind.name, "shape": list(array.shape)}


def _stored_size(kind: np.dtype, shape: Sequence[int | None]) -> int:
    """In bytes, taking a length that is not known as 1."""
    lengths = [1 if length is None else length for length in shape]
    if kind.kind not in "biufc" or not all(type(n) is int and n >= 0 for n in lengths):
        raise ValueError(f"No array has the type {kind} and the shape {shape}.")
    if (size := kind.itemsize * math.prod(lengths)) > _MOST_ARRAY_BYTES:
        raise ValueError(f"An array of shape {shape} is too large.")
    return size


def array_from_data(data: Mapping[str, Any]) -> np.ndarray:
    """Raises `ValueError` if the bytes are not just those of the stated shape, or are damaged."""
    kind, stream = np.dtype(data["dtype"]), zlib.decompressobj()
    size = _stored_size(kind, data["shape"])
    raw = stream.decompress(base64.b64decode(data["array"]), size + 1)
    if len(raw) != size or not stream.eof:  # Only the stream's end has its checksum.
        raise ValueError(f"An array does not have the shape {data['shape']}.")
    return np.frombuffer(raw, kind.newbyteorder("<")).reshape(data["shape"]).astype(kind)


class Writer:
    """Each entry of ``nodes`` is an operation, its result's type, and its arguments.

    An argument is a plain value, a list, an array, a slice, or ``{"node": position}``.
    """

    def __init__(self) -> None:
        self.nodes: list[list[Any]] = []
        self._written: dict[Variable, Any] = {}  # A reference, or a value that is known.

    def write(self, variable: Variable) -> dict[str, int]:
        return self._reference(variable, self._values([variable], self._written)[0])

    def _values(self, outputs: Sequence[Variable], values: dict[Variable, Any]) -> list[Any]:
        def value(variable: Variable) -> Any:
            if variable not in values:
                if hasattr(variable, "get_value") or isinstance(variable, Constant):
                    data = variable.data if isinstance(variable, Constant) else variable.get_value()
                    is_real = getattr(variable, "dtype", "").startswith("float")
                    values[variable] = self._reference(variable, data) if is_real else data
                else:
                    values[variable] = self._add("symbol", variable)
            return values[variable]

        for node in toposort(outputs, blockers=list(values)):
            if type(node.op).__name__ in ("Shape", "Shape_i"):
                shape = np.array(shape_of(node.inputs[0]), "int64")
                results: Sequence[Any] = [np.asarray(shape[getattr(node.op, "i", ...)])]
            else:
                results = self._apply(node, [value(variable) for variable in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
        return [value(variable) for variable in outputs]

    def _reference(self, variable: Variable, value: Any) -> dict[str, int]:
        return value if isinstance(value, dict) else self._add("known", variable, np.asarray(value))

    def _add(self, name: str, result: Variable, *arguments: Any) -> dict[str, int]:
        shape = list(getattr(result.type, "shape", ()))
        self.nodes.append([name, result.dtype, shape, *map(_plain, arguments)])
        return {"node": len(self.nodes) - 1}

    def _apply(self, node: Apply, args: list[Any]) -> Sequence[Any]:
        op, result = node.op, node.outputs[0]
        if isinstance(op, OpFromGraph):
            return self._values(op.inner_outputs, dict(zip(op.inner_inputs, args, strict=True)))
        if isinstance(op, ViewOp | CheckAndRaise) or type(op).__name__ in _UNCHANGED:
            return args[:1]
        if not any(isinstance(arg, dict) for arg in args):
            return PythonCall(node).evaluate(args)
        core = op.core_op if isinstance(op, Blockwise) else op
        name = type(core).__name__
        if name == "Split" and core is op:
            axis = op.axis if hasattr(op, "axis") else int(args[1])
            edges = np.cumsum([0, *args[-1]]).tolist()
            before = [slice(None)] * (axis % result.ndim)
            return [
                self._add("read", out, args[0], [*before, slice(*edges[i : i + 2])])
                for i, out in enumerate(node.outputs)
            ]
        own = type(core).__module__.startswith(("pytensor.", "calib."))
        if (
            not own
            or len(node.outputs) > 1
            or (core is not op and name not in ("Dot", "SearchsortedOp"))
        ):
            raise NotStorable(str(op))
        return [self._add(*_described(name, core, result, args))]


@cache
def _elementwise() -> dict[str, Callable[..., Variable]]:
    """PyTensor's elementwise functions, by their scalar operation. A cast follows every node."""
    functions = [f for module in (pt, pt.math) for f in vars(module).values()]
    found = {scalar_name(f.scalar_op): f for f in functions if isinstance(f, Elemwise)}
    return found | {"cast": _tensor, "clip": pt.clip, "second": pt.second, "identity": pt.identity}


def _described(name: str, op: Any, result: Variable, args: list[Any]) -> tuple[Any, ...]:
    if isinstance(op, Elemwise | ScalarOp):
        scalar = getattr(op, "scalar_op", op)
        function = scalar_name(scalar)
        if type(scalar).__module__.startswith("pytensor.") and function in _elementwise():
            return "map", result, function, *args
    elif isinstance(op, CAReduce) and scalar_name(op.scalar_op) in _REDUCTIONS:
        return "reduce", result, scalar_name(op.scalar_op), op.axis, args[0]
    elif name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
        return "read", result, args[0], numpy_index(op, args[1:])
    elif name in ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"):
        kind = "set" if op.set_instead_of_inc else "increase"
        return kind, result, args[0], numpy_index(op, args[2:]), args[1]
    elif name == "Join":
        return "join", result, *([op.axis, *args] if hasattr(op, "axis") else args)
    elif own := stored_name("operation", op):
        return own, result, *(getattr(op, key) for key in STORED["operation"][own].split()), *args
    elif name in _PLAIN:
        key, attributes = _PLAIN[name]
        return key, result, *(getattr(op, attribute) for attribute in attributes), *args
    raise NotStorable(str(op))


# PyTensor's operations whose inputs are stored as they are: the stored name, and the attributes
# that come before the inputs.
_PLAIN = {
    "Alloc": ("fill", ()),
    "CumOp": ("accumulate", ("mode", "axis")),
    "DimShuffle": ("turn", ("new_order",)),
    "Dot": ("product", ()),
    "MakeVector": ("stack", ()),
    "Reshape": ("reshape", ()),
    "SearchsortedOp": ("search", ("side",)),
}
_tensor = pt.as_tensor_variable
_BUILDERS: dict[str, Callable[..., Variable]] = {
    "accumulate": lambda mode, axis, x: {"add": pt.cumsum, "mul": pt.cumprod}[mode](x, axis),
    "circulating": Circulating(),
    "fill": pt.alloc,
    "increase": lambda x, index, y: pt.inc_subtensor(_tensor(x)[tuple(index)], y),
    "join": lambda axis, *pieces: pt.concatenate(pieces, int(axis)),
    "known": lambda array: pt.constant(array, dtype=array.dtype.name),
    "map": lambda name, *operands: _elementwise()[name](*operands),
    "product": pt.matmul,
    "read": lambda x, index: _tensor(x)[tuple(index)],
    "reduce": lambda name, axis, x: _REDUCTIONS[name](x, axis),
    "reshape": lambda x, shape: x.reshape(tuple(_tensor(shape).data.astype(int).tolist())),
    "search": lambda side, ordered, x: pt.searchsorted(_tensor(ordered).squeeze(), x, side),
    "set": lambda x, index, y: pt.set_subtensor(_tensor(x)[tuple(index)], y),
    "sparse_solve": lambda rows, columns, *inputs: SparseSolve(rows, columns)(*inputs),
    "spectral_radius": SpectralRadius(),
    "stack": lambda *scalars: pt.stack([_tensor(scalar) for scalar in scalars]),
    "turn": lambda order, x: x.dimshuffle(order),
}


def _plain(value: Any) -> Any:
    if isinstance(value, slice):
        return {"slice": _plain([value.start, value.stop, value.step])}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return array_to_data(np.asarray(value))
    return value


def node_at(nodes: Sequence[Variable], position: Any) -> Variable:
    if type(position) is not int or not 0 <= position < len(nodes):
        raise ValueError(f"There is no node {position!r}.")
    return nodes[position]


def read_nodes(nodes: Sequence[Sequence[Any]]) -> list[Variable]:
    built: list[Variable] = []

    def argument(value: Any) -> Any:
        if isinstance(value, list):
            return [argument(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "slice" in value:
            return slice(*argument(value["slice"]))
        return node_at(built, value["node"]) if "node" in value else array_from_data(value)[()]

    for name, dtype, shape, *arguments in nodes:
        if name == "symbol":
            _stored_size(np.dtype(dtype), shape)
            built.append(pt.tensor(dtype=dtype, shape=tuple(shape)))
            continue
        result = _tensor(_BUILDERS[name](*map(argument, arguments))).astype(dtype)
        lengths = list(zip(result.type.shape, shape, strict=True))
        if any(None not in (n, m) and n != m for n, m in lengths):
            raise ValueError(f"Node {len(built)} has the shape {result.type.shape}, not {shape}.")
        _stored_size(np.dtype(dtype), [m if n is None else n for n, m in lengths])
        vague = any(n is None and m is not None for n, m in lengths)
        built.append(pt.specify_shape(result, shape) if vague else result)
    return built
