"""A model with its priors and targets, checked against each other."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from calib.errors import ModelError
from calib.model.language import model_checks, shares
from calib.model.language.quantity import Quantity
from calib.model.model import Model, Output
from calib.model.symbols.calendar import Calendar
from calib.model.system.assembly import assemble
from calib.model.system.changes import known_before
from calib.model.system.system import System, flatten
from calib.ode.equations import substitute
from calib.ode.jumps import WithoutGradient, explained
from calib.ode.options import Control, Solver
from calib.posterior.priors import Priors, from_data_so_far, is_distribution, read_value
from calib.posterior.terms import Likelihood, Term

_MOST_VALUES = 50_000_000


class Graph(NamedTuple):
    """One solve: each term's modelled arguments, any other quantities, and the solver's report."""

    modelled: list[dict[str, Variable]]
    values: list[Variable]
    report: Variable


class Problem:
    """The run stops at ``end``, if that is given. With ``blind``, that is a back-test's cut-off: it
    knows no later observation, and nothing that is dated later."""

    def __init__(
        self,
        model: Model,
        priors: Mapping[str, Any],
        targets: Sequence[Likelihood],
        solver: Solver,
        end: pd.Timestamp | None = None,
        *,
        blind: bool = False,
    ) -> None:
        self.model, self.solver, self.blind = model, solver, blind
        self.calendar, self.dimensions = model._scope.calendar, model._scope.dimensions
        for target in targets:
            if not isinstance(target, Likelihood):
                raise ModelError(f"{target!r} is not a target. Use a class from calib.likelihoods.")
        self.terms: list[Term] = [target.bind(model) for target in targets]
        if end is not None:
            self.calendar = Calendar(self.calendar.start, end)
            if blind:
                self.terms = [cut for term in self.terms if (cut := term.until(end))]
        self._fixed = {
            parameter.symbol
            for name, parameter in model._parameters.items()
            if name in priors and not is_distribution(priors[name])
        }
        # A model that names no output reports its compartments.
        self.outputs = model._outputs or {n: Output(c, "") for n, c in model._compartments.items()}
        self.read = [r.quantity for term in self.terms for r in term.readings.values()]
        self.system = self._system([*(o.quantity for o in self.outputs.values()), *self.read])
        used: set[str | None] = {*self.system.parameters}
        used |= {model._parameters[name].step_sd for name in self.system.parameters}
        self.used = [parameter for name, parameter in model._parameters.items() if name in used]
        if end is not None:
            priors = self._shortened(dict(priors), end)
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
        system, scope = flatten(self.model._flows, quantities), self.model._scope
        return (
            known_before(system, scope, self.calendar.days, self._fixed) if self.blind else system
        )

    def for_scenarios(self) -> tuple[System, list[tuple[str, Quantity]]]:
        """The system with further values: those that show if a scenario unbalances shares."""
        totals = shares.at_risk_from_scenarios(self.model._flows)
        own = [*(output.quantity for output in self.outputs.values()), *self.read]
        return self._system(own + [q for _, q in totals]) if totals else self.system, totals

    def _shortened(self, priors: dict[str, Any], end: pd.Timestamp) -> dict[str, Any]:
        """Drops the steps of random walks that begin later, and priors that are of no more use."""
        whole, self.dimensions = self.dimensions, copy(self.dimensions)
        self.dimensions.labels = dict(whole.labels)
        for i, parameter in enumerate(self.used):
            name = parameter.name
            is_known = self.blind and parameter.symbol in self._fixed
            if parameter.step_sd and (name not in priors or is_known):
                dates = whole.labels[parameter.dims[0]]
                kept = max(int((dates <= f"{end:%Y-%m-%d}").sum()), 1)
                self.dimensions.labels[parameter.dims[0]] = dates[:kept]
                shape = self.dimensions.shape(parameter.dims)
                self.used[i] = replace(parameter, symbol=pt.tensor(dtype="float64", shape=shape))
                if is_known:
                    priors[name] = read_value(priors[name], parameter, whole)[:kept]
        if not self.blind:
            return priors
        observed = {term.name: term.observed for term in self.terms}
        priors = {name: from_data_so_far(prior, observed) for name, prior in priors.items()}
        own = {parameter.name for parameter in self.used}
        needed = set(
            ancestors([p for name, p in priors.items() if name in own and is_distribution(p)])
        )
        return {n: p for n, p in priors.items() if n in own or (is_distribution(p) and p in needed)}

    @cached_property
    def warnings(self) -> list[str]:
        """What may be a slip, whatever the parameters' values."""
        return [
            *model_checks.repeated(self.model._flows),
            *(w for t in self.terms for w in t.warnings),
        ]

    def without_gradient(self, quantities: Sequence[Quantity] = ()) -> dict[str, str]:
        """Why there is no exact gradient by a parameter, for each that has none."""
        return self._system([*self.read, *quantities]).without_gradient()

    def graph(
        self,
        values: Mapping[str, Any],
        control: Any,
        quantities: Sequence[Quantity] = (),
        *,
        guarded: bool = True,
    ) -> Graph:
        """The solve at these parameter values, which may be symbolic.

        If it is ``guarded``, asking for a gradient that would be wrong raises `NoGradient`.
        """
        system = self._system([*self.read, *quantities])
        reasons = system.without_gradient() if guarded else {}
        values = dict(values) | {
            name: WithoutGradient(explained({name: reason}))(values[name])
            for name, reason in reasons.items()
            if isinstance(values.get(name), Variable)
        }
        run = assemble(system, self.calendar.days, control)
        *tables, report = self.at(values, [*run.values, run.report])
        remaining = iter(tables)
        modelled = [t.modelled({key: next(remaining) for key in t.readings}) for t in self.terms]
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
        priors.parameters, priors.distributions, priors.implied, priors.free = {}, {}, {}, []
        vars(light).update(dict.fromkeys(("model", "system", "outputs", "read", "used", "_fixed")))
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
