"""One run of a process, as an operation in a graph. It takes the place of an ODE's solve."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from calib.compiler.ir import Shape
from calib.compiler.kernel import Block
from calib.compiler.numpy_op import NativeOp
from calib.compiler.routine import Native, Routine, copy, invoke
from calib.ode.equations import Solution
from calib.stochastic.steps import (
    CLOSE,
    FURTHER,
    Kernels,
    Process,
    Room,
    Stepping,
    call_at,
    load,
    make_whole,
    symbols_for,
)

_OPENING, _CLOSING = FURTHER, FURTHER + 1


class Path(NamedTuple):
    """All the luck of one run. Each of the ``keys`` takes over where it ``begins``."""

    begins: np.ndarray
    keys: np.ndarray

    def by_step(self, count: int) -> np.ndarray:
        return self.keys[np.searchsorted(self.begins, np.arange(count), "right") - 1]


def trajectory(
    process: Process,
    initial: Sequence[Variable],
    stops: np.ndarray,
    wanted: Sequence[Sequence[Variable]],
    keys: Variable,
) -> Solution:
    """``wanted`` are the parts of a `Solution`, for the stretches between the steps ``stops``.

    The initial state draws from the stream of the first of the ``keys``, and each step from the
    next.
    """
    opening, closing, totals = (Block(symbols_for(values)) for values in wanted)
    added = dict(zip(totals.symbols, wanted[2], strict=True))
    stepping = Stepping(process, initial, 1, added, wanted[:2])
    run = _Simulate(stepping, stops.astype(np.int64), opening.size, closing.size)
    opened, closed, added_up, report = run(*stepping.operands, keys)
    return Solution(opening.unpack(opened), closing.unpack(closed), totals.unpack(added_up), report)


@Routine
def _run(
    advance: Native,
    kernels: Kernels,
    room: Room,
    block: Any,
    stops: Any,
    constants: Any,
    keys: Any,
    opening: Any,
    closing: Any,
    totals: Any,
    report: Any,
) -> int:
    load(kernels, room, constants)
    job, added = room.job, block[block.size - totals.shape[1] :]
    job[1], job[2], job[3], room.keys[0] = 1, -1, 0, keys[0]
    invoke(advance)
    for k in range(stops.size - 1):
        if opening.size:
            call_at(kernels, _OPENING, stops[k], 0.0, block, opening[k])
        for step in range(stops[k], stops[k + 1]):
            job[2], job[3], room.keys[0] = step, step + 1, keys[1 + step]
            if not room.report[0]:
                invoke(advance)
        if closing.size:
            call_at(kernels, _CLOSING, stops[k + 1] - 1, CLOSE, block, closing[k])
        make_whole(added)
        copy(added, totals[k])
        added[:] = 0.0
        if room.report[0]:
            opening[k], closing[k], totals[k] = np.nan, np.nan, np.nan
    copy(room.report, report)
    return 0


class _Simulate(NativeOp):
    def __init__(self, stepping: Stepping, stops: np.ndarray, opening: int, closing: int) -> None:
        self.stepping, self.stops = stepping, stops
        self.sizes = (opening, closing, stepping.wiring.totals)

    def __str__(self) -> str:
        return "A stochastic model"

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return [*((self.stops.size - 1, size) for size in self.sizes), (3,)]

    def bind_native(self, operands: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> Native:
        (initial, constants, inputs, keys), stepping = operands, self.stepping
        kernels, room = stepping.loaded(constants, inputs), stepping.room()
        blocks = np.zeros((1, stepping.rows, 1))
        advance = stepping.bind(kernels, room, initial, blocks)
        return _run.bind(
            advance, kernels, room, blocks.ravel(), self.stops, constants, keys, *results
        )
