"""PyTensor graphs to array expressions. What is known at compile time is folded here."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from calib.compiler import indexing
from calib.compiler.arithmetic import rule_for, scalar_name
from calib.compiler.ir import Builder, Shape, View, whole
from calib.compiler.python_call import PythonCall
from calib.support.compat import numpy_index

# A View, or a value known at compile time: an array, or an object such as a slice.
Value = Any


class NotLowerable(Exception):
    """The graph holds an operation that cannot become loops. The argument is its name."""


class Translator:
    """Translates graphs into one `Builder`.

    With ``python_calls``, an operation that has no loops is left to its own Python
    implementation instead of being refused.
    """

    def __init__(self, builder: Builder, *, python_calls: bool) -> None:
        self.b = builder
        self.python_calls = python_calls

    def views(self, outputs: Sequence[Variable], given: Mapping[Variable, Value]) -> list[View]:
        return [self._view(value) for value in self._values(outputs, given)]

    def _values(self, outputs: Sequence[Variable], given: Mapping[Variable, Value]) -> list[Value]:
        values = dict(given)

        def value(variable: Variable) -> Value:
            if variable in values:
                return values[variable]
            if isinstance(variable, Constant):
                return variable.data
            if hasattr(variable, "get_value"):
                return variable.get_value()
            raise ValueError(f"The graph needs {variable}, which is not among its inputs.")

        for node in toposort(outputs, blockers=list(given)):
            results = self._apply(node, [value(variable) for variable in node.inputs])
            for variable, result in zip(node.outputs, results, strict=True):
                _check_shape(result, variable)
                values[variable] = _known(result, variable)
        return [value(variable) for variable in outputs]

    def _view(self, value: Value) -> View:
        return value if isinstance(value, View) else self.b.constant(value)

    def _apply(self, node: Apply, args: list[Value]) -> Sequence[Value]:
        op = node.op
        if isinstance(op, OpFromGraph):
            return self._values(op.inner_outputs, dict(zip(op.inner_inputs, args, strict=True)))
        if isinstance(op, CheckAndRaise):
            return [self._checked(op, args)]
        if not any(isinstance(arg, View) for arg in args):
            return PythonCall(node).evaluate(args)
        rule = _rule(node)
        result = rule(self, node, args) if rule else None
        if result is None:
            return self._python_call(node, args)
        return result if isinstance(result, list) else [result]

    def _python_call(self, node: Apply, args: list[Value]) -> list[View]:
        numeric = all(hasattr(v.type, "dtype") and "complex" not in v.dtype for v in node.outputs)
        if not (self.python_calls and numeric):
            raise NotLowerable(str(node.op))
        operands = [arg for arg in args if isinstance(arg, View)]
        call = PythonCall(node, {i: a for i, a in enumerate(args) if not isinstance(a, View)})
        shapes = call.prepare([operand.shape for operand in operands])
        source = whole(self.b.node("call", (), operands, call))
        return [whole(self.b.node("result", s, [source], i), s) for i, s in enumerate(shapes)]

    def _checked(self, op: CheckAndRaise, args: list[Value]) -> View:
        """A failed check cannot raise here. PyMC's give a log density of -inf, others NaN."""
        failed = -np.inf if type(op).__name__ == "CheckParameterValue" else np.nan
        result = self._view(args[0])
        for condition in args[1:]:
            result = self.b.map("select", self._view(condition), result, failed)
        return result

    def _elementwise(self, node: Apply, args: list[Value]) -> View | None:
        rule = rule_for(getattr(node.op, "scalar_op", node.op), node.outputs[0].dtype)
        return rule(self.b, *map(self._view, args)) if rule else None

    def _reduction(self, node: Apply, args: list[Value]) -> View | None:
        name, operand = scalar_name(node.op.scalar_op), args[0]
        rank = len(operand.shape)
        axes = range(rank) if node.op.axis is None else sorted(a % rank for a in node.op.axis)
        if name in ("and", "or") and node.outputs[0].dtype == "bool":
            truth = self.b.map("neq", operand, 0)
            return self.b.reduce("min" if name == "and" else "max", truth, axes)
        if name == "mulwithoutzeros":
            name, operand = "mul", self.b.map("select", operand, operand, 1)
        function = {"add": "add", "mul": "mul", "maximum": "max", "minimum": "min"}.get(name)
        return self.b.reduce(function, operand, axes) if function else None

    def _matrix_product(self, node: Apply, args: list[Value]) -> View:
        left, right = map(self._view, args)
        rank = len(left.shape)
        left = left.pick([*range(rank), None])
        right = right.pick([*range(rank - 2), None, rank - 2, rank - 1])
        return self.b.reduce("add", self.b.map("mul", left, right), [rank - 1])

    def _shuffle(self, node: Apply, args: list[Value]) -> View:
        return args[0].pick([None if i == "x" else i for i in node.op.new_order])

    def _alloc(self, node: Apply, args: list[Value]) -> View | None:
        if any(isinstance(length, View) for length in args[1:]):
            return None
        return args[0].broadcast(tuple(int(length) for length in args[1:]))

    def _reshape(self, node: Apply, args: list[Value]) -> View | None:
        return None if isinstance(args[1], View) else indexing.reshape(self.b, *args)

    def _read(self, node: Apply, args: list[Value]) -> View | None:
        index = _index(node, args, 1)
        return None if index is None else indexing.read(self.b, self._view(args[0]), index)

    def _write(self, node: Apply, args: list[Value]) -> View | None:
        index = _index(node, args, 2)
        if index is None or getattr(node.op, "ignore_duplicates", False):
            return None
        array, value = self._view(args[0]), self._view(args[1])
        return indexing.write(self.b, array, index, value, add=not node.op.set_instead_of_inc)

    def _join(self, node: Apply, args: list[Value]) -> View | None:
        axis, *pieces = [node.op.axis, *args] if hasattr(node.op, "axis") else args
        if isinstance(axis, View):
            return None
        return indexing.join(self.b, [self._view(piece) for piece in pieces], int(axis))

    def _stack(self, node: Apply, args: list[Value]) -> View:
        return indexing.join(self.b, [self._view(arg).pick([None]) for arg in args], 0)

    def _split(self, node: Apply, args: list[Value]) -> list[View] | None:
        if any(isinstance(arg, View) for arg in args[1:]):
            return None
        axis = node.op.axis if hasattr(node.op, "axis") else args[1]
        return indexing.split(self.b, args[0], args[-1], int(axis))

    def _running_sum(self, node: Apply, args: list[Value]) -> View | None:
        """A masked sum, which is quadratic in the length: long ones are better left to NumPy."""
        operand, axis = args[0], node.op.axis
        if axis is None or node.op.mode != "add" or operand.shape[axis] > 64:
            return None
        rank, length = len(operand.shape), operand.shape[axis]
        axis %= rank
        order = [*(None if i == axis else i for i in range(rank)), axis]
        mask = self.b.constant(np.tri(length)).pick([0, *[None] * (rank - axis - 1), 1])
        return self.b.reduce("add", self.b.map("select", mask, operand.pick(order), 0), [rank])

    def _search(self, node: Apply, args: list[Value]) -> View | None:
        if len(args) > 2:
            return None
        ordered, values = map(self._view, args)
        rank = len(values.shape)
        if rank < len(ordered.shape) - 1 or len(ordered.shape) > 1:
            return None
        side = getattr(node.op, "core_op", node.op).side
        values = values.pick([*range(rank), None])
        before = self.b.map("lt" if side == "left" else "le", ordered, values)
        return self.b.reduce("add", before, [rank])


_Rule = Callable[[Translator, Apply, list[Value]], Any]
_BY_NAME: dict[str, _Rule] = {
    "Alloc": Translator._alloc,
    "CumOp": Translator._running_sum,
    "DimShuffle": Translator._shuffle,
    "Dot": Translator._matrix_product,
    "Join": Translator._join,
    "MakeVector": Translator._stack,
    "Reshape": Translator._reshape,
    "SearchsortedOp": Translator._search,
    "Shape": lambda _, node, args: np.array(args[0].shape, dtype="int64"),
    "Shape_i": lambda _, node, args: np.array(args[0].shape[node.op.i], dtype="int64"),
    "Split": Translator._split,
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), Translator._read),
    **dict.fromkeys(
        ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), Translator._write
    ),
    **dict.fromkeys(
        ("ScalarFromTensor", "SpecifyShape", "TensorFromScalar"), lambda _, node, args: args[0]
    ),
}


def _rule(node: Apply) -> _Rule | None:
    op = node.op
    if isinstance(op, Elemwise | ScalarOp):
        return Translator._elementwise
    if isinstance(op, CAReduce):
        return Translator._reduction
    if isinstance(op, ViewOp):
        return _BY_NAME["SpecifyShape"]
    if isinstance(op, Blockwise):
        name = type(op.core_op).__name__
        return _BY_NAME[name] if name in ("Dot", "SearchsortedOp") else None
    return _BY_NAME.get(type(op).__name__) if type(op).__module__.startswith("pytensor.") else None


def _index(node: Apply, args: list[Value], first: int) -> tuple[Any, ...] | None:
    pairs = zip(node.inputs[first:], args[first:], strict=True)
    if any(isinstance(arg, View) and variable.dtype == "bool" for variable, arg in pairs):
        return None
    index = numpy_index(node.op, args[first:])
    return index if indexing.is_supported(index) else None


def _check_shape(value: Value, variable: Variable) -> None:
    """Machine code has no bounds checks, so a disagreement with PyTensor must stop here."""
    stated = getattr(variable.type, "shape", ())
    if isinstance(value, View) and not (
        len(stated) == len(value.shape)
        and all(n in (None, m) for n, m in zip(stated, value.shape, strict=True))
    ):
        raise ValueError(f"{variable} should have shape {stated}, but has {value.shape}.")


def _known(value: Value, variable: Variable) -> Value:
    """Turn a view that has proved to be constant into an array, so that folding goes on."""
    if isinstance(value, View) and (value.node.kind == "constant" or 0 in value.shape):
        known = np.zeros(value.shape) if 0 in value.shape else value.arrange(value.node.detail)
        with np.errstate(invalid="ignore"):
            return known.astype(variable.dtype, copy=False)
    return value


def has_loops(node: Apply) -> bool:
    """Whether the lowering knows this kind of operation."""
    op = node.op
    if isinstance(op, Elemwise):
        return rule_for(op.scalar_op, node.outputs[0].dtype) is not None
    return isinstance(op, OpFromGraph | CheckAndRaise) or _rule(node) is not None


def shape_of(variable: Variable) -> Shape:
    """The shape of a variable whose inputs have static shapes, even if its type leaves it open."""
    if None not in variable.type.shape:
        return tuple(variable.type.shape)
    builder = Builder()
    given = {
        root: builder.input("in", i, root.type.shape)
        for i, root in enumerate(graph_inputs([variable]))
        if isinstance(root, pt.TensorVariable)
        and not (isinstance(root, Constant) or hasattr(root, "get_value"))
    }
    return Translator(builder, python_calls=True).views([variable], given)[0].shape
