"""A base for PyTensor operations that are one NumPy call per evaluation of a model."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from calib.compiler.ir import Shape
from calib.compiler.translate import shape_of


class NumPyOp(Op):
    """Takes and returns arrays of doubles with static shapes."""

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        raise NotImplementedError

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        shapes = self.result_shapes(*map(shape_of, tensors))
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[Any]]) -> None:
        for cell, result in zip(outputs, self.run(*inputs), strict=True):
            cell[0] = np.asarray(result)

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        raise NotImplementedError(f"{self} has no gradient.")

    def L_op(self, *arguments: Any) -> list[Variable]:
        """PyTensor 2's name for ``pullback``."""
        return self.pullback(*arguments)


@cache
def allow_in_numba() -> None:
    """Let PyTensor's Numba back end call these operations without warning that they are slow."""
    from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

    @numba_funcify.register(NumPyOp)
    def call_python(op: NumPyOp, node: Apply, **_: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return generate_fallback_impl(op, node)
