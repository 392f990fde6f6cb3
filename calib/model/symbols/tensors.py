"""Gives names back to the axes of a tensor that PyTensor's own functions have made.

PyTensor broadcasts by position. So where a quantity, a Series or the like went into a tensor, the
elementwise operations are done again here, by name.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from calib.compiler.translate import shape_of
from calib.errors import ModelError
from calib.model.symbols.dimensions import Dims
from calib.model.symbols.scope import Scope
from calib.support.labels import source_of


class Named(NamedTuple):
    tensor: Variable
    axes: Dims

    def along(self, axes: Dims) -> Variable:
        """The tensor with these axes, of length one where it lacks them."""
        if axes == self.axes:
            return self.tensor
        return self.tensor.dimshuffle([self.axes.index(d) if d in self.axes else "x" for d in axes])


def by_name(scope: Scope, function: Callable[..., Variable], operands: Sequence[Named]) -> Named:
    """An elementwise function of operands whose axes are matched by name."""
    axes = scope.dimensions.stored(dim for operand in operands for dim in operand.axes)
    return Named(function(*(operand.along(axes) for operand in operands)), axes)


def handed_over(scope: Scope, quantity: Named) -> Variable:
    """A tensor for PyTensor's functions. It has every dimension's axis, so that any two fit."""
    if not quantity.axes:
        return quantity.tensor
    tensor = quantity.along(scope.dimensions.stored_order).copy()
    scope.handed_over[tensor] = quantity
    return tensor


def unpadded(variable: Variable) -> Variable:
    """Without the axes that broadcasting has put before its own."""
    while variable.owner and isinstance(variable.owner.op, DimShuffle):
        (source,), order = variable.owner.inputs, tuple(variable.owner.op.new_order)
        if order != ("x",) * (len(order) - source.ndim) + tuple(range(source.ndim)):
            break
        variable = source
    return variable


def taken_back(scope: Scope, tensor: Variable, what: str, dims: Dims | None) -> Named:
    """``dims`` name the axes of any plain array that has their shape."""
    scope.require_own(tensor, what)
    return _Naming(scope, tensor, what, dims).named(tensor)


class _Naming:
    def __init__(self, scope: Scope, tensor: Variable, what: str, dims: Dims | None) -> None:
        self.scope, self.dimensions, self.what, self.dims = scope, scope.dimensions, what, dims
        self.has_labels = {root for root in graph_inputs([tensor]) if source_of(root) is not None}
        self.has_names = {v for v in ancestors([tensor]) if v in scope.handed_over}
        for node in toposort([tensor]):
            for group in (self.has_labels, self.has_names):
                if group.intersection(node.inputs):
                    group.update(node.outputs)
        self.done: dict[Variable, Named] = {}

    def named(self, variable: Variable) -> Named:
        if variable not in self.done:
            self.done[variable] = self._named(variable)
        return self.done[variable]

    def _named(self, variable: Variable) -> Named:
        if variable in self.scope.handed_over:
            return self.scope.handed_over[variable]
        if (source := source_of(variable)) is not None:
            hint = self.dims if self.dims and len(self.dims) == source.ndim else None
            array, dims = self.dimensions.read(source, hint, self.what)
            return Named(pt.constant(array, dtype="float64"), dims)
        node = variable.owner
        if variable in self.has_names | self.has_labels and isinstance(node.op, Elemwise):
            return by_name(self.scope, node.op, [self.named(unpadded(v)) for v in node.inputs])
        return self._plain(self._by_position(variable), variable in self.has_names)

    def _by_position(self, variable: Variable) -> Variable:
        """For an operation that goes by position, which is allowed where the order is plain."""
        if (source := source_of(variable)) is not None:
            self.dimensions.require_in_order(source, self.what)
            return pt.constant(variable.data)
        if variable not in self.has_names | self.has_labels:
            return variable
        node, inputs = variable.owner, []
        for operand in node.inputs:
            if operand not in self.has_names or not _is_elementwise(operand):
                inputs.append(self._by_position(operand))
                continue
            named = self.named(operand)
            if len(named.axes) > 1 and not (isinstance(node.op, CAReduce) and not variable.ndim):
                raise ModelError(
                    f"{self.what} applies {node.op} to a quantity by "
                    f"{self.dimensions.describe(self.dimensions.declared(named.axes))}, whose "
                    "axes it cannot tell apart. Apply it to the quantity's .values, whose axes are "
                    "its .dims, and name the result's with model.array(tensor, ...)."
                )
            is_spread = operand.ndim == len(self.dimensions.stored_order)
            inputs.append(named.along(self.dimensions.stored_order) if is_spread else named.tensor)
        return node.clone_with_new_inputs(inputs, strict=False).outputs[variable.index]

    def _plain(self, tensor: Variable, is_spread: bool) -> Named:
        dimensions, shape = self.dimensions, shape_of(tensor)
        if self.dims and shape == dimensions.shape(self.dims):
            return Named(tensor, self.dims)
        kept = [i for i, length in enumerate(shape) if length != 1]
        if not kept:
            return Named(pt.specify_shape(tensor, shape).dimshuffle([]) if shape else tensor, ())
        every = dimensions.stored_order
        if is_spread and len(kept) == 1 and len(shape) == len(every):
            axes = (every[kept[0]],)
            if dimensions.shape(axes) == (shape[kept[0]],) and axes[0] in dimensions.names:
                return Named(pt.specify_shape(tensor, shape).dimshuffle(kept), axes)
        hint = self.dims if self.dims and len(self.dims) == len(shape) else None
        return Named(tensor, dimensions.read(np.zeros(shape), hint, self.what)[1])


def _is_elementwise(variable: Variable) -> bool:
    return isinstance(variable.owner.op, Elemwise)
