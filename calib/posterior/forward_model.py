"""One run of a model at given parameter values."""

import warnings
from collections.abc import Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from calib.compiler.function import Function
from calib.errors import CalibWarning, ModelError, SolverError, listing, warn
from calib.model.language import chance_checks, model_checks
from calib.model.language.quantity import tensor_of
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.scope import Deferred, Expansion
from calib.model.symbols.units import impossible
from calib.model.system.assembly import keys_for
from calib.model.system.coarseness import Coarseness
from calib.model.system.endemic import cycle_checks, endemic_doubts, imports_infection
from calib.ode.options import FAILURES, Control
from calib.posterior.problem import Problem
from calib.stochastic.trajectory import Path

_REAL_NEGATIVE = 1e-4  # A compartment below minus this share of its own peak, and of one person.


class SolveResult(NamedTuple):
    outputs: dict[str, np.ndarray]
    modelled: list[dict[str, np.ndarray]]
    pointwise: list[np.ndarray]
    lowest: np.ndarray  # Each compartment's least value on each date, relative to its greatest.
    report: np.ndarray
    doubts: list[str]  # A warning from each check, or else an empty text.


def failure(report: np.ndarray, calendar: Calendar) -> str:
    where = "on" if calendar.has_dates else "at"
    return f"The solver stopped {where} {calendar.date_at(report[1])}: {FAILURES[int(report[0])]}"


class ForwardModel:
    """Every output and every target's terms, as a function that can be sent to a worker."""

    def __init__(self, problem: Problem) -> None:
        self.names = [parameter.name for parameter in problem.used]
        self.outputs = list(problem.outputs)
        self.keys = [list(term.readings) for term in problem.terms]
        symbols = {parameter.name: parameter.symbol.type() for parameter in problem.used}
        control = pt.tensor(dtype="float64", shape=(len(Control._fields),))
        quantities = [output.quantity for output in problem.outputs.values()]
        compartments = problem.structure.compartments.values()
        for extreme in (pt.min, pt.max):
            quantities += [
                problem.model.array(extreme(c.values)).at_end_of_period for c in compartments
            ]
        count, flows = len(self.outputs), problem.structure.flows
        checks = model_checks.checks(flows, [*quantities[:count], *problem.read])
        self.coarseness = None
        if chance := problem.system.chance:
            checks.append(chance_checks.of_initial_sizes(flows, chance.infected_names))
            self.coarseness = Coarseness(problem.system)
        for term in problem.terms if flows.endemic else ():
            first = int(problem.calendar.period_before(term.readings["model"].ends.min()))
            checks += model_checks.of_earlier_events(
                term.name,
                term.readings["model"].quantity,
                first,
                bool(problem.system.endemic and problem.system.endemic.cycle),
            )
        checks += cycle_checks(flows.scope, problem.system.endemic)
        self.day = problem.calendar.day or 0
        self.has_imports = imports_infection(flows) if flows.endemic else None
        self.judges = [(check.judge, len(check.values)) for check in checks]
        self.reproduction_numbers = [
            name
            for name, output in problem.outputs.items()
            if isinstance(meaning := flows.scope.meanings.get(tensor_of(output.quantity)), Deferred)
            and meaning.name in ("R0", "Rt")
        ]
        self.shares = [name for name, output in problem.outputs.items() if output.unit == "share"]
        checked = [value for check in checks for value in check.values]
        keys = keys_for(problem.system, problem.calendar)
        graph = problem.graph(symbols, control, [*quantities, *checked], guarded=False, keys=keys)
        self.steps = keys.type.shape[0]
        ends = graph.values[count : len(quantities)]
        extremes = pt.stack(ends) if compartments else pt.zeros((2, 1))
        least, most = pt.split(extremes, [len(compartments) or 1] * 2, n_splits=2)
        results = graph.values[:count] + [v for term in graph.modelled for v in term.values()]
        results += [
            t.pointwise(t.observed, m) for t, m in zip(problem.terms, graph.modelled, strict=True)
        ]
        lowest = least / pt.maximum(most.max(axis=1, keepdims=True), 1e-6 * most.max() + 1e-300)
        results += [lowest, graph.report, *graph.values[len(quantities) :], *graph.flags]
        self._function = Function([control, keys, *symbols.values()], results)

    @classmethod
    def of(cls, problem: Problem) -> "ForwardModel":
        """Compiled only once for a problem."""
        if cls not in problem.compiled:
            problem.compiled[cls] = cls(problem)
        return problem.compiled[cls]

    def __call__(
        self, values: Mapping[str, np.ndarray], control: Control, path: Path | None = None
    ) -> SolveResult:
        """A stochastic model follows the ``path``, or else the control's seed."""
        keys = control.seed if path is None else path.by_step(self.steps)
        results = iter(self._function(control, keys, *(values[name] for name in self.names)))
        outputs = {name: next(results) for name in self.outputs}
        modelled = [{key: next(results) for key in keys} for keys in self.keys]
        pointwise = [next(results) for _ in self.keys]
        lowest, report = islice(results, 2)
        doubts = [judge(*islice(results, count)) for judge, count in self.judges]
        doubts += (
            [] if self.has_imports is None else endemic_doubts(self.has_imports, self.day, *results)
        )
        doubts += self.coarseness(*results) if self.coarseness else []
        doubts += [_undefined(name, outputs[name]) for name in self.reproduction_numbers]
        doubts += [_no_share(name, outputs[name]) for name in self.shares]
        said = ["" if report[0] else doubt or "" for doubt in doubts]
        return SolveResult(outputs, modelled, pointwise, lowest, report, said)


def _undefined(name: str, values: np.ndarray) -> str | None:
    if np.isfinite(values).all():
        return None
    return (
        f"The reproduction number {name!r} is not always defined. Look for infected people who "
        "cannot leave, a negative rate, or infection that is not in proportion to a few cases."
    )


def _no_share(name: str, values: np.ndarray) -> str | None:
    beyond = values[np.abs(values - 0.5) > 0.5 + _REAL_NEGATIVE]
    if not beyond.size:
        return None
    return (
        f"The output {name!r} is a share, but reaches {beyond[0]:.3g}. Check its formula, and "
        "narrow the priors in it."
    )


def negative_compartment(problem: Problem, lowest: np.ndarray) -> str | None:
    """What to say if a compartment went below zero by more than the solver's error."""
    below = lowest < -_REAL_NEGATIVE
    if not below.any():
        return None
    day, calendar = int(np.argmax(below.any(axis=0))), problem.calendar
    name = list(problem.structure.compartments)[int(np.argmin(lowest[:, day]))]
    return (
        f"The compartment {name!r} is negative from {calendar.date_at(calendar.edges[day])}. A "
        "rate or an initial size is below zero there: check its formula and the priors in it."
    )


def values_for(problem: Problem, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    values = problem.priors.values(given)
    missing = [p.name for p in problem.used if np.isnan(values.get(p.name, np.nan)).any()]
    if missing:
        raise ModelError(
            f"No value for {listing(missing)}. Give one for each parameter that is not fixed."
        )
    for parameter in problem.used:
        if fault := impossible(values[parameter.name], parameter.unit):
            warnings.warn(f"For {parameter.name!r}, {fault}", CalibWarning, stacklevel=4)
    return values


def simulate(problem: Problem, given: Mapping[str, Any], seed: int) -> SolveResult:
    result = ForwardModel.of(problem)(
        values_for(problem, given), problem.control()._replace(seed=seed)
    )
    if result.report[0]:
        raise SolverError(failure(result.report, problem.calendar))
    negative = negative_compartment(problem, result.lowest)
    warn(filter(None, [*problem.warnings, *result.doubts, negative]), stacklevel=3)
    return result


def as_dataset(problem: Problem, outputs: Mapping[str, np.ndarray], *leading: str) -> xr.Dataset:
    """Outputs by date and strata. One that depends on parameters alone has no date."""
    variables = {}
    for name, values in outputs.items():
        quantity, attributes = problem.outputs[name].quantity, problem.outputs[name].attributes
        array = xr.Variable((*leading, "date", *quantity.dims), values, attributes)
        variables[name] = (
            array if problem.structure.scope.varies(tensor_of(quantity)) else array.isel(date=0)
        )
    dims = {str(dim) for variable in variables.values() for dim in variable.dims}
    coords = {dim: labels_of(problem, dim) for dim in problem.dimensions.labels if dim in dims}
    return xr.Dataset(variables, {"date": problem.calendar.dates, **coords})


def labels_of(problem: Problem, dim: str) -> np.ndarray:
    """A dimension's labels in a form that NetCDF can hold."""
    labels = np.asarray(problem.dimensions.labels[dim])
    return np.array([str(label) for label in labels]) if labels.dtype == object else labels


def derived(problem: Problem, draws: np.ndarray) -> dict[str, np.ndarray]:
    """The outputs that depend on parameters alone, such as R0, for flat rows of free parameters."""
    scope, priors = problem.structure.scope, problem.priors
    wanted = {
        n: o.quantity for n, o in problem.outputs.items() if not scope.varies(tensor_of(o.quantity))
    }
    if not wanted:
        return {}
    row = pt.tensor(dtype="float64", shape=draws.shape[1:])
    expressions = Expansion(scope)([quantity.values for quantity in wanted.values()])
    function = Function([row], problem.at(priors.unflatten(row), expressions))
    columns = zip(*map(function, draws), strict=True)
    return {name: np.array(column) for name, column in zip(wanted, columns, strict=True)}
