"""Runs the driver on arrays, and keeps the last solve so that its gradient need not repeat it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from calib.compiler.jit import aligned_zeros
from calib.compiler.kernel import Block, Kernel
from calib.compiler.routine import Native, Routine, compiled, copy, from_python, in_turn, invoke
from calib.compiler.schedule import ALIGNMENT
from calib.ode import driver
from calib.ode.driver import STATUS, STEPS, Status
from calib.ode.stepper import UNAVAILABLE, VJP, Handover, Workspace
from calib.ode.steppers import ALWAYS_IMPLICIT, METHODS
from calib.ode.stiff import radau

_TAPE_BYTES = 400e6
_FEWEST_STEPS_PER_PERIOD = 12  # Allowed even where that takes more memory.
# What is noted between solves: the method and the tape's rows that the driver is bound to, the
# rows that are wanted, the steps that are expected, what the tape holds, and what comes next.
_METHOD, _ROWS, _WANTED, _EXPECTED, _TAPED, _GRADIENT_FOLLOWS = range(6)
_NOTHING, _A_SOLVE, _A_FRESH_SOLVE = range(3)


class Sizes(NamedTuple):
    states: int
    totals: int
    opening: int
    closing: int


class _Arguments(NamedTuple):
    """Each one flat."""

    initial: np.ndarray
    constants: np.ndarray
    inputs: np.ndarray
    events: np.ndarray
    control: np.ndarray


class _Engine(NamedTuple):
    """``prepare`` is Python, which binds the three runs of the driver anew."""

    last: _Arguments
    notes: np.ndarray
    outcome: np.ndarray
    periods: int
    most_steps: int
    prepare: Native
    plain: Native
    taping: Native
    backward: Native


@compiled
def _take(given: np.ndarray, last: np.ndarray) -> int:
    """Copies, and counts the values that are new."""
    new = 0
    for i in range(given.size):
        new += given[i] != last[i]
        last[i] = given[i]
    return new


@Routine
def _forward(engine: _Engine, given: _Arguments, for_gradient: int) -> int:
    notes, outcome, new = engine.notes, engine.outcome, 0
    for i in range(5):
        new += _take(given[i], engine.last[i])
    # A gradient's own graph holds the solve again, so a solve may be asked for twice.
    if not new and notes[_TAPED] >= (_A_SOLVE if for_gradient else _A_FRESH_SOLVE):
        notes[_TAPED], notes[_GRADIENT_FOLLOWS] = _A_SOLVE, for_gradient
        return 0
    # Recording costs time, so it goes on only while gradients keep being asked for.
    record = for_gradient or notes[_GRADIENT_FOLLOWS]
    notes[_TAPED], notes[_GRADIENT_FOLLOWS] = _NOTHING, for_gradient
    most_steps = int(min(given.control[2], engine.most_steps))
    while True:
        # Room for as many steps as last time. One stiff proposal does not hold memory for good.
        rows = min(max(notes[_EXPECTED], 3 * engine.periods // 2) + 64, most_steps + 2)
        is_unfit = record and not rows <= notes[_ROWS] <= 8 * rows
        notes[_WANTED] = rows if is_unfit else notes[_ROWS]
        if (is_unfit or given.control[3] != notes[_METHOD]) and invoke(engine.prepare):
            return 1
        if invoke(engine.taping if record else engine.plain):
            return 1
        is_full = outcome[STATUS] == Status.TAPE_FULL.value
        notes[_EXPECTED] = int(outcome[STEPS]) * (2 if is_full else 1)
        if not is_full:
            break
    if record:
        notes[_TAPED] = _A_SOLVE if for_gradient else _A_FRESH_SOLVE
    return 0


@Routine
def _deliver(source: np.ndarray, target: np.ndarray, status: np.ndarray) -> int:
    """NaN in place of the values, if the status is a failure's."""
    copy(source, target)
    if status[0]:
        target[:] = np.nan
    return 0


@Routine
def _if_failed(status: np.ndarray, failed: Native, solved: Native) -> int:
    return invoke(failed if status[0] else solved)


class Integrator:
    """Arguments are the initial state, constants, inputs by period, event times and control.

    ``on_failure`` is told the status and time of each solve that fails. ``rates`` are the first
    kernel's inputs and graph, which are differentiated if a solve proves stiff.
    """

    def __init__(
        self,
        kernels: Sequence[Kernel | None],
        rates: tuple[dict[str, Block], list[Variable]],
        sizes: Sizes,
        edges: np.ndarray,
        continuous: bool,
        on_failure: Callable[[int, float], None] | None,
    ) -> None:
        self.kernels, self.rates = list(kernels), rates
        self.sizes = sizes
        self.edges = np.array(edges, dtype=float)
        self.continuous = continuous
        self.on_failure = on_failure
        self._memory: _Memory | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_memory": None}

    def _solving(
        self, arguments: Sequence[np.ndarray], for_gradient: bool
    ) -> tuple["_Memory", Native]:
        memory = self._memory = self._memory or _Memory(self, arguments)
        memory.load(self.kernels[: 2 * VJP if for_gradient else VJP])
        given = _Arguments(*(argument.reshape(-1) for argument in arguments))
        return memory, _forward.bind(memory.engine, given, for_gradient)

    def solve(self, arguments: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> Native:
        """The opening and closing values, NaN on failure; and the status, time and step count."""
        memory, forward = self._solving(arguments, for_gradient=False)
        outcome, tell = memory.engine.outcome, self.on_failure
        steps = [forward, *_copies([memory.opening, memory.closing], results[:2], outcome)]
        steps += _copies([outcome[:3]], results[2:])
        if tell:
            failed = from_python(lambda: tell(int(outcome[0]), float(outcome[1])))
            steps.append(_if_failed.bind(outcome, failed, in_turn([])))
        return in_turn(steps)

    def gradient(self, arguments: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> Native:
        """Takes a solve's arguments, then the cotangents of its opening and closing values."""
        memory, forward = self._solving(arguments[:5], for_gradient=True)
        engine = memory.engine
        return in_turn(
            [
                forward,
                *_copies(arguments[5:], memory.cotangents),
                _if_failed.bind(engine.outcome, in_turn([]), engine.backward),
                *_copies(memory.gradients, results, engine.outcome),
            ]
        )


def _copies(
    sources: Sequence[np.ndarray], targets: Sequence[np.ndarray], status: np.ndarray | None = None
) -> list[Native]:
    return [
        _deliver.bind(s.reshape(-1), t.reshape(-1), np.zeros(1) if status is None else status)
        for s, t in zip(sources, targets, strict=True)
    ]


class _Memory:
    """Arrays that are reused from solve to solve, since fresh pages are slow to touch."""

    def __init__(self, owner: Integrator, arguments: Sequence[np.ndarray]) -> None:
        initial, constants, inputs, events, control = (np.zeros(a.shape) for a in arguments)
        sizes, periods, self.continuous = owner.sizes, owner.edges.size - 1, owner.continuous
        self.width = -(-(sizes.states + sizes.totals) // ALIGNMENT) * ALIGNMENT
        self.opening = np.zeros((periods, sizes.opening))
        self.closing = np.zeros((periods, sizes.closing + sizes.totals))
        self.cotangents = [np.zeros_like(self.opening), np.zeros_like(self.closing)]
        context = np.zeros(1 + events.size + np.size(inputs, 1) + constants.size)
        own, self.sums = slice(context.size - constants.size, None), np.zeros(context.size)
        self.gradients = [initial.copy(), self.sums[own], inputs.copy(), events.copy()]
        self._addresses = np.zeros((2 * VJP, 2), dtype=np.int64)
        shared = (self._addresses, owner.edges, inputs, events, context)
        self.workspace = Workspace(*shared, sizes.states, sizes.totals)
        self._kernels: Sequence[Kernel | None] = []
        self._rates = owner.rates
        self.implicit = Handover(
            Native(), Native(), aligned_zeros(2, self.width), np.zeros(UNAVAILABLE + 1)
        )
        # They are kept, because each is still running when it is replaced.
        self._first = [from_python(self._first_step), from_python(self._first_step_back)]
        self.implicit.step.become(self._first[0])
        self.implicit.step_back.become(self._first[1])
        self.tape = self.short = (aligned_zeros(2, self.width), np.zeros((0, 4)))
        self.engine = _Engine(
            _Arguments(initial, context[own], inputs.reshape(-1), events, control),
            np.zeros(6, np.int64),
            np.zeros(4),
            periods,
            int(max(_TAPE_BYTES / (8 * self.width), _FEWEST_STEPS_PER_PERIOD * periods)),
            from_python(self._prepare),
            Native(),
            Native(),
            Native(),
        )

    def load(self, kernels: Sequence[Kernel | None]) -> None:
        if len(kernels) > len(self._kernels):
            self._addresses[: len(kernels)] = [k.addresses() if k else (0, 0) for k in kernels]
            self._kernels = kernels
            self.engine.notes[[_METHOD, _TAPED]] = -1, _NOTHING

    def _first_step(self) -> None:
        step, _, vectors, numbers = self.implicit
        try:
            self._radau, self._derivatives = radau.radau_for(*self._rates, self.width)
        except NotImplementedError:
            numbers[UNAVAILABLE] = 1
            step.become(in_turn([]))
        else:
            step.become(radau.step.bind(self._radau, self.workspace, vectors, numbers))
        step()

    def _first_step_back(self) -> None:
        _, back, vectors, numbers = self.implicit
        back.become(radau.step_back.bind(self._radau, self.workspace, vectors, numbers, self.sums))
        back()

    def _prepare(self) -> None:
        engine, (initial, _, inputs, events) = self.engine, self.gradients
        method, rows = int(engine.last.control[3]), int(engine.notes[_WANTED])
        if rows != engine.notes[_ROWS]:
            entries = rows + 2 * engine.periods + events.size
            self.tape = (aligned_zeros(rows, self.width), np.zeros((entries, 4)))
        explicit = METHODS[max(METHODS) if method == ALWAYS_IMPLICIT else method]
        common = (explicit.stepper(self.width), self.implicit, self.workspace, engine.outcome)
        settings = (self.continuous, engine.last.control, engine.most_steps, engine.last.initial)
        for run, tape in ((engine.plain, self.short), (engine.taping, self.tape)):
            run.become(driver.forward.bind(*common, *settings, *tape, self.opening, self.closing))
        if len(self._kernels) > VJP:
            vectors = aligned_zeros(3, self.width)
            results = (initial, self.sums, inputs, events)
            engine.backward.become(
                driver.backward.bind(*common, *self.tape, vectors, *self.cotangents, *results)
            )
        engine.notes[[_METHOD, _ROWS]] = method, rows
