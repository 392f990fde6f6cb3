"""A stretch of graph as one operation, which PyTensor's own back ends then need not compile."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, NullTypeGradError, grad_not_implemented
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from calib.compiler.function import Function
from calib.compiler.ir import Shape
from calib.compiler.numpy_op import NumPyOp
from calib.compiler.translate import shape_of


class CompiledOp(NumPyOp):
    """From ``inputs`` to ``outputs`` by calib's own compiler, and likewise for its gradient."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable], name: str) -> None:
        self._inputs, self._outputs, self._name = list(inputs), list(outputs), name
        self._function = Function(inputs, outputs)
        self._shapes = list(map(shape_of, outputs))

    def __str__(self) -> str:
        return self._name

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return self._shapes

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        return self._function(*arrays)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        roots = [set(graph_inputs([output])) for output in self._outputs]
        return [[given in own for own in roots] for given in self._inputs]

    @cached_property
    def _gradient(self) -> tuple["CompiledOp", list[Variable]]:
        """The operation, and the inputs by which there is a gradient."""
        cotangents = [pt.tensor(dtype="float64", shape=shape) for shape in self._shapes]
        total = sum((a * b).sum() for a, b in zip(self._outputs, cotangents, strict=True))

        def by(inputs: list[Variable]) -> list[Variable] | None:
            try:
                return pytensor.grad(total, inputs, disconnected_inputs="ignore")
            except (NullTypeGradError, NotImplementedError):
                return None

        wanted = self._inputs
        if (found := by(wanted)) is None:
            wanted = [given for given in wanted if by([given])]
            found = by(wanted) or []
        return CompiledOp([*self._inputs, *cotangents], found, f"{self}Gradient"), wanted

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        op, wanted = self._gradient
        is_used = [not isinstance(value.type, DisconnectedType) for value in cotangents]
        given = [
            value if used else pt.zeros(shape)
            for value, used, shape in zip(cotangents, is_used, self._shapes, strict=True)
        ]
        found = dict(zip(wanted, op.make_node(*inputs, *given).outputs, strict=True))
        return [
            DisconnectedType()()
            if not np.logical_and(row, is_used).any()
            else found[own]
            if own in found
            else grad_not_implemented(self, i, inputs[i])
            for i, (own, row) in enumerate(
                zip(self._inputs, self.connection_pattern(None), strict=True)
            )
        ]
