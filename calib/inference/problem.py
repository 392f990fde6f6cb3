"""A model with its priors and targets, checked against each other."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from calib.engine.equations import substitute
from calib.engine.solver import Control, Solver
from calib.errors import ModelError
from calib.inference.priors import Priors
from calib.inference.terms import Likelihood, Term
from calib.model.assembly import assemble
from calib.model.calendar import Calendar
from calib.model.changes import known_before
from calib.model.model import Model, Output
from calib.model.quantity import Quantity
from calib.model.scope import Parameter
from calib.model.system import System, flatten

_MOST_VALUES = 50_000_000


class Graph(NamedTuple):
    """One solve: each term's modelled arguments, any other quantities, and the solver's report."""

    modelled: list[dict[str, Variable]]
    values: list[Variable]
    report: Variable


class Problem:
    """With a ``cutoff``, the run ends then, and knows no later observation or dated input."""

    def __init__(
        self,
        model: Model,
        priors: Mapping[str, Any],
        targets: Sequence[Likelihood],
        solver: Solver,
        cutoff: pd.Timestamp | None = None,
    ) -> None:
        self.model, self.solver, self.cutoff = model, solver, cutoff
        self.calendar, self.dimensions = model._scope.calendar, model._scope.dimensions
        for target in targets:
            if not isinstance(target, Likelihood):
                raise ModelError(f"{target!r} is not a target. Use a class from calib.likelihoods.")
        self.terms: list[Term] = [target.bind(model) for target in targets]
        if cutoff is not None:
            self.calendar = Calendar(self.calendar.start, cutoff)
            self.terms = [cut for term in self.terms if (cut := term.until(cutoff))]
        # A model that names no output reports its compartments.
        self.outputs = model._outputs or {n: Output(c, "") for n, c in model._compartments.items()}
        self.read = [r.quantity for term in self.terms for r in term.readings.values()]
        self.system = self._system([*(o.quantity for o in self.outputs.values()), *self.read])
        used: set[str | None] = {*self.system.parameters}
        used |= {model._parameters[name].step_sd for name in self.system.parameters}
        self.used = [parameter for name, parameter in model._parameters.items() if name in used]
        if cutoff is not None:
            self.dimensions = copy(self.dimensions)
            self.dimensions.labels = dict(self.dimensions.labels)
            self.used = [self._until(parameter, cutoff) for parameter in self.used]
            priors = {n: p for n, p in priors.items() if n in used or n not in model._parameters}
        self.priors = Priors(priors, self.used, list(model._parameters), self.dimensions)
        self._require_room()
        taken = {*self.priors.parameters, *self.dimensions.labels, "chain", "draw"}
        for term in self.terms:
            if term.name in taken:
                raise ModelError(
                    f"The name {term.name!r} belongs to a target and to something else in the "
                    "study. Give the target another with name=."
                )
            taken.add(term.name)
            term.check_shape()

    def _require_room(self) -> None:
        days = self.calendar.days
        for what, count in (
            ("states", self.model.n_states * days),
            ("outputs", self.values_per_run),
        ):
            if count > _MOST_VALUES:
                raise ModelError(
                    f"The model's {what} hold {count:,} values over its {days:,} days, above the "
                    f"limit of {_MOST_VALUES:,}. Shorten the run, or merge or sum over strata."
                )

    def _system(self, quantities: Sequence[Quantity]) -> System:
        system = flatten(self.model._flows, quantities)
        return system if self.cutoff is None else known_before(system, self.calendar.days)

    def _until(self, parameter: Parameter, cutoff: pd.Timestamp) -> Parameter:
        """A random walk without the steps that begin after the cut-off."""
        if not parameter.step_sd:
            return parameter
        dates = self.dimensions.labels[parameter.dims[0]]
        kept = max(int((dates <= f"{cutoff:%Y-%m-%d}").sum()), 1)
        self.dimensions.labels[parameter.dims[0]] = dates[:kept]
        shape = self.dimensions.shape(parameter.dims)
        return replace(parameter, symbol=pt.tensor(dtype="float64", shape=shape))

    def graph(
        self, values: Mapping[str, Any], control: Any, quantities: Sequence[Quantity] = ()
    ) -> Graph:
        """The solve at these parameter values, which may be symbolic."""
        run = assemble(self._system([*self.read, *quantities]), self.calendar.days, control)
        *tables, report = self.at(values, [*run.values, run.report])
        remaining = iter(tables)
        modelled = [
            {key: reading.read(next(remaining)) for key, reading in term.readings.items()}
            for term in self.terms
        ]
        return Graph(modelled, list(remaining), report)

    def at(self, values: Mapping[str, Any], expressions: Sequence[Variable]) -> list[Variable]:
        """Expressions with parameters replaced by ``values`` or else by their fixed values."""
        given, tensors = {**self.priors.fixed, **values}, {}
        for parameter in self.used:
            symbol = self.model._parameters[parameter.name].symbol
            tensor = pt.as_tensor_variable(given[parameter.name]).astype("float64")
            if symbol is not parameter.symbol:  # A shortened walk. Its later steps have no effect.
                tensor = pt.zeros(symbol.type.shape)[: parameter.symbol.type.shape[0]].set(tensor)
            tensors[symbol] = tensor
        return substitute(expressions, tensors)

    def detached(self) -> "Problem":
        """With only what sampling reads once the density is compiled, to be sent to workers."""
        light, priors = copy(self), copy(self.priors)
        priors.parameters, priors.distributions, priors.free = {}, {}, []
        vars(light).update(dict.fromkeys(("model", "system", "outputs", "read", "used")))
        light.priors, light.terms = priors, [term.detached() for term in self.terms]
        return light

    def control(self, tolerance: float | None = None) -> Control:
        """The solver's settings, with ``tolerance`` unless the user has chosen."""
        control = self.solver.control(self.calendar.days)
        return control.at(tolerance) if tolerance and self.chooses_tolerance else control

    @property
    def inputs_hash(self) -> str:
        return self.system.digest()

    @property
    def values_per_run(self) -> int:
        shapes = (self.dimensions.shape(output.quantity.dims) for output in self.outputs.values())
        return self.calendar.days * max(sum(map(math.prod, shapes)), 1)

    @property
    def chooses_tolerance(self) -> bool:
        return self.solver.tolerance is None and self.solver.steps_per_day is None
