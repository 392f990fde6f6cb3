"""Linear operations along the date axis, which comes first. Their "days" are the run's periods."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph

from calib.compiler.ir import Shape
from calib.compiler.numpy_op import NativeOp
from calib.compiler.routine import Native, Routine
from calib.compiler.translate import shape_of
from calib.errors import ModelError
from calib.model.symbols.scope import Filtered
from calib.support.stored_names import stored_as


@Routine
def _convolve(series: Any, weights: Any, result: Any, backwards: Any, lags: Any) -> int:
    days, columns = series.shape
    for column in range(columns):
        reach = 1
        for day in range(days):
            backwards[days - 1 - day], lags[day] = series[day, column], weights[day, column]
            reach = day + 1 if lags[day] != 0 else reach
        for day in range(days):
            total, earlier = 0.0, backwards[days - 1 - day :]
            for lag in range(min(reach, day + 1)):
                total += lags[lag] * earlier[lag]
            result[day, column] = total
    return 0


class _Convolve(NativeOp):
    """result[d] = sum of weights[n] * series[d - n], column by column.

    The sums are direct. An FFT's rounding, relative to an epidemic's peak, would swamp its start.
    """

    __props__ = ()

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return shapes[:1]

    def bind_native(self, operands: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> Native:
        days = len(operands[0])
        return _convolve.bind(*operands, *results, np.zeros(days), np.zeros(days))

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


def _whole_days(days: Any, least: int, what: str) -> int:
    if not isinstance(days, Integral) or int(days) < least:
        raise ModelError(f"{what} takes a whole number of days from {least} up, not {days!r}.")
    return int(days)


def along_dates(vector: np.ndarray, like: Variable) -> Variable:
    return pt.constant(vector.reshape(-1, *[1] * (like.ndim - 1)), dtype="float64")


@stored_as("meaning", "cumulative")
class Cumulative(Filtered):
    def apply(self, table: Variable) -> Variable:
        return pt.cumsum(table, axis=0)


@stored_as("meaning", "shifted")
@dataclass(frozen=True, eq=False)
class Shifted(Filtered):
    """Before the run there were no events, and levels stood as on its first day."""

    days: int
    of_events: bool = False

    def __post_init__(self) -> None:
        _whole_days(self.days, 0, "shifted()")

    def apply(self, table: Variable) -> Variable:
        earlier = np.arange(table.type.shape[0]) - self.days
        moved = table[np.maximum(earlier, 0)]
        return moved * along_dates(earlier >= 0, table) if self.of_events else moved


@stored_as("meaning", "rolling_mean")
@dataclass(frozen=True, eq=False)
class RollingMean(Filtered):
    days: int
    centred: bool

    def __post_init__(self) -> None:
        if _whole_days(self.days, 1, "rolling_mean()") % 2 == 0 and self.centred:
            raise ModelError(
                f"A window of {self.days} days has no centre. Use an odd number of days."
            )

    @property
    def smooths(self) -> bool:
        return self.days > 1

    @property
    def looks_ahead(self) -> int:
        return self.days // 2 if self.centred else 0

    def apply(self, table: Variable) -> Variable:
        (length, *rest), ahead = table.type.shape, self.looks_ahead
        if ahead:
            table = pt.concatenate([table, pt.zeros((ahead, *rest))])
        window = (np.arange(length + ahead) < self.days).astype(float)
        counts = np.convolve(np.ones(length), window)[ahead : ahead + length]
        sums = convolve(table, along_dates(window, table))[ahead:]
        return sums / along_dates(counts, table)


@stored_as("meaning", "spread")
@dataclass(frozen=True, eq=False)
class Spread(Filtered):
    """A convolution with the weights of 0, 1, 2, ... days ago."""

    shares: np.ndarray

    def apply(self, table: Variable) -> Variable:
        days = table.type.shape[0]
        return convolve(table, along_dates(np.pad(self.shares, (0, days))[:days], table))


@stored_as("meaning", "delayed")
@dataclass(frozen=True, eq=False)
class Delayed(Filtered):
    """A delay whose ``share`` is an expression of the symbol ``lag``."""

    share: Variable
    lag: Variable

    def weights(self, days: int) -> Variable:
        lags = pt.constant(np.arange(float(days)))
        weights = vectorize_graph(self.share, {self.lag: lags})
        is_flat = weights.ndim == self.share.ndim
        return pt.broadcast_to(weights, (days, *shape_of(weights))) if is_flat else weights

    def apply(self, table: Variable) -> Variable:
        return convolve(table, self.weights(table.type.shape[0]))


@dataclass(frozen=True, eq=False)
class PhasedDelay(Filtered):
    """What happens from day ``times[i]`` on has the delay ``phases[i]``."""

    times: np.ndarray
    phases: tuple[Delayed, ...]

    def apply(self, table: Variable) -> Variable:
        phase = np.searchsorted(self.times, np.arange(table.type.shape[0]), side="right") - 1
        return pt.add(
            *(d.apply(table * along_dates(phase == i, table)) for i, d in enumerate(self.phases))
        )
