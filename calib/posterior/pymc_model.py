"""A problem as a plain PyMC model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from calib.compiler.numpy_op import allow_in_numba
from calib.posterior.compiled_op import CompiledOp
from calib.posterior.problem import Problem
from calib.posterior.terms import Term


def to_pymc(problem: Problem) -> pm.Model:
    allow_in_numba()
    with pm.Model(model=None) as model:
        by_term = _modelled(problem, problem.priors.register())
        for term, modelled in zip(problem.terms, by_term, strict=True):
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


def _modelled(problem: Problem, variables: Mapping[str, Variable]) -> list[dict[str, Variable]]:
    """Each term's arguments, from one operation that holds the whole model."""
    symbols = {p.name: p.symbol.type() for p in problem.used if p.name in variables}
    by_term = problem.graph(symbols, problem.control(), guarded=False).modelled
    outputs = [value for term in by_term for value in term.values()]
    guarded = problem.guarded(variables)
    given = [own.type.filter_variable(guarded[n].astype("float64")) for n, own in symbols.items()]
    op = CompiledOp(list(symbols.values()), outputs, "SolveModel")
    results = iter(op.make_node(*given).outputs)
    return [{key: next(results) for key in term} for term in by_term]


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
