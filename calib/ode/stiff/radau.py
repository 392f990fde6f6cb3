"""A step of Radau IIA, of order 5, and its adjoint (Hairer and Wanner 1996, section IV.8).

The three stages' offsets Z from the state solve rates(y + Z) = inverse(A) Z / h. Newton's method
splits that into one real and one complex system. A step depends on nothing but its state, time and
length, so the adjoint can take it again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from calib.compiler.jit import aligned_zeros
from calib.compiler.kernel import Block
from calib.compiler.routine import Routine, compiled
from calib.ode.stepper import (
    ERROR,
    FASTEST,
    FLOOR,
    LENGTH,
    RATES,
    START,
    TOLERANCE,
    VJP,
    Workspace,
    call_kernel,
    inside,
)
from calib.ode.stiff.jacobian import Jacobian, evaluate, jacobian_of
from calib.ode.stiff.sparse_lu import (
    Factors,
    Layout,
    factorise,
    factors_for,
    layout_of,
    solve_with,
)

_OF_TOLERANCE, _ROUNDING = 1e-3, 3e-15  # How far the iterations go.
_MOST_ITERATIONS, _MOST_WITH_FIXED_STEPS = 12, 80
_DIVERGED = 1e30  # An error that asks for a far shorter step.
# Rows of the scratch array: three each of offsets, residuals and multipliers, and two vectors.
_OFFSETS, _RESIDUALS, _MULTIPLIERS, _STATE, _SLOPE = 0, 3, 6, 9, 10


class Radau(NamedTuple):
    """``inverse`` is ``back`` times its eigenvalues ``shifts`` times ``into``."""

    c: np.ndarray
    inverse: np.ndarray
    shifts: np.ndarray
    into: np.ndarray
    back: np.ndarray
    error: np.ndarray
    jacobian: Jacobian
    layout: Layout
    real: Factors
    complex: Factors
    scratch: np.ndarray
    spare_sums: np.ndarray


def radau_for(inputs: dict[str, Block], rates: Sequence[Variable], width: int) -> tuple[Radau, Any]:
    """With what must be kept alive beside it."""
    c = np.array([4 - np.sqrt(6), 4 + np.sqrt(6), 10]) / 10
    powers = np.vander(c, 3, increasing=True)
    inverse = powers @ np.linalg.inv(powers * c[:, None] / np.arange(1, 4))
    shifts, back = np.linalg.eig(inverse)
    order = [np.abs(shifts.imag).argmin(), shifts.imag.argmax(), shifts.imag.argmin()]
    shifts, back = shifts[order], np.ascontiguousarray(back[:, order])
    back[:, 0] = (back[:, 0] / back[2, 0]).real
    # Weights by which the offsets cancel the first slope, for any cubic solution.
    error = np.linalg.solve((powers * c[:, None]).T, [-1, 0, 0])
    jacobian, size, kernels = jacobian_of(inputs, rates)
    layout = layout_of(jacobian.rows, jacobian.columns, size)
    tableau = (c, inverse, shifts, np.ascontiguousarray(np.linalg.inv(back)), back, error)
    factors = (factors_for(layout, float), factors_for(layout, complex))
    memory = (aligned_zeros(_SLOPE + 1, width), np.zeros(inputs["context"].size))
    return Radau(*tableau, jacobian, layout, *factors, *memory), kernels


@compiled
def _factorise_at(own: Radau, workspace: Workspace, y: Any, h: float) -> float:
    n = workspace.n_states + workspace.n_totals
    fastest = evaluate(own.jacobian, y, workspace.context)
    factorise(own.layout, own.real, own.jacobian.entries, own.shifts[0].real / h, n)
    factorise(own.layout, own.complex, own.jacobian.entries, own.shifts[1] * (1 / h), n)
    return fastest


@compiled
def _correct(own: Radau, n: int, transposed: bool) -> None:
    """Turns the residuals into Newton's corrections."""
    r, real, both = own.scratch[_RESIDUALS:], own.real.vector, own.complex.vector
    for i in range(real.size):
        real[i], both[i] = 0.0, 0.0
    for k in range(3):
        first = (own.back[k, 0] if transposed else own.into[0, k]).real
        second = own.back[k, 1] if transposed else own.into[1, k]
        for i in range(n):
            real[i] += first * r[k, i]
            both[i] += second * r[k, i]
    solve_with(own.layout, own.real, transposed)
    solve_with(own.layout, own.complex, transposed)
    for k in range(3):
        first = (own.into[0, k] if transposed else own.back[k, 0]).real
        second = own.into[1, k] if transposed else own.back[k, 1]
        for i in range(n):
            r[k, i] = first * real[i] + 2 * (second * both[i]).real


@compiled
def _stage(own: Radau, workspace: Workspace, y: Any, t: float, h: float, k: int) -> None:
    """Sets the time and the state to a stage's."""
    state = own.scratch[_STATE]
    for i in range(y.size):
        state[i] = y[i] + own.scratch[_OFFSETS + k, i]
    workspace.context[0] = inside(t, h, own.c[k])


@compiled
def _solve_stages(own: Radau, workspace: Workspace, y: Any, numbers: Any) -> float:
    """Returns 0, or else the error that the step is to report."""
    t, h, floor, tolerance = numbers[START], numbers[LENGTH], numbers[FLOOR], numbers[TOLERANCE]
    z, r, state = own.scratch[_OFFSETS:], own.scratch[_RESIDUALS:], own.scratch[_STATE]
    n = workspace.n_states + workspace.n_totals
    workspace.context[0] = inside(t, h, 0.0)
    numbers[FASTEST] = _factorise_at(own, workspace, y, h)
    z[:3] = 0.0
    enough, last = max(_OF_TOLERANCE * tolerance, _ROUNDING), np.inf
    for iteration in range(_MOST_ITERATIONS if tolerance else _MOST_WITH_FIXED_STEPS):
        for k in range(3):
            _stage(own, workspace, y, t, h, k)
            call_kernel(workspace.kernels, RATES, state, workspace.context, y, r[k], y)
            a, b, c = own.inverse[k, 0] / h, own.inverse[k, 1] / h, own.inverse[k, 2] / h
            for i in range(n):
                r[k, i] -= a * z[0, i] + b * z[1, i] + c * z[2, i]
        _correct(own, n, False)
        squares = 0.0
        for k in range(2, -1, -1):
            for i in range(n):
                z[k, i] += r[k, i]
                squares += (r[k, i] / (0.5 * (abs(y[i]) + abs(y[i] + z[2, i])) + floor)) ** 2
        change = np.sqrt(squares / (3 * n))
        if not np.isfinite(change):
            return np.nan
        # The first correction is the whole step, so the second says little of the rate.
        rate = change / last if iteration > 1 else 0.5
        if rate >= 1:
            return 0.0 if change < max(0.1 * tolerance, 1e-12) else _DIVERGED
        if change * rate / (1 - rate) < enough:
            return 0.0
        last = change
    return _DIVERGED


@compiled
def _error(own: Radau, workspace: Workspace, y: Any, new: Any, numbers: Any) -> float:
    """A third-order estimate, damped in the fast directions. If that is too large, it is damped
    again, since a state that is off its slow course would otherwise allow no long step."""
    t, h, n = numbers[START], numbers[LENGTH], workspace.n_states + workspace.n_totals
    z, state, slope = own.scratch[_OFFSETS:], own.scratch[_STATE], own.scratch[_SLOPE]
    vector, error = own.real.vector, 0.0
    workspace.context[0] = inside(t, h, 0.0)
    for again in range(2):
        for i in range(n):
            state[i] = y[i] + vector[i] if again else y[i]
        call_kernel(workspace.kernels, RATES, state, workspace.context, y, slope, y)
        vector[:] = 0.0
        for i in range(n):
            cubic = own.error[0] * z[0, i] + own.error[1] * z[1, i] + own.error[2] * z[2, i]
            vector[i] = slope[i] + cubic / h
        solve_with(own.layout, own.real, False)
        squares = 0.0
        for i in range(n):
            squares += (vector[i] / (0.5 * (abs(y[i]) + abs(new[i])) + numbers[FLOOR])) ** 2
        error = np.sqrt(squares)
        if error <= numbers[TOLERANCE] * np.sqrt(n) or not numbers[TOLERANCE]:
            break
    return error


@Routine
def step(own: Radau, workspace: Workspace, vectors: Any, numbers: Any) -> int:
    """See `Handover`."""
    y, new = vectors[0], vectors[1]
    numbers[ERROR] = _solve_stages(own, workspace, y, numbers)
    if numbers[ERROR] == 0:
        for i in range(y.size):
            new[i] = y[i] + own.scratch[_OFFSETS + 2, i]
        numbers[ERROR] = _error(own, workspace, y, new, numbers)
    elif not numbers[TOLERANCE]:
        numbers[ERROR] = np.nan
    return 0


@Routine
def step_back(own: Radau, workspace: Workspace, vectors: Any, numbers: Any, sums: Any) -> int:
    """Solves the transposed equations of the stages, each with its own exact Jacobian. The factors
    at the middle stage only speed that up. If it does not converge, the adjoint is NaN."""
    kernels, _, _, _, context, n_states, n_totals = workspace
    y, adjoint, n = vectors[0], vectors[1], n_states + n_totals
    t, h, state = numbers[START], numbers[LENGTH], own.scratch[_STATE]
    z, r, m = own.scratch[_OFFSETS:], own.scratch[_RESIDUALS:], own.scratch[_MULTIPLIERS:]
    _solve_stages(own, workspace, y, numbers)
    _stage(own, workspace, y, t, h, 1)
    _factorise_at(own, workspace, state, h)
    m[:3] = 0.0
    enough, change, last = max(_OF_TOLERANCE * numbers[TOLERANCE], _ROUNDING), 0.0, np.inf
    for iteration in range(_MOST_WITH_FIXED_STEPS):
        r[:3] = 0.0
        for k in range(3 if iteration else 0):
            _stage(own, workspace, y, t, h, k)
            call_kernel(kernels, VJP + RATES, state, context, m[k], r[k], own.spare_sums)
            a, b, c = own.inverse[0, k] / h, own.inverse[1, k] / h, own.inverse[2, k] / h
            for i in range(n):
                r[k, i] -= a * m[0, i] + b * m[1, i] + c * m[2, i]
        for i in range(n):
            r[2, i] += adjoint[i]
        _correct(own, n, True)
        moved, whole = 0.0, 1e-300
        for k in range(3):
            for i in range(n):
                m[k, i] += r[k, i]
                size = abs(y[i]) + abs(z[2, i]) + numbers[FLOOR]
                moved, whole = moved + abs(r[k, i]) * size, whole + abs(m[k, i]) * size
        change = moved / whole
        if change < enough or (change >= last and change < 1e-8):
            break
        last = change
    for k in range(3):
        _stage(own, workspace, y, t, h, k)
        call_kernel(kernels, VJP + RATES, state, context, m[k], r[k], sums)
    weights = own.inverse
    for i in range(n_states):
        adjoint[i] = 0.0 if change < max(numbers[TOLERANCE], 1e-8) else np.nan
        for k in range(3):
            adjoint[i] += (weights[k, 0] + weights[k, 1] + weights[k, 2]) * m[k, i] / h
    return 0
