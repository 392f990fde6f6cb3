"""Linear operations along the date axis, which comes first."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.engine.lowering.ir import Shape
from calib.engine.lowering.translate import shape_of
from calib.engine.numpy_op import NumPyOp
from calib.errors import ModelError


class _Convolve(NumPyOp):
    """result[d] = sum of weights[n] * series[d - n], column by column.

    The sums are direct. An FFT's rounding, relative to an epidemic's peak, would swamp its start.
    """

    __props__ = ()

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return shapes[:1]

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        series, weights = arrays
        result = np.empty_like(series)
        used = np.flatnonzero(weights.any(axis=1))
        reach = used[-1] + 1 if used.size else 1
        for i in range(series.shape[1]):
            result[:, i] = np.convolve(series[:, i], weights[:reach, i])[: len(series)]
        return [result]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        backwards = cotangents[0][::-1]
        return [self(backwards, other)[::-1] for other in inputs[::-1]]


def convolve(series: Variable, weights: Variable) -> Variable:
    """``weights`` has one row for each lag from zero, and broadcasts against ``series``."""
    shape = shape_of(series)
    columns = [pt.broadcast_to(x, shape).reshape((shape[0], -1)) for x in (series, weights)]
    return _Convolve()(*columns).reshape(shape)


def listed_weights(shares: Sequence[float], days: int) -> Variable:
    weights = np.asarray(shares, dtype=float)
    if weights.ndim != 1 or not (weights >= 0).all() or abs(weights.sum() - 1) > 0.01:
        raise ModelError(
            "A delay's shares must be a list of non-negative numbers that add up to 1, but these "
            f"add up to {weights.sum():.4g}. Divide them by their sum; for a fixed delay, use "
            ".shifted(days)."
        )
    return pt.constant(np.pad(weights, (0, days))[:days])


def _whole_days(days: Any, least: int, what: str) -> int:
    if not isinstance(days, Integral) or int(days) < least:
        raise ModelError(f"{what} takes a whole number of days from {least} up, not {days!r}.")
    return int(days)


def _along_dates(vector: np.ndarray, like: Variable) -> Variable:
    return pt.constant(vector.reshape(-1, *[1] * (like.ndim - 1)), dtype="float64")


def shift(days: int) -> Callable[[Variable], Variable]:
    days = _whole_days(days, 0, "shifted()")
    return lambda series: series[np.maximum(np.arange(series.type.shape[0]) - days, 0)]


def rolling_mean(days: int, centred: bool) -> Callable[[Variable], Variable]:
    days = _whole_days(days, 1, "rolling_mean()")
    if centred and days % 2 == 0:
        raise ModelError(f"A window of {days} days has no centre. Use an odd number of days.")
    ahead = days // 2 if centred else 0

    def smooth(series: Variable) -> Variable:
        length, *rest = series.type.shape
        if ahead:
            series = pt.concatenate([series, pt.zeros((ahead, *rest))])
        window = (np.arange(length + ahead) < days).astype(float)
        counts = np.convolve(np.ones(length), window)[ahead : ahead + length]
        sums = convolve(series, _along_dates(window, series))[ahead:]
        return sums / _along_dates(counts, series)

    return smooth
