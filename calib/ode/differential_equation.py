"""A drop-in for ``pymc.ode.DifferentialEquation``."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.compiler.function import Function
from calib.compiler.numpy_op import allow_in_numba
from calib.compiler.translate import shape_of
from calib.errors import CalibWarning, ModelError, NoGradient
from calib.ode.equations import Equations, solve, substitute
from calib.ode.jumps import WithoutGradient, explained, unlocated
from calib.ode.options import FAILURES, Control, Solver

_FEWEST_STEPS = 32  # So that a state at rest does not hide what happens between two times.


class DifferentialEquation:
    """Solves dy/dt = func(y, t, theta) from y(t0) = y0, in any PyMC model.

    Call it with ``y0`` and ``theta`` to get the states, of shape (len(times), n_states), with
    gradients for both. The step size adapts at every solve, and steps land on jumps and kinks
    written as comparisons of ``t``. A solve that fails returns NaN, which a sampler rejects; the
    first one warns, and ``failures`` counts those in this process.

    Parameters
    ----------
    func
        Takes PyTensor variables y (n_states,), t and theta (n_theta,), and returns the
        derivatives as a list or a tensor.
    times
        When the states are wanted, in order, moving away from ``t0``. Gaps may be uneven.
    tolerance
        The error allowed in one step, relative to each state's size.
    max_steps
        A solve that needs more fails. The method is explicit, so stiff equations need many.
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
            raise ModelError("func must be a function of (y, t, theta).")
        if n_states < 1 or n_theta < 1:
            raise ModelError(
                f"n_states is {n_states} and n_theta {n_theta}. Both must be 1 or more."
            )
        Solver(tolerance=tolerance, max_steps=max_steps)
        if np.ndim(times) == 0 or np.size(times) != len(times):
            raise ModelError(f"times has shape {np.shape(times)}. Give a list, or one column.")
        self.func, self.t0, self.times = func, t0, tuple(np.ravel(times))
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
        reasons = unlocated([rates], t, [y], [])
        self._no_gradient = {
            symbol: WithoutGradient(explained({symbol.name: reasons.get(y) or reasons[symbol]}))
            for symbol in (self._y0, self._theta)
            if y in reasons or symbol in reasons
        }
        allow_in_numba()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DifferentialEquation) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity[1:])  # A function need not have a hash.

    def _simulate(self, y0: Any, theta: Any) -> tuple[np.ndarray, ...]:
        """States and sensitivities as arrays. Private in PyMC too, but scripts often call it."""
        return tuple(Function([], list(self(y0, theta, return_sens=True)))())

    @property
    def failures(self) -> int:
        """How many solves have failed so far. Each of them returned NaN."""
        return self._failures.count

    def _rates(self, y: Variable, t: Variable) -> Variable:
        rates = self.func(y, t, self._theta)
        if isinstance(rates, list | tuple | np.ndarray):
            rates = pt.stack([pt.as_tensor_variable(rate) for rate in rates])
        if not isinstance(rates, pt.TensorVariable):
            raise TypeError(f"func returned a {type(rates).__name__}. Return a list or a tensor.")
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


def _vector(name: str, value: Any, like: Variable) -> Variable:
    from pymc.exceptions import ShapeError

    tensor = pt.as_tensor_variable(value).astype("float64")
    if tensor.ndim != 1:
        raise ModelError(f"{name} has {tensor.ndim} dimensions. Give a list or a vector.")
    if tensor.type.shape[0] not in (None, like.type.shape[0]):
        raise ShapeError(
            f"Length of {name} is wrong.", actual=tensor.type.shape, expected=like.type.shape
        )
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
