"""The log posterior as compiled functions of one unconstrained vector."""

import math
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.utils import rewrite_graph

from calib.compiler.function import Function
from calib.compiler.kernel import Block, pack
from calib.compiler.translate import shape_of
from calib.ode.equations import substitute
from calib.ode.options import Control
from calib.posterior.priors import Priors
from calib.posterior.problem import Problem
from calib.support.compat import without_compilers


class DensityOptions(NamedTuple):
    """``control`` is the solver's. ``softness`` is the width of the ramp beyond each bound."""

    control: Control
    softness: np.ndarray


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


class Density:
    """Compiled when made, and light enough to send to workers.

    A hard bound is a wall that stops NUTS dead. Here the density instead falls away smoothly
    beyond a bound, and is untouched within it. A chain on this density, with the draws beyond
    the bound left out, is a Markov chain for the exact posterior.
    """

    def __init__(
        self, problem: Problem, with_gradient: bool = True, open_data: bool = False
    ) -> None:
        """With ``open_data``, `given` can put other observations in at no cost."""
        point, values, log_prior, maps = _unconstrained(problem.priors)
        self._to_point, self._to_values, self._stated = maps
        self.size = point.type.shape[0]
        self.keys = [list(term.readings) for term in problem.terms]
        control = pt.tensor(dtype="float64", shape=(len(Control._fields),))
        graph = problem.graph(values, control, guarded=False)
        excesses: list[Any] = []
        pointwise, total = [], pt.zeros((), "float64")
        data = [term.observed for term in problem.terms]
        self._data = data if open_data else []
        symbols = [pt.tensor(dtype="float64", shape=values.shape) for values in self._data]
        for term, observed, modelled in zip(
            problem.terms, symbols or data, graph.modelled, strict=True
        ):
            pointwise.append(term.pointwise(observed, modelled))
            if not term.is_constraint:
                total += term.weighted(pointwise[-1]).sum()
            elif term.weight:
                excesses.append(term.target.excess(modelled["model"]))
        self.n_bounds = len(excesses)
        softness = pt.tensor(dtype="float64", shape=(self.n_bounds,))
        ramps = [((pt.maximum(e, 0) / softness[i]) ** 2).sum() for i, e in enumerate(excesses)]
        logp, excess = log_prior + total - 0.5 * sum(ramps), pack([e.max() for e in excesses])
        inputs, basics = [point, control, softness, *symbols], [logp, graph.report, excess]
        details = [total, log_prior, *pointwise]
        details += [value for modelled in graph.modelled for value in modelled.values()]
        self._value = Function(inputs, basics + details)
        self._with_gradient, self.no_gradient = (
            None,
            "" if with_gradient else "it was not asked for",
        )
        if not with_gradient:
            return
        try:
            gradient = pytensor.grad(logp, point)
        except (NullTypeGradError, NotImplementedError) as error:
            self.no_gradient = str(error).strip().splitlines()[0]
        else:
            self._with_gradient = Function(inputs, [*basics, gradient])

    def __call__(
        self, point: np.ndarray, settings: DensityOptions, gradient: bool = False
    ) -> Evaluation:
        """A failed solve, or a value or gradient that is not finite, has a density of zero."""
        function = self._with_gradient if gradient else self._value
        assert function
        logp, report, excess, *rest = function(point, *settings, *self._data)
        slope = rest[0] if gradient else np.zeros(self.size)
        if report[0] or not (math.isfinite(logp) and math.isfinite(slope.sum())):
            return Evaluation(-np.inf, report, excess, np.zeros(self.size))
        return Evaluation(float(logp), report, excess, slope)

    def terms(self, point: np.ndarray, control: Control) -> LikelihoodTerms:
        _, report, _, total, log_prior, *rest = self._value(
            point, control, np.ones(self.n_bounds), *self._data
        )
        remaining = iter(rest)
        pointwise = [next(remaining) for _ in self.keys]
        modelled = [{key: next(remaining) for key in keys} for keys in self.keys]
        return LikelihoodTerms(float(total), pointwise, modelled, report, float(log_prior))

    def given(self, data: Sequence[np.ndarray]) -> "Density":
        other = copy(self)
        other._data = list(data)
        return other

    def stated_prior(self, points: np.ndarray) -> np.ndarray:
        """The log density of the priors that the user wrote, on the parameters' own scales."""
        flat = [self._stated(point)[0] for point in points.reshape(-1, self.size)]
        return np.reshape(flat, points.shape[:-1])

    def unconstrain(self, rows: np.ndarray) -> np.ndarray:
        return np.array([self._to_point(row)[0] for row in rows])

    def constrain(self, points: np.ndarray) -> np.ndarray:
        flat = [self._to_values(point)[0] for point in points.reshape(-1, self.size)]
        return np.reshape(flat, (*points.shape[:-1], -1))


def _unconstrained(
    priors: Priors,
) -> tuple[Variable, dict[str, Variable], Variable, Sequence[Function]]:
    """The vector, the parameters and log prior in terms of it, and functions of numbers:
    to it, from it, and from it to the stated priors' log density."""
    with pm.Model(model=None) as model, without_compilers():
        variables = priors.register()
        random = list(variables.values())
        row = pt.tensor(dtype="float64", shape=(len(priors.names),))
        natural = dict(zip(random, priors.unflatten(row).values(), strict=True))
        forward = []
        for variable in random:
            transform = model.rvs_to_transforms[variable]
            moved = transform.forward(variable, *variable.owner.inputs) if transform else variable
            forward += substitute([moved], natural)
        stated = [v for name, v in variables.items() if not priors.parameters[name].step_sd]
        own = model.logp(stated, jacobian=False) if stated else pt.zeros(())
        expressions = [model.logp(), own, *model.replace_rvs_by_values(random)]
        block = Block([pt.tensor(dtype="float64", shape=shape_of(value)) for value in forward])
        point = pt.tensor(dtype="float64", shape=(block.size,))
        # PyMC counts on these rewrites for tails, such as the logarithm of a sigmoid.
        stable = rewrite_graph(expressions, include=("canonicalize", "stabilize"), clone=False)
        pieces = zip([model.rvs_to_values[v] for v in random], block.unpack(point), strict=True)
        log_prior, own, *values = substitute(stable, dict(pieces))
    maps = [
        Function([row], [pack(forward)]),
        Function([point], [pack(values)]),
        Function([point], [own]),
    ]
    return point, dict(zip(variables, values, strict=True)), log_prior, maps
