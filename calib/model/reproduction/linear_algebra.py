"""The matrix operations behind a reproduction number."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import _vectorize_node

from calib.compiler.ir import Shape
from calib.compiler.numpy_op import NumPyOp
from calib.support.stored_names import stored_as

_SQUARINGS = 6


@stored_as("operation", "sparse_solve")
class SparseSolve(NumPyOp):
    """Solves A X = B, given the entries of A at fixed places. Repeated places add up."""

    gufunc_signature = "(e),(n,k)->(n,k)"

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        self.rows, self.columns = rows, columns

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return shapes[1:]

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        entries, right = arrays
        matrix = scipy.sparse.csc_array((entries, (self.rows, self.columns)), (len(right),) * 2)
        try:
            return [scipy.sparse.linalg.splu(matrix).solve(right)]
        except RuntimeError:  # Singular.
            return [np.full(right.shape, np.nan)]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        right = SparseSolve(self.columns, self.rows)(inputs[0], cotangents[0])
        return [-(right[self.rows] * outputs[0][self.columns]).sum(axis=1), right]


@stored_as("operation", "spectral_radius")
class SpectralRadius(NumPyOp):
    """The leading eigenvalue of each matrix in a stack; NaN if one has a negative entry."""

    __props__ = ()

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return [shapes[0][:-2]]

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        """Repeated squaring is ten times quicker than eigenvalues, and proves its own answer.

        For a non-negative K and any positive v, the radius lies between the least and greatest
        of (K v) / v (Collatz and Wielandt). Where those differ, eigenvalues decide.
        """
        stack = arrays[0].reshape(-1, *arrays[0].shape[-2:])
        with np.errstate(all="ignore"):
            power = stack / stack.sum(axis=2).max(axis=1)[:, None, None]
            for _ in range(_SQUARINGS):
                power = power @ power
            vector = power @ (power @ power.sum(axis=2, keepdims=True))
            bounds = (stack @ vector / vector)[..., 0]
        radius = bounds.max(axis=1)
        proven = (radius - bounds.min(axis=1) <= 1e-12 * radius) & (stack >= 0).all(axis=(1, 2))
        doubtful = ~proven & np.isfinite(stack).all(axis=(1, 2))
        doubtful &= (stack > -1e-6).all(axis=(1, 2))
        radius[~proven] = np.nan
        radius[doubtful] = np.abs(np.linalg.eigvals(stack[doubtful])).max(axis=1)
        return [radius.reshape(arrays[0].shape[:-2])]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        return [cotangents[0][..., None, None] * _RadiusGradient()(inputs[0], outputs[0])]


@stored_as("operation", "circulating")
class Circulating(NumPyOp):
    """1 for each kind of infection that those present can lead to, by a next-generation matrix;
    for all if none is present."""

    __props__ = ()
    gufunc_signature = "(n,n),(n)->(n)"

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return shapes[1:]

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        found = arrays[1] != 0
        while not found.all():
            more = found | (arrays[0][:, found] != 0).any(axis=1) | (not found.any())
            if (more == found).all():
                break
            found = more
        return [found.astype(float)]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        return [value.zeros_like() for value in inputs]


class _RadiusGradient(NumPyOp):
    """The outer product of the leading left and right eigenvectors, over their inner product.

    They come from inverse iteration. Where strains tie for the lead, it blends their vectors,
    whereas an eigensolver may take the left from one strain and the right from another.
    """

    __props__ = ()

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return shapes[:1]

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        stack, radius = arrays[0], arrays[1][..., None, None]
        if not np.isfinite(radius).all():
            return [np.full(stack.shape, np.nan)]
        scaled = np.divide(stack, radius, out=np.zeros_like(stack), where=radius > 0)
        inverse = np.linalg.inv((1 + 1e-9) * np.eye(stack.shape[-1]) - scaled)
        twice = inverse @ inverse
        left, right = twice.sum(axis=-2)[..., None], twice.sum(axis=-1)[..., None]
        return [left * right.swapaxes(-1, -2) / (left * right).sum(axis=-2, keepdims=True)]


@_vectorize_node.register(SpectralRadius)
def _on_a_stack(op: SpectralRadius, node: Apply, stack: Variable) -> Apply:
    return op.make_node(stack)
