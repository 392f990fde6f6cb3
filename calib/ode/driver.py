"""An adaptive solve and its discrete adjoint, for any kernels and any `Stepper`.

A solve runs through *periods* (a model's days), and stops at each period's edges and at each
event. The kernels read a *context* vector: the time, the event flags, the period's inputs, then
the constants. The last entries of the state are totals over the period, which start from zero.

Where stability and not accuracy keeps the steps short, the implicit method takes over, until the
explicit one would be cheaper again.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from calib.compiler.routine import Routine, compiled, copy, invoke
from calib.ode.stepper import (
    CLOSING,
    ERROR,
    FASTEST,
    FLOOR,
    FRESH,
    LENGTH,
    ONWARD,
    OPENING,
    RATES,
    RETRY,
    START,
    TOLERANCE,
    UNAVAILABLE,
    VJP,
    Handover,
    Stepper,
    Workspace,
    call_kernel,
    delegated,
    inside,
)
from calib.ode.steppers import ALWAYS_IMPLICIT

# What the log records, in rows of (what, which, time, step).
_STEP, _EVENT, _OPEN, _CLOSE, _IMPLICIT_STEP = range(5)
STATUS, TIME, STEPS, _LOGGED = range(4)  # The outcome of a solve.
_step, _step_back = delegated("step"), delegated("step_back")
_fastest_rate = delegated("fastest_rate")
# An implicit step costs about so many explicit ones, which are stable up to 3 over the fastest
# rate. Its estimated error grows with this power of its length.
_IMPLICIT_COST, _IMPLICIT_ORDER = 8, 4
_PATIENCE = 15  # Steps that would have suited the other method, before it is taken.


class Status(IntEnum):
    SOLVED = 0
    NOT_FINITE = 1
    TOO_MANY_STEPS = 2
    STEP_TOO_SMALL = 3
    TAPE_FULL = 4
    NO_STEADY_STATE = 5
    BAD_RATE = 6


@compiled
def _end(outcome: Any, status: int, t: float, steps: int, logged: int) -> int:
    outcome[STATUS], outcome[TIME], outcome[STEPS], outcome[_LOGGED] = status, t, steps, logged
    return 0


@compiled
def _record(log: Any, count: int, what: int, which: int, t: float, h: float) -> int:
    if count < len(log):
        log[count, 0], log[count, 1], log[count, 2], log[count, 3] = what, which, t, h
    return count + 1


@compiled
def _floor(initial: Any) -> float:
    """The size below which a state's error counts in absolute terms; NaN if a state is not finite.

    It follows the units of the states, be they people or fractions, and lies below the smallest
    of them, since an epidemic's timing hangs on the relative accuracy of its seed.
    """
    least, most = np.inf, 0.0
    for value in initial:
        if not np.isfinite(value):
            return np.nan
        if value:
            least, most = min(least, abs(value)), max(most, abs(value))
    return max(1e-14 * most, min(1e-6 * most, 0.1 * least)) if most else 1e-6


@compiled
def _next_event(events: Any, flags: Any) -> int:
    """The earliest event that has not happened yet, or -1."""
    found = -1
    for i in range(events.size):
        if not flags[i] and (found < 0 or events[i] < events[found]):
            found = i
    return found


@Routine
def forward(
    stepper: Stepper,
    implicit: Handover,
    workspace: Workspace,
    outcome: Any,
    continuous: int,
    control: Any,
    most_steps: int,
    initial: Any,
    tape: Any,
    log: Any,
    opening: Any,
    closing: Any,
) -> int:
    """Solve, with the settings of a `Control` but in no more than ``most_steps``.

    With no tolerance, steps are as long as is allowed. A tape of two rows is reused; a longer one
    keeps the state before every step, for the adjoint.
    """
    tolerance, longest_step, most_steps = control[0], control[1], int(min(control[2], most_steps))
    for i in range(initial.size):
        tape[0, i] = initial[i]
    kernels, edges, inputs, events, context, n_states, n_totals = workspace
    first_input, recording = 1 + events.size, len(tape) > 2
    limit = tolerance * np.sqrt(n_states + n_totals)
    t, h, y = edges[0], longest_step, tape[0]
    flags, floor = context[1:first_input], _floor(y[:n_states])
    steps = attempts = logged = 0
    for event in events:
        floor = np.nan if np.isnan(event) else floor
    if np.isnan(floor):
        return _end(outcome, Status.NOT_FINITE.value, t, steps, logged)
    flags[:] = 0.0
    stepper.scratch[:] = 0.0
    due = _next_event(events, flags)
    how, numbers = FRESH, implicit.numbers
    numbers[FLOOR], numbers[TOLERANCE] = floor, tolerance
    is_stiff = control[3] == ALWAYS_IMPLICIT
    may_switch, votes, patience = tolerance > 0 and not is_stiff, 0, _PATIENCE
    for period in range(edges.size - 1):
        end = edges[period + 1]
        for i in range(inputs.shape[1]):
            context[first_input + i] = inputs[period, i]
        y[n_states:] = 0.0
        how = how if continuous else FRESH
        context[0] = t
        if kernels[OPENING, 0]:
            call_kernel(kernels, OPENING, y, context, y, opening[period], y)
        logged = _record(log, logged, _OPEN, period, t, 0.0)
        while t < end:
            while due >= 0 and events[due] <= t:
                flags[due] = 1.0
                if events[due] == t:
                    logged = _record(log, logged, _EVENT, due, t, 0.0)
                due, how = _next_event(events, flags), FRESH
            stop = min(end, events[due]) if due >= 0 else end
            pieces = max(1.0, np.ceil((stop - t) / h - (0.1 if tolerance else 1e-9)))
            step = (stop - t) / pieces
            attempts += 1
            if attempts > most_steps:
                return _end(outcome, Status.TOO_MANY_STEPS.value, t, steps, logged)
            if recording and steps + 1 == len(tape):
                return _end(outcome, Status.TAPE_FULL.value, t, steps, logged)
            new = tape[(steps + 1) % len(tape)]
            if is_stiff:
                numbers[START], numbers[LENGTH] = t, step
                copy(y, implicit.vectors[0])
                if invoke(implicit.step):
                    return 1
                if numbers[UNAVAILABLE]:
                    is_stiff, may_switch, how = False, False, FRESH
                    continue
                copy(implicit.vectors[1], new)
                error, order = numbers[ERROR], _IMPLICIT_ORDER
            else:
                error, order = _step(stepper, workspace, y, new, t, step, how, floor), stepper.order
            how = RETRY
            finite = np.isfinite(error)
            if tolerance:
                ideal = 0.9 * (error / limit) ** (-1 / order)
                growth = min(5.0, max(0.2, ideal)) if finite else 0.2
                h = min(longest_step, max(h, step * growth)) if growth >= 1 else step * growth
            if not finite or (tolerance and error > limit):
                if not tolerance or h < 1e-14 * max(abs(t), 1e-6 * longest_step):
                    status = Status.STEP_TOO_SMALL if finite else Status.NOT_FINITE
                    return _end(outcome, status.value, t, steps, logged)
                continue
            logged = _record(log, logged, _IMPLICIT_STEP if is_stiff else _STEP, steps, t, step)
            t = stop if pieces == 1 else t + step
            y, steps, how = new, steps + 1, ONWARD
            if not may_switch:
                continue
            # At a tight tolerance a fast rate keeps steps short before it makes them unstable.
            least = 1.0 if 4 * attempts < most_steps else 0.02
            if is_stiff:
                reach = step * numbers[FASTEST]
                suits_other = reach < 2 * _IMPLICIT_COST * least
                patience = _PATIENCE if reach > 20 * _IMPLICIT_COST else patience
            else:
                has_room = h * _IMPLICIT_COST < min(longest_step, end - edges[period])
                suits_other = has_room and step * _fastest_rate(stepper, y, floor) > least
            votes = votes + 1 if suits_other else max(votes - 2, 0)
            if votes >= (_PATIENCE if is_stiff else patience):
                is_stiff, votes, how = not is_stiff, 0, FRESH
                patience *= 1 + is_stiff  # It is set back if the change pays.
        context[0] = inside(edges[period], end - edges[period], 1.0)
        if kernels[CLOSING, 0]:
            call_kernel(kernels, CLOSING, y, context, y, closing[period], y)
        for i in range(n_totals):
            closing[period, closing.shape[1] - n_totals + i] = y[n_states + i]
        logged = _record(log, logged, _CLOSE, period, context[0], 0.0)
    return _end(outcome, Status.SOLVED.value, t, steps, logged)


@Routine
def backward(
    stepper: Stepper,
    implicit: Handover,
    workspace: Workspace,
    outcome: Any,
    tape: Any,
    log: Any,
    vectors: Any,
    opening: Any,
    closing: Any,
    initial_gradient: Any,
    sums: Any,
    inputs_gradient: Any,
    events_gradient: Any,
) -> int:
    """Undo the logged solve that had this ``outcome``, given the cotangents of its results.

    The gradient for the constants is left in ``sums``, which is laid out like the context.
    ``vectors`` is working memory for three states.
    """
    kernels, _, inputs, events, context, n_states, n_totals = workspace
    adjoint, change, other = vectors[0], vectors[1], vectors[2]
    first_input = 1 + events.size
    row, logged = int(outcome[STEPS]), int(outcome[_LOGGED])
    vectors[:] = 0.0
    sums[:] = 0.0
    events_gradient[:] = 0.0
    for entry in range(logged - 1, -1, -1):
        what, which, t = int(log[entry, 0]), int(log[entry, 1]), log[entry, 2]
        context[0] = t
        if what == _STEP:
            row = which
            _step_back(stepper, workspace, tape[row], t, log[entry, 3], adjoint, sums)
        elif what == _IMPLICIT_STEP:
            row, implicit.numbers[START], implicit.numbers[LENGTH] = which, t, log[entry, 3]
            copy(tape[row], implicit.vectors[0])
            copy(adjoint, implicit.vectors[1])
            if invoke(implicit.step_back):
                return 1
            copy(implicit.vectors[1], adjoint)
        elif what == _EVENT:  # A later event lets the earlier equations run for longer.
            context[0] = t + 1e-13 * abs(t)
            call_kernel(kernels, RATES, tape[row], context, other, other, other)
            context[1 + which] = 0.0
            call_kernel(kernels, RATES, tape[row], context, change, change, change)
            for i in range(n_states + n_totals):
                events_gradient[which] += adjoint[i] * (change[i] - other[i])
        else:
            kernel, cotangent = (CLOSING, closing) if what == _CLOSE else (OPENING, opening)
            if what == _CLOSE:
                for i in range(inputs.shape[1]):
                    context[first_input + i] = inputs[which, i]
                for i in range(n_totals):
                    adjoint[n_states + i] = closing[which, closing.shape[1] - n_totals + i]
            if kernels[kernel, 0]:
                call_kernel(
                    kernels, VJP + kernel, tape[row], context, cotangent[which], change, sums
                )
                for i in range(n_states):
                    adjoint[i] += change[i]
            if what == _OPEN:
                for i in range(inputs.shape[1]):
                    inputs_gradient[which, i] = sums[first_input + i]
                    sums[first_input + i] = 0.0
    for i in range(n_states):
        initial_gradient[i] = adjoint[i]
    for entry in range(logged):  # The flags go back to how the solve left them.
        if log[entry, 0] == _EVENT:
            context[1 + int(log[entry, 1])] = 1.0
    return 0
