"""The log posterior as a PyTensor graph of one unconstrained vector."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.utils import rewrite_graph

from calib.compiler.function import Function
from calib.compiler.graphs import substitute
from calib.compiler.kernel import Block, pack
from calib.compiler.translate import shape_of
from calib.ode.options import Control
from calib.posterior.priors import Priors
from calib.posterior.problem import Problem
from calib.support.compat import without_compilers


class Score(NamedTuple):
    """How well modelled values fit. ``total`` is as weighted in the fit, without the bounds.

    A bound's ``excess`` is that of its nearest part if it holds, and else the root sum of squares
    of the parts that break it.
    """

    pointwise: list[Variable]
    total: Variable
    excess: Variable


class PosteriorGraph:
    """With ``open_data``, the observations are inputs too."""

    def __init__(self, problem: Problem, open_data: bool) -> None:
        self.terms = problem.terms
        self.point, self.values, self.log_prior, self.maps, owners = _unconstrained(problem.priors)
        self.owners = owners  # The parameter of each coordinate.
        walks = [parameter for parameter in problem.priors.free if parameter.step_sd]
        self.is_step_sd = np.isin(owners, [walk.step_sd or "" for walk in walks])
        self.is_hyperparameter = np.isin(owners, problem.priors.hyperparameters)
        self.most_steps = max((walk.symbol.type.shape[0] for walk in walks), default=0)
        self.control = pt.tensor(dtype="float64", shape=(len(Control._fields),))
        self.modelled, _, self.report, _ = problem.graph(self.values, self.control, guarded=False)
        self.data = [
            pt.tensor(dtype="float64", shape=term.observed.shape)
            for term in self.terms
            if open_data
        ]
        self.n_bounds = sum(bool(term.is_constraint and term.weight) for term in self.terms)
        self.softness = pt.tensor(dtype="float64", shape=(self.n_bounds,))
        self.horizon = pt.tensor(dtype="float64", shape=())

    @classmethod
    def of(cls, problem: Problem, open_data: bool) -> "PosteriorGraph":
        """Built only once for a problem."""
        if (cls, open_data) not in problem.compiled:
            problem.compiled[cls, open_data] = cls(problem, open_data)
        return problem.compiled[cls, open_data]

    @property
    def inputs(self) -> list[Variable]:
        return [self.point, self.control, self.softness, self.horizon, *self.data]

    def score(self, modelled: Sequence[Mapping[str, Variable]]) -> Score:
        pointwise, total, excesses = [], pt.zeros((), "float64"), []
        data = self.data or [term.observed for term in self.terms]
        for term, observed, own in zip(self.terms, data, modelled, strict=True):
            pointwise.append(term.pointwise(observed, own))
            if term.weight and not term.is_constraint:
                seen = pt.switch(pt.le(term.ends, self.horizon), pointwise[-1], 0)
                total += term.weighted(seen).sum()
            elif term.weight:
                parts = pt.as_tensor(term.target.excess(own["model"]))
                is_broken, squares = parts.max() > 0, (pt.maximum(parts, 0) ** 2).sum()
                root = pt.sqrt(pt.switch(is_broken, squares + 1e-300, 1))
                excesses.append(pt.switch(is_broken, root, parts.max()))
        return Score(pointwise, total, pack(excesses))

    def ramp(self, excess: Variable) -> Variable:
        """What the log density loses beyond the bounds."""
        return 0.5 * ((pt.maximum(excess, 0) / self.softness) ** 2).sum()


def _unconstrained(
    priors: Priors,
) -> tuple[Variable, dict[str, Variable], Variable, Sequence[Function], np.ndarray]:
    """The vector, the parameters and log prior in terms of it, functions of numbers (to it, from
    it, and from it to each stated prior's log density), and whose each entry is."""
    with pm.Model(model=None) as model, without_compilers():
        variables = priors.register(for_sampler=True)
        random = list(variables.values())
        row = pt.tensor(dtype="float64", shape=(len(priors.names),))
        natural = dict(zip(random, priors.unflatten(row).values(), strict=True))
        forward = []
        for variable in random:
            transform = model.rvs_to_transforms[variable]
            moved = transform.forward(variable, *variable.owner.inputs) if transform else variable
            forward += substitute([moved], natural)
        stated = [variables[name] for name in priors.stated]
        own = model.logp(stated, jacobian=False, sum=False) if stated else []
        expressions = [model.logp(), *model.replace_rvs_by_values(random), *own]
        block = Block([pt.tensor(dtype="float64", shape=shape_of(value)) for value in forward])
        point = pt.tensor(dtype="float64", shape=(block.size,))
        # PyMC counts on these rewrites for tails, such as the logarithm of a sigmoid.
        stable = rewrite_graph(expressions, include=("canonicalize", "stabilize"), clone=False)
        pieces = zip([model.rvs_to_values[v] for v in random], block.unpack(point), strict=True)
        log_prior, *rest = substitute(stable, dict(pieces))
        values, own = rest[: len(random)], rest[len(random) :]
    maps = [
        Function([row], [pack(forward)]),
        Function([point], [pack(values)]),
        Function([point], own or [pt.zeros(())]),
    ]
    owners = np.repeat(list(variables), np.diff(block.offsets))
    return point, dict(zip(variables, values, strict=True)), log_prior, maps, owners
