"""The symbols that a model's quantities are written in, and what each stands for.

No quantity has a date axis. It is an expression for one moment or one day, and a symbol in it may
stand for something that needs the whole run, such as a delayed count.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count
from typing import Any, ClassVar, NamedTuple, Self

import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from calib.engine.equations import substitute
from calib.errors import ModelError
from calib.model.calendar import Calendar
from calib.model.dimensions import Dimensions, Dims


@dataclass(eq=False)
class Parameter:
    """A random walk's steps have, as ``step_sd``, the name of the parameter that is their SD."""

    name: str
    dims: Dims
    symbol: Variable
    description: str = ""
    unit: str = ""
    step_sd: str | None = None


class Moving:
    """The time, or the people in one stage of a compartment."""


@dataclass
class Deferred:
    """An expression that can be written only once the model is complete."""

    name: str
    write: Callable[[], Variable]
    varies: bool = True


@dataclass(frozen=True, eq=False)
class Defined:
    """A meaning that is plain data: numbers and expressions, and never the run's length."""

    def expressions(self) -> list[Variable]:
        found: list[Variable] = []
        for value in vars(self).values():
            for item in value if isinstance(value, tuple) else [value]:
                found += [item] if isinstance(item, Variable) else []
                found += item.expressions() if isinstance(item, Defined) else []
        return found

    def mapped(self, change: Callable[[Variable], Variable]) -> Self:
        fields = {name: change(v) for name, v in vars(self).items() if isinstance(v, Variable)}
        return replace(self, **fields)


class Input(Defined):
    """Values known before the solve. ``jumps`` says whether they may do so at midnight."""

    jumps: bool

    def rows(self, days: int) -> Variable:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Daily(Defined):
    """Something that exists once a day, computed from ``source`` during or after the solve."""

    source: Variable


class DayTotal(Daily):
    pass


class DayEnd(Daily):
    pass


class Filtered(Daily):
    """A function of the source's values on all days."""

    keeps_units: ClassVar[bool] = True

    def apply(self, table: Variable) -> Variable:
        raise NotImplementedError


class Label(NamedTuple):
    """An input's name, its kind (the method that made it), and what it was made from."""

    name: str
    kind: str
    dims: Dims
    arguments: dict[str, Any]


class Scope:
    def __init__(self, calendar: Calendar, dimensions: Dimensions) -> None:
        self.calendar = calendar
        self.dimensions = dimensions
        self.meanings: dict[Variable, Any] = {}
        self.flows: set[Variable] = set()  # Expressions known to be in people a day.
        self.axes: dict[Variable, Dims] = {}  # Of the tensors that have been quantities.
        self.labels: dict[Variable, Label] = {}
        self.delays: dict[Variable, Any] = {}  # What each delay was given as, by its lag symbol.
        self.time = self.symbol((), Moving(), "time")
        self.seed = pt.dscalar("seed")

    def symbol(self, dims: Dims, meaning: Any, name: str | None = None) -> Variable:
        symbol = pt.TensorType("float64", self.dimensions.shape(dims))(name)
        self.meanings[symbol] = meaning
        return symbol

    def label(self, tensor: Variable, label: Label, *, chosen: bool) -> None:
        """Name an input. A name that the user has not ``chosen`` is numbered if it is taken."""
        taken = {known.name for known in self.labels.values()}
        if chosen and label.name in taken:
            raise ModelError(f"Two inputs are called {label.name!r}. Give each its own name.")
        names = chain([label.name], (f"{label.name}_{i}" for i in count(2)))
        if chosen or tensor not in self.labels:
            self.labels[tensor] = label._replace(name=next(n for n in names if n not in taken))

    def roots(self, tensors: Sequence[Variable]) -> Iterator[tuple[Variable, Any]]:
        """The symbols in these expressions, with their meanings."""
        for root in graph_inputs(tensors):
            if root in self.meanings:
                yield root, self.meanings[root]

    def require_own(self, tensor: Variable, what: str) -> None:
        for root in graph_inputs([tensor]):
            if not (isinstance(root, Constant) or root in self.meanings):
                raise ModelError(
                    f"{what} depends on {root}, which is not part of this model. Declare unknowns "
                    "with model.parameter(name), and give their priors to the Study."
                )

    def require_instant(self, tensor: Variable, what: str) -> None:
        if any(isinstance(meaning, Daily) for _, meaning in self.roots([tensor])):
            raise ModelError(
                f"{what} uses a daily total, a delay or a rolling mean, which exist only after "
                "the solve. Use the flow or the compartment itself; for a delay that acts on the "
                "epidemic, add a compartment with stages."
            )

    def varies(self, tensor: Variable) -> bool:
        """Whether an expression can change from day to day."""
        return any(
            meaning.varies if isinstance(meaning, Deferred) else not isinstance(meaning, Parameter)
            for _, meaning in self.roots([tensor])
        )

    def require_fixed(self, tensor: Variable, what: str) -> None:
        if self.varies(tensor):
            raise ModelError(f"{what} changes with time. Use only numbers and parameters in it.")

    def is_smoothed(self, tensor: Variable) -> bool:
        """Whether a rolling mean goes into an expression."""
        return any(
            getattr(meaning, "smooths", False) or self.is_smoothed(meaning.source)
            for _, meaning in self.roots([tensor])
            if isinstance(meaning, Daily)
        )

    def is_daily_count(self, tensor: Variable) -> bool:
        """Whether an expression is surely in people a day, so that days add up."""
        meaning, node = self.meanings.get(tensor), tensor.owner
        if tensor in self.flows or isinstance(meaning, DayTotal):
            return True
        if isinstance(meaning, Daily):
            return getattr(meaning, "keeps_units", True) and self.is_daily_count(meaning.source)
        if node is None or not self.varies(tensor):
            return False
        name = type(getattr(node.op, "scalar_op", node.op)).__name__
        if name in ("DimShuffle", "Subtensor", "SpecifyShape", "Identity"):
            return self.is_daily_count(node.inputs[0])
        if name not in ("Add", "Sub", "Mul", "TrueDiv"):
            return False
        counts = [self.is_daily_count(operand) for operand in node.inputs]
        return {"Mul": sum(counts) == 1, "TrueDiv": counts == [True, False]}.get(name, any(counts))


class Expansion:
    """Writes out deferred symbols, each once, for the model as it now stands."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.written: dict[Variable, Variable] = {}

    def __call__(self, tensors: Sequence[Variable]) -> list[Variable]:
        found = {s: m for s, m in self.scope.roots(tensors) if isinstance(m, Deferred)}
        for symbol, meaning in found.items():
            if symbol not in self.written:
                write, meaning.write = meaning.write, _circular(meaning.name)
                try:
                    (self.written[symbol],) = self([write()])
                finally:
                    meaning.write = write
        return substitute(tensors, {symbol: self.written[symbol] for symbol in found})


def _circular(name: str) -> Callable[[], Variable]:
    def refuse() -> Variable:
        raise ModelError(
            f"{name} is derived from the flows, so it cannot also be used in them. To set R0, "
            "write the transmission rate as R0 / (infectious period * contacts' spectral radius)."
        )

    return refuse
