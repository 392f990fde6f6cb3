"""Runs the driver on arrays, and keeps the last solve so that its gradient need not repeat it."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from calib.compiler.jit import aligned_zeros
from calib.compiler.kernel import Kernel
from calib.compiler.schedule import ALIGNMENT
from calib.ode import driver
from calib.ode.driver import Status
from calib.ode.stepper import VJP, Stepper, Workspace
from calib.ode.steppers import METHODS

_TAPE_BYTES = 400e6
_FEWEST_STEPS_PER_PERIOD = 12  # Allowed even where that takes more memory.


class Sizes(NamedTuple):
    states: int
    totals: int
    opening: int
    closing: int


class Integrator:
    """Arguments are the initial state, constants, inputs by period, event times and control.

    ``on_failure`` is told the status and time of each solve that fails.
    """

    def __init__(
        self,
        kernels: Sequence[Kernel | None],
        sizes: Sizes,
        edges: np.ndarray,
        continuous: bool,
        on_failure: Callable[[int, float], None] | None,
    ) -> None:
        self.kernels = list(kernels)
        self.sizes = sizes
        self.edges = np.array(edges, dtype=float)
        self.continuous = continuous
        self.on_failure = on_failure
        self._forget()

    def _forget(self) -> None:
        self._lock = threading.RLock()
        self._memory: _Memory | None = None
        self._taped: tuple[list[bytes], int, int, int] | None = None
        self._gradient_follows = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def solve(self, *arguments: np.ndarray) -> list[np.ndarray]:
        """The opening and closing values, NaN on failure; and the status, time and step count."""
        with self._lock:
            # Recording costs time, so it goes on only while gradients keep being asked for.
            record, self._gradient_follows = self._gradient_follows, False
            memory, status, time, steps = self._forward(arguments, record)
            results = [memory.opening.copy(), memory.closing.copy()]
        if status:
            results = [np.full_like(result, np.nan) for result in results]
            if self.on_failure:
                self.on_failure(status, time)
        return [*results, np.array([status, time, steps], dtype=float)]

    def _forward(
        self, arguments: Sequence[np.ndarray], record: bool
    ) -> tuple["_Memory", int, float, int]:
        initial, constants, inputs, events, control = arguments
        memory = self._memory = self._memory or _Memory(self, constants, inputs, events)
        memory.load(self.kernels, VJP)
        memory.constants[:], memory.inputs[:], memory.events[:] = constants, inputs, events
        tolerance, longest_step, most_steps, method, _ = control.tolist()
        most_steps = int(min(most_steps, memory.most_steps))
        self._taped = None
        while True:
            tape, log = memory.tape(most_steps) if record else memory.short
            tape[0, : initial.size] = initial
            status, time, steps, logged = driver.run_forward(
                memory.stepper(method),
                memory.workspace,
                self.continuous,
                tolerance,
                longest_step,
                most_steps,
                tape,
                log,
                memory.opening,
                memory.closing,
            )
            memory.expected_steps = 2 * steps if status == Status.TAPE_FULL else steps
            if status != Status.TAPE_FULL:
                break
        if record:
            self._taped = (_fingerprint(arguments), status, steps, logged)
        return memory, status, time, steps

    def gradient(self, *arguments: np.ndarray) -> list[np.ndarray]:
        """Takes a solve's arguments, then the cotangents of its opening and closing values."""
        *given, opening, closing = arguments
        with self._lock:
            self._gradient_follows = True
            if self._taped is None or self._taped[0] != _fingerprint(given):
                self._forward(given, record=True)
            assert self._taped and self._memory
            (_, status, steps, logged), memory = self._taped, self._memory
            if status:
                return [np.full(argument.shape, np.nan) for argument in given[:4]]
            memory.load(self.kernels, 2 * VJP)
            memory.opening[:], memory.closing[:] = opening, closing
            initial, _, inputs, events = (np.zeros(argument.shape) for argument in given[:4])
            workspace, (tape, log) = memory.workspace, memory.long
            sums = np.zeros(workspace.context.size)
            driver.run_backward(
                memory.stepper(given[4][3]),
                workspace,
                tape,
                log[:logged],
                steps,
                memory.vectors,
                memory.opening,
                memory.closing,
                initial,
                sums,
                inputs,
                events,
            )
            return [initial, sums[sums.size - given[1].size :], inputs, events]


class _Memory:
    """Arrays that are reused from solve to solve, since fresh pages are slow to touch."""

    def __init__(
        self, owner: Integrator, constants: np.ndarray, inputs: np.ndarray, events: np.ndarray
    ) -> None:
        sizes, self.periods = owner.sizes, owner.edges.size - 1
        self.width = -(-(sizes.states + sizes.totals) // ALIGNMENT) * ALIGNMENT
        self.most_steps = max(
            _TAPE_BYTES / (8 * self.width), _FEWEST_STEPS_PER_PERIOD * self.periods
        )
        self.expected_steps = 0
        self.short = self.long = (aligned_zeros(2, self.width), np.zeros((0, 4)))
        self.opening = np.zeros((self.periods, sizes.opening))
        self.closing = np.zeros((self.periods, sizes.closing + sizes.totals))
        self.inputs, self.events = np.zeros(inputs.shape), np.zeros(events.shape)
        context = np.zeros(1 + events.size + inputs.shape[1] + constants.size)
        self.constants = context[context.size - constants.size :]
        self._addresses, self._loaded = np.zeros((2 * VJP, 2), dtype=np.int64), 0
        shared = (self._addresses, owner.edges, self.inputs, self.events, context)
        self.workspace = Workspace(*shared, sizes.states, sizes.totals)
        self.vectors = aligned_zeros(3, self.width)
        self._steppers: dict[float, Stepper] = {}

    def stepper(self, method: float) -> Stepper:
        if method not in self._steppers:
            self._steppers[method] = METHODS[int(method)].stepper(self.width)
        return self._steppers[method]

    def load(self, kernels: Sequence[Kernel | None], count: int) -> None:
        if count > self._loaded:
            self._addresses[:count] = [k.addresses() if k else (0, 0) for k in kernels[:count]]
            self._loaded = count

    def tape(self, most_steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Room for as many steps as last time. One stiff proposal does not hold memory for good."""
        rows = min(max(self.expected_steps, 3 * self.periods // 2) + 64, most_steps + 2)
        if not rows <= len(self.long[0]) <= 8 * rows:
            entries = rows + 2 * self.periods + self.events.size
            self.long = (aligned_zeros(rows, self.width), np.zeros((entries, 4)))
        return self.long


def _fingerprint(arguments: Sequence[np.ndarray]) -> list[bytes]:
    return [argument.tobytes() for argument in arguments]
