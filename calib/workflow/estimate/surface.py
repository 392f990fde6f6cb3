"""The log-likelihood over the priors' support, and how to climb it.

A point has the sampler's unconstrained coordinates, each divided by its ``units``. They only map
out the support: no prior density and no Jacobian is added.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors

from calib.compiler.function import Function
from calib.compiler.kernel import pack
from calib.model.language.quantity import tensor_of
from calib.model.symbols.scope import Expansion
from calib.ode.options import Control
from calib.posterior.density import Density
from calib.posterior.posterior_graph import PosteriorGraph
from calib.posterior.priors import element_names
from calib.posterior.problem import Problem

Slope = Callable[[np.ndarray], tuple[float, np.ndarray]]
_FURTHEST = 20.0  # On a log or logit scale, where a parameter is as good as on its bound.
_MARGIN = 1e-5  # By which an estimate stays within a `Bound`.
_WIDEST = 4.0  # The variance that stands for a direction with no curvature.


class Summit(NamedTuple):
    """``inverse`` is that of the curvature, as far as it is known."""

    x: np.ndarray
    height: float
    inverse: np.ndarray


class Surface:
    """``names`` are the free parameters and the outputs that depend on them alone, by stratum.

    Parameters that are ``idle`` do not enter the likelihood, and stay at their priors' medians.
    Outputs that are ``fixed`` depend on no free parameter.
    """

    def __init__(self, problem: Problem, density: Density, draws: np.ndarray) -> None:
        graph, priors, scope = (
            PosteriorGraph.of(problem, False),
            problem.priors,
            problem.structure.scope,
        )
        _, total, excess = graph.score(graph.modelled)
        read = set(ancestors([total, excess]))
        self.idle = [name for name, value in graph.values.items() if value not in read]
        derived = {
            n: o.quantity
            for n, o in problem.outputs.items()
            if not scope.varies(tensor_of(o.quantity))
        }
        values = problem.at(graph.values, Expansion(scope)([q.values for q in derived.values()]))
        self.fixed = [
            n for n, v in zip(derived, values, strict=True) if graph.point not in ancestors([v])
        ]
        self.names = priors.names + [
            element
            for n, q in derived.items()
            for element in element_names(n, q.dims, problem.dimensions)
        ]
        self._values = Function([graph.point], [pack([*graph.values.values(), *values])])
        is_outside = pt.isnan(graph.log_prior) | pt.isneginf(graph.log_prior)
        height = total - graph.ramp(excess + _MARGIN)
        results = [pt.switch(is_outside, -np.inf, height), graph.report[0], excess]
        self._height, self._slope = Function(graph.inputs, results), None
        try:
            if not set(problem.without_gradient()) & set(priors.distributions):
                slope = pytensor.grad(height, graph.point, disconnected_inputs="ignore")
                self._slope = Function(graph.inputs, [*results[:2], slope])
        except (NullTypeGradError, NotImplementedError):
            pass  # Differences stand in for it.
        self.control, self.softness = problem.control(), np.ones(graph.n_bounds)

        low, centre, high = np.nanquantile(draws, [0.16, 0.5, 0.84], axis=0)
        self.owners, self.units = graph.owners, np.ones(centre.size)
        moved = (density.constrain(centre + step) for step in np.eye(centre.size))
        self.is_plain = np.array(
            [np.isclose(np.abs(v - density.constrain(centre)).sum(), 1, 0, 1e-6) for v in moved]
        )
        self.units = np.where(self.is_plain, np.maximum((high - low) / 2, 1e-12), 1)
        self.centre, self.is_free = centre / self.units, ~np.isin(self.owners, self.idle)
        reach = np.where(self.is_plain, np.inf, _FURTHEST)
        self.low = np.where(self.is_free, np.minimum(self.centre, 0) - reach, self.centre)
        self.high = np.where(self.is_free, np.maximum(self.centre, 0) + reach, self.centre)

    def using(self, control: Control, softness: float) -> "Surface":
        other = copy(self)
        other.control, other.softness = control, np.full(self.softness.size, softness)
        return other

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._values(x * self.units)[0]

    def _given(self, x: np.ndarray) -> tuple[np.ndarray, Control, np.ndarray, float]:
        return x * self.units, self.control, self.softness, np.inf

    def excess(self, x: np.ndarray) -> np.ndarray:
        return self._height(*self._given(x))[2]

    def height(self, x: np.ndarray) -> float:
        height, failed, _ = self._height(*self._given(x))
        return float(height) if np.isfinite(height) and not failed else -np.inf

    def slope(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._slope is None:
            height = self.height(x)
            slope = differences(self.height, x, self.is_free) if height > -np.inf else 0 * x
            return height, np.nan_to_num(slope, posinf=0, neginf=0)
        value, failed, slope = self._slope(*self._given(x))
        if failed or not np.isfinite(value + slope.sum()):
            return -np.inf, 0 * x
        return float(value), slope * self.units * self.is_free

    def climbed(self, slope: Slope, x: np.ndarray, inverse: np.ndarray, gain: float) -> Summit:
        """By BFGS, until no more than ``gain`` is to be had. It backtracks from impossible points,
        where SciPy's line searches would give up."""
        x, longest, idle = x.clip(self.low, self.high), 1.0, 0
        height, gradient = slope(x)
        for _ in range(200 + 20 * x.size if height > -np.inf else 0):
            is_open = np.where(gradient > 0, x < self.high, x > self.low)
            step = is_open * (inverse @ (gradient * is_open))
            if gradient @ step < gain / 10:
                break
            step *= min(1, longest / np.abs(step).max())
            for shortened in range(25):  # noqa: B007
                new = (x + step).clip(self.low, self.high)
                new_height, new_gradient = slope(new)
                if new_height > height + 1e-4 * max(gradient @ (new - x), 0):
                    break
                step *= 0.3
            else:
                break
            step, change = new - x, gradient - new_gradient
            # Only a coordinate with no bound can be far from where the priors put it.
            is_far = not shortened and self.is_plain[np.abs(step).argmax()]
            longest = max(1, 4 * np.abs(step).max()) if is_far else 1
            if change @ step > 1e-10 * np.linalg.norm(change) * np.linalg.norm(step):
                left = np.eye(x.size) - np.outer(step, change) / (change @ step)
                inverse = left @ inverse @ left.T + np.outer(step, step) / (change @ step)
            else:
                inverse = inverse + 2 * np.outer(step, step) / max(gradient @ step, 1e-300)
            idle = idle + 1 if new_height - height < gain else 0
            x, height, gradient = new, new_height, new_gradient
            if idle >= 4:
                break
        return Summit(x, height, inverse)

    def scales(self, x: np.ndarray) -> np.ndarray:
        """A large change in each coordinate."""
        return np.where(self.is_plain, np.maximum(np.abs(x) / 2, 1), 1)

    def curved(self, top: Summit) -> Summit:
        """With the curvature measured, by differences of the gradient."""
        x, scales = top.x, self.scales(top.x)
        steps = np.clip(0.01 * np.sqrt(np.abs(np.diag(top.inverse))), 1e-7 * scales, 1e-4 * scales)
        rows = np.zeros((x.size, x.size))
        for i in np.flatnonzero(self.is_free):
            ends = [self.slope(x + sign * steps * (np.arange(x.size) == i)) for sign in (-1, 1)]
            if np.isfinite(ends[0][0] + ends[1][0]):
                rows[i] = (ends[0][1] - ends[1][1]) / (2 * steps[i])
        values, vectors = np.linalg.eigh((rows + rows.T) / 2 * np.outer(scales, scales))
        vectors *= (scales * self.is_free)[:, None]
        return top._replace(inverse=(vectors / np.maximum(np.abs(values), 1 / _WIDEST)) @ vectors.T)

    def polished(self, top: Summit, gain: float) -> tuple[Summit, bool]:
        """With whether it is a top: a fresh climb, from the measured curvature, gains nothing."""
        height = self.height(top.x)
        for _ in range(6):
            top = self.curved(top)
            higher = self.climbed(self.slope, top.x, top.inverse, gain)
            if not higher.height > height + 100 * gain:
                return higher._replace(inverse=top.inverse), True
            top, height = higher, higher.height
        return self.curved(top), False


def differences(
    function: Callable[[np.ndarray], float], x: np.ndarray, of: np.ndarray
) -> np.ndarray:
    """A gradient, by the coordinates that ``of`` marks."""
    found = np.zeros(x.size)
    for i in np.flatnonzero(of):
        step = 1e-5 * (np.arange(x.size) == i)
        found[i] = (function(x + step) - function(x - step)) / 2e-5
    return found
