"""The inference problem: a model with its priors and targets, as one frozen value."""

import math
from collections.abc import Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from calib.compiler.graphs import substitute
from calib.errors import ModelError
from calib.model.language import chance_checks, model_checks, shares
from calib.model.language.quantity import Quantity
from calib.model.language.structure import Output, Structure
from calib.model.model import Model, structure_of
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.dimensions import Dimensions
from calib.model.symbols.scope import Parameter, days_ahead
from calib.model.system.assembly import assemble, control_for, longest_step
from calib.model.system.changes import known_before
from calib.model.system.endemic import unseen_cycle
from calib.model.system.system import System, flatten
from calib.ode.jumps import WithoutGradient, explained
from calib.ode.options import Control, Solver
from calib.posterior.priors import Priors, from_data_so_far, is_distribution, read_value
from calib.posterior.terms import Likelihood, Term

_MOST_VALUES = 50_000_000
# With less arithmetic in a solve, learning an emulator takes longer than the solves it saves.
_COSTLY, _STEPS_IN_A_UNIT = 1e6, 4


class Graph(NamedTuple):
    """One solve: each term's modelled arguments, any other quantities, and the solver's report."""

    modelled: list[dict[str, Variable]]
    values: list[Variable]
    report: Variable
    flags: list[Variable]  # See `Trajectory`.


@dataclass(frozen=True)
class Metadata:
    """What is reported with a study's results, and has no effect on its numbers."""

    name: str = "study"
    variant: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    synthetic: bool = False
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    scenarios: Mapping[str, str] = field(default_factory=dict)
    sources: Mapping[str, str] = field(default_factory=dict)
    headlines: Sequence[Sequence[str | None]] = ()
    input_hashes: Mapping[str, str] = field(default_factory=dict)
    view: Mapping[str, Any] = field(default_factory=dict)  # Which part of a study file's data.
    inherited: Sequence[str] = ()  # Doubts about the fits that gave it priors.

    @property
    def title(self) -> str:
        variant = f" ({self.variant})" if self.variant else ""
        return "SYNTHETIC: " * self.synthetic + self.name + variant

    @property
    def attributes(self) -> dict[str, str]:
        """What travels with arrays of results."""
        attributes = {"data": "synthetic"} if self.synthetic else {}
        return attributes | ({"notes": " ".join(self.notes)} if self.notes else {})


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a fit needs to know of a study. `Problem.of` makes one.

    A ``blind`` one is a back-test's: it knows no observation after its ``cutoff``, and nothing that
    is dated later.
    """

    model: Model
    given_priors: Mapping[str, Any]
    targets: Sequence[Likelihood]
    solver: Solver
    blind: bool
    calendar: Calendar
    terms: list[Term]
    outputs: Mapping[str, Output]
    system: System
    used: list[Parameter]  # The parameters that have an effect.
    priors: Priors
    cutoff: Any = None  # The last day, if the run stops early.
    metadata: Metadata = field(default_factory=Metadata)
    compiled: dict[Any, Any] = field(default_factory=dict)  # Functions that are made on first use.
    as_ode: bool = False  # A stochastic model's chance is left out.

    @classmethod
    def of(
        cls,
        model: Model,
        priors: Mapping[str, Any],
        targets: Sequence[Likelihood],
        solver: Solver,
        end: pd.Timestamp | None = None,
        *,
        blind: bool = False,
    ) -> "Problem":
        """Checks the parts against each other. The run stops at ``end``, if that is given."""
        structure, given = structure_of(model), _snapshot(dict(priors))
        priors = given
        calendar, dimensions = structure.scope.calendar, structure.scope.dimensions
        for target in targets:
            if not isinstance(target, Likelihood):
                raise ModelError(f"{target!r} is not a target. Use a class from calib.likelihoods.")
        terms = [target.bind(model) for target in targets]
        if end is not None:
            calendar = calendar.until(end)
            terms = [cut for term in terms if (cut := term.until(end))] if blind else terms
        # A model that names no output reports its compartments.
        outputs = dict(structure.outputs) or {
            n: Output(c, "") for n, c in structure.compartments.items()
        }
        quantities = [*(output.quantity for output in outputs.values()), *_read_by(terms)]
        system = _system(structure, quantities, given, end if blind else None)
        names = {*system.parameters, *(structure.parameters[n].step_sd for n in system.parameters)}
        used = [parameter for name, parameter in structure.parameters.items() if name in names]
        if end is not None:
            priors, used, dimensions = _with_shorter_walks(given, used, structure, end, blind)
            priors = _known_so_far(priors, used, terms) if blind else priors
        checked = Priors(priors, used, list(structure.parameters), dimensions)
        problem = cls(
            model,
            given,
            list(targets),
            solver,
            blind,
            calendar,
            terms,
            outputs,
            system,
            used,
            checked,
            end,
        )
        problem._check()
        return problem

    def _check(self) -> None:
        days, noun = self.calendar.size, "days" if self.calendar.is_daily else "periods"
        if self.system.chance and self.solver.steps_per_day:
            raise ModelError("A stochastic model has steps of its own. Give them to stochastic().")
        for what, count in (
            ("states", self.model.n_states * days),
            ("outputs", self.values_per_run),
        ):
            if count > _MOST_VALUES:
                raise ModelError(
                    f"The model's {what} hold {count:,} values over its {days:,} {noun}, above "
                    f"the limit of {_MOST_VALUES:,}. Shorten the run, or merge or sum over strata."
                )
        taken = {*self.priors.parameters, *self.dimensions.labels, "chain", "draw"}
        for term in self.terms:
            if term.name in taken:
                raise ModelError(
                    f"The name {term.name!r} belongs to a target and to something else in the "
                    "study. Give the target another with name=."
                )
            taken.add(term.name)
            term.check_shape()

    def until(self, end: pd.Timestamp, *, blind: bool = False) -> "Problem":
        parts = (self.model, self.given_priors, self.targets, self.solver)
        return replace(Problem.of(*parts, end, blind=blind), metadata=self.metadata)

    def with_priors(self, priors: Mapping[str, Any]) -> "Problem":
        """With these in place of its own."""
        parts = (self.model, {**self.given_priors, **priors}, self.targets, self.solver)
        other = Problem.of(*parts, self.cutoff, blind=self.blind)
        return replace(other, metadata=self.metadata)

    def until_last_observation(self) -> "Problem":
        if not self.terms:
            return self
        calendar = self.calendar
        last = int(calendar.period_before(max(term.ends.max() for term in self.terms)))
        last += days_ahead(self.system.defined, self.system.values)
        return self.until(calendar.resized(last + 1).end) if last + 1 < calendar.size else self

    def with_data(self, data: Sequence[np.ndarray]) -> "Problem":
        """With other observations for each target, on the same dates."""
        terms = [replace(t, observed=values) for t, values in zip(self.terms, data, strict=True)]
        return replace(self, terms=terms, compiled={})

    def detached(self) -> "Problem":
        """With only what sampling reads once the density is compiled, to be sent to workers."""
        priors, terms = copy(self.priors), [term.detached() for term in self.terms]
        priors.parameters, priors.distributions, priors.implied, priors.free = {}, {}, {}, []
        heavy = ("model", "given_priors", "targets", "outputs", "system", "used", "metadata")
        dropped: dict[str, Any] = dict.fromkeys(heavy)
        return replace(self, priors=priors, terms=terms, compiled={}, **dropped)

    @property
    def structure(self) -> Structure:
        return structure_of(self.model)

    @property
    def dimensions(self) -> Dimensions:
        return self.priors.dimensions

    @property
    def read(self) -> list[Quantity]:
        """What the targets read from a run."""
        return _read_by(self.terms)

    @cached_property
    def is_cheap(self) -> bool:
        """Whether computing every rate in every step takes little arithmetic. No clock is read."""
        nodes = toposort(list(self.system.rates.values()))
        shapes = (getattr(v.type, "shape", ()) for node in nodes for v in node.outputs)
        each_day = sum(math.prod(n or 1 for n in shape) for shape in shapes)
        span = np.ptp(self.calendar.edges) / longest_step(self.system, self.calendar)
        return bool((1 if self.calendar.is_daily else _STEPS_IN_A_UNIT) * span * each_day < _COSTLY)

    @cached_property
    def warnings(self) -> list[str]:
        """What may be a mistake, whatever the parameters' values."""
        of_targets = [warning for term in self.terms for warning in term.warnings]
        of_the_start = unseen_cycle(self.structure.scope, self.system.endemic)
        flows, read = (
            self.structure.flows,
            {f"Target {t.name!r}": _read_by([t]) for t in self.terms},
        )
        read |= {f"The output {name!r}": [own.quantity] for name, own in self.outputs.items()}
        of_chance = list(chance_checks.of_readings(flows, read))
        of_chance += [
            f"Target {term.name!r} has a weight. In a stochastic model that is a power of each "
            "observation's density given the epidemic's course, and not a multiplier of the "
            "log-likelihood. To trust it less, allow more noise in its likelihood."
            for term in self.terms
            if self.system.chance and term.weight not in (0, 1) and not term.is_constraint
        ]
        return model_checks.repeated(flows) + of_the_start + of_chance + of_targets

    def _system(self, quantities: Sequence[Quantity]) -> System:
        cutoff = self.cutoff if self.blind else None
        return _system(self.structure, quantities, self.given_priors, cutoff, self.as_ode)

    def system_read(self) -> System:
        """The system whose values are just what the targets read."""
        return self._system(self.read)

    def without_chance(self) -> "Problem":
        """The ODE of a stochastic model, with the same parameters."""
        other = replace(self, compiled={}, as_ode=True)
        outputs = [output.quantity for output in self.outputs.values()]
        return replace(other, system=other._system([*outputs, *self.read]))

    def for_scenarios(self) -> tuple[System, list[tuple[str, Quantity]]]:
        """The system with further values: those that show if a scenario unbalances shares."""
        totals = shares.at_risk_from_scenarios(self.structure.flows)
        own = [*(output.quantity for output in self.outputs.values()), *self.read]
        return self._system(own + [q for _, q in totals]) if totals else self.system, totals

    def without_gradient(self, quantities: Sequence[Quantity] = ()) -> dict[str, str]:
        """Why there is no exact gradient by a parameter, for each that has none."""
        return self._system([*self.read, *quantities]).without_gradient()

    def guarded(
        self, values: Mapping[str, Any], quantities: Sequence[Quantity] = ()
    ) -> dict[str, Any]:
        """The same values, except that asking for a gradient that would be wrong raises."""
        return dict(values) | {
            name: WithoutGradient(explained({name: reason}))(values[name])
            for name, reason in self.without_gradient(quantities).items()
            if isinstance(values.get(name), Variable)
        }

    def graph(
        self,
        values: Mapping[str, Any],
        control: Any,
        quantities: Sequence[Quantity] = (),
        *,
        guarded: bool = True,
        keys: Variable | None = None,
    ) -> Graph:
        """The solve at these parameter values, which may be symbolic.

        If it is ``guarded``, asking for a gradient that would be wrong raises `NoGradient`. For
        ``keys``, see `assemble`.
        """
        system = self._system([*self.read, *quantities])
        values = self.guarded(values, quantities) if guarded else values
        spans = [reading.spans for term in self.terms for reading in term.readings.values()]
        run = assemble(system, self.calendar, control, spans, keys)
        report, *tables = self.at(values, [run.report, *run.values, *run.flags])
        remaining = iter(tables)
        modelled = [t.modelled({key: next(remaining) for key in t.readings}) for t in self.terms]
        return Graph(modelled, list(islice(remaining, len(quantities))), report, list(remaining))

    def at(self, values: Mapping[str, Any], expressions: Sequence[Variable]) -> list[Variable]:
        """Expressions with parameters replaced by ``values`` or else by their fixed values."""
        given, tensors = {**self.priors.fixed, **values}, {}
        for parameter in self.used:
            symbol = self.structure.parameters[parameter.name].symbol
            tensor = pt.as_tensor_variable(given[parameter.name]).astype("float64")
            if symbol is not parameter.symbol:  # A shortened walk. Its later steps have no effect.
                tensor = pt.zeros(symbol.type.shape)[: parameter.symbol.type.shape[0]].set(tensor)
            tensors[symbol] = tensor
        return substitute(expressions, tensors)

    def control(self, tolerance: float | None = None) -> Control:
        """The solver's settings, with ``tolerance`` unless the user has chosen."""
        control = control_for(self.solver, self.system, self.calendar)
        return control.at(tolerance) if tolerance and self.chooses_tolerance else control

    @property
    def inputs_hash(self) -> str:
        return self.system.digest()

    @property
    def values_per_run(self) -> int:
        shapes = (self.dimensions.shape(output.quantity.dims) for output in self.outputs.values())
        return self.calendar.size * max(sum(map(math.prod, shapes)), 1)

    @property
    def chooses_tolerance(self) -> bool:
        return self.solver.tolerance is None and self.solver.steps_per_day is None


def _snapshot(given: Any) -> Any:
    """A copy that later edits to the user's lists and arrays do not reach. Graphs are shared."""
    if isinstance(given, dict):
        return {key: _snapshot(value) for key, value in given.items()}
    if isinstance(given, list | tuple):
        return [_snapshot(value) for value in given]
    return given if isinstance(given, Variable) else deepcopy(given)


def _read_by(terms: Sequence[Term]) -> list[Quantity]:
    return [reading.quantity for term in terms for reading in term.readings.values()]


def _is_fixed(name: str, priors: Mapping[str, Any]) -> bool:
    return name in priors and not is_distribution(priors[name])


def _system(
    structure: Structure,
    quantities: Sequence[Quantity],
    priors: Mapping[str, Any],
    cutoff: Any,
    as_ode: bool = False,
) -> System:
    system = flatten(structure.flows, quantities, as_ode=as_ode)
    if cutoff is None:
        return system
    fixed = {p.symbol for name, p in structure.parameters.items() if _is_fixed(name, priors)}
    return known_before(
        system, structure.scope, float(structure.scope.calendar.after(cutoff)), fixed
    )


def _with_shorter_walks(
    given: Mapping[str, Any],
    used: list[Parameter],
    structure: Structure,
    end: pd.Timestamp,
    blind: bool,
) -> tuple[dict[str, Any], list[Parameter], Dimensions]:
    """Without the steps of random walks that begin after ``end``."""
    whole, calendar = structure.scope.dimensions, structure.scope.calendar
    priors, used, dimensions = dict(given), list(used), copy(whole)
    dimensions.labels = dict(whole.labels)
    for i, parameter in enumerate(used):
        name = parameter.name
        is_known = blind and _is_fixed(name, given)
        if parameter.step_sd and (name not in priors or is_known):
            dates = whole.labels[parameter.dims[0]]
            kept = max(int((calendar.stamps(dates, "a walk") <= end).sum()), 1)
            dimensions.labels[parameter.dims[0]] = dates[:kept]
            shape = dimensions.shape(parameter.dims)
            used[i] = replace(parameter, symbol=pt.tensor(dtype="float64", shape=shape))
            if is_known:
                priors[name] = read_value(priors[name], parameter, whole)[:kept]
    return priors, used, dimensions


def _known_so_far(
    priors: Mapping[str, Any], used: list[Parameter], terms: list[Term]
) -> dict[str, Any]:
    """Priors that are scaled to data see only these terms'. Those of no more use are dropped."""
    observed = {term.name: term.observed for term in terms}
    priors = {name: from_data_so_far(prior, observed) for name, prior in priors.items()}
    own = {parameter.name for parameter in used}
    needed = set(ancestors([p for name, p in priors.items() if name in own and is_distribution(p)]))
    return {n: p for n, p in priors.items() if n in own or (is_distribution(p) and p in needed)}
