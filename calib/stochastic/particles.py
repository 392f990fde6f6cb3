"""A bootstrap particle filter (Gordon, Salmond and Smith 1993), with systematic resampling.

What is observed is worked out by a *program*, whose instructions act on the rows of a block of
particles. It is cut into *segments*, after each of which the particles may be resampled. Every
particle has a new key for each segment, so the keys of its ancestors are enough to run it again.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from calib.compiler.function import Function
from calib.compiler.jit import aligned_zeros
from calib.compiler.routine import Native, Routine, add_scaled, compiled, copy, invoke
from calib.stochastic.resampling import AXES, Guiding, chances_of, choose, log_favour, weigh
from calib.stochastic.steps import CLOSE, LANES, Kernels, Room, Stepping, call_at, load, make_whole
from calib.stochastic.streams import mixed, uniform

_RESAMPLED_BELOW = 0.7  # A share of the particles that are effective.
_NEGLIGIBLE = 1e-13  # The share of a delay's weights that may be left out.


class Do(IntEnum):
    """An instruction is one of these, three numbers, and a share."""

    ADVANCE = 0  # From a step, up to another.
    OPEN = 1  # A kernel, as a step begins, into a row.
    CLOSE = 2  # The same, as it ends.
    CLEAR = 3  # From a row, so many.
    ROUND = 4  # From a row, so many.
    ADD = 5  # To a row, the share of another, for so many.
    CONVOLVE = 6  # A memory, in a period.
    SCORE = 7  # An observation, from a row, as the segment's nth.


class Memories(NamedTuple):
    """A row for each convolution. Its ``source`` and ``result`` are ``columns`` rows of a block.

    Its ``weights`` begin there in their vector, by lag and column. Before the run, the source was
    as in the first period if it ``holds``, and else zero. A ``mean`` is of the periods so far.
    """

    source: np.ndarray
    result: np.ndarray
    columns: np.ndarray
    lags: np.ndarray
    weights: np.ndarray
    holds: np.ndarray
    mean: np.ndarray


class Program(NamedTuple):
    """Segment ``s`` has the instructions from ``segments[s]``, and scores ``order`` from
    ``scored[s]``. Each observation has one of the ``terms``, and a weight."""

    instructions: np.ndarray
    shares: np.ndarray
    segments: np.ndarray
    scored: np.ndarray
    order: np.ndarray
    terms: np.ndarray
    weights: np.ndarray
    memory: Memories
    rows: int  # In a block, without the memories' past.
    telling: np.ndarray  # The rows that a guide reads: people, and the totals under way.


class Swarm(NamedTuple):
    """``blocks`` has two halves, and resampling copies one into the other. ``past`` has the row at
    which each memory's begins, and then how many lags it keeps."""

    size: int
    blocks: np.ndarray
    weights: np.ndarray
    favour: np.ndarray
    chances: np.ndarray
    axes: np.ndarray
    scores: np.ndarray
    parents: np.ndarray
    places: np.ndarray
    past: np.ndarray


class Trail(NamedTuple):
    """After each segment: the guide's ``rows``, and the weights before and after any resampling."""

    rows: np.ndarray
    before: np.ndarray
    after: np.ndarray
    parents: np.ndarray


class Scoring(NamedTuple):
    """A term's ``scorer`` reads an observation's ``fixed`` numbers, and then rows, from
    ``given``."""

    scorers: np.ndarray
    widths: np.ndarray
    fixed: np.ndarray
    given: np.ndarray
    found: np.ndarray


class Filtering(NamedTuple):
    """For each observation, its term of the log-likelihood before any weight, and the effective
    particles after it. After a collapse they are NaN. ``path`` has a key for each segment."""

    pointwise: np.ndarray
    effective: np.ndarray
    path: np.ndarray
    report: np.ndarray


@compiled
def _key(seed: Any, segment: int, particle: int) -> float:
    return uniform(mixed(seed, segment << 32 | particle))


@compiled
def _convolve(memory: Memories, k: int, period: int, weights: Any, past: Any, block: Any) -> None:
    columns, reach = memory.columns[k], past[k, 1]
    scale = reach / min(period + 1, reach) if memory.mean[k] else 1.0
    for column in range(columns):
        first, result = past[k, 0] + column * reach, block[memory.result[k] + column]
        for lag in range(reach if memory.holds[k] and not period else 1):
            copy(block[memory.source[k] + column], block[first + (period + lag) % reach])
        result[:] = 0.0
        for lag in range(reach):
            weight = weights[memory.weights[k] + lag * columns + column]
            if weight:
                add_scaled(result, scale * weight, block[first + (period - lag) % reach])


@compiled
def _copy_parents(swarm: Swarm, parents: Any, old: int, new: int, rows: int) -> None:
    blocks, places, lanes = swarm.blocks, swarm.places, np.uint64(LANES)
    for b in range(len(blocks) // 2):
        count = min(LANES, swarm.size - b * LANES)
        for i in range(count):
            parent = np.uint64(parents[b * LANES + i])
            places[i] = parent // lanes * np.uint64(blocks[0].size) + parent % lanes
        for row in range(rows):
            source, target = blocks[old, row], blocks[new + b, row]
            for i in range(count):
                target[i] = source[places[i]]  # Beyond this row, in the same one of other blocks.


@compiled
def _reach(memory: Memories, weights: Any, past: Any, rows: int) -> int:
    """Gives each memory the rows that its weights need. Returns how many a block then has."""
    for k in range(len(past)):
        columns, reach = memory.columns[k], 1
        own = weights[memory.weights[k] :]
        for column in range(columns):
            total = tail = 0.0
            for lag in range(memory.lags[k]):
                total += abs(own[lag * columns + column])
            for lag in range(memory.lags[k] - 1, -1, -1):
                tail += abs(own[lag * columns + column])
                if not tail <= _NEGLIGIBLE * total:
                    reach = max(reach, lag + 1)
        past[k, 0], past[k, 1] = rows, reach
        rows += reach * columns
    return rows


@Routine
def _filter(
    advance: Native,
    kernels: Kernels,
    room: Room,
    program: Program,
    swarm: Swarm,
    scoring: Scoring,
    guide: Guiding,
    trail: Trail,
    constants: Any,
    lag_weights: Any,
    seeds: Any,
    found: Filtering,
) -> int:
    load(kernels, room, constants)
    rows = _reach(program.memory, lag_weights, swarm.past, program.rows)
    seed, job, weights = mixed(seeds[0], 1), room.job, swarm.weights
    count, per_half, half = swarm.size, len(swarm.blocks) // 2, 0
    found.pointwise[:], found.effective[:], found.report[:] = np.nan, np.nan, 0.0
    weights[:], segments = 1.0 / count, program.segments.size - 1
    for segment in range(segments):
        for b in range(per_half):
            block, lanes = swarm.blocks[half + b], min(LANES, count - b * LANES)
            job[0], job[1] = half + b, lanes
            for i in range(lanes):
                room.keys[i] = _key(seed, segment, b * LANES + i)
            if not segment:
                block[:rows] = 0.0
            for k in range(program.segments[segment], program.segments[segment + 1]):
                line = program.instructions[k]
                do, x, y, z = line[0], line[1], line[2], line[3]
                if do == Do.ADVANCE:
                    job[2], job[3] = x, y
                    invoke(advance)
                    if room.report[0]:
                        copy(room.report, found.report)
                        return 0
                elif do in (Do.OPEN, Do.CLOSE):
                    call_at(kernels, x, y, 0.0 if do == Do.OPEN else CLOSE, block, block[z])
                elif do == Do.CLEAR:
                    block[x : x + y] = 0.0
                elif do == Do.ROUND:
                    for row in range(x, x + y):
                        make_whole(block[row])
                elif do == Do.ADD:
                    for row in range(z):
                        add_scaled(block[x + row], program.shares[k], block[y + row])
                elif do == Do.CONVOLVE:
                    _convolve(program.memory, x, y, lag_weights, swarm.past, block)
                else:
                    term, given = program.terms[x], scoring.given
                    copy(scoring.fixed[x], given[0])
                    for row in range(scoring.widths[term]):
                        copy(block[y + row], given[1 + row])
                    if invoke(scoring.scorers[term]):
                        return 1
                    copy(scoring.found[:lanes], swarm.scores[z, b * LANES :])
            own = slice(b * LANES, b * LANES + lanes)
            if guide.axes[segment]:
                log_favour(guide, segment, block, swarm.axes, swarm.favour[own])
            for j in range(guide.rows.size if len(trail.rows) else 0):
                copy(block[guide.rows[j], :lanes], trail.rows[segment, j, own])
        first, is_guided = program.scored[segment], guide.axes[segment] > 0
        for k in range(first, program.scored[segment + 1]):
            at, power = program.order[k], program.weights[program.order[k]]
            found.pointwise[at], found.effective[at] = weigh(
                weights, swarm.scores[k - first], power
            )
            if power and not found.effective[at]:
                return 0
        if len(trail.rows):
            copy(weights, trail.before[segment])
        parents = swarm.parents[segment % len(swarm.parents)]
        total, effective = chances_of(weights, swarm.favour, is_guided, swarm.chances)
        if segment + 1 == segments:
            choose(swarm.chances, total, _key(seed, segment, count), parents[:1])
        elif effective < _RESAMPLED_BELOW * count:
            choose(swarm.chances, total, _key(seed, segment, count), parents)
            _copy_parents(swarm, parents, half, per_half - half, rows)
            weights[:], half = total / count, per_half - half
            for i in range(count if is_guided else 0):
                weights[i] /= swarm.favour[parents[i]]
        elif len(swarm.parents) > 1:
            for i in range(count):
                parents[i] = i
        if len(trail.rows):
            copy(weights, trail.after[segment])
    if len(swarm.parents) == segments:
        particle = 0
        for segment in range(segments - 1, -1, -1):
            particle = swarm.parents[segment, particle]
            found.path[segment] = _key(seed, segment, particle)
    return 0


@Routine
def _score(given: Any, inputs: Any, run: Native, outputs: Any, found: Any) -> int:
    copy(given[: inputs.size], inputs)
    failed = invoke(run)
    copy(outputs, found)
    return failed


class LoadedFilter:
    """A filter of so many particles, with its memory in this process.

    ``operands`` are the places of those of the `Stepping`, of the memories' weights, and of each
    observation's fixed numbers. A ``scorer`` takes a row of those, and then its modelled rows. The
    ``trail`` is filled only if it is wanted.
    """

    def __init__(
        self,
        stepping: Stepping,
        program: Program,
        scorers: Sequence[Function],
        operands: Sequence[np.ndarray],
        count: int,
        with_path: bool,
        with_trail: bool,
    ) -> None:
        initial, constants, inputs, lag_weights, fixed = operands
        segments, observations = program.segments.size - 1, program.order.size
        swarm = Swarm(
            count,
            aligned_zeros(2 * -(-count // LANES), rows_of(program), LANES),
            np.zeros(count),
            np.zeros(count),
            np.zeros(count),
            aligned_zeros(AXES + 2, LANES),
            np.zeros((np.diff(program.scored).max(), count)),
            np.zeros((segments if with_path else 1, count), np.int32),
            np.zeros(LANES, np.uint64),
            np.zeros((program.memory.lags.size, 2), np.int64),
        )
        loaded = [scorer.load() for scorer in scorers]
        widths = np.array([len(own.inputs[0]) - 1 for own in loaded], np.int64)
        given, found = aligned_zeros(1 + int(widths.max()), LANES), aligned_zeros(LANES)
        self._scorers = [
            _score.bind(given.ravel(), own.inputs[0].ravel(), own.run, own.outputs[0], found)
            for own in loaded
        ]
        scoring = Scoring(np.array([s.cell for s in self._scorers]), widths, fixed, given, found)
        kernels, room = stepping.loaded(constants, inputs), stepping.room()
        advance = stepping.bind(kernels, room, initial, swarm.blocks)
        self._guide, kept = Guiding.none(program.telling, segments), segments * with_trail
        self.trail = Trail(
            np.zeros((kept, program.telling.size, count)),
            np.zeros((kept, count)),
            np.zeros((kept, count)),
            swarm.parents,
        )
        self._seed = np.zeros(1, np.uint64)
        self._found = Filtering(*map(np.zeros, (observations, observations, segments, 3)))
        self._run = _filter.bind(
            advance,
            kernels,
            room,
            program,
            swarm,
            scoring,
            self._guide,
            self.trail,
            constants,
            lag_weights,
            self._seed,
            self._found,
        )

    def __call__(self, seed: int, guide: Guiding | None) -> Filtering:
        self._guide.axes[:] = 0
        for place, values in zip(self._guide, guide or (), strict=False):
            place[...] = values
        self._seed[0] = seed % 2**64
        self._run()
        return Filtering(*(array.copy() for array in self._found))


def rows_of(program: Program) -> int:
    """The most that a block may need."""
    return program.rows + int(program.memory.lags @ program.memory.columns)
