"""One PyTensor operation, run by its own Python implementation."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from calib.compiler.ir import Shape


class PythonCall:
    """``known`` holds the arguments, by position, that are fixed at compile time."""

    def __init__(self, node: Apply, known: Mapping[int, Any] | None = None) -> None:
        # Fresh variables cut the node from its graph, which then need not be pickled with it.
        self.node = Apply(
            node.op, [v.type() for v in node.inputs], [v.type() for v in node.outputs]
        )
        self.known = dict(known or {})
        self.shapes: list[Shape] = []
        self._thunk: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(PythonCall(self.node, self.known)), "shapes": self.shapes}

    def evaluate(self, args: Sequence[Any]) -> list[Any]:
        node = self.node
        if self._thunk is None:
            self._cells: dict[Any, list[Any]] = {v: [None] for v in (*node.inputs, *node.outputs)}
            computed = {v: [True] for v in self._cells}
            self._thunk = node.op.make_thunk(node, self._cells, computed, [], impl="py")
        for variable, arg in zip(node.inputs, args, strict=True):
            self._cells[variable][0] = arg
        with np.errstate(all="ignore"):
            self._thunk()
        return [self._cells[variable][0] for variable in node.outputs]

    def _complete(self, operands: Sequence[np.ndarray]) -> list[Any]:
        given = iter(operands)
        return [
            self.known[i] if i in self.known else next(given).astype(variable.dtype, copy=False)
            for i, variable in enumerate(self.node.inputs)
        ]

    def prepare(self, operand_shapes: Sequence[Shape]) -> list[Shape]:
        """Find the shapes of the results, by a trial run where their types leave them open."""
        self.shapes = [tuple(getattr(v.type, "shape", ())) for v in self.node.outputs]
        if any(None in shape for shape in self.shapes):
            # Square matrices are made positive definite, so that they can be factored.
            trial = [
                np.ones(s) + (np.eye(s[-1]) if len(s) > 1 and s[-1] == s[-2] else 0)
                for s in operand_shapes
            ]
            self.shapes = [np.shape(result) for result in self.evaluate(self._complete(trial))]
        return self.shapes

    def bind(
        self, operands: Sequence[np.ndarray], results: Sequence[np.ndarray]
    ) -> Callable[[], None]:
        """What fills the results from the operands: machine code, if it is a `NativeOp`."""
        if native := getattr(self.node.op, "bind_native", None):
            arrays = [np.ascontiguousarray(array, float) for array in self._complete(operands)]
            return native(arrays, results)
        return partial(self._fill, operands, results)

    def _fill(self, operands: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> None:
        for target, value in zip(results, self.evaluate(self._complete(operands)), strict=True):
            if np.shape(value) != target.shape:
                raise ValueError(
                    f"The shape of {self.node.op}'s result changes with its values, but calib "
                    "needs fixed shapes. Select with pytensor.tensor.switch instead of a mask."
                )
            target[...] = value
