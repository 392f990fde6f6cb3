"""A drop-in for ``pymc.ode.DifferentialEquation``."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import ShapeError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from calib.compiler.function import Function
from calib.compiler.graphs import substitute
from calib.compiler.numpy_op import allow_in_numba
from calib.compiler.translate import shape_of
from calib.errors import CalibWarning, ModelError, NoGradient
from calib.ode.equations import Equations, solve
from calib.ode.events import find_events
from calib.ode.jumps import WithoutGradient, explained, unlocated
from calib.ode.options import FAILURES, Control, Solver

_FEWEST_STEPS = 32  # So that a state at rest does not hide what happens between two times.


# Code that was written for PyMC catches its types of error, and may match its words. So the
# messages here begin with those.
class _WrongLength(ShapeError, ModelError):
    pass


class _WrongType(ModelError, TypeError):
    pass


class DifferentialEquation:
    """Solves dy/dt = func(y, t, theta) from y(t0) = y0, in any PyMC model.

    Call it with ``y0`` and ``theta`` to get the states, of shape (len(times), n_states), with
    gradients for both. The step size adapts at every solve, and steps land on jumps and kinks
    written as comparisons of ``t`` itself. Other jumps in time bring a warning. Stiff stretches
    are noticed, and taken by an implicit method. A solve that fails returns NaN, which a sampler
    rejects; the first one warns, and ``failures`` counts those in this process.

    As in PyMC, it has ``func``, ``times``, ``t0``, ``n_times``, ``n_states``, ``n_theta`` and
    ``n_p``, and equals another that was made from the same arguments.

    Parameters
    ----------
    func
        Takes PyTensor variables y (n_states,), t and theta (n_theta,), and returns the
        derivatives as a list or a tensor.
    times
        When the states are wanted, in order, moving away from ``t0``. Gaps may be uneven.
        A list, or an array with one column.
    tolerance
        The error allowed in one step, relative to each state's size.
    max_steps
        A solve that needs more fails.
    """

    def __init__(
        self,
        func: Callable[..., Any],
        times: Sequence[float] | np.ndarray,
        *,
        n_states: int,
        n_theta: int,
        t0: float = 0,
        tolerance: float = 1e-9,
        max_steps: int = 1_000_000,
    ) -> None:
        if not callable(func):
            raise ModelError("Argument func must be callable. Give a function of (y, t, theta).")
        if n_states < 1:
            raise ModelError(f"Argument n_states must be at least 1. It is {n_states}.")
        if n_theta < 1:
            raise ModelError(
                f"Argument n_theta must be positive. It is {n_theta}. If func has no parameters, "
                "give 1 and pass any number."
            )
        Solver(tolerance=tolerance, max_steps=max_steps)
        if np.size(t0) != 1:
            raise ModelError(f"t0 has {np.size(t0)} values. Give one time.")
        t0 = np.ravel(t0)[0] if np.ndim(t0) else t0
        self.func, self.t0, self.times = func, t0, _flat(times)
        self._identity = (func, self.times, n_states, n_theta, t0, tolerance, max_steps)
        self.n_times, self.n_states, self.n_theta = len(self.times), n_states, n_theta
        self.n_p = n_states + n_theta

        edges = np.array([t0, *self.times], dtype=float)
        direction = 1.0 if edges[-1] >= edges[0] else -1.0
        if edges.size < 2 or not (
            np.isfinite(edges).all() and (direction * np.diff(edges) >= 0).all()
        ):
            raise ModelError(
                f"times must be finite and in order, moving away from t0 = {t0}. Sort them, and "
                "set t0 no later than the first."
            )
        self._y0 = pt.tensor("y0", dtype="float64", shape=(n_states,))
        self._theta = pt.tensor("theta", dtype="float64", shape=(n_theta,))
        y, t = self._y0.type("y"), pt.tensor("t", dtype="float64", shape=())
        rates = direction * self._rates(y, direction * t)
        longest_step = abs(edges[-1] - edges[0]) / _FEWEST_STEPS or 1.0
        self._failures = _Failures(direction)
        solution = solve(
            Equations(t, {y: rates}, direction * edges, closing=[y]),
            [self._y0],
            Control(0, longest_step, max_steps).at(tolerance),
            self._failures,
        )
        self._states = solution.closing[0]
        if not find_events([rates], t, [y]).continuous:
            warnings.warn(
                "func jumps at times that calib cannot locate, as with t % 7 or floor(t), so a "
                "step may pass over a short change. Include the time of every jump in times.",
                CalibWarning,
                stacklevel=2,
            )
        reasons = unlocated([rates], t, [y], [])
        self._no_gradient = {
            symbol: WithoutGradient(explained({symbol.name: reasons.get(y) or reasons[symbol]}))
            for symbol in (self._y0, self._theta)
            if y in reasons or symbol in reasons
        }
        self._simulator: Function | None = None
        allow_in_numba()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DifferentialEquation) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity[1:])  # A function need not have a hash.

    def _simulate(self, y0: Any, theta: Any) -> tuple[np.ndarray, ...]:
        """States and sensitivities as arrays. Private in PyMC too, but scripts often call it."""
        _vector("y0", y0, self._y0), _vector("theta", theta, self._theta)
        function = self._simulator
        if function is None:
            inputs = [self._y0.type(), self._theta.type()]
            results = self(inputs[0], inputs[1], return_sens=True)
            function = Function(inputs, results)
            # A function keeps the values that shared variables had when it was made.
            if not any(hasattr(root, "get_value") for root in graph_inputs(results)):
                self._simulator = function
        return tuple(function(y0, theta))

    @property
    def failures(self) -> int:
        """How many solves have failed so far. Each of them returned NaN."""
        return self._failures.count

    def _rates(self, y: Variable, t: Variable) -> Variable:
        rates = self.func(y, t, self._theta)
        if isinstance(rates, list | tuple | np.ndarray):
            parts = [pt.as_tensor_variable(rate) for rate in rates]
            if len({part.ndim for part in parts}) != 1:
                raise _WrongType("func returned an empty or uneven list. Return a number a state.")
            rates = pt.stack(parts)
        if not isinstance(rates, pt.TensorVariable):
            raise _WrongType(
                f"Unexpected type, {type(rates)}, returned by ode_func. Return a list or a tensor."
            )
        if rates.ndim > 1:
            raise ModelError(
                f"func returned a {rates.ndim}-dimensional tensor. Return one number for each "
                "state, in a flat list or a vector."
            )
        rates = pt.atleast_1d(rates)
        if shape_of(rates) != (self.n_states,):
            raise ModelError(
                f"func returned derivatives of shape {shape_of(rates)}, but n_states is "
                f"{self.n_states}. Return one for each state."
            )
        return rates.astype("float64")

    def __call__(self, y0: Any, theta: Any, return_sens: bool = False, **kwargs: Any) -> Any:
        """The states; with ``return_sens``, also their derivatives by ``y0`` and ``theta``.

        Those have shape (n_times, n_states, n_states + n_theta), and cost one adjoint solve per
        value. Gradients do not need them.
        """
        given = {
            self._y0: _vector("y0", y0, self._y0),
            self._theta: _vector("theta", theta, self._theta),
        }
        given |= {symbol: refuse(given[symbol]) for symbol, refuse in self._no_gradient.items()}
        results = [self._states]
        if return_sens:
            for refuse in self._no_gradient.values():
                raise NoGradient(refuse.message)
            blocks = pt.jacobian(self._states.ravel(), list(given), disconnected_inputs="ignore")
            shape = (self.n_times, self.n_states, self.n_p)
            results.append(pt.concatenate(blocks, axis=1).reshape(shape))
        results = substitute(results, given)
        results[0].name = kwargs.get("name")
        return tuple(results) if return_sens else results[0]


def _flat(times: Any) -> tuple[Any, ...]:
    is_array = hasattr(times, "__array__") or not isinstance(times, Iterable)
    try:
        array = np.asarray(times if is_array else list(times))
        is_column = array.ndim > 0 and array.size == len(array) and array.dtype.kind not in "mM"
        array.astype(float)
    except (TypeError, ValueError):
        is_column = False
    if not is_column:
        raise ModelError("times must be numbers, in a list or in one column of an array.")
    return tuple(array.ravel().tolist())


def _vector(name: str, value: Any, like: Variable) -> Variable:
    def require_length(length: int | None) -> None:
        if length not in (None, *like.type.shape):
            raise _WrongLength(f"Length of {name} is wrong.", (length,), like.type.shape)

    if isinstance(value, list | tuple):
        require_length(len(value))
    tensor = pt.as_tensor_variable(value).astype("float64")
    if tensor.ndim != 1:
        raise ModelError(f"{name} has {tensor.ndim} dimensions. Give a list or a vector.")
    require_length(tensor.type.shape[0])
    return pt.specify_shape(tensor, like.type.shape)


class _Failures:
    """Counts the solves that failed, and warns of the first."""

    def __init__(self, direction: float) -> None:
        self.direction = direction
        self.count = 0

    def __call__(self, status: int, time: float) -> None:
        self.count += 1
        if self.count == 1:
            warnings.warn(
                f"A solve failed at t = {self.direction * time:.6g} and returned NaN: "
                f"{FAILURES[status]} A few such failures early in tuning do no harm; many cut "
                "off part of the posterior.",
                CalibWarning,
                stacklevel=2,
            )
