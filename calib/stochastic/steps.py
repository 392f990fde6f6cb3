"""Euler-multinomial steps (Bretó, He, Ionides and King 2009), for a block of particles.

A block is a table with a lane for each particle. Its first rows are the states, and the next hold
totals. Kernels read a *context*: the time, the step's length, a row of inputs, and the constants.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.compiler.jit import aligned_zeros
from calib.compiler.kernel import Block, Kernel, pack
from calib.compiler.routine import Native, Routine, compiled
from calib.compiler.translate import NotLowerable, shape_of
from calib.errors import ModelError
from calib.ode.driver import Status
from calib.ode.equations import hoisted
from calib.ode.stepper import call_kernel
from calib.stochastic.binomial import ARRIVING, CHOOSING, CROWD, LEAVING, draw
from calib.stochastic.gamma import draw_noise
from calib.stochastic.streams import Streams, begin
from calib.stochastic.vectors import WIDTH

LANES = 256  # Particles in a filter's block.
NOISE, HAZARDS, TOTALS, FURTHER = range(4)  # Rows of the table of kernels.
OUTSIDE = -1  # In place of a state.
MOST_MOVES = 200_000
_STEP_COUNTERS = 1 << 32
_BAD_RATE = Status.BAD_RATE.value
_NUDGE = 1e-9  # Of a step: a rate that jumps as it begins has jumped, in spite of rounding.
CLOSE = 1 - _NUDGE


class Process(NamedTuple):
    """Move ``i`` takes people from the state ``sources[i]`` to ``destinations[i]``.

    States and moves are numbered through their symbols' values, end to end. ``hazards`` are per
    person, or in all for a move from `OUTSIDE`, and ``moved`` stand for how many a step moves.
    ``noise`` has each gamma factor's SD. Each of the ``cohorts`` lists states, among which the
    people that they start with are divided by chance.

    Step ``k`` lasts from ``times[k]`` to the next, and reads the ``inputs`` in row ``rows[k]``.
    """

    time: Variable
    length: Variable
    states: Sequence[Variable]
    hazards: Sequence[Variable]
    moved: Sequence[Variable]
    sources: np.ndarray
    destinations: np.ndarray
    noise: Mapping[Variable, Variable]
    cohorts: Sequence[np.ndarray]
    times: np.ndarray
    rows: np.ndarray
    inputs: Mapping[Variable, Variable]


class Grouping(NamedTuple):
    """Group ``g`` is ``members[starts[g]:starts[g + 1]]``."""

    starts: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, groups: Sequence[np.ndarray]) -> "Grouping":
        starts = np.cumsum([0, *map(len, groups)], dtype=np.int64)
        return cls(starts, np.concatenate([np.zeros(0), *groups]).astype(np.int64))


class Kernels(NamedTuple):
    """With what they are called with, at any step."""

    addresses: np.ndarray
    context: np.ndarray
    inputs: np.ndarray
    times: np.ndarray
    rows: np.ndarray


class Wiring(NamedTuple):
    """``exits`` groups the moves by their source, and those from outside one by one."""

    sources: np.ndarray
    destinations: np.ndarray
    exits: Grouping
    cohorts: Grouping
    states: int
    noises: int
    totals: int


class Room(NamedTuple):
    """``job`` says what to do next: see `_advance`. ``drawn`` has rows of noise, then of moves."""

    job: np.ndarray
    keys: np.ndarray
    report: np.ndarray
    streams: Streams
    spare: np.ndarray
    drawn: np.ndarray
    results: np.ndarray
    taken: np.ndarray


@compiled
def call_at(kernels: Kernels, kernel: int, step: int, part: float, block: Any, to: Any) -> None:
    """At that ``part`` of a step."""
    _set_time(kernels, step, part)
    call_kernel(kernels.addresses, kernel, block, kernels.context, block, to, to)


@compiled
def _set_time(kernels: Kernels, step: int, part: float) -> None:
    context, row = kernels.context, kernels.inputs[kernels.rows[step]]
    context[1] = kernels.times[step + 1] - kernels.times[step]
    context[0] = kernels.times[step] + part * context[1]
    if part:
        context[0] += (1e-15 if part < 0.5 else -1e-15) * abs(context[0])
    for i in range(row.size):
        context[2 + i] = row[i]


@compiled
def make_whole(values: Any) -> None:
    """A count has been divided by a step's length and multiplied by it, which may round it."""
    for i in range(values.size):
        nearest = np.rint(values[i])
        values[i] = nearest if abs(values[i] - nearest) < 1e-11 * abs(nearest) else values[i]


@compiled
def _added_up(members: Any, weights: Any, sums: Any, count: int) -> None:
    """Each member's row of ``sums`` gets its weight and the later ones', but for the last."""
    total = weights[members[-1]]
    for j in range(members.size - 2, -1, -1):
        weight, later, total = weights[members[j]], total, sums[members[j]]
        for i in range(count):
            total[i] = weight[i] + later[i]


@compiled
def _divide(room: Room, members: Any, shares: Any, count: int, counter: int) -> int:
    """The last member has everyone, and each other one takes its share in turn. The weights are
    among the results, and their sums where the ``shares`` will be. Counts the faults."""
    rest, taken, faults = shares[members[-1]], room.taken, 0
    for member in members[:-1]:
        weight, share, own = room.results[member], shares[member], counter + member
        faults += draw(CHOOSING, rest, weight, share, 1.0, taken, room.streams, count, own)
        for i in range(count):
            share[i] = taken[i]
            rest[i] -= taken[i]
    return faults


@compiled
def _hazards(
    kernels: Kernels, wiring: Wiring, room: Room, block: Any, count: int, counter: int
) -> int:
    """Into the results, with new noise. Counts the faults."""
    context, drawn, results, faults = kernels.context, room.drawn, room.results, 0
    if wiring.noises:
        call_kernel(kernels.addresses, NOISE, block, context, drawn, results, results)
    for k in range(wiring.noises):
        faults += draw_noise(
            results[k], context[1], drawn[k], room.streams, room.spare, count, counter + k
        )
    call_kernel(kernels.addresses, HAZARDS, block, context, drawn, results, results)
    return faults


@Routine
def _advance(kernels: Kernels, wiring: Wiring, room: Room, initial: Any, blocks: Any) -> int:
    """The job is a block, how many of its lanes are in use, a first step and the one to stop at.
    Step -1 puts people in their initial states.

    A step has a counter for each move, then for each group that leaves, and then for each noise.
    """
    block, count, moves = blocks[room.job[0]], room.job[1], wiring.sources.size
    begin(room.streams, room.keys, count)
    for step in range(room.job[2], room.job[3]):
        counter, faults = (step + 1) * _STEP_COUNTERS, 0
        if step < 0:
            groups, shares = wiring.cohorts, block
            block[: wiring.states + wiring.totals] = 0.0
            for state in range(initial.size):
                room.results[state] = initial[state]
                faults += not 0.0 <= initial[state] < CROWD
        else:
            groups, shares = wiring.exits, room.drawn[wiring.noises :]
            _set_time(kernels, step, _NUDGE)
            faults += _hazards(kernels, wiring, room, block, count, counter + 2 * moves)
        for group in range(groups.starts.size - 1):
            members = groups.members[groups.starts[group] : groups.starts[group + 1]]
            _added_up(members, room.results, shares, count)
            total = shares[members[0]] if members.size > 1 else room.results[members[0]]
            everyone = shares[members[-1]]
            if step < 0:
                everyone[:] = np.rint(total[0])
            else:
                source, length = wiring.sources[members[0]], kernels.context[1]
                how, own = ARRIVING if source == OUTSIDE else LEAVING, counter + moves + members[0]
                people = block[max(source, 0)]
                faults += draw(
                    how, people, total, total, length, everyone, room.streams, count, own
                )
            faults += _divide(room, members, shares, count, counter)
        if faults:
            room.report[0], room.report[1] = _BAD_RATE, kernels.times[max(step, 0)]
            return 0
        if step >= 0:
            _move(kernels, wiring, room, block, count)
    return 0


@compiled
def _move(kernels: Kernels, wiring: Wiring, room: Room, block: Any, count: int) -> None:
    drawn, results, length = room.drawn, room.results, kernels.context[1]
    if wiring.totals:
        call_kernel(kernels.addresses, TOTALS, block, kernels.context, drawn, results, results)
    for row in range(wiring.totals):
        total, rate = block[wiring.states + row], results[row]
        for i in range(count):
            total[i] += length * rate[i]
    for move in range(wiring.sources.size):
        moved = drawn[wiring.noises + move]
        for state, sign in ((wiring.sources[move], -1.0), (wiring.destinations[move], 1.0)):
            if state != OUTSIDE:
                people = block[state]
                for i in range(count):
                    people[i] += sign * moved[i]


class Stepping:
    """A process as machine code, for blocks of so many ``lanes``.

    ``totals`` are added up over the steps, into the rows after the states. The symbols of any
    ``registers`` stand for the rows after those. Each list in ``further`` becomes a kernel, from
    the row `FURTHER` on. The ``operands`` are what `bind` needs values of.
    """

    def __init__(
        self,
        process: Process,
        initial: Sequence[Variable],
        lanes: int,
        totals: Mapping[Variable, Variable],
        further: Sequence[Sequence[Variable]],
        registers: Sequence[Variable] = (),
    ) -> None:
        states, drawn = Block(list(process.states)), Block([*process.noise, *process.moved])
        block = Block([*process.states, *totals, *registers])
        clock = [process.time, process.length, *process.inputs]
        noise = [pt.broadcast_to(sd, s.type.shape) for s, sd in process.noise.items()]
        graphs = [noise, list(process.hazards), list(totals.values()), *map(list, further)]
        graphs, constants = hoisted(graphs, [*block.symbols, *drawn.symbols, *clock])
        inputs = {"state": block, "context": Block([*clock, *constants]), "cotangent": drawn}
        try:
            self.kernels = [Kernel(inputs, g, lanes=lanes) if g else None for g in graphs]
        except NotLowerable as lacking:
            raise ModelError(
                f"A rate or a target uses the operation {lacking}, which cannot be run for each "
                "particle. Write it with arithmetic, sums and selections, or leave out "
                "stochastic()."
            ) from None
        count = int(process.rows.max()) + 1
        columns = [rows[:count].reshape((count, -1)) for rows in process.inputs.values()]
        self.operands = [
            pack(
                [
                    pt.broadcast_to(x, s.type.shape)
                    for x, s in zip(initial, states.symbols, strict=True)
                ]
            ),
            pack(list(constants.values())),
            pt.concatenate(columns, axis=1) if columns else pt.zeros((count, 0)),
        ]
        self.lanes, self.rows, self.drawn = lanes, block.size, drawn.size
        self.times, self.input_rows = process.times, process.rows.astype(np.int64)
        self.wiring = Wiring(
            process.sources.astype(np.int64),
            process.destinations.astype(np.int64),
            _by_source(process.sources),
            Grouping.of(process.cohorts),
            states.size,
            Block(list(process.noise)).size,
            Block(list(totals)).size,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "operands": None}

    def loaded(self, constants: np.ndarray, inputs: np.ndarray) -> Kernels:
        """Call `load` before it is used, and whenever the constants have changed."""
        addresses = [kernel.addresses() if kernel else (0, 0) for kernel in self.kernels]
        context = np.zeros(2 + inputs.shape[1] + constants.size)
        return Kernels(np.array(addresses, np.int64), context, inputs, self.times, self.input_rows)

    def room(self) -> Room:
        wiring, lanes = self.wiring, self.lanes
        results = max(self.drawn, wiring.states, wiring.totals)
        return Room(
            np.zeros(4, np.int64),
            np.zeros(lanes),
            np.zeros(3),
            Streams(np.zeros(LANES, np.uint32), np.zeros(LANES, np.uint32)),
            np.zeros(WIDTH),
            aligned_zeros(self.drawn, lanes),
            aligned_zeros(results, lanes),
            aligned_zeros(lanes),
        )

    def bind(self, kernels: Kernels, room: Room, initial: np.ndarray, blocks: np.ndarray) -> Native:
        return _advance.bind(kernels, self.wiring, room, initial, blocks)


@compiled
def load(kernels: Kernels, room: Room, constants: Any) -> None:
    """Before each run."""
    room.report[:] = 0.0
    for i in range(constants.size):
        kernels.context[kernels.context.size - constants.size + i] = constants[i]


def _by_source(sources: np.ndarray) -> Grouping:
    order = np.argsort(sources, kind="stable")
    is_first = (np.diff(sources[order], prepend=OUTSIDE) != 0) | (sources[order] == OUTSIDE)
    return Grouping(np.append(np.flatnonzero(is_first), order.size), order.astype(np.int64))


def symbols_for(values: Sequence[Variable]) -> list[Variable]:
    return [pt.tensor(dtype="float64", shape=shape_of(value)) for value in values]
