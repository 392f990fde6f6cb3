"""Explicit Runge-Kutta pairs whose last stage is the next step's first."""

from typing import Any, NamedTuple

import numpy as np

from calib.compiler.jit import aligned_zeros
from calib.compiler.routine import compiled
from calib.ode.stepper import (
    FRESH,
    ONWARD,
    RATES,
    VJP,
    Method,
    Workspace,
    call_kernel,
    inside,
)

# Rows of the scratch array: slopes, stage states, and one more vector.
_STATES, _SPARE = 7, 13


@compiled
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


@compiled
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


class RungeKutta(NamedTuple):
    """Row ``i`` of ``a`` makes stage ``i`` from the slopes before it; the last row is the step."""

    a: np.ndarray
    columns: np.ndarray  # The rows that make stages, transposed, for the adjoint.
    c: np.ndarray
    error: np.ndarray  # Weights of the slopes in the estimate of a step's error.
    order: int
    scratch: np.ndarray

    @staticmethod
    @compiled
    def step(
        tableau: Any,
        workspace: Workspace,
        y: Any,
        new: Any,
        t: float,
        h: float,
        how: int,
        floor: float,
    ) -> float:
        last, context = tableau.c.size - 1, workspace.context
        k, stage = tableau.scratch[:_STATES], tableau.scratch[_SPARE]
        if how == ONWARD:
            for i in range(y.size):
                k[0, i] = k[last, i]
        for i in range(0 if how == FRESH else 1, last + 1):
            at = y if i == 0 else new if i == last else stage
            if i:
                _combine(at, 1.0, y, h, tableau.a[i], k)
            context[0] = inside(t, h, tableau.c[i])
            call_kernel(workspace.kernels, RATES, at, context, y, k[i], y)
        return h * _error(y, new, tableau.error, k, floor)

    @staticmethod
    @compiled
    def fastest_rate(tableau: Any, new: Any, floor: float) -> float:
        """The last two stages share a time, so their slopes differ by the Jacobian times the gap
        between their states, in which the fastest direction prevails (Hairer and Wanner 1996)."""
        k, stage, last = tableau.scratch, tableau.scratch[_SPARE], tableau.c.size - 1
        rise, run = 0.0, 1e-300
        for i in range(new.size):
            size = abs(new[i]) + floor
            rise += ((k[last, i] - k[last - 1, i]) / size) ** 2
            run += ((new[i] - stage[i]) / size) ** 2
        return np.sqrt(rise / run)

    @staticmethod
    @compiled
    def step_back(
        tableau: Any, workspace: Workspace, y: Any, t: float, h: float, adjoint: Any, sums: Any
    ) -> None:
        """The step's stages are computed again from ``y``."""
        kernels, _, _, _, context, n_states, n_totals = workspace
        scratch = tableau.scratch
        k, states, cotangent = scratch[:_STATES], scratch[_STATES:_SPARE], scratch[_SPARE]
        stages = len(tableau.columns)
        for i in range(1, stages):
            context[0] = inside(t, h, tableau.c[i - 1])
            call_kernel(kernels, RATES, states[i - 1] if i > 1 else y, context, y, k[i - 1], y)
            _combine(states[i], 1.0, y, h, tableau.a[i], k)
        for i in range(stages - 1, -1, -1):  # k now takes the adjoints of the stage states.
            _combine(cotangent, h * tableau.a[stages, i], adjoint, h, tableau.columns[i], k)
            context[0] = inside(t, h, tableau.c[i])
            call_kernel(kernels, VJP + RATES, states[i] if i else y, context, cotangent, k[i], sums)
            for total in range(n_states, n_states + n_totals):  # No rate depends on a total.
                k[i, total] = 0.0
        if stages == 4:
            for i in range(adjoint.size):
                adjoint[i] += (k[0, i] + k[1, i]) + (k[2, i] + k[3, i])
        else:
            for i in range(adjoint.size):
                adjoint[i] += (k[0, i] + k[1, i] + k[2, i]) + (k[3, i] + k[4, i] + k[5, i])


def _method(name: str, rows: list[list[float]], error: list[float], order: int) -> Method:
    a = np.array([row + [0.0] * (len(rows) - len(row)) for row in [[], *rows]])
    tableau = (a, a[:-1].T.copy(), a.sum(axis=1), np.array(error), order)
    return Method(name, lambda width: RungeKutta(*tableau, aligned_zeros(_SPARE + 1, width)))


# The classical method, checked against the third-order one that uses the slope at the step's end.
# A step costs half of the other's, so it wins where a day's step is accurate enough.
CLASSICAL = _method(
    "Runge-Kutta 4(3)",
    [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
    [0, 0, 0, 1 / 6, -1 / 6],
    4,
)
# Dormand and Prince (1980).
DORMAND_PRINCE = _method(
    "Dormand-Prince 5(4)",
    [
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ],
    [-71 / 57600, 0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40],
    5,
)
