"""A problem as a plain PyMC model.

The model and its likelihoods are one operation, which calib compiles. PyTensor's own back ends
would take minutes over that graph.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from calib.compiler.numpy_op import allow_in_numba
from calib.posterior.compiled_op import CompiledOp
from calib.posterior.problem import Problem
from calib.posterior.terms import Term


def to_pymc(problem: Problem) -> pm.Model:
    allow_in_numba()
    with pm.Model(model=None) as model:
        by_term = _solved(problem, problem.priors.register())
        for term, (pointwise, modelled) in zip(problem.terms, by_term, strict=True):
            model.add_coord(term.dim, term.dates.to_numpy())
            family = _Family(term)
            pm.CustomDist(
                term.name,
                pointwise,
                *modelled,
                logp=partial(_Family.logp, family),
                random=partial(_Family.draw, family),
                observed=term.observed,
                dims=term.dim,
            )
            if term.weight != 1:
                pm.Deterministic(f"{term.name}_unweighted", pointwise, dims=term.dim)
    return model


def _solved(
    problem: Problem, variables: Mapping[str, Variable]
) -> list[tuple[Variable, list[Variable]]]:
    """Each term's unweighted log densities at its observations, and its modelled arguments."""
    if not problem.terms:
        return []
    symbols = {p.name: p.symbol.type() for p in problem.used if p.name in variables}
    modelled, _, report, _ = problem.graph(symbols, problem.control(), guarded=False)
    has_failed, outputs = pt.neq(report[0], 0), []
    for term, own in zip(problem.terms, modelled, strict=True):
        outputs.append(pt.switch(has_failed, -np.inf, term.pointwise(term.observed, own)))
        outputs += [pt.switch(has_failed, np.nan, value) for value in own.values()]
    op, guarded = (
        CompiledOp(list(symbols.values()), outputs, "SolveModel"),
        problem.guarded(variables),
    )
    given = [own.type.filter_variable(guarded[n].astype("float64")) for n, own in symbols.items()]
    found = iter(op.make_node(*given).outputs)
    return [(next(found), [next(found) for _ in own]) for own in modelled]


class _Family:
    """A term with positional arguments, as PyMC calls them."""

    def __init__(self, term: Term) -> None:
        self.term = term

    def logp(self, observed: Variable, pointwise: Variable, *modelled: Variable) -> Variable:
        """``pointwise`` is the answer for the term's own observations."""
        term = self.term
        if not (isinstance(observed, Constant) and np.array_equal(observed.data, term.observed)):
            pointwise = term.pointwise(observed, dict(zip(term.readings, modelled, strict=True)))
            pointwise = pt.switch(pt.isnan(modelled[0]), -np.inf, pointwise)
        return term.weighted(pointwise)

    def draw(
        self, _: np.ndarray, *modelled: np.ndarray, rng: np.random.Generator, size: Any = None
    ) -> np.ndarray:
        shape = np.shape(modelled[0]) if size is None else tuple(size)
        values = [np.broadcast_to(value, shape) for value in modelled]
        arguments = self.term.arguments(dict(zip(self.term.readings, values, strict=True)))
        return np.asarray(self.term.target.draw(rng, **arguments), dtype=float)
