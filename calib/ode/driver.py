"""An adaptive Runge-Kutta solve and its discrete adjoint, for any kernels.

A solve runs through *periods* (a model's days), and stops at each period's edges and at each
event. The kernels read a *context* vector: the time, the event flags, the period's inputs, then
the constants. The last entries of the state are totals over the period, which start from zero.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from calib.ode.steppers.runge_kutta import Method
from calib.support.cache import compiled_once

# Rows of the table of kernels. Each one's vector-Jacobian product lies VJP rows further on.
RATES, OPENING, CLOSING, VJP = 0, 1, 2, 3
# Rows of the scratch array: slopes, stage states, then single vectors.
_SLOPES, _STATES, _SPARE, _ADJOINT, SCRATCH_ROWS = 0, 7, 13, 14, 15
# What the log records, in rows of (what, which, time, step).
_STEP, _EVENT, _OPEN, _CLOSE = 0, 1, 2, 3


class Status(IntEnum):
    SOLVED = 0
    NOT_FINITE = 1
    TOO_MANY_STEPS = 2
    STEP_TOO_SMALL = 3
    TAPE_FULL = 4


class Workspace(NamedTuple):
    method: Method
    kernels: np.ndarray  # Addresses of code and memory; zero for a kernel that is not needed.
    edges: np.ndarray
    inputs: np.ndarray  # One row a period.
    events: np.ndarray
    context: np.ndarray
    scratch: np.ndarray
    n_states: int  # Without the totals.
    n_totals: int


def _compiled(function: Callable[..., Any]) -> Any:
    """Nothing here allocates, so counting references would only double a small model's time."""
    return compiled_once(
        function, error_model="numpy", fastmath={"contract", "reassoc"}, _nrt=False
    )


def _with_fixed_types(function: Any) -> Callable[..., Any]:
    """Skips Numba's look at each call's types, which takes as long as a small solve."""
    entry = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        entry = entry or function.compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return call


@intrinsic
def _call(context: Any, kernels: Any, row: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    """Call the kernel in a row of the table on the data of five arrays."""

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> None:
        def data(i: int) -> Any:
            return target.make_array(signature.args[i])(target, builder, values[i]).data

        entry = builder.gep(data(0), [builder.add(values[1], values[1])])
        code = builder.load(entry)
        memory = builder.load(builder.gep(entry, [ir.IntType(64)(1)]))
        pointer = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer] * 6).as_pointer()
        arguments = [*map(data, range(2, 7)), builder.inttoptr(memory, pointer)]
        builder.call(builder.inttoptr(code, kind), arguments)

    return numba.void(kernels, numba.int64, a, b, c, d, e), generate


@_compiled
def _combine(out: Any, scale: float, base: Any, h: float, w: Any, k: Any) -> None:
    """out = scale * base + h * sum(w[j] * k[j]), in one pass that reads no row needlessly.

    These passes over memory take as long as the kernels do.
    """
    first, stop = 0, w.size
    while stop and w[stop - 1] == 0:
        stop -= 1
    while first < stop and w[first] == 0:
        first += 1
    n, w, k = stop - first, w[first:], k[first:]
    if n == 0:
        for i in range(out.size):
            out[i] = scale * base[i]
        return
    a, b, c = h * w[0], h * w[min(1, n - 1)], h * w[min(2, n - 1)]
    d, e, f = h * w[min(3, n - 1)], h * w[min(4, n - 1)], h * w[n - 1]
    if n == 1:
        for i in range(out.size):
            out[i] = scale * base[i] + a * k[0, i]
    elif n == 2:
        for i in range(out.size):
            out[i] = scale * base[i] + (a * k[0, i] + b * k[1, i])
    elif n == 3:
        for i in range(out.size):
            out[i] = scale * base[i] + (a * k[0, i] + b * k[1, i] + c * k[2, i])
    elif n == 4:
        for i in range(out.size):
            out[i] = scale * base[i] + (a * k[0, i] + b * k[1, i] + c * k[2, i] + d * k[3, i])
    else:
        f = f if n == 6 else 0.0
        last = k[n - 1]
        for i in range(out.size):
            early = a * k[0, i] + b * k[1, i] + c * k[2, i]
            out[i] = scale * base[i] + (early + d * k[3, i] + e * k[4, i] + f * last[i])


@_compiled
def _inside(t: float, h: float, fraction: float) -> float:
    """A time within a step, never on its ends: a jump there belongs to the neighbouring step."""
    margin = min(1e-13 * max(abs(t), h), 0.5 * h)
    return t + min(max(fraction * h, margin), h - margin)


@_compiled
def _error(y: Any, new: Any, w: Any, k: Any, floor: float) -> float:
    """The root sum of squares of sum(w[j] * k[j]), relative to each state's size."""
    total = 0.0
    a, b, c, d, e, f = w[0], w[2], w[3], w[4], w[-2], w[-1]
    if w.size == 5:
        for i in range(y.size):
            error = c * k[3, i] + d * k[4, i]
            total += (error / (0.5 * (abs(y[i]) + abs(new[i])) + floor)) ** 2
    else:
        for i in range(y.size):
            early = a * k[0, i] + b * k[2, i] + c * k[3, i]
            error = early + d * k[4, i] + e * k[5, i] + f * k[6, i]
            total += (error / (0.5 * (abs(y[i]) + abs(new[i])) + floor)) ** 2
    return np.sqrt(total)


@_compiled
def _record(log: Any, count: int, what: int, which: int, t: float, h: float) -> int:
    if count < len(log):
        log[count, 0], log[count, 1], log[count, 2], log[count, 3] = what, which, t, h
    return count + 1


@_compiled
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


@_compiled
def _next_event(events: Any, flags: Any) -> int:
    """The earliest event that has not happened yet, or -1."""
    found = -1
    for i in range(events.size):
        if not flags[i] and (found < 0 or events[i] < events[found]):
            found = i
    return found


@_compiled
def _forward(
    workspace: Workspace,
    continuous: bool,
    tolerance: float,
    longest_step: float,
    most_steps: int,
    tape: Any,
    log: Any,
    opening: Any,
    closing: Any,
) -> tuple[int, float, int, int]:
    """Solve from ``tape[0]``. Returns the status, the time reached, and the steps and log rows.

    With no ``tolerance``, steps are as long as ``longest_step`` allows. A tape of two rows is
    reused; a longer one keeps the state before every step, for the adjoint.
    """
    method, kernels, edges, inputs, events, context, scratch, n_states, n_totals = workspace
    last = method.c.size - 1
    k, stage = scratch[_SLOPES:_STATES], scratch[_SPARE]
    first_input, recording = 1 + events.size, len(tape) > 2
    limit = tolerance * np.sqrt(n_states + n_totals)
    t, h, y = edges[0], longest_step, tape[0]
    flags, floor = context[1:first_input], _floor(y[:n_states])
    steps = attempts = logged = 0
    for event in events:
        floor = np.nan if np.isnan(event) else floor
    if np.isnan(floor):
        return Status.NOT_FINITE.value, t, steps, logged
    flags[:] = 0.0
    scratch[:] = 0.0
    due = _next_event(events, flags)
    slope_known = False
    for period in range(edges.size - 1):
        end = edges[period + 1]
        for i in range(inputs.shape[1]):
            context[first_input + i] = inputs[period, i]
        y[n_states:] = 0.0
        slope_known &= continuous
        context[0] = t
        if kernels[OPENING, 0]:
            _call(kernels, OPENING, y, context, y, opening[period], y)
        logged = _record(log, logged, _OPEN, period, t, 0.0)
        while t < end:
            while due >= 0 and events[due] <= t:
                flags[due] = 1.0
                if events[due] == t:
                    logged = _record(log, logged, _EVENT, due, t, 0.0)
                due, slope_known = _next_event(events, flags), False
            stop = min(end, events[due]) if due >= 0 else end
            pieces = max(1.0, np.ceil((stop - t) / h - (0.1 if tolerance else 1e-9)))
            step = (stop - t) / pieces
            attempts += 1
            if attempts > most_steps:
                return Status.TOO_MANY_STEPS.value, t, steps, logged
            if recording and steps + 1 == len(tape):
                return Status.TAPE_FULL.value, t, steps, logged
            new = tape[(steps + 1) % len(tape)]
            for i in range(1 if slope_known else 0, last + 1):
                at = y if i == 0 else new if i == last else stage
                if i:
                    _combine(at, 1.0, y, step, method.a[i], k)
                context[0] = _inside(t, step, method.c[i])
                _call(kernels, RATES, at, context, y, k[i], y)
            slope_known = True
            error = step * _error(y, new, method.error, k, floor)
            finite = np.isfinite(error)
            if tolerance:
                ideal = 0.9 * (error / limit) ** (-1 / method.order)
                growth = min(5.0, max(0.2, ideal)) if finite else 0.2
                h = min(longest_step, max(h, step * growth)) if growth >= 1 else step * growth
            if not finite or (tolerance and error > limit):
                if not tolerance or h < 1e-14 * max(abs(t), 1e-6 * longest_step):
                    status = Status.STEP_TOO_SMALL if finite else Status.NOT_FINITE
                    return status.value, t, steps, logged
                continue
            logged = _record(log, logged, _STEP, steps, t, step)
            t = stop if pieces == 1 else t + step
            y, steps = new, steps + 1
            for i in range(y.size):
                k[0, i] = k[last, i]
        context[0] = _inside(edges[period], end - edges[period], 1.0)
        if kernels[CLOSING, 0]:
            _call(kernels, CLOSING, y, context, y, closing[period], y)
        for i in range(n_totals):
            closing[period, closing.shape[1] - n_totals + i] = y[n_states + i]
        logged = _record(log, logged, _CLOSE, period, context[0], 0.0)
    return Status.SOLVED.value, t, steps, logged


@_compiled
def _step_back(workspace: Workspace, y: Any, t: float, h: float, sums: Any) -> None:
    """Carry the adjoint back over one step, whose stages are computed again from ``y``."""
    method, kernels, _, _, _, context, scratch, n_states, n_totals = workspace
    k, states = scratch[_SLOPES:_STATES], scratch[_STATES:_SPARE]
    cotangent, adjoint = scratch[_SPARE], scratch[_ADJOINT]
    stages = len(method.columns)
    for i in range(1, stages):
        context[0] = _inside(t, h, method.c[i - 1])
        _call(kernels, RATES, states[i - 1] if i > 1 else y, context, y, k[i - 1], y)
        _combine(states[i], 1.0, y, h, method.a[i], k)
    for i in range(stages - 1, -1, -1):  # k now takes the adjoints of the stage states.
        _combine(cotangent, h * method.a[stages, i], adjoint, h, method.columns[i], k)
        context[0] = _inside(t, h, method.c[i])
        _call(kernels, VJP + RATES, states[i] if i else y, context, cotangent, k[i], sums)
        for total in range(n_states, n_states + n_totals):  # No rate depends on a total.
            k[i, total] = 0.0
    if stages == 4:
        for i in range(adjoint.size):
            adjoint[i] += (k[0, i] + k[1, i]) + (k[2, i] + k[3, i])
    else:
        for i in range(adjoint.size):
            adjoint[i] += (k[0, i] + k[1, i] + k[2, i]) + (k[3, i] + k[4, i] + k[5, i])


@_compiled
def _backward(
    workspace: Workspace,
    tape: Any,
    log: Any,
    row: int,
    opening: Any,
    closing: Any,
    initial_gradient: Any,
    sums: Any,
    inputs_gradient: Any,
    events_gradient: Any,
) -> None:
    """Undo the logged solve that ended in ``tape[row]``, given the cotangents of its results.

    The gradient for the constants is left in ``sums``, which is laid out like the context.
    """
    _, kernels, _, inputs, events, context, scratch, n_states, n_totals = workspace
    adjoint, change, other = scratch[_ADJOINT], scratch[_SLOPES], scratch[_SLOPES + 1]
    first_input = 1 + events.size
    adjoint[:] = 0.0
    for entry in range(len(log) - 1, -1, -1):
        what, which, t = int(log[entry, 0]), int(log[entry, 1]), log[entry, 2]
        context[0] = t
        if what == _STEP:
            row = which
            _step_back(workspace, tape[row], t, log[entry, 3], sums)
        elif what == _EVENT:  # A later event lets the earlier equations run for longer.
            context[0] = t + 1e-13 * abs(t)
            _call(kernels, RATES, tape[row], context, other, other, other)
            context[1 + which] = 0.0
            _call(kernels, RATES, tape[row], context, change, change, change)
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
                _call(kernels, VJP + kernel, tape[row], context, cotangent[which], change, sums)
                for i in range(n_states):
                    adjoint[i] += change[i]
            if what == _OPEN:
                for i in range(inputs.shape[1]):
                    inputs_gradient[which, i] = sums[first_input + i]
                    sums[first_input + i] = 0.0
    for i in range(n_states):
        initial_gradient[i] = adjoint[i]
    for entry in range(len(log)):  # The flags go back to how the solve left them.
        if log[entry, 0] == _EVENT:
            context[1 + int(log[entry, 1])] = 1.0


run_forward, run_backward = _with_fixed_types(_forward), _with_fixed_types(_backward)
