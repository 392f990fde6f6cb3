"""The symbols that a model's quantities are written in, and what each stands for.

No quantity has a date axis. It is an expression for one moment or one day, and a symbol in it may
stand for something that needs the whole run, such as a delayed count.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from calib.compiler.graphs import substitute
from calib.errors import ModelError
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.dimensions import Dimensions, Dims
from calib.support.stored_names import stored_as


@dataclass(eq=False)
class Parameter:
    """A random walk's steps have, as ``step_sd``, the name of the parameter that is their SD."""

    name: str
    dims: Dims
    symbol: Variable
    description: str = ""
    unit: str = ""
    step_sd: str | None = None


@dataclass(eq=False)
class Moving:
    """The time, the people in one stage of a compartment, or a gamma noise."""

    counted: bool = False


class ModelCheck(NamedTuple):
    """``judge`` takes the quantities' ``values`` in a run, by date, and may give a warning."""

    values: Sequence[Any]
    judge: Callable[..., str | None]


@dataclass
class Deferred:
    """An expression that can be written only once the model is complete.

    Its functions are partials and not closures, which a deep copy would leave on the first model.
    """

    name: str
    write: Callable[[], Variable]
    varies: bool = True
    is_population: bool = False
    checks: Callable[[], list[ModelCheck]] = list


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
    """Values known before the solve. ``jumps`` says whether they may do so at their stops."""

    jumps: bool

    def stops(self, calendar: Calendar) -> np.ndarray:
        """The times at which it takes a new course."""
        return calendar.edges

    def rows(self, edges: np.ndarray, calendar: Calendar) -> Variable:
        """One for each interval between these times, among which are its stops."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Daily(Defined):
    """Something that exists once a day, or once in each period of a model that is not daily. It is
    computed from ``source`` during or after the solve."""

    source: Variable

    @property
    def looks_ahead(self) -> int:
        """How many later days of the run go into a day's value."""
        return 0


@stored_as("meaning", "day_total")
class DayTotal(Daily):
    pass


@stored_as("meaning", "day_end")
class DayEnd(Daily):
    pass


@stored_as("meaning", "reported")
@dataclass(frozen=True, eq=False)
class Reported(Daily):
    """A function of time alone, read later: on the date of a report, not of the event.

    ``days`` says how much later, in the model's unit.
    """

    days: float


class Filtered(Daily):
    """A function of the source's values on all days."""

    def apply(self, table: Variable) -> Variable:
        raise NotImplementedError


class Label(NamedTuple):
    """An input's name, its kind (the method that made it), and what it was made from.

    The input is ``value * factor + shift``. Those two *handles* are constants, of ones and zeros.
    They stay the same objects however a formula is rewritten, so a scenario that replaces them
    reaches every use of the input, and no other use of its ``value``.
    """

    name: str
    kind: str
    dims: Dims
    arguments: dict[str, Any]
    chosen: bool
    value: Variable
    handles: tuple[Variable, Variable]


def with_handles(value: Variable) -> tuple[Variable, tuple[Variable, Variable]]:
    factor, shift = (pt.constant(np.full(value.type.shape, x), dtype="float64") for x in (1.0, 0.0))
    return value * factor + shift, (factor, shift)


class Convolution(NamedTuple):
    """What a convolution was ``given``. Its ``role`` is "delay" if each event arrives once, "stay"
    if it gives those who are still in some state, or "other". It has ``axes`` if it is claimed to
    be a delay, and that is yet to be checked."""

    given: Any
    role: str
    axes: Dims | None = None


def days_ahead(meanings: Mapping[Variable, Any], tensors: Sequence[Variable]) -> int:
    """How many later days of the run go into these expressions' values on a day."""
    daily = (m for root in graph_inputs(tensors) if isinstance(m := meanings.get(root), Daily))
    return max((m.looks_ahead + days_ahead(meanings, [m.source]) for m in daily), default=0)


class Scope:
    def __init__(self, calendar: Calendar, dimensions: Dimensions) -> None:
        self.calendar = calendar
        self.dimensions = dimensions
        self.meanings: dict[Variable, Any] = {}
        self.flows: set[Variable] = set()  # Expressions known to be in people a day.
        self.axes: dict[Variable, Dims] = {}  # Of the tensors that have been quantities.
        self.handed_over: dict[Variable, Any] = {}  # What stands behind each tensor for PyTensor.
        self.labels: dict[Variable, Label] = {}
        self.kernels: dict[Daily, Convolution] = {}
        self.held: list[Variable] = []  # What keeps its first day's value under a scenario.
        # What is known only from some date on, with its form as known just before a time.
        self.dated: dict[Variable, Callable[[float], Variable]] = {}
        self.known_on: dict[Variable, np.ndarray] = {}  # For each knot, if that is not its own day.
        self.reported: dict[tuple[Variable, float], Variable] = {}  # See `reporting`.
        self.time = self.symbol((), Moving(), "time")
        self.seed = pt.dscalar("seed")

    def symbol(self, dims: Dims, meaning: Any, name: str | None = None) -> Variable:
        symbol = pt.TensorType("float64", self.dimensions.shape(dims))(name)
        self.meanings[symbol] = meaning
        return symbol

    def label(
        self, value: Variable, axes: Dims, kind: str, name: str, *, chosen: bool, **arguments: Any
    ) -> Variable:
        """``value`` as an input. A name that the user has not ``chosen`` is numbered if taken."""
        taken = {known.name for known in self.labels.values()}
        if chosen and name in taken:
            raise ModelError(f"Two inputs are called {name!r}. Give each its own name.")
        name = next(n for n in chain([name], (f"{name}_{i}" for i in count(2))) if n not in taken)
        tensor, handles = with_handles(value)
        dims = self.dimensions.declared(axes)
        self.labels[tensor] = Label(name, kind, dims, arguments, chosen, value, handles)
        return tensor

    def roots(self, tensors: Sequence[Variable]) -> Iterator[tuple[Variable, Any]]:
        """The symbols in these expressions, with their meanings."""
        for root in graph_inputs(tensors):
            if root in self.meanings:
                yield root, self.meanings[root]

    def symbols_in(self, tensors: Sequence[Variable]) -> list[tuple[Variable, Any]]:
        """As `roots`, with those that daily values are made from."""
        found: dict[Variable, Any] = {}
        while new := {s: m for s, m in self.roots(tensors) if s not in found}:
            found |= new
            tensors = [meaning.source for meaning in new.values() if isinstance(meaning, Daily)]
        return list(found.items())

    def require_own(self, tensor: Variable, what: str) -> None:
        for root in graph_inputs([tensor]):
            if not (isinstance(root, Constant) or root in self.meanings):
                raise ModelError(
                    f"{what} depends on {root}, which is not part of this model. Declare unknowns "
                    "with model.parameter(name), and give their priors to the Study."
                )

    def is_instant(self, tensor: Variable) -> bool:
        """Whether an expression has a value at every moment, and not only one a period."""
        return not any(isinstance(meaning, Daily) for _, meaning in self.roots([tensor]))

    def require_instant(self, tensor: Variable, what: str) -> None:
        if not self.is_instant(tensor):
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
        return any(getattr(meaning, "smooths", False) for _, meaning in self.symbols_in([tensor]))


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
