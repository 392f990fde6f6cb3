"""Reads formulas back from a model's graphs, so that what is described is what is solved.

A formula is a list: ``["number", 0.5]``, ``["name", "beta"]``, ``["text", "0-4"]``, or an operation
and then its operands, such as ``["mul", a, b]`` or ``["call", "exp", a]``.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.scalar import ScalarOp
from pytensor.tensor.elemwise import CAReduce, Elemwise

from calib.compiler.arithmetic import scalar_name
from calib.model.language.delays import GammaDelay, LogNormalDelay, arguments_given
from calib.model.language.quantity import Quantity, tensor_of
from calib.model.symbols import filters
from calib.model.symbols.inputs import Day
from calib.model.symbols.scope import Daily, DayEnd, DayTotal, Deferred, Reported, Scope
from calib.support.compat import numpy_index

Formula = list[Any]
_INFIX = {"add", "sub", "mul", "truediv", "pow", "neg", "lt", "le", "gt", "ge", "eq", "neq"}
_SEEN_THROUGH = {"Alloc", "Assert", "DimShuffle", "Reshape", "ScalarFromTensor", "SpecifyShape"}
_SEEN_THROUGH |= {"TensorFromScalar", "cast", "identity"}
_DEFERRED = {"The population": "everyone", "The next-generation matrix": "NGM"}
_LONG, _LONG_IF_SHARED = 45, 9  # A part with more terms than these gets a name of its own.
_FEW_NUMBERS = 4
AT_START = "at start"


def _size(formula: Any) -> int:
    if formula[0] in ("number", "name", "text"):
        return 1
    return sum(_size(part) for part in formula[1:] if isinstance(part, list))


def _text(words: Any) -> Formula:
    return ["text", str(words)]


def _call(name: str, *operands: Formula) -> Formula:
    return ["call", name, *operands]


class Formulas:
    """Stops at the tensors in ``names``. Long parts gather in ``parts``, arrays in ``arrays``."""

    def __init__(
        self, scope: Scope, names: Mapping[Variable, str], everything: Iterable[Variable]
    ) -> None:
        self.scope, self.names = scope, names
        self.parts: dict[str, Formula] = {}
        self.arrays: dict[str, tuple[np.ndarray, tuple[str, ...]]] = {}
        self._written: dict[Variable, Formula] = {}
        nodes = {variable.owner for variable in ancestors(everything) if variable.owner}
        self._uses = Counter(operand for node in nodes for operand in node.inputs)

    def __call__(self, value: Any, *, spelt_out: bool = False) -> Formula:
        """``spelt_out`` gives the definition of something that has a name."""
        if not isinstance(value, Quantity | Variable):
            numbers = isinstance(value, int | float | np.number)
            return ["number", float(value)] if numbers else _text(value)
        variable = tensor_of(value) if isinstance(value, Quantity) else value
        if spelt_out and variable not in self.scope.labels:
            return self._write(variable)
        if variable in self.names:
            return ["name", self.names[variable]]
        if variable not in self._written:
            formula = self._write(variable)
            if _size(formula) > (_LONG_IF_SHARED if self._uses[variable] > 1 else _LONG):
                name = next((n for n, f in self.parts.items() if f == formula), None)
                name = name or f"x{len(self.parts) + 1}"
                self.parts[name], formula = formula, ["name", name]
            self._written[variable] = formula
        return self._written[variable]

    def _write(self, variable: Variable) -> Formula:
        if isinstance(variable, Constant):
            return self.of_array(np.asarray(variable.data), self.scope.axes.get(variable, ()))
        if variable.owner is None:
            return self._symbol(variable, self.scope.meanings.get(variable))
        formula = _simplified(self._operation(variable.owner))
        return _call(AT_START, formula) if variable in self.scope.held else formula

    def of_array(self, array: np.ndarray, dims: tuple[str, ...]) -> Formula:
        if array.dtype.kind not in "biuf" or not array.size:
            return _text(array)
        if (array == array.flat[0]).all() or array.size == 1:
            first = float(array.flat[0])
            return ["number", first] if np.isfinite(first) else _text(first)
        if array.squeeze().ndim == 1 and array.size <= _FEW_NUMBERS:
            return ["list", *(self.of_array(value, ()) for value in array.ravel())]
        same = (n for n, (other, _) in self.arrays.items() if np.array_equal(other, array))
        name = next(same, f"c{len(self.arrays) + 1}")
        self.arrays.setdefault(name, (array, dims))
        return ["name", name]

    def _symbol(self, symbol: Variable, meaning: Any) -> Formula:
        if isinstance(meaning, Deferred):
            return _text(_DEFERRED.get(meaning.name, meaning.name))
        if not isinstance(meaning, Daily):
            is_time = symbol is self.scope.time
            return ["name", "t" if is_time else "day" if isinstance(meaning, Day) else str(symbol)]
        source, calendar = self(meaning.source), self.scope.calendar
        match meaning:
            case DayTotal():
                return _call(
                    "daily" if calendar.is_daily else f"total in each {calendar.period}", source
                )
            case DayEnd():
                return _call(f"at end of {calendar.period}", source)
            case Reported():
                return _call("on the report's date", source) if meaning.days else source
            case filters.Shifted():
                return _call("shifted", source, self(meaning.days * calendar.step))
            case filters.RollingMean():
                name = "centred mean" if meaning.centred else "trailing mean"
                return _call(name, source, self(meaning.days * calendar.step))
            case filters.Spread():
                name = "delayed" if np.isclose(meaning.shares.sum(), 1) else "convolved"
                return _call(name, source, self.of_array(meaning.shares, ("lag",)))
            case filters.Delayed():
                return _call("delayed", source, self._delay(meaning))
        return _call("cumulative", source)

    def _delay(self, meaning: filters.Delayed) -> Formula:
        delay = self.scope.kernels[meaning].given
        if type(delay) not in (GammaDelay, LogNormalDelay):
            return self(meaning.share)
        given = [["eq", _text(key), self(value)] for key, value in arguments_given(delay).items()]
        return _call("Gamma" if isinstance(delay, GammaDelay) else "LogNormal", *given)

    def _operation(self, node: Apply) -> Formula:
        op, first = node.op, node.inputs[0] if node.inputs else None
        is_scalar = isinstance(op, Elemwise | ScalarOp)
        name = scalar_name(getattr(op, "scalar_op", op)) if is_scalar else type(op).__name__
        if name in _SEEN_THROUGH or isinstance(op, ViewOp):
            return self(first)
        if name == "second":
            return self(node.inputs[1])
        axes = self.scope.axes.get(first)
        if isinstance(op, CAReduce):
            kind = {"add": "sum", "mul": "product"}.get(scalar_name(op.scalar_op), name.lower())
            over = [axes[i] for i in op.axis or range(len(axes))] if axes else []
            return ["over", kind, ", ".join(over), self(first)]
        if name == "Subtensor" and all(_constant(v) is not None for v in node.inputs[1:]):
            index = numpy_index(op, [_constant(v) for v in node.inputs[1:]])
            labels = self.scope.dimensions.labels
            picked = [
                f"{at.start or ''}:{at.stop or ''}:{at.step or ''}".removesuffix(":")
                if isinstance(at, slice)
                else str(labels[axes[i]][at] if axes else at)
                for i, at in enumerate(index)
                if at != slice(None)
            ]
            return ["at", self(first), ", ".join(picked)] if picked else self(first)
        operands = [self(operand) for operand in node.inputs]
        if name in ("Join", "MakeVector"):
            return ["list", *operands[name == "Join" and not hasattr(op, "axis") :]]
        name = {"maximum": "max", "minimum": "min", "switch": "if"}.get(name, name)
        return [name, *operands] if name in _INFIX else _call(name, *operands)


def _constant(variable: Variable) -> int | None:
    while variable.owner and type(variable.owner.op).__name__ == "ScalarFromTensor":
        variable = variable.owner.inputs[0]
    return int(variable.data) if isinstance(variable, Constant) else None


def _simplified(formula: Formula) -> Formula:
    """Without factors of one and terms of zero, and with nested sums and products in one."""
    kind, *operands = formula
    if kind == "truediv" and operands[1] == ["number", 1]:
        return operands[0]
    if kind not in ("add", "mul"):
        return formula
    neutral = ["number", float(kind == "mul")]
    flat = [p for part in operands for p in (part[1:] if part[0] == kind else [part])]
    if kind == "mul" and ["number", 0] in flat:
        return ["number", 0.0]
    kept = [part for part in flat if part != neutral]
    return [kind, *kept] if len(kept) > 1 else kept[0] if kept else neutral
