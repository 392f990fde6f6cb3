"""Values known before the solve, one row for each stretch of it, for a run of any length."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from calib.compiler.ir import Shape
from calib.compiler.numpy_op import NumPyOp
from calib.errors import ModelError, listing
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.dimensions import Dims
from calib.model.symbols.scope import Input, Scope
from calib.support.stored_names import stored_as

# A held value; or, of a line from one stop to the next, where it starts and how fast it rises.
Part = Literal["held", "level", "slope"]


_MOST_WEIGHTS = 2.5e8  # Of a walk's steps, by the stretches that they reach.


def _of_line(at_edges: Any, edges: np.ndarray, part: Part) -> Any:
    if part == "level":
        return at_edges[:-1]
    rise, run = at_edges[1:] - at_edges[:-1], np.diff(edges).reshape(-1, *[1] * (at_edges.ndim - 1))
    return rise if (run == 1).all() else rise / run


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


@stored_as("meaning", "day")
@dataclass(frozen=True, eq=False)
class Day(Input):
    """The time of the solver's last stop. One that ``jumps`` is the number of the day."""

    jumps: bool

    def stops(self, calendar: Calendar) -> np.ndarray:
        return np.zeros(0)

    def rows(self, edges: np.ndarray, calendar: Calendar) -> Variable:
        return pt.constant(np.floor(edges[:-1]) if self.jumps else edges[:-1], dtype="float64")


@stored_as("meaning", "knots")
@dataclass(frozen=True, eq=False)
class Knots(Input):
    """``values[i]`` belongs to the time ``times[i]``. Beyond the knots, the end values hold."""

    times: np.ndarray
    values: Variable
    part: Part

    @property
    def jumps(self) -> bool:  # type: ignore[override]
        return self.part == "held"

    def stops(self, calendar: Calendar) -> np.ndarray:
        return self.times

    def rows(self, edges: np.ndarray, calendar: Calendar) -> Variable:
        order, values = np.argsort(self.times), self.values
        times = _middles(edges) if self.part == "held" else edges
        place = np.interp(times, self.times[order], np.arange(order.size))
        before, after = order[np.floor(place).astype(int)], order[np.ceil(place).astype(int)]
        if self.part == "held":
            return values[before]
        weight = (place % 1).reshape(-1, *[1] * (values.ndim - 1))
        at_edges = values[before] + weight * (values[after] - values[before])
        return _of_line(at_edges, edges, self.part)


@stored_as("meaning", "walk")
@dataclass(frozen=True, eq=False)
class Walk(Input):
    """The sum of ``steps``, which begin with period ``first`` and then ``every`` so many.

    A step takes until the next begins or, if ``smooth``, twice as long along two parabolas. The
    sum is then a quadratic B-spline. ``sd`` names the parameter that further steps are drawn with.
    """

    steps: Variable
    order: tuple[int, ...]  # Of the axes after the first.
    first: int
    every: int
    smooth: bool
    sd: str
    part: Part
    jumps = False

    @staticmethod
    def beginnings(first: int, every: int, days: int) -> np.ndarray:
        return np.arange(first, days, every)

    def moves(self) -> Variable:
        """How far the curve goes in each interval."""
        return self.steps

    def stops(self, calendar: Calendar) -> np.ndarray:
        return calendar.edges[self.first :]

    def rows(self, edges: np.ndarray, calendar: Calendar) -> Variable:
        count, *rest = self.steps.type.shape
        if count * edges.size > _MOST_WEIGHTS:
            raise ModelError(
                f"A random walk has {count:,} steps in a run of {calendar.size:,} periods, which "
                "is too many. Start it later, or give it longer steps."
            )
        steps = self.moves().dimshuffle(0, *(1 + axis for axis in self.order))
        period, part = np.divmod(np.interp(edges, calendar.edges, range(calendar.size + 1)), 1)
        taken = self._taken(period)
        if part.any():
            taken += part[:, None] * (self._taken(period + 1) - taken)
        shares = _of_line(taken, edges, self.part).reshape(-1, count, *[1] * len(rest))
        return (pt.constant(shares) * steps).sum(axis=1)

    def _taken(self, periods: np.ndarray) -> np.ndarray:
        """How much of each step has been taken when these periods begin."""
        x = (periods[:, None] - self.first) / self.every - np.arange(self.steps.type.shape[0])
        if self.smooth:
            return np.where(x < 1, x.clip(0) ** 2 / 2, 1 - (2 - x).clip(0) ** 2 / 2)
        return x.clip(0, 1)


@stored_as("meaning", "autoregression")
@dataclass(frozen=True, eq=False)
class Autoregression(Walk):
    """A walk in which x[k] = persistence * x[k - 1] + steps[k], where x is the curve's level or,
    with a ``trend``, its move in an interval."""

    persistence: Variable
    trend: bool

    def moves(self) -> Variable:
        count, *rest = self.steps.type.shape
        # The first power is set apart, since its gradient at zero would not be a number.
        powers = pt.concatenate([pt.ones(1), self.persistence ** np.arange(1.0, count + 1)])
        effects = powers[:-1] if self.trend else pt.concatenate([[1.0], powers[1:] - powers[:-1]])
        lags = np.subtract.outer(np.arange(count), np.arange(count))
        weights = (effects[lags.clip(0)] * (lags >= 0)).dimshuffle(0, 1, *["x"] * len(rest))
        return (weights * self.steps).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Phased(Input):
    """One input after another: ``phases[i]`` holds from the time ``times[i]``."""

    times: np.ndarray
    phases: tuple[Input, ...]
    jumps = True

    def stops(self, calendar: Calendar) -> np.ndarray:
        return np.concatenate([self.times, *(phase.stops(calendar) for phase in self.phases)])

    def rows(self, edges: np.ndarray, calendar: Calendar) -> Variable:
        cuts = [0, *np.searchsorted(_middles(edges), self.times[1:]).tolist(), edges.size - 1]
        spans = zip(self.phases, cuts, cuts[1:], strict=False)
        return pt.concatenate([phase.rows(edges, calendar)[a:b] for phase, a, b in spans if a < b])


SimulatorFunction = Callable[[dict[str, Any], int, np.random.Generator], Mapping[str, Any]]


class _SimulatorOp(NumPyOp):
    def __init__(self, simulation: "Simulation", days: int) -> None:
        self.function, self.names, self.days = simulation.run, list(simulation.given), days
        self.dimensions, self.dims = simulation.dimensions, simulation.dims
        self.start = simulation.start
        self.shapes = {name: self.dimensions.shape(dims) for name, dims in self.dims.items()}

    def __str__(self) -> str:
        return "A stochastic simulator"

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return [(self.days, *shape) for shape in self.shapes.values()]

    def run(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        seed, *values = (array.item() if array.ndim == 0 else array.copy() for array in arrays)
        parameters = dict(zip(self.names, values, strict=True))
        results = self.function(parameters, self.days, np.random.default_rng(int(seed)))
        if not (isinstance(results, Mapping) and set(self.shapes) <= set(results)):
            raise ModelError(f"The simulator must return a dict that has {listing(self.shapes)}.")
        results = {name: self._by_label(name, results[name]) for name in self.shapes}
        for name, shape in zip(self.shapes, self.result_shapes(), strict=True):
            if np.shape(results[name]) != shape:
                raise ModelError(
                    f"The simulator's {name!r} has shape {np.shape(results[name])}, but needs "
                    f"{shape}: one row for each day, then its dimensions in the order declared."
                )
        return [np.asarray(results[name], dtype=float) for name in self.shapes]

    def _by_label(self, name: str, result: Any) -> Any:
        if isinstance(result, list | tuple) and result:
            if isinstance(result[0], pd.Series | Mapping):
                result = pd.DataFrame(result)
            elif isinstance(result[0], pd.DataFrame | xr.DataArray):
                what, dims = f"A row of the simulator's {name!r}", self.dims[name]
                read = (self.dimensions.read(row, dims, what) for row in result)
                return [row.transpose([own.index(dim) for dim in dims]) for row, own in read]
        if isinstance(result, pd.Series | pd.DataFrame) and result.index.dtype.kind in "iM":
            result = result.sort_index()
            dates = pd.date_range(self.start, periods=self.days)
            if isinstance(result.index, pd.DatetimeIndex) and not result.index.equals(dates):
                raise ModelError(
                    f"The simulator's {name!r} is dated, but not by the {self.days} days from "
                    f"{self.start:%Y-%m-%d}. Give a row for each, with zeros where there are none."
                )
        if not (isinstance(result, pd.DataFrame | xr.DataArray) and result.ndim > 1):
            return result
        what = f"A row of the simulator's {name!r}"
        return self.dimensions.read_rows(result, self.dims[name], what, in_order=True)[0]


class Simulation:
    """A user's stochastic simulator, which runs once for all of its results."""

    def __init__(
        self,
        run: SimulatorFunction,
        scope: Scope,
        given: dict[str, Variable],
        dims: dict[str, Dims],
    ) -> None:
        self.run, self.given, self.dims = run, given, dims
        self.seed, self.dimensions, self.start = scope.seed, scope.dimensions, scope.calendar.start
        self._results: dict[int, list[Variable]] = {}

    def results(self, days: int) -> list[Variable]:
        if days not in self._results:
            call = _SimulatorOp(self, days)
            self._results[days] = call(self.seed, *self.given.values(), return_list=True)
        return self._results[days]


@dataclass(frozen=True, eq=False)
class Drawn(Input):
    """One result of a simulation, with its axes put in ``order``."""

    simulation: Simulation
    index: int
    order: tuple[int, ...]
    jumps = True

    def expressions(self) -> list[Variable]:
        return list(self.simulation.given.values())

    def rows(self, edges: np.ndarray, calendar: Calendar) -> Variable:
        return self.simulation.results(calendar.size)[self.index].dimshuffle(self.order)
