"""From a system to one graph: parameters in, a value for every date out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import graph_inputs, toposort

from calib.compiler.graphs import substitute
from calib.compiler.translate import has_loops, shape_of
from calib.errors import ModelError
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.inputs import Day
from calib.model.symbols.scope import Daily, DayTotal, Filtered, Input, Reported
from calib.model.symbols.steps import nearest, steps_of
from calib.model.system.coarseness import measured, with_probes
from calib.model.system.system import System
from calib.ode.bumps import Bumpiness, bumpiness
from calib.ode.driver import Status
from calib.ode.equations import Equations, Solution, solve
from calib.ode.options import Control, Solver
from calib.ode.steady.graph import endemic_state
from calib.stochastic.steps import Process
from calib.stochastic.trajectory import trajectory

Spans = np.ndarray | None  # Rows of a beginning and an end; None for the calendar's periods.
_STEPS_IN_THE_LONGEST = 3000  # As many as are allowed, on average. A year may hold an epidemic.


class Trajectory(NamedTuple):
    """Each value by date and its dimensions; and the solver's status, time and step count."""

    values: list[Variable]
    report: Variable
    flags: list[Variable]  # Those of an `EndemicState`, or the coarseness of stochastic steps.


def assemble(
    system: System,
    calendar: Calendar,
    control: Any,
    spans: Sequence[Spans] = (),
    keys: Variable | None = None,
) -> Trajectory:
    """``control`` is a `Control`, or a tensor that will hold one. The first values are wanted over
    these ``spans``, and any others in each of the calendar's periods.

    A model with chance follows the ``keys`` of a `trajectory`, or else the control's seed. Only
    with keys is the coarseness of its steps measured, which takes time.
    """
    is_probed = system.chance and keys is not None
    system = with_probes(system) if is_probed else system
    wanted = [*spans, *[None] * (len(system.values) - len(spans))]
    run = _Assembly(system, calendar, control, wanted, keys).run()
    if not is_probed:
        return run

    def exactly(value: Variable) -> Variable:
        return assemble(without_people(system, value), calendar, control).values[0]

    return Trajectory(
        run.values[:-3], run.report, [measured(system, calendar, run.values[-3:], exactly)]
    )


def without_people(system: System, value: Variable) -> System:
    """Just for a value that needs no compartment. Its integrals need a state to solve beside."""
    integrates = any(isinstance(m, DayTotal) for m in system.needed_by([value]))
    still = {pt.dscalar(): pt.zeros((), "float64")} if integrates else {}
    order = [tuple(range(value.ndim))]
    return replace(
        system, initial=still, rates=still, values=[value], orders=order, endemic=None, chance=None
    )


def keys_for(system: System, calendar: Calendar) -> Variable:
    """A symbol for those of `assemble`."""
    count = system.chance.steps.times(calendar).size if system.chance else 0
    return pt.tensor(dtype="float64", shape=(count,))


def process_of(
    system: System,
    calendar: Calendar,
    read: Sequence[Variable],
    by_period: Mapping[Variable, Variable] = {},
) -> Process:
    """With the inputs that its moves need, or that are ``read``, and any further tables."""
    chance = system.chance
    assert chance
    roots = system.roots([*chance.expressions(), *read])
    inputs, edges = {s: m for s, m in roots if isinstance(m, Input)}, calendar.edges
    if not calendar.is_daily:
        edges = stops_between(
            [edges, *(m.stops(calendar) for m in inputs.values())], *edges[[0, -1]]
        )
    times, periods = chance.steps.times(calendar), calendar.period_at((edges[:-1] + edges[1:]) / 2)
    order = np.argsort(chance.cohorts, kind="stable")
    return Process(
        system.time,
        chance.length,
        list(system.rates),
        list(chance.hazards.values()),
        list(chance.hazards),
        chance.sources,
        chance.destinations,
        chance.noise,
        np.split(order, np.flatnonzero(np.diff(chance.cohorts[order])) + 1),
        times,
        np.searchsorted(edges[1:-1], times[:-1] + 1e-6 * np.diff(times)),
        {symbol: meaning.rows(edges, calendar) for symbol, meaning in inputs.items()}
        | {symbol: table[periods] for symbol, table in by_period.items()},
    )


def with_known_shapes(expression: Variable) -> Variable:
    shapes = [node for node in toposort([expression]) if type(node.op).__name__ == "Shape"]
    known = {n.out: pt.constant(np.array(shape_of(n.inputs[0]), "int64")) for n in shapes}
    return substitute([expression], known)[0]


def longest_step(system: System, calendar: Calendar) -> float:
    """Of the solver. A rate that may rise and fall again is looked at every week, or every day."""
    if calendar.is_daily:
        return 1.0
    totals = [m.source for m in system.defined.values() if isinstance(m, DayTotal)]
    found = bumpiness([*system.rates.values(), *totals], system.time, list(system.rates))
    days = {Bumpiness.SMOOTH: 7, Bumpiness.SHARP: 1}.get(found, np.inf)
    return min(calendar.longest_step, days * calendar.moment)


def control_for(solver: Solver, system: System, calendar: Calendar) -> Control:
    if calendar.is_daily:
        return solver.control(calendar.size)
    usual, longest = calendar.longest_step, longest_step(system, calendar)
    if solver.steps_per_day:
        if calendar.day is None:
            raise ModelError("steps_per_day needs the model's unit of time. Say it, with unit=.")
        usual = longest = calendar.day / solver.steps_per_day
    span = calendar.edges[-1] - calendar.edges[0]
    most_steps = _STEPS_IN_THE_LONGEST * (span / usual + calendar.size + 30) + 30 * span / longest
    return solver.control(1)._replace(
        longest_step=longest, most_steps=solver.max_steps or most_steps
    )


def stops_between(times: Iterable[np.ndarray], first: float, last: float) -> np.ndarray:
    """In order, with both ends, and without those that differ only by rounding."""
    every = np.unique(np.concatenate([[first, last], *map(np.ravel, times)]).clip(first, last))
    return every[np.append(True, np.diff(every) > 1e-13 * max(abs(first), abs(last)))]


class _Assembly:
    def __init__(
        self, system: System, calendar: Calendar, control: Any, spans: Sequence[Spans], keys: Any
    ) -> None:
        self.system, self.calendar, self.control, self.spans = system, calendar, control, spans
        self.periods = np.column_stack([calendar.edges[:-1], calendar.edges[1:]])
        self.seed = pt.as_tensor_variable(control[Control._fields.index("seed")]).astype("float64")
        if system.chance:
            self.times = system.chance.steps.times(calendar)
            self.edges = self.times[self._steps()]
            self.keys = pt.full(self.times.size, self.seed) if keys is None else keys
        else:
            self.edges = calendar.edges if calendar.is_daily else self._stops()
        # For each field of the solution: the expressions wanted, and stand-ins for their values.
        self.wanted: dict[str, dict[Variable, Variable]] = {
            "opening": {},
            "closing": {},
            "totals": {},
        }
        self.start: list[Variable] = []
        self.daily: dict[tuple[Variable, int], Variable] = {}

    def _stops(self) -> np.ndarray:
        """Where a value is wanted, or an input takes a new course."""
        system, calendar = self.system, self.calendar
        meanings = system.needed_by([*system.rates.values(), *system.values])
        wanted = [spans for spans in self.spans if spans is not None]
        if (
            len(wanted) < len(self.spans)
            or not wanted
            or any(isinstance(m, Filtered) for m in meanings)
        ):
            wanted.append(self.periods)
        every = np.concatenate(wanted)
        # A value is read as a stretch begins, so one must follow the last moment too.
        last = max(every.max(), every[:, 0].max() + 1e-4 * calendar.step)
        turns = [m.stops(calendar) for m in meanings if isinstance(m, Input)]
        return stops_between([every, *turns], calendar.edges[0], last)

    def _steps(self) -> np.ndarray:
        """Those of a stochastic model at which a value is wanted, and one after the last."""
        calendar = self.calendar
        wanted = [
            steps_of(self.times, spans, calendar) for spans in self.spans if spans is not None
        ]
        every = np.concatenate([nearest(self.times, self.periods), *wanted])
        return np.unique([*every.ravel(), every[:, 0].max() + 1])

    def _over(self, spans: Spans, table: Variable, field: str) -> Variable:
        """From a table with a row for each stretch between the solver's stops."""
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        first, stop = np.searchsorted(middles, self.periods if spans is None else spans).T
        counts = stop - first
        if field == "totals" and (counts != 1).any():
            owners = np.repeat(np.arange(first.size), counts)
            rows = np.arange(owners.size) + (stop - counts.cumsum())[owners]
            return pt.zeros((first.size, *shape_of(table)[1:]), "float64")[owners].inc(table[rows])
        rows = stop - 1 if field == "closing" else first
        return table if np.array_equal(rows, np.arange(middles.size)) else table[rows]

    def _count(self, spans: Spans) -> int:
        return self.calendar.size if spans is None else len(spans)

    def run(self) -> Trajectory:
        system, control = self.system, self.control
        tables = [
            self._by_date(value, "opening", spans)
            for value, spans in zip(system.values, self.spans, strict=True)
        ]
        solved, report = dict[Variable, Variable](), pt.zeros(3)
        if system.rates:
            solution = self._simulate() if system.chance else self._solve(control)
            report = solution.report
            for name, field in self.wanted.items():
                solved |= dict(zip(field.values(), getattr(solution, name), strict=True))
        *tables, report = substitute(
            [*substitute(tables, solved), report], {system.seed: self.seed}
        )
        values = [
            table.dimshuffle(0, *(1 + axis for axis in order))
            for table, order in zip(tables, system.orders, strict=True)
        ]
        return Trajectory(values, report, self.start)

    def _simulate(self) -> Solution:
        system, wanted = self.system, [list(field) for field in self.wanted.values()]
        process = process_of(system, self.calendar, [x for field in wanted for x in field])
        stops = np.searchsorted(self.times, self.edges)
        return trajectory(process, list(system.initial.values()), stops, wanted, self.keys)

    def _solve(self, control: Any) -> Solution:
        system = self.system
        integrated = [*system.rates.values(), *self.wanted["totals"]]
        inputs = self._inputs([*integrated, *self.wanted["opening"], *self.wanted["closing"]])
        equations = Equations(
            system.time,
            system.rates,
            self.edges,
            {symbol: meaning.rows(self.edges, self.calendar) for symbol, meaning in inputs.items()},
            opening=list(self.wanted["opening"]),
            closing=list(self.wanted["closing"]),
            totals=list(self.wanted["totals"]),
            inputs_jump=any(meaning.jumps for meaning in self._inputs(integrated).values()),
        )
        initial = self._initial(control)
        solution = solve(equations, initial, control)
        report = solution.report
        if system.endemic:
            report = report[0].set(
                pt.switch(pt.isnan(initial[0]).any(), Status.NO_STEADY_STATE.value, report[0])
            )
        return solution._replace(report=report)

    def _initial(self, control: Any) -> list[Variable]:
        system, calendar, endemic = self.system, self.calendar, self.system.endemic
        if endemic is None:
            return list(system.initial.values())
        inputs, start = self._inputs(list(endemic.rates.values())), calendar.edges[0]
        before = start - (endemic.cycle or 1e-9 * calendar.step + 1e-11 * abs(start))
        stops = [meaning.stops(calendar) for meaning in inputs.values()]
        if any(isinstance(meaning, Day) and meaning.jumps for meaning in inputs.values()):
            stops.append(np.arange(np.ceil(before), start))
        edges = stops_between(stops, before, start)
        tables = {symbol: meaning.rows(edges, calendar) for symbol, meaning in inputs.items()}
        equations = Equations(system.time, endemic.rates, edges, tables)
        given = [
            pt.broadcast_to(value, state.type.shape) for state, value in system.initial.items()
        ]
        states, *self.start = endemic_state(
            equations, given, endemic.seen, bool(endemic.cycle), control
        )
        return states

    def _inputs(self, expressions: list[Variable]) -> dict[Variable, Input]:
        return {s: m for s, m in self.system.roots(expressions) if isinstance(m, Input)}

    def _from_solver(self, expression: Variable, field: str, spans: Spans) -> Variable:
        if not self.system.rates:
            raise ModelError(
                "A model without compartments has one value a day, so .daily has no meaning in "
                "it. Use the simulator's result as it is."
            )
        if expression not in self.wanted[field]:
            shape = (self.edges.size - 1, *shape_of(expression))
            self.wanted[field][expression] = pt.tensor(dtype="float64", shape=shape)
        table = self._over(spans, self.wanted[field][expression], field)
        shape = (self._count(spans), *shape_of(expression))
        table = table if table.type.shape == shape else pt.specify_shape(table, shape)
        return table.astype(expression.dtype)

    def _daily(self, symbol: Variable, meaning: Daily, spans: Spans) -> Variable:
        key = (symbol, id(spans))
        if key not in self.daily:
            if isinstance(meaning, DayTotal):
                table = self._from_solver(meaning.source, "totals", spans)
            elif isinstance(meaning, Reported):
                table = self._reported(meaning, spans)
            elif not isinstance(meaning, Filtered):
                table = self._by_date(meaning.source, "closing", spans)
            elif spans is None:
                table = meaning.apply(self._by_date(meaning.source, "opening", None))
            else:
                table = self._daily(symbol, meaning, None)[self.calendar.period_at(spans[:, 0])]
            self.daily[key] = pt.specify_shape(table, (self._count(spans), *symbol.type.shape))
        return self.daily[key]

    def _reported(self, meaning: Reported, spans: Spans) -> Variable:
        """It needs no compartment, so it has a run of its own, which may end later."""
        alone, calendar = without_people(self.system, meaning.source), self.calendar
        longer = calendar.resized(
            calendar.size + max(int(np.ceil(meaning.days / calendar.step)), 0)
        )
        if calendar.is_daily:
            (table,) = assemble(alone, longer, self.control).values
            return table[np.maximum(np.arange(calendar.size) + int(meaning.days), 0)]
        later = (self.periods if spans is None else spans) + meaning.days
        later = longer.snapped(later + np.maximum(calendar.edges[0] - later[:, :1], 0))
        return assemble(alone, longer, self.control, [later]).values[0]

    def _by_date(self, expression: Variable, field: str, spans: Spans) -> Variable:
        """An expression's value on every date.

        The solver evaluates as much of it as it can, so that little leaves the loop. What needs
        daily values, or an operation that has no loops, is done afterwards for all dates at once.
        """
        system, shape = self.system, (self._count(spans), *expression.type.shape)
        expression = with_known_shapes(expression)
        inputs = self._inputs([expression])
        daily: dict[Variable, Any] = {
            s: m for s, m in system.roots([expression]) if s not in inputs
        }
        tables = {symbol: self._daily(symbol, meaning, spans) for symbol, meaning in daily.items()}
        inside = {system.time, *system.rates, *inputs}.intersection(graph_inputs([expression]))
        if not system.rates:
            times = self.edges[1:] if field == "closing" else self.edges[:-1]
            for symbol in inside:
                own = inputs.get(symbol)
                rows = own.rows(self.edges, self.calendar) if own else pt.constant(times)
                tables[symbol] = self._over(spans, rows, field)
            inside = set()
        after = set(tables)
        for node in toposort([expression]):
            leaving = [variable for variable in node.inputs if variable in inside]
            if after.intersection(node.inputs) or (leaving and not has_loops(node)):
                after.update(node.outputs)
                tables |= {
                    variable: self._from_solver(variable, field, spans) for variable in leaving
                }
            elif leaving:
                inside.update(node.outputs)
        if expression in inside:
            return self._from_solver(expression, field, spans)
        table = vectorize_graph(expression, tables) if tables else expression
        return pt.specify_shape(pt.broadcast_to(table, shape), shape)
