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
from calib.compiler.routine import EXCLUSIVE, Native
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


class NativeOp(NumPyOp):
    """One whose work is machine code, so that a compiled function need not return to Python."""

    def bind_native(self, operands: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> Native:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_staged"}

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        shapes = tuple(map(np.shape, arrays))
        with EXCLUSIVE:
            staged = self.__dict__.setdefault("_staged", {})
            if shapes not in staged:
                places = [list(map(np.zeros, own)) for own in (shapes, self.result_shapes(*shapes))]
                staged[shapes] = (*places, self.bind_native(*places))
            operands, results, native = staged[shapes]
            for operand, array in zip(operands, arrays, strict=True):
                operand[...] = array
            native()
            return [result.copy() for result in results]


@cache
def allow_in_numba() -> None:
    """Let PyTensor's Numba back end call these operations without warning that they are slow."""
    from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

    @numba_funcify.register(NumPyOp)
    def call_python(op: NumPyOp, node: Apply, **_: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return generate_fallback_impl(op, node)
