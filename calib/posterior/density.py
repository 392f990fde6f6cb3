"""The log posterior as compiled functions of one unconstrained vector."""

import math
from collections.abc import Sequence
from copy import copy as shallow_copy
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor
from pytensor.gradient import NullTypeGradError

from calib.compiler.function import Function
from calib.compiler.routine import Native, Routine, copy, invoke
from calib.ode.options import Control
from calib.posterior.posterior_graph import PosteriorGraph
from calib.posterior.problem import Problem


class DensityOptions(NamedTuple):
    """``control`` is the solver's. ``softness`` is the width of the ramp beyond each bound.
    Observations that end after the time ``horizon`` are left out."""

    control: Control
    softness: np.ndarray
    horizon: float = np.inf


class Evaluation(NamedTuple):
    """``logp`` has the bounds softened; they hold if no ``excess`` is above zero."""

    logp: float
    report: np.ndarray
    excess: np.ndarray
    gradient: np.ndarray  # Zeros if it was not asked for.


class LikelihoodTerms(NamedTuple):
    log_likelihood: float  # As weighted in the fit, without the bounds.
    pointwise: list[np.ndarray]
    modelled: list[dict[str, np.ndarray]]
    report: np.ndarray
    log_prior: float  # Of the unconstrained point.
    excess: np.ndarray


class Places(NamedTuple):
    """Where machine code finds a point, and puts its `Evaluation`."""

    point: np.ndarray
    logp: np.ndarray
    excess: np.ndarray
    gradient: np.ndarray
    counts: np.ndarray  # Of solves, and of those that failed.
    failure: np.ndarray  # The report of the last that failed.


@Routine
def _evaluate(
    places: Places, run: Native, point: Any, logp: Any, report: Any, excess: Any, gradient: Any
) -> int:
    copy(places.point, point)
    if invoke(run):
        return 1
    copy(excess, places.excess)
    copy(gradient, places.gradient)
    places.logp[0], is_possible = logp[0], np.isfinite(logp[0]) and not report[0]
    for slope in gradient:
        is_possible = is_possible and np.isfinite(slope)
    if not is_possible:
        places.logp[0] = -np.inf
        places.gradient[:] = 0.0
    places.counts[0] += 1
    if report[0]:
        places.counts[1] += 1
        copy(report, places.failure)
    return 0


class LogDensity:
    """What chains run on. A failed solve, or a value or gradient that is not finite, has a density
    of zero.

    The functions take the point, the options and the ``data``. They give the log density, the
    solver's report and the bounds' excess; and then one gives the gradient.
    """

    size: int
    n_bounds: int
    no_gradient: str  # Why there is none, or else empty.
    data: list[np.ndarray]
    _value: Function
    _with_gradient: Function | None

    def _function(self, gradient: bool) -> Function:
        function = self._with_gradient if gradient else self._value
        assert function
        return function

    def __call__(
        self, point: np.ndarray, settings: DensityOptions, gradient: bool = False
    ) -> Evaluation:
        logp, report, excess, *rest = self._function(gradient)(point, *settings, *self.data)
        slope = rest[0] if gradient else np.zeros(self.size)
        if report[0] or not (math.isfinite(logp) and math.isfinite(slope.sum())):
            return Evaluation(-np.inf, report, excess, np.zeros(self.size))
        return Evaluation(float(logp), report, excess, slope)

    def bind(self, settings: DensityOptions, places: Places, gradient: bool) -> Native:
        """The same as machine code, which is right until the density is next used another way."""
        loaded = self._function(gradient).load(places.point, *settings, *self.data)
        logp, report, excess, *rest = (output.reshape(-1) for output in loaded.outputs)
        slope = rest[0] if gradient else np.zeros(0)
        return _evaluate.bind(places, loaded.run, loaded.inputs[0], logp, report, excess, slope)

    def given(self, data: Sequence[np.ndarray]) -> Self:
        other = shallow_copy(self)
        other.data = list(data)
        return other


class Density(LogDensity):
    """Compiled when made, and light enough to send to workers.

    A hard bound is a wall that stops NUTS dead. Here the density instead falls away smoothly
    beyond a bound, and is untouched within it. A chain on this density, with the draws beyond
    the bound left out, is a Markov chain for the exact posterior.
    """

    def __init__(
        self, problem: Problem, with_gradient: bool = True, open_data: bool = False
    ) -> None:
        """With ``open_data``, `given` can put other observations in at no cost."""
        graph = PosteriorGraph.of(problem, open_data)
        self._to_point, self._to_values, self._stated = graph.maps
        self.size, self.n_bounds = graph.point.type.shape[0], graph.n_bounds
        self.is_step_sd, self.most_steps = graph.is_step_sd, graph.most_steps
        self.is_hyperparameter = graph.is_hyperparameter
        self.days_with_data = np.unique([end for term in problem.terms for end in term.ends])
        self.keys = [list(term.readings) for term in problem.terms]
        self.data = [term.observed for term in problem.terms] if open_data else []
        pointwise, total, excess = graph.score(graph.modelled)
        logp = graph.log_prior + total - graph.ramp(excess)
        inputs, basics = graph.inputs, [logp, graph.report, excess]
        details = [total, graph.log_prior, *pointwise]
        details += [value for modelled in graph.modelled for value in modelled.values()]
        self._value = Function(inputs, basics + details)
        self._with_gradient, self.no_gradient = (
            None,
            "" if with_gradient else "it was not asked for",
        )
        if not with_gradient:
            return
        try:
            gradient = pytensor.grad(logp, graph.point)
        except (NullTypeGradError, NotImplementedError) as error:
            self.no_gradient = str(error).strip().splitlines()[0]
        else:
            self._with_gradient = Function(inputs, [*basics, gradient])

    def terms(self, point: np.ndarray, control: Control) -> LikelihoodTerms:
        _, report, excess, total, log_prior, *rest = self._value(
            point, *DensityOptions(control, np.ones(self.n_bounds)), *self.data
        )
        remaining = iter(rest)
        pointwise = [next(remaining) for _ in self.keys]
        modelled = [{key: next(remaining) for key in keys} for keys in self.keys]
        return LikelihoodTerms(float(total), pointwise, modelled, report, float(log_prior), excess)

    def stated_priors(self, points: np.ndarray) -> list[np.ndarray]:
        """By point, the log density of each of `Priors.stated`, on its parameter's own scale."""
        return list(map(np.array, zip(*map(self._stated, points), strict=True)))

    def unconstrain(self, rows: np.ndarray) -> np.ndarray:
        return np.array([self._to_point(row)[0] for row in rows])

    def constrain(self, points: np.ndarray) -> np.ndarray:
        flat = [self._to_values(point)[0] for point in points.reshape(-1, self.size)]
        return np.reshape(flat, (*points.shape[:-1], -1))
