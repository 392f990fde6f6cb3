"""Quantities: PyTensor expressions whose axes have names."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.errors import ModelError, listing
from calib.model.language.own_unit import by_position
from calib.model.symbols import convolution, filters
from calib.model.symbols.dimensions import Dims, has_rows, twin
from calib.model.symbols.kinds import Kind, before_the_run, kind_of
from calib.model.symbols.reporting import is_of_time_alone
from calib.model.symbols.scope import Convolution, DayEnd, DayTotal, Moving, Reported, Scope
from calib.model.symbols.tensors import Named, by_name, handed_over, taken_back
from calib.support.labels import Labelled

_NOT_A_MATRIX = "The left side of @ is not a matrix. Make it with model.matrix(...)."
_UFUNCS = {
    "equal": pt.eq,
    "not_equal": pt.neq,
    "subtract": pt.sub,
    "multiply": pt.mul,
    "divide": pt.true_div,
    "negative": pt.neg,
    "absolute": pt.abs,
    "less": pt.lt,
    "less_equal": pt.le,
    "greater": pt.gt,
    "greater_equal": pt.ge,
}


def _binary(function: Callable[..., Variable], swap: bool = False) -> Callable[..., "Quantity"]:
    def method(self: "Quantity", other: Any) -> "Quantity":
        return elementwise(function, *((other, self) if swap else (self, other)))

    return method


class Quantity:
    """A value in a model, which may depend on parameters, time and the compartments.

    Arithmetic matches dimensions by name. NumPy's and PyTensor's elementwise functions take
    quantities too. As an output, a quantity is read at the start of each date, unless it is made
    with ``daily`` or ``at_end_of_day``. In a model that is not daily, read "period" for "day", and
    give durations in the model's unit.
    """

    __array_priority__ = __pandas_priority__ = 10_000

    def __init__(self, scope: Scope, tensor: Variable, axes: Dims) -> None:
        dimensions = scope.dimensions
        self._scope = scope
        self._axes = dimensions.stored(axes)
        tensor = tensor if tensor.dtype == "float64" else tensor.astype("float64")
        if self._axes != axes:
            tensor = tensor.dimshuffle([axes.index(dim) for dim in self._axes])
        shape = dimensions.shape(self._axes)
        self._tensor = tensor if tensor.type.shape == shape else pt.specify_shape(tensor, shape)
        scope.axes.setdefault(self._tensor, self._axes)

    def __repr__(self) -> str:
        return f"<Quantity over {self._scope.dimensions.describe(self.dims)}>"

    @property
    def dims(self) -> Dims:
        """The names of its dimensions, in the model's order."""
        return self._scope.dimensions.declared(self._axes)

    @property
    def values(self) -> Variable:
        """A plain tensor with axes in the order of ``dims``, for PyTensor's other functions."""
        return self._along(self.dims)

    @property
    def kind(self) -> str:
        """What its formula shows it to be: a "count" of events a day, whose days add up; a "level",
        such as a compartment; a "ratio"; a "constant"; or "unknown"."""
        return self._kind.word

    @property
    def _kind(self) -> Kind:
        return kind_of(self._scope, self._tensor)

    @property
    def _named(self) -> Named:
        return Named(self._tensor, self._axes)

    def _along(self, axes: Dims) -> Variable:
        return self._named.along(axes)

    def _filling(self, axes: Dims) -> Variable:
        return pt.broadcast_to(self._along(axes), self._scope.dimensions.shape(axes))

    def _own(self, dims: Sequence[str], doing: str) -> Dims:
        dims = self._scope.dimensions.check(dims, f"Cannot {doing}")
        for dim in dims:
            if dim not in self._axes:
                raise ModelError(
                    f"Cannot {doing} {dim!r}: this quantity's dimensions are {listing(self.dims)}."
                )
        return dims

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, swap=True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, swap=True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, swap=True)
    __truediv__, __rtruediv__ = _binary(pt.true_div), _binary(pt.true_div, swap=True)
    __pow__, __rpow__ = _binary(pt.pow), _binary(pt.pow, swap=True)
    __mod__, __floordiv__ = _binary(pt.mod), _binary(pt.int_div)
    __lt__, __le__, __gt__, __ge__ = map(_binary, (pt.lt, pt.le, pt.gt, pt.ge))
    __eq__, __ne__ = _binary(pt.eq), _binary(pt.neq)  # type: ignore[assignment]
    __hash__ = object.__hash__
    __and__ = _binary(lambda a, b: pt.neq(a, 0) & pt.neq(b, 0))
    __or__ = _binary(lambda a, b: pt.neq(a, 0) | pt.neq(b, 0))

    def __neg__(self) -> "Quantity":
        return elementwise(pt.neg, self)

    def __abs__(self) -> "Quantity":
        return elementwise(pt.abs, self)

    def __bool__(self) -> bool:
        raise ModelError(
            "A quantity has no value until the model runs, so `if`, min() and max() cannot use "
            "it. Use numpy.minimum, numpy.maximum or pytensor.tensor.switch."
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if ufunc is np.matmul:
            raise ModelError(_NOT_A_MATRIX)
        function = _UFUNCS.get(ufunc.__name__) or getattr(pt, ufunc.__name__, None)
        if method != "__call__" or options or function is None or ufunc.signature:
            return NotImplemented
        return elementwise(function, *operands)

    def clip(self, low: Any, high: Any) -> "Quantity":
        """The quantity, limited to the range from ``low`` to ``high``."""
        return elementwise(pt.clip, self, low, high)

    def sum(self, *dims: str) -> "Quantity":
        """Add up over these dimensions, or over all of them."""
        gone = self._own(dims, "sum over") or self._axes
        return self._sum_to([dim for dim in self._axes if dim not in gone])

    def by(self, *dims: str) -> "Quantity":
        """Add up over every dimension but these."""
        return self._sum_to(self._own(dims, "keep"))

    def _sum_to(self, dims: Sequence[str]) -> "Quantity":
        gone = [i for i, dim in enumerate(self._axes) if dim not in dims]
        kept = tuple(dim for dim in self._axes if dim in dims)
        return Quantity(self._scope, self._tensor.sum(gone) if gone else self._tensor, kept)

    def sel(self, **labels: Any) -> "Quantity":
        """Pick strata. One label drops the dimension; a list or slice sets the others to zero."""
        picked, mask = selection(self, labels)
        index = tuple(picked.get(dim, slice(None)) for dim in self._axes)
        kept = tuple(dim for dim in self._axes if dim not in picked)
        result = Quantity(self._scope, self._tensor[index] if picked else self._tensor, kept)
        return result if mask is None else result * mask

    def rename(self, **names: str) -> "Quantity":
        """Treat one dimension as another with the same labels, given as ``old="new"``."""
        return Quantity(self._scope, self._tensor, renamed(self, names))

    def __matmul__(self, other: Any) -> "Quantity":
        """A matrix from ``Model.matrix`` times a quantity, along the matrix's dimension."""
        vector = as_quantity(self._scope, other, "The right side of @")
        pairs = {dim: twin(dim) for dim in self._axes if twin(dim) in self._axes}
        if not pairs:
            raise ModelError(_NOT_A_MATRIX)
        return (self * vector.rename(**pairs)).sum(*pairs.values())

    @cached_property
    def daily(self) -> "Quantity":
        """The integral over each date. For a flow, the number of people who moved that day."""
        self._scope.calendar.require_days(".daily", "Use .per_period.", daily=True)
        self._scope.require_instant(self._tensor, "The quantity before .daily")
        return self.per_period

    @cached_property
    def per_period(self) -> "Quantity":
        """The integral over each of the model's periods. For a flow, the people who moved in it."""
        self._scope.require_instant(self._tensor, "The quantity before .per_period")
        return _DailyQuantity(self)

    @property
    def at_end_of_day(self) -> "Quantity":
        """The value just before the midnight that ends each date."""
        self._scope.calendar.require_days(".at_end_of_day", "Use .at_end_of_period.", daily=True)
        return self.at_end_of_period

    @property
    def at_end_of_period(self) -> "Quantity":
        """The value just before each of the model's periods ends."""
        return self._derived(DayEnd(self._tensor))

    @property
    def at_start(self) -> "Quantity":
        """A formula of parameters as it is on the first day, whatever a scenario does later.

        With ``rate = r0 / days.at_start``, a scenario that shortens ``days`` lowers Rt, and does
        not make up for that with more contact.
        """
        self._scope.require_fixed(self._tensor, "The quantity before .at_start")
        self._scope.held.append(self._tensor.copy())
        return Quantity(self._scope, self._scope.held[-1], self._axes)

    def by_report_date(self) -> "Quantity":
        """A function of time that belongs to the dates of reports, such as a weekday effect.

        A target with a ``lag`` reads the epidemic that much earlier, but reads this on the date
        of each observation.
        """
        if not is_of_time_alone(self._scope, self._tensor):
            raise ModelError(
                "by_report_date() is for a function of time and parameters, such as a weekday "
                "effect. Apply it to that factor alone, and not to the compartments or flows."
            )
        return self._derived(Reported(self._tensor, 0))

    def cumulative(self) -> "Quantity":
        """The sum of the daily values up to and including each date."""
        return self._derived(filters.Cumulative(self._tensor))

    @by_position("days")
    def shifted(self, days: int) -> "Quantity":
        """Each date gets the value from ``days`` earlier.

        Before the run there were no events, and levels stood as on its first day.
        """
        scope, kind = self._scope, self._kind
        calendar = scope.calendar
        days = calendar.periods_in(days, "The shift")
        moved = self._derived(filters.Shifted(self._tensor, days, kind in (Kind.COUNT, Kind.TOTAL)))
        if kind not in (Kind.OFFSET_COUNT, Kind.UNKNOWN):
            return moved
        still = self._derived(filters.Shifted(before_the_run(scope, self._tensor), days))
        began = days if calendar.is_daily else calendar.edges[0] + (days - 0.5) * calendar.step
        is_early = (Quantity(scope, scope.time, ()) < began) & (abs(still) < 1e300)  # So, finite.
        return elementwise(pt.switch, is_early, still, moved)

    @by_position("days")
    def rolling_mean(self, days: int, *, centred: bool = False) -> "Quantity":
        """The mean over a window that ends on each date. The run's ends cut the window short."""
        periods = self._scope.calendar.periods_in(days, "The window")
        return self._derived(filters.RollingMean(self._tensor, periods, centred))

    def delayed(self, delay: "Callable[[Quantity], Any] | Sequence[float]") -> "Quantity":
        """Spread each day's count over that day and those after. Nothing precedes the run.

        ``delay`` is a `GammaDelay` or `LogNormalDelay`; the shares that arrive after 0, 1, 2, ...
        days; or a function from a lag in days to its share. For other weights, see `convolved`.
        """
        return self._convolved(delay, is_delay=True)

    def convolved(self, weights: "Callable[[Quantity], Any] | Sequence[float]") -> "Quantity":
        """As `delayed`, with weights that need not add up to 1, such as the share of patients who
        are still in hospital after 0, 1, 2, ... days, or the virus that each case sheds."""
        return self._convolved(weights, is_delay=False)

    def _convolved(self, given: Any, is_delay: bool) -> "Quantity":
        scope, step = self._scope, self._scope.calendar.step
        if not callable(given):
            if step != 1 and hasattr(given, "keys"):
                raise ModelError(
                    "A delay's lags are in doubt. Give a list, with a number a period."
                )
            weights = convolution.listed_weights(given)
            spread = filters.Spread(
                self._tensor, convolution.as_shares(weights) if is_delay else weights
            )
            scope.kernels[spread] = Convolution(
                given, convolution.role_of(spread.shares.sum(keepdims=True))
            )
            return self._derived(spread)
        lag = scope.symbol((), Moving(), "lag")
        share = as_quantity(
            scope, given(Quantity(scope, lag if step == 1 else lag * step, ())), "The delay"
        )
        axes = scope.dimensions.stored(self._axes + share._axes)
        source = Quantity(scope, self._filling(axes), axes) if axes != self._axes else self
        meaning = filters.Delayed(source._tensor, share._along(axes), lag)
        scope.require_fixed(meaning.weights(1), "The delay")
        if getattr(given, "_is_distribution", False):
            scope.kernels[meaning] = Convolution(given, "delay")
        else:
            role = convolution.role_of_function(scope, meaning)
            scope.kernels[meaning] = Convolution(given, role, axes if is_delay else None)
        return source._derived(meaning)

    def _derived(self, meaning: Any) -> "Quantity":
        return Quantity(self._scope, self._scope.symbol(self._axes, meaning), self._axes)


class _DailyQuantity(Quantity):
    """Sums and selections go inside the integral, so that the solver carries fewer totals."""

    def __init__(self, rate: Quantity) -> None:
        scope = rate._scope
        super().__init__(scope, scope.symbol(rate._axes, DayTotal(rate._tensor)), rate._axes)
        self._rate = rate

    def _sum_to(self, dims: Sequence[str]) -> Quantity:
        return self if set(self._axes) <= set(dims) else self._rate._sum_to(dims).per_period


@pt._as_tensor_variable.register(Quantity)
def _for_pytensor(quantity: Quantity, name: str | None, ndim: int | None, **_: Any) -> Variable:
    return handed_over(quantity._scope, quantity._named)


# Users must not see a quantity's tensor, whose axes are not in the order of its ``dims``. So other
# folders reach it through these functions, which are no part of the public class.


def scope_of(quantity: Quantity) -> Scope:
    return quantity._scope


def tensor_of(quantity: Quantity) -> Variable:
    return quantity._tensor


def axes_of(quantity: Quantity) -> Dims:
    return quantity._axes


def sum_to(quantity: Quantity, dims: Sequence[str]) -> Quantity:
    return quantity._sum_to(dims)


along, filling = Quantity._along, Quantity._filling


def selection(quantity: Quantity, labels: Mapping[str, Any]) -> tuple[dict[str, int], Any]:
    """The positions of single labels, and the mask (or None) that lists and slices make."""
    scope, picked, mask = quantity._scope, {}, None
    for dim in quantity._own(list(labels), "select from"):
        chosen = labels[dim]
        if isinstance(chosen, slice) or np.ndim(chosen):
            ones = as_quantity(scope, scope.dimensions.mask(dim, chosen), dim, (dim,))
            mask = ones if mask is None else mask * ones
        else:
            picked[dim] = scope.dimensions.position(dim, chosen)
    return picked, mask


def renamed(quantity: Quantity, names: Mapping[str, str]) -> Dims:
    dimensions = quantity._scope.dimensions
    quantity._own(list(names), "rename")
    axes = dimensions.check([names.get(dim, dim) for dim in quantity._axes], "The renamed quantity")
    for old, new in names.items():
        if not dimensions.labels[old].equals(dimensions.labels[new]):
            raise ModelError(f"Cannot rename {old!r} to {new!r}: their labels differ.")
    return axes


def elementwise(function: Callable[..., Variable], *operands: Any) -> Quantity:
    """Apply a function of tensors to operands, of which at least one is a quantity."""
    scope = next(operand._scope for operand in operands if isinstance(operand, Quantity))
    quantities = [as_quantity(scope, operand, "An operand") for operand in operands]
    return Quantity(scope, *by_name(scope, function, [q._named for q in quantities]))


def as_quantity(scope: Scope, value: Any, what: str, dims: Dims | None = None) -> Quantity:
    """``dims`` names the axes of an array. Without it, only a vector's can be worked out."""
    if isinstance(value, Quantity):
        if value._scope is not scope:
            raise ModelError(f"{what} belongs to another model. Use each model's own quantities.")
        return value
    if isinstance(value, Variable):
        return Quantity(scope, *taken_back(scope, pt.as_tensor_variable(value), what, dims))
    if dims and has_rows(value, Quantity | Variable | Labelled):
        return _stack(scope, value, what, dims)
    array, dims = scope.dimensions.read(value, dims, what)
    return Quantity(scope, pt.constant(array, dtype="float64"), dims)


def _stack(scope: Scope, items: Any, what: str, dims: Dims) -> Quantity:
    """One item for each label of the first dimension, as a list or by label."""
    dimensions, dim = scope.dimensions, dims[0]
    items = dimensions.rows(items, dims, what)
    parts = [as_quantity(scope, item, what, dims[1:] or None) for item in items]
    axes = dimensions.stored(d for part in parts for d in part._axes)
    if dim in axes:
        raise ModelError(f"The items of {what} already vary by {dim!r}. Select or sum them first.")
    return Quantity(scope, pt.stack([part._filling(axes) for part in parts]), (dim, *axes))


def known_values(quantity: Quantity) -> np.ndarray | None:
    """The quantity's numbers in stored order, if they were given as numbers."""
    tensor, labels = quantity._tensor, quantity._scope.labels
    while tensor in labels:
        tensor = labels[tensor].value
    if isinstance(tensor, pt.TensorConstant):
        return tensor.data
    node = tensor.owner
    if node and isinstance(node.op, pt.elemwise.DimShuffle) and not node.op.augment:
        source = node.inputs[0]
        if isinstance(source, pt.TensorConstant) and not node.op.drop:
            return source.data.transpose(node.op.new_order)
    return None
