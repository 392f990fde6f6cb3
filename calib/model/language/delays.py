"""Distributions of the time from one event to another, for ``Quantity.delayed``."""

from numbers import Real
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable

from calib.errors import ModelError
from calib.model.language.own_unit import require_converted
from calib.model.language.quantity import Quantity, as_quantity, elementwise


class _Delay:
    _is_distribution = True
    _given: dict[str, Any]
    _arguments: tuple[Any, Any]

    def _below(self, days: Variable, first: Variable, second: Variable) -> Variable:
        raise NotImplementedError

    def _of_the_mean(self, days: Variable, first: Variable, second: Variable) -> Variable:
        """The share of the mean that comes from shorter delays."""
        raise NotImplementedError

    def _still_to_come(self, x: Variable, mean: Variable, other: Variable) -> Variable:
        """The mean of the part of a delay that lies beyond ``x``."""
        at = (pt.switch(x > 0, x, 1), mean, other)
        tail = mean * (1 - self._of_the_mean(*at)) - x * (1 - self._below(*at))
        return pt.switch(x > 0, tail, mean - x)

    def cdf(self, days: Quantity) -> Quantity:
        """The share of delays that are shorter than ``days``."""

        def share(x: Variable, *arguments: Variable) -> Variable:
            return pt.switch(x > 0, self._below(pt.switch(x > 0, x, 1), *arguments), 0)

        return elementwise(share, days, *self._arguments)

    def __call__(self, lag: Quantity) -> Quantity:
        """The share that arrives ``lag`` days later, of events taken to happen at noon.

        A longer period may hold most of a delay, so there the events are spread evenly over it.
        """
        scope = lag._scope
        if scope.calendar.is_daily:
            return self.cdf(lag + 0.5) - self.cdf(lag - 0.5)
        require_converted(
            scope, as_quantity(scope, self._arguments[0], "A delay")._tensor, "A delay"
        )
        step = scope.calendar.step
        before, at, after = (
            elementwise(self._still_to_come, lag + i * step, *self._arguments) for i in (-1, 0, 1)
        )
        return elementwise(pt.maximum, (before - 2 * at + after) / step, 0)


def _require_positive(**values: Any) -> None:
    for name, value in values.items():
        if isinstance(value, str) or (isinstance(value, Real) and not float(value) > 0):
            raise ModelError(
                f"A delay's {name} is {value!r}. Give a positive number or model.parameter(name)."
            )


class GammaDelay(_Delay):
    """A gamma distribution with a mean and either an SD, in the model's unit of time, or a shape.

    Each may be a number or a quantity, fitted or by stratum.
    """

    def __init__(self, mean: Any, sd: Any = None, *, shape: Any = None) -> None:
        if (sd is None) == (shape is None):
            raise ModelError("A GammaDelay takes its mean and one of sd and shape.")
        _require_positive(mean=mean, sd=sd, shape=shape)
        self._given = {"mean": mean} | ({"sd": sd} if shape is None else {"shape": shape})
        self._arguments = (mean, (mean / sd) ** 2 if shape is None else shape)

    def _below(self, days: Variable, first: Variable, second: Variable) -> Variable:
        return self._share(second, days * second / first)

    def _of_the_mean(self, days: Variable, first: Variable, second: Variable) -> Variable:
        return self._share(second + 1, days * second / first)

    def _share(self, given: Variable, x: Variable) -> Variable:
        shape = disconnected_grad(given)
        share = pt.gammainc(shape, x)
        if isinstance(self._arguments[1], Real):
            return share
        # PyTensor's derivative by the shape is a loop that cannot be lowered. This term is zero,
        # and has that derivative to about 1e-10.
        step = 1e-5 * shape
        slope = (pt.gammainc(shape + step, x) - pt.gammainc(shape - step, x)) / (2 * step)
        return share + (given - shape) * disconnected_grad(slope)


class LogNormalDelay(_Delay):
    """A log-normal distribution, by the mean and SD of the delay itself, in the model's unit."""

    def __init__(self, mean: Any, sd: Any) -> None:
        _require_positive(mean=mean, sd=sd)
        self._given, self._arguments = {"mean": mean, "sd": sd}, (mean, sd)

    def _below(self, days: Variable, first: Variable, second: Variable) -> Variable:
        variance = pt.log1p((second / first) ** 2)
        return pt.erfc(-(pt.log(days / first) + variance / 2) / pt.sqrt(2 * variance)) / 2

    def _of_the_mean(self, days: Variable, first: Variable, second: Variable) -> Variable:
        return self._below(days / (1 + (second / first) ** 2), first, second)


def arguments_given(delay: _Delay) -> dict[str, Any]:
    return delay._given
