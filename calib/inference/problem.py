"""A model with its priors and targets, checked against each other."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.engine.equations import substitute
from calib.engine.solver import Control, Solver
from calib.errors import ModelError
from calib.inference.priors import Priors
from calib.inference.terms import Likelihood, Term
from calib.model.assembly import assemble, ingredients
from calib.model.model import Model, Output
from calib.model.quantity import Quantity


class Graph(NamedTuple):
    """One solve: each term's modelled arguments, any other quantities, and the solver's report."""

    modelled: list[dict[str, Variable]]
    values: list[Variable]
    report: Variable


class Problem:
    def __init__(
        self, model: Model, priors: Mapping[str, Any], targets: Sequence[Likelihood], solver: Solver
    ) -> None:
        self.model, self.solver = model, solver
        self.calendar, self.dimensions = model._scope.calendar, model._scope.dimensions
        for target in targets:
            if not isinstance(target, Likelihood):
                raise ModelError(f"{target!r} is not a target. Use a class from calib.likelihoods.")
        self.terms: list[Term] = [target.bind(model) for target in targets]
        # A model that names no output reports its compartments.
        self.outputs = model._outputs or {n: Output(c, "") for n, c in model._compartments.items()}
        self.read = [r.quantity for term in self.terms for r in term.readings.values()]
        used, self.inputs_hash = ingredients(
            model._flows, [*self.read, *(o.quantity for o in self.outputs.values())]
        )
        self.used = [parameter for parameter in model._parameters.values() if parameter in used]
        self.priors = Priors(priors, self.used, list(model._parameters), self.dimensions)
        taken = {*self.priors.parameters, *self.dimensions.labels, "chain", "draw"}
        for term in self.terms:
            if term.name in taken:
                raise ModelError(
                    f"The name {term.name!r} belongs to a target and to something else in the "
                    "study. Give the target another with name=."
                )
            taken.add(term.name)
            term.check_shape()

    def graph(
        self, values: Mapping[str, Any], control: Any, quantities: Sequence[Quantity] = ()
    ) -> Graph:
        """The solve at these parameter values, which may be symbolic."""
        run = assemble(self.model._flows, [*self.read, *quantities], control)
        *tables, report = self.at(values, [*run.values, run.report])
        remaining = iter(tables)
        modelled = [
            {key: reading.read(next(remaining)) for key, reading in term.readings.items()}
            for term in self.terms
        ]
        return Graph(modelled, list(remaining), report)

    def at(self, values: Mapping[str, Any], expressions: Sequence[Variable]) -> list[Variable]:
        """Expressions with parameters replaced by ``values`` or else by their fixed values."""
        given = {**self.priors.fixed, **values}
        tensors = {
            p.symbol: pt.as_tensor_variable(given[p.name]).astype("float64") for p in self.used
        }
        return substitute(expressions, tensors)

    def control(self, tolerance: float | None = None) -> Control:
        """The solver's settings, with ``tolerance`` unless the user has chosen."""
        control = self.solver.control(self.calendar.days)
        return control.at(tolerance) if tolerance and self.chooses_tolerance else control

    @property
    def chooses_tolerance(self) -> bool:
        return self.solver.tolerance is None and self.solver.steps_per_day is None
