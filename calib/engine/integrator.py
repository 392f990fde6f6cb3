"""Runs the driver on arrays, and keeps the last solve so that its gradient need not repeat it."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from calib.engine import driver
from calib.engine.driver import Status
from calib.engine.kernel import Kernel
from calib.engine.lowering.jit import aligned_zeros
from calib.engine.lowering.schedule import ALIGNMENT
from calib.engine.methods import BY_ORDER

_TAPE_BYTES = 400e6
_FEWEST_STEPS_PER_PERIOD = 12  # Allowed even where that takes more memory.


class Sizes(NamedTuple):
    states: int
    totals: int
    opening: int
    closing: int


class Integrator:
    """Arguments are the initial state, constants, inputs by period, event times and control."""

    def __init__(
        self, kernels: Sequence[Kernel | None], sizes: Sizes, edges: np.ndarray, continuous: bool
    ) -> None:
        self.kernels = list(kernels)
        self.sizes = sizes
        self.edges = np.array(edges, dtype=float)
        self.continuous = continuous
        self._forget()

    def _forget(self) -> None:
        self._lock = threading.RLock()
        self._memory: _Memory | None = None
        self._taped: Any = None
        self._gradient_follows = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def _addresses(self, count: int) -> np.ndarray:
        assert self._memory
        if count > self._memory.loaded:
            for row, kernel in enumerate(self.kernels[:count]):
                self._memory.addresses[row] = kernel.addresses() if kernel else (0, 0)
            self._memory.loaded = count
        return self._memory.addresses

    def solve(self, *arguments: np.ndarray) -> list[np.ndarray]:
        """The opening and closing values, NaN on failure; and the status, time and step count."""
        with self._lock:
            # Recording costs time, so it goes on only while gradients keep being asked for.
            record, self._gradient_follows = self._gradient_follows, False
            return self._forward(arguments, record)

    def _forward(self, arguments: Sequence[np.ndarray], record: bool) -> list[np.ndarray]:
        initial, constants, inputs, events, control = arguments
        sizes, periods = self.sizes, self.edges.size - 1
        memory = self._memory = self._memory or _Memory(sizes.states + sizes.totals)
        context = np.concatenate([np.zeros(1 + events.size + inputs.shape[1]), constants])
        tolerance, longest_step, most_steps, order = control
        problem = driver.Problem(
            BY_ORDER[int(order)],
            self._addresses(driver.VJP),
            self.edges,
            np.array(inputs, order="C"),
            np.array(events),
            context,
            memory.scratch,
            sizes.states,
            sizes.totals,
        )
        opening = np.empty((periods, sizes.opening))
        closing = np.empty((periods, sizes.closing + sizes.totals))
        room = max(_TAPE_BYTES / memory.scratch[0].nbytes, _FEWEST_STEPS_PER_PERIOD * periods)
        most_steps = int(min(most_steps, room))
        self._taped = None
        status, time, steps, logged = Status.TAPE_FULL.value, self.edges[0], 0, 0
        if np.isnan(events).any() or not np.isfinite(initial).all():
            status = Status.NOT_FINITE
        while status == Status.TAPE_FULL:
            wanted = min(max(2 * steps, 3 * periods // 2 + 64), most_steps + 2)
            tape, log = memory.tape(wanted, 2 * periods + events.size) if record else memory.short
            tape[0, : sizes.states] = initial
            memory.scratch[:] = 0.0
            status, time, steps, logged = driver.forward(
                problem,
                self.continuous,
                tolerance,
                _floor(initial),
                longest_step,
                most_steps,
                tape,
                log,
                opening,
                closing,
            )
        if status != Status.SOLVED:
            opening[:] = closing[:] = np.nan
        if record:
            solved = (problem, tape, log[:logged], steps) if status == Status.SOLVED else None
            self._taped = (_fingerprint(arguments), solved)
        return [opening, closing, np.array([status, time, steps], dtype=float)]

    def gradient(self, *arguments: np.ndarray) -> list[np.ndarray]:
        """Takes a solve's arguments, then the cotangents of its opening and closing values."""
        *given, opening, closing = arguments
        with self._lock:
            self._gradient_follows = True
            if self._taped is None or self._taped[0] != _fingerprint(given):
                self._forward(given, record=True)
            solved = self._taped[1]
            if solved is None:
                return [np.full(argument.shape, np.nan) for argument in given[:4]]
            problem, tape, log, steps = solved
            self._addresses(2 * driver.VJP)
            problem = problem._replace(context=problem.context.copy())
            sums = np.zeros_like(problem.context)
            inputs, events = np.zeros_like(problem.inputs), np.zeros_like(problem.events)
            opening, closing = np.array(opening, order="C"), np.array(closing, order="C")
            initial = driver.backward(
                problem, tape, log, steps, opening, closing, sums, inputs, events
            )
            return [initial, sums[sums.size - given[1].size :], inputs, events]


class _Memory:
    """Arrays that are reused from solve to solve, since fresh pages are slow to touch."""

    def __init__(self, size: int) -> None:
        self.width = -(-size // ALIGNMENT) * ALIGNMENT
        self.scratch = aligned_zeros(driver.SCRATCH_ROWS, self.width)
        self.short = (aligned_zeros(2, self.width), np.zeros((0, 4)))
        self.addresses = np.zeros((2 * driver.VJP, 2), dtype=np.int64)
        self.loaded = 0
        self._long = self.short

    def tape(self, steps: int, other_entries: int) -> tuple[np.ndarray, np.ndarray]:
        if not steps <= len(self._long[0]) <= 8 * steps:  # One stiff proposal must not hold memory.
            self._long = (aligned_zeros(steps, self.width), np.zeros((steps + other_entries, 4)))
        return self._long


def _fingerprint(arguments: Sequence[np.ndarray]) -> list[bytes]:
    return [argument.tobytes() for argument in arguments]


def _floor(initial: np.ndarray) -> float:
    """The size below which a state's error counts in absolute terms.

    It follows the units of the states, be they people or fractions, and lies below the smallest
    of them, since an epidemic's timing hangs on the relative accuracy of its seed.
    """
    sizes = np.abs(initial[initial != 0])
    if sizes.size == 0:
        return 1e-6
    largest = sizes.max()
    return float(max(1e-14 * largest, min(1e-6 * largest, 0.1 * sizes.min())))
