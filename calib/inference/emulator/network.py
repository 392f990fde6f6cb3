"""A small residual network, as a PyTensor graph and as compiled steps of training."""

import math
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from calib.compiler.function import Function
from calib.compiler.kernel import pack
from calib.compiler.routine import EXCLUSIVE
from calib.inference.adam import Loss, descend

UNITS = 64
WIDTH = 32  # Doubles at a time: several registers, which keeps products of matrices busy.
_BATCH, _RATE = 32, 0.006
_RIDGE = 1e-7
_SMALL_ERROR = 0.02  # Below this, an error counts as its square. In a normal's standard deviations.


class Weights(NamedTuple):
    """Arrays or symbols. The last three make the head, which is linear."""

    first: Any
    first_bias: Any
    second: Any
    second_bias: Any
    third: Any
    third_bias: Any
    last: Any
    bypass: Any
    last_bias: Any

    def hidden(self, inputs: Any) -> Any:
        units = _gated(inputs @ self.first + self.first_bias)
        units = units + _gated(units @ self.second + self.second_bias)
        return units + _gated(units @ self.third + self.third_bias)

    def __call__(self, inputs: Any) -> Any:
        return self.hidden(inputs) @ self.last + inputs @ self.bypass + self.last_bias


def _gated(x: Any) -> Any:
    """Smooth, and shaped like the SiLU, but with no exponential."""
    root = np.sqrt if isinstance(x, np.ndarray) else pt.sqrt
    return x * (0.5 + 0.5 * x / root(2 + x * x))


class ResidualNetwork:
    """Compiled when made. It holds no weights."""

    def __init__(self, inputs: int, outputs: int) -> None:
        self.inputs, self.outputs = inputs, outputs
        layer = [(UNITS, UNITS), (UNITS,)]
        head = [(UNITS, outputs), (inputs, outputs), (outputs,)]
        self._shapes = [(inputs, UNITS), (UNITS,), *layer, *layer, *head]
        self._ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        weights = self.symbols()
        batch = pt.tensor(dtype="float64", shape=(_BATCH, inputs + outputs + 1))
        scales = pt.tensor(dtype="float64", shape=(outputs,))
        misses = (weights(batch[:, :inputs]) - batch[:, inputs:-1]) * scales
        # The norm, not its square, so that a few wild points do not spoil the rest.
        loss = (batch[:, -1] * pt.sqrt((misses**2).sum(axis=1) + _SMALL_ERROR**2)).sum()
        gradient = pack(pytensor.grad(loss, list(weights)))
        self._step = Function([*weights, scales, batch], [gradient], width=WIDTH)

    def load(self) -> None:
        self._step.load()

    def symbols(self) -> Weights:
        return Weights(*(pt.tensor(dtype="float64", shape=shape) for shape in self._shapes))

    def fresh(self, rng: np.random.Generator) -> Weights:
        return Weights(
            *(rng.normal(size=s) * (0.6 / np.sqrt(s[0]) if s[1:] else 0.5) for s in self._shapes)
        )

    def trained(
        self,
        start: Weights,
        inputs: np.ndarray,
        outputs: np.ndarray,
        importance: np.ndarray,
        steps: int,
        rng: np.random.Generator,
    ) -> Weights:
        """Adam, with a learning rate that falls as a cosine, between two fits of the head."""
        spreads = np.sqrt(np.average(outputs**2, axis=0, weights=importance**2))
        scales = (
            np.sqrt(spreads * spreads.max()) + 1e-9
        )  # Small components are not magnified fully.
        start = _with_best_head(start, inputs, outputs / scales, importance, 1e-2)
        table = np.column_stack([inputs, outputs / scales, importance])
        progress = np.arange(steps) / steps
        rates = _RATE * np.minimum(progress / 0.03 + 0.01, (1 + np.cos(np.pi * progress)) / 2)
        with EXCLUSIVE:
            step = self._step.load(*start, scales, 0.0)
            flat = step.memory[: self._ends[-1]]  # A function's inputs lie end to end.
            descend(Loss(step.run, flat, step.inputs[-1], step.outputs[0]), table, rates, rng)
            found = Weights(*(part.copy() for part in step.inputs[: len(start)]))
        found = Weights(*found[:6], *(part * scales for part in found[6:]))
        for _ in range(2):  # Least squares, weighted to be those of the norm.
            misses = np.linalg.norm(found(inputs) - outputs, axis=1)
            weights = np.sqrt(importance / np.hypot(misses, np.median(misses) + _SMALL_ERROR))
            found = _with_best_head(found, inputs, outputs, weights, _RIDGE)
        return found


def _with_best_head(
    weights: Weights, inputs: np.ndarray, outputs: np.ndarray, importance: np.ndarray, ridge: float
) -> Weights:
    rows = (importance / np.linalg.norm(importance))[:, None]
    design = np.column_stack([weights.hidden(inputs), inputs, np.ones(len(inputs))]) * rows
    penalty = np.where(np.arange(design.shape[1]) < UNITS, ridge, _RIDGE)
    head = np.linalg.solve(design.T @ design + np.diag(penalty), design.T @ (outputs * rows))
    return weights._replace(last=head[:UNITS], bypass=head[UNITS:-1], last_bias=head[-1])
