"""What a particle filter must do to know each observation's arguments as soon as they exist.

A whole run's graph has tables with a row for every date. A particle has only what is still needed:
the totals of this period, the past that a delay reads, and sums for observations under way.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs, toposort

from calib.compiler.graphs import substitute
from calib.compiler.kernel import Block, pack
from calib.compiler.translate import shape_of
from calib.errors import DataError
from calib.model.symbols import filters
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.scope import Daily, DayEnd, DayTotal, Filtered, Input, Reported
from calib.model.symbols.steps import nearest, steps_of
from calib.model.system.assembly import assemble, process_of, with_known_shapes, without_people
from calib.model.system.system import System
from calib.ode.options import Control
from calib.posterior.terms import Reading, Term
from calib.stochastic.particles import Do, Memories, Program
from calib.stochastic.steps import FURTHER, LANES, Stepping, symbols_for

_MOST_SEGMENTS = 600
Line = tuple[int, int, int, int, float]


class Layer(NamedTuple):
    """Expressions that one kernel writes into their ``symbols``' rows."""

    symbols: list[Variable]
    expressions: list[Variable]

    def holding(self, expression: Variable) -> Variable:
        if expression not in self.expressions:
            self.expressions.append(expression)
            self.symbols.extend(symbols_for([expression]))
        return self.symbols[self.expressions.index(expression)]


class Registers:
    """The rows of a particle, and what goes into each."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.totals, self.moments, self.opening, self.closing, self.values = (
            Layer([], []) for _ in range(5)
        )
        self.in_period: dict[Variable, Variable] = {}  # For each total.
        self.filters: dict[Variable, tuple[Any, Layer]] = {}  # In the order of their need.
        self.reported: dict[Variable, None] = {}

    def by_period(self, expression: Variable, instants: Layer) -> Variable:
        """In terms of registers, as a period ends. ``instants`` holds what is read at a moment."""
        system, expression = self.system, with_known_shapes(expression)
        roots = dict(system.roots([expression]))
        given = {s: self._daily(s, m) for s, m in roots.items() if isinstance(m, Daily)}
        inputs = [symbol for symbol, meaning in roots.items() if isinstance(meaning, Input)]
        after, inside = set(given), {system.time, *system.rates, *inputs}
        leaving = []
        for node in toposort([expression]):
            if after.intersection(node.inputs):
                after.update(node.outputs)
                leaving += [variable for variable in node.inputs if variable in inside]
            elif inside.intersection(node.inputs):
                inside.update(node.outputs)
        for variable in [expression] if expression in inside else leaving:
            given[variable] = instants.holding(variable).astype(variable.dtype)
        return substitute([expression], given)[0]

    def _daily(self, symbol: Variable, meaning: Daily) -> Variable:
        if isinstance(meaning, DayTotal):
            return self.in_period.setdefault(self.totals.holding(meaning.source), symbol.type())
        if isinstance(meaning, DayEnd):
            return self.by_period(meaning.source, self.closing)
        if isinstance(meaning, Reported):
            self.reported[symbol] = None
        elif symbol not in self.filters:
            source = Layer([], [])
            source.holding(self.by_period(meaning.source, self.opening))
            self.filters[symbol] = meaning, source
        return symbol

    @property
    def layers(self) -> list[Layer]:
        sources = [source for _, source in self.filters.values()]
        return [self.moments, self.opening, self.closing, self.values, *sources]

    @property
    def symbols(self) -> list[Variable]:
        held = [symbol for layer in self.layers for symbol in layer.symbols]
        return [*self.in_period.values(), *self.filters, *held]


class Source(NamedTuple):
    """Where an argument is read: in a register, at a moment, over steps or as a period ends."""

    symbol: Variable
    kind: str
    reading: Reading
    columns: np.ndarray  # For each observation.


class FilterProgram:
    """``system`` gives the terms' readings, in order. The `operands` are those of a
    `LoadedFilter`. Each term's ``fixed`` arguments are the same for all particles, and its
    ``modelled`` ones are not. Each segment ``begins`` with that one of a trajectory's keys.

    One that is to be ``guided`` also has segments that end between observations.
    """

    def __init__(
        self,
        system: System,
        calendar: Calendar,
        terms: Sequence[Term],
        control: Control,
        guided: bool,
    ) -> None:
        assert system.chance
        self.system, self.calendar, self.terms = system, calendar, terms
        self.times = system.chance.steps.times(calendar)
        self.edges = nearest(self.times, calendar.edges)
        self.registers = registers = Registers(system)
        self.fixed: list[dict[str, Variable]] = []
        self.modelled: list[dict[str, Source]] = []
        values = zip(system.values, system.orders, strict=True)
        for term in terms:
            self._read(term, {key: next(values) for key in term.readings})
        further = [layer.expressions for layer in registers.layers]
        totals = dict(zip(*registers.totals, strict=True))
        reported = {
            symbol: assemble(without_people(system, symbol), calendar, control).values[0]
            for symbol in registers.reported
        }
        read = [*totals.values(), *(x for layer in further for x in layer)]
        process = process_of(system, calendar, read, reported)
        initial = list(system.initial.values())
        self.stepping = Stepping(process, initial, LANES, totals, further, registers.symbols)
        block = Block([*system.rates, *totals, *registers.symbols])
        self.rows = dict(zip(block.symbols, block.offsets, strict=False))
        memory, lag_weights = self._memory()
        self.begins: list[int] = [0]
        self.program = self._program(block.size, memory, guided)
        self.operands = [*self.stepping.operands, lag_weights]

    def _read(self, term: Term, values: dict[str, tuple[Variable, tuple[int, ...]]]) -> None:
        system, registers = self.system, self.registers
        fixed, modelled = {}, {}
        for key, (value, order) in values.items():
            reading, shape = term.readings[key], value.type.shape
            places = np.arange(np.prod(shape, dtype=int)).reshape(shape).transpose(order)
            columns = np.broadcast_to(places[reading.where[1:]], (term.observed.size, 1))[:, 0]
            meanings = system.needed_by([value])
            if any(isinstance(m, Daily) and m.looks_ahead for m in meanings):
                raise DataError(
                    f"Target {term.name!r} reads a centred mean, which a particle filter cannot. "
                    "Fit the counts as they are, or use a trailing mean with a negative lag."
                )
            if not meanings and {system.time, *system.rates}.isdisjoint(graph_inputs([value])):
                fixed[key] = value.ravel()[columns] * reading.shares.sum(axis=1)
            elif not any(isinstance(meaning, Daily) for meaning in meanings):
                modelled[key] = Source(registers.moments.holding(value), "moment", reading, columns)
            elif isinstance(total := system.defined.get(value), DayTotal):
                symbol = registers.totals.holding(total.source)
                modelled[key] = Source(symbol, "total", reading, columns)
            else:
                if reading.spans is not None and not self.calendar.are_edges(reading.spans).all():
                    raise DataError(
                        f"Target {term.name!r} covers parts of the model's periods. In a "
                        "stochastic "
                        "model, give it the flow itself, with any factor, and no .per_period."
                    )
                symbol = registers.values.holding(registers.by_period(value, registers.opening))
                modelled[key] = Source(symbol, "period", reading, columns)
        self.fixed.append(fixed)
        self.modelled.append(modelled)

    def _memory(self) -> tuple[Memories, Variable]:
        rows, tables, first = [], [], 0
        for symbol, (meaning, source) in self.registers.filters.items():
            if not isinstance(meaning, filters.Cumulative):
                weights = pt.as_tensor(_weights(meaning, self.calendar.size))
                lags, columns = shape_of(weights)[0], Block([symbol]).size
                weights = weights.dimshuffle(
                    *range(weights.ndim), *["x"] * (1 + symbol.ndim - weights.ndim)
                )
                tables.append(pt.broadcast_to(weights, (lags, *symbol.type.shape)))
                holds = isinstance(meaning, filters.Shifted) and not meaning.of_events
                ends = self.rows[source.symbols[0]], self.rows[symbol]
                is_mean = isinstance(meaning, filters.RollingMean)
                rows.append([*ends, columns, lags, first, holds, is_mean])
                first += lags * columns
        table = np.array(rows, np.int64).reshape(-1, len(Memories._fields))
        return Memories(*np.ascontiguousarray(table.T)), pack(tables)

    def _contributions(self) -> dict[int, list[tuple[int, int, int, float]]]:
        """By the step before which it is known: an observation, its argument, a row and a share.

        A total is added up in stretches, between which others are read."""
        spans: dict[int, np.ndarray] = {}
        for source in (source for own in self.modelled for source in own.values()):
            given = source.reading.spans
            spans[id(source)] = (
                np.column_stack([self.edges[:-1], self.edges[1:]])
                if given is None
                else steps_of(self.times, given, self.calendar)
            )
        self.stops = np.unique(np.concatenate([self.edges, *map(np.ravel, spans.values())]))
        found, first = defaultdict(list), 0
        for term, own in zip(self.terms, self.modelled, strict=True):
            for argument, source in enumerate(own.values()):
                rows, shares = source.reading.where[0], source.reading.shares
                for i, j in np.argwhere(shares).tolist():
                    begin, end = spans[id(source)][rows[i, j]]
                    within = slice(*np.searchsorted(self.stops, [begin, end], "right"))
                    steps: dict[str, Any] = {
                        "moment": [begin],
                        "period": [end],
                        "total": self.stops[within],
                    }
                    row = self.rows[source.symbol] + source.columns[i]
                    for step in steps[source.kind]:
                        found[int(step)].append((first + i, argument, row, shares[i, j]))
            first += term.observed.size
        return found

    def _kernel(self, layer: Layer, do: Do, step: int) -> list[Line]:
        position = next(i for i, own in enumerate(self.registers.layers) if own is layer)
        return [(do, FURTHER + position, step, self.rows[s], 0) for s in layer.symbols[:1]]

    def _after(self, step: int, period: int | None) -> list[Line]:
        """Once the steps before this one are taken, which may end a ``period``."""
        registers, rows = self.registers, self.rows
        lines: list[Line] = [(Do.ROUND, *self._totals, 0, 0)]
        for total, own in registers.in_period.items():
            lines.append((Do.ADD, rows[own], rows[total], Block([own]).size, 1))
        if period is None:
            return lines
        lines += self._kernel(registers.closing, Do.CLOSE, step - 1)
        memories = iter(range(len(registers.filters)))
        for symbol, (meaning, source) in registers.filters.items():
            lines += self._kernel(source, Do.CLOSE, step - 1)
            lines.append(
                (Do.ADD, rows[symbol], rows[source.symbols[0]], Block([symbol]).size, 1)
                if isinstance(meaning, filters.Cumulative)
                else (Do.CONVOLVE, next(memories), period, 0, 0)
            )
        lines += self._kernel(registers.values, Do.CLOSE, step - 1)
        return lines + [
            (Do.CLEAR, rows[s], Block([s]).size, 0, 0) for s in registers.in_period.values()
        ]

    @property
    def _totals(self) -> tuple[int, int]:
        return self.stepping.wiring.states, self.stepping.wiring.totals

    def _program(self, rows: int, memory: Memories, guided: bool) -> Program:
        contributions, registers = self._contributions(), self.registers
        sizes = [term.observed.size for term in self.terms]
        owners, due = np.repeat(np.arange(len(sizes)), sizes), np.zeros(sum(sizes), int)
        for step in sorted(contributions):
            due[[observation for observation, *_ in contributions[step]]] = step
        order, width = np.argsort(due, kind="stable"), max(1, *map(len, self.modelled))
        periods = {int(step): period for period, step in enumerate(self.edges)}
        lines: list[Line] = []
        segments, scored, slots, free, last = [0], [0], dict[int, int](), list[int](), -1
        cuts, stops, first_slot = _cuts(due) if guided else set(), set(self.stops.tolist()), rows

        def end_segment(count: int) -> None:
            segments.append(len(lines))
            scored.append(scored[-1] + count)
            self.begins.append(step + 1)

        for step in sorted(step for step in stops | cuts if step <= due.max()):
            lines.append((Do.ADVANCE, last, step, 0, 0))
            last = step
            if step not in stops:
                end_segment(0)
                continue
            if step:
                lines += self._after(step, periods[step] - 1 if step in periods else None)
            if step in periods:
                lines += self._kernel(registers.opening, Do.OPEN, step)
            lines += self._kernel(registers.moments, Do.OPEN, step) * (step in contributions)
            for observation, argument, row, share in contributions.get(step, ()):
                if observation not in slots:
                    slots[observation] = heapq.heappop(free) if free else rows
                    rows = max(rows, slots[observation] + width)
                lines.append((Do.ADD, slots[observation] + argument, row, 1, share))
            lines.append((Do.CLEAR, *self._totals, 0, 0))
            now = order[scored[-1] : np.searchsorted(due, step, "right", order)]
            for nth, observation in enumerate(now.tolist()):
                lines.append((Do.SCORE, observation, slots.get(observation, 0), nth, 0))
                if observation in slots:
                    lines.append((Do.CLEAR, slots[observation], width, 0, 0))
                    heapq.heappush(free, slots.pop(observation))
            if now.size or step in cuts:
                end_segment(now.size)
        under_way = sum(self._totals) + Block(list(registers.in_period.values())).size
        return Program(
            np.array([line[:4] for line in lines], np.int64),
            np.array([line[4] for line in lines], float),
            np.array(segments, np.int64),
            np.array(scored, np.int64),
            np.array(order, np.int64),
            np.array(owners, np.int64),
            np.repeat([float(term.weight) for term in self.terms], sizes),
            memory,
            int(rows),
            np.r_[:under_way, first_slot:rows].astype(np.int64),
        )


def _cuts(due: np.ndarray) -> set[int]:
    """Steps that divide the gaps between observations, more finely if those are few."""
    ends = np.unique([0, *due])
    parts = int(np.clip(_MOST_SEGMENTS // ends.size, 1, 4))
    steps = np.interp(np.arange(0, ends.size - 1, 1 / parts), np.arange(ends.size), ends)
    return set(steps.round().astype(int).tolist()) - {0}


def _weights(meaning: Filtered, periods: int) -> Any:
    """By lag, and then by any strata."""
    match meaning:
        case filters.Shifted():
            return np.append(np.zeros(min(meaning.days, periods)), 1)
        case filters.RollingMean():
            return np.full(min(meaning.days, periods), 1 / min(meaning.days, periods))
        case filters.Spread():
            return meaning.shares[:periods]
    assert isinstance(meaning, filters.Delayed)
    return meaning.weights(periods)
