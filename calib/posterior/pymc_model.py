"""A problem as a plain PyMC model."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from calib.compiler.numpy_op import allow_in_numba
from calib.posterior.problem import Problem
from calib.posterior.terms import Term


def to_pymc(problem: Problem) -> pm.Model:
    allow_in_numba()
    with pm.Model(model=None) as model:
        graph = problem.graph(problem.priors.register(), problem.control())
        for term, modelled in zip(problem.terms, graph.modelled, strict=True):
            model.add_coord(term.dim, term.dates.to_numpy())
            family = _Family(term)
            pm.CustomDist(
                term.name,
                *modelled.values(),
                logp=partial(_Family.logp, family),
                random=partial(_Family.draw, family),
                observed=term.observed,
                dims=term.dim,
            )
            if term.weight != 1:
                unweighted = term.pointwise(term.observed, modelled)
                pm.Deterministic(f"{term.name}_unweighted", unweighted, dims=term.dim)
    return model


class _Family:
    """A term with positional arguments, as PyMC calls them."""

    def __init__(self, term: Term) -> None:
        self.term = term

    def logp(self, observed: Variable, *modelled: Variable) -> Variable:
        term = self.term
        return term.weighted(
            term.pointwise(observed, dict(zip(term.readings, modelled, strict=True)))
        )

    def draw(self, *modelled: np.ndarray, rng: np.random.Generator, size: Any = None) -> np.ndarray:
        shape = np.shape(modelled[0]) if size is None else tuple(size)
        values = [np.broadcast_to(value, shape) for value in modelled]
        arguments = self.term.arguments(dict(zip(self.term.readings, values, strict=True)))
        return np.asarray(self.term.target.draw(rng, **arguments), dtype=float)
