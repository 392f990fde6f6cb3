"""A stretch of graph as one operation, which PyTensor's own back ends then need not compile."""

from collections.abc import Sequence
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
        self._gradients: dict[tuple[int, ...], tuple[CompiledOp, list[Variable]]] = {}

    def __str__(self) -> str:
        return self._name

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return self._shapes

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        return self._function(*arrays)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        roots = [set(graph_inputs([output])) for output in self._outputs]
        return [[given in own for own in roots] for given in self._inputs]

    def _gradient(self, used: tuple[int, ...]) -> tuple["CompiledOp", list[Variable]]:
        """The operation, and the inputs by which there is a gradient.

        It is through the ``used`` outputs alone, since another's slope may not even be finite.
        """
        cotangents = {i: pt.tensor(dtype="float64", shape=self._shapes[i]) for i in used}
        total = sum((self._outputs[i] * cotangent).sum() for i, cotangent in cotangents.items())

        def by(inputs: list[Variable]) -> list[Variable] | None:
            try:
                return pytensor.grad(total, inputs, disconnected_inputs="ignore")
            except (NullTypeGradError, NotImplementedError):
                return None

        wanted = self._inputs
        if (found := by(wanted)) is None:
            wanted = [given for given in wanted if by([given])]
            found = by(wanted) or []
        return CompiledOp([*self._inputs, *cotangents.values()], found, f"{self}Gradient"), wanted

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        is_used = [not isinstance(value.type, DisconnectedType) for value in cotangents]
        used = tuple(np.flatnonzero(is_used).tolist())
        if used not in self._gradients:
            self._gradients[used] = self._gradient(used)
        (op, wanted), given = self._gradients[used], [cotangents[i] for i in used]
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
