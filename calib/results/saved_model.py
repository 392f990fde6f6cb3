"""All that a forecast needs of a study, in a form that a run folder can hold as data."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, get_args

import numpy as np
import pandas as pd

from calib.errors import DataError
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.inputs import Walk
from calib.model.symbols.spans import Method
from calib.model.symbols.undated import stored_calendar
from calib.model.system.serialise import system_from_data, system_to_data
from calib.model.system.serialise_graph import NotStorable, node_at, read_nodes
from calib.model.system.system import System
from calib.ode.options import Solver
from calib.posterior import step_priors
from calib.posterior.forward_model import labels_of
from calib.posterior.problem import Problem
from calib.posterior.terms import Term
from calib.results.trace import Trace
from calib.support.periods import DAY, as_days, consecutive, last_of, lengths, whole_months
from calib.support.stamps import written
from calib.support.stored_names import stored_as, stored_name

VERSION = 3


@stored_as("part", "schedule")
@dataclass
class ObservationSchedule:
    """How a series of observations would go on.

    From ``next_day``, each covers ``months`` calendar months, or if that is 0 ``length`` days. It
    reads the model ``lag`` days earlier.
    ``readings`` has the position of each argument among the system's values, and ``strata`` the
    labels of each stratum observed. Arguments that were ``known`` keep each stratum's last value.
    The output ``adds`` up over the days, as do the arguments in ``summed``. Those that are
    ``weighted`` are means with the output as their weights. Those that are ``constant`` change only
    by a scenario, and then on the dates of the reports.

    If the model is not daily, ``lag`` is in its unit, and each argument has one of the ``methods``
    by which it is read. Observations of moments go on with the beginnings of the model's periods.
    Without dates, ``next_day`` and ``length`` are in the unit too.
    """

    family: str
    next_day: Any
    length: Any
    lag: Any
    adds: bool
    strata: dict[str, list[Any]]
    readings: dict[str, int]
    known: dict[str, list[float]]
    summed: list[str] = field(default_factory=list)
    weighted: list[str] = field(default_factory=list)
    constant: list[str] = field(default_factory=list)
    months: int = 0
    methods: dict[str, Method] = field(default_factory=dict)

    def periods(self, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
        """The first and last days of those that are over by the end of a run."""
        first = as_days(calendar.start) + self.next_day * (DAY if calendar.has_dates else 1)
        if self.methods.get("model") == "instant":
            dates = as_days(calendar.dates)
            later = dates[
                dates >= first if calendar.has_dates else dates > first + 1e-6 * calendar.step
            ]
            return later, later
        return consecutive(
            first, calendar.last_before(calendar.edges[-1]), self.length, self.months
        )


@stored_as("part", "model")
@dataclass
class SavedModel:
    """``dims`` are those of each of the system's values, of which ``outputs`` names the first.

    ``axes`` are the dimensions of each parameter and input, as the system holds them.
    ``counts`` are the outputs whose days add up. ``step_priors`` are those that a user gave for a
    random walk's steps, or None for one that cannot go on; version 1 does not record them.
    ``totals`` says what is amiss if one of the system's last values does not stay at 1. ``days``
    counts the run's periods, and ``time`` says what they are, unless they are days.
    """

    system: System
    start: str | float
    days: int
    labels: dict[str, list[Any]]
    dims: list[list[str]]
    axes: dict[str, list[str]]
    outputs: dict[str, dict[str, str]]
    counts: list[str]
    schedules: dict[str, ObservationSchedule]
    solver: Solver
    step_priors: dict[str, dict[str, Any] | None] | None = None
    totals: list[str] = field(default_factory=list)
    time: dict[str, Any] | None = None

    @classmethod
    def of(cls, problem: Problem) -> "SavedModel":
        quantities = [*(output.quantity for output in problem.outputs.values()), *problem.read]
        positions = iter(range(len(problem.outputs), len(quantities)))
        schedules = {
            term.name: _schedule(problem, term, {key: next(positions) for key in term.readings})
            for term in problem.terms
        }
        scope, (system, totals) = problem.structure.scope, problem.for_scenarios()
        calendar = problem.calendar
        quantities += [total for _, total in totals]
        axes = {label.name: scope.dimensions.stored(label.dims) for label in scope.labels.values()}
        axes |= {parameter.name: parameter.dims for parameter in problem.used}
        return cls(
            system,
            written(calendar.start) if calendar.has_dates else calendar.start,
            calendar.size,
            {dim: _plain(labels_of(problem, dim)) for dim in problem.dimensions.labels},
            [list(quantity.dims) for quantity in quantities],
            {name: list(dims) for name, dims in axes.items()},
            {name: output.attributes for name, output in problem.outputs.items()},
            [n for n, o in problem.outputs.items() if o.quantity.kind == "count"],
            {name: schedule for name, schedule in schedules.items() if schedule},
            problem.solver,
            {
                p.name: step_priors.to_data(problem.priors, p.name)
                for p in problem.priors.free
                if p.step_sd and p.name not in problem.priors.implied
            },
            [what for what, _ in totals],
            calendar.about,
        )

    def to_data(self) -> dict[str, Any]:
        return {"version": VERSION, **vars(self)} | {
            "system": system_to_data(self.system),
            "schedules": {name: asdict(schedule) for name, schedule in self.schedules.items()},
            "solver": asdict(self.solver),
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "SavedModel":
        try:
            fields = dict(data)
            if fields.pop("version") <= VERSION:
                fields["system"] = system_from_data(data["system"])
                fields["schedules"] = {
                    k: ObservationSchedule(**v) for k, v in data["schedules"].items()
                }
                fields["solver"] = Solver(**data["solver"])
                saved_model = cls(**fields)
                saved_model._require_consistent()
                return saved_model
        except Exception as error:
            raise DataError(
                "The run's model.json is damaged. Restore it from a copy, or fit again."
            ) from error
        raise DataError("The run's model.json comes from a later calib. Upgrade calib.")

    def _require_consistent(self) -> None:
        """Raises an error, of any type, if what was read does not describe its own system."""
        system, values = self.system, self.system.values
        agrees = [len(self.outputs) + len(self.totals) <= len(values)]
        agrees += [self.calendar.size == self.days]
        agrees += [set(self.counts) <= set(self.outputs)]
        agrees += [set(system.handles) == set(system.inputs) or self.step_priors is None]
        described = [
            (dims, [value.type.shape[axis] for axis in order])
            for dims, value, order in zip(self.dims, values, system.orders, strict=True)
        ]
        described += [(self.axes[name], x.type.shape) for name, x in system.parameters.items()]
        # A run that stops early has labels only for the steps of a walk that began in time.
        steps = [m.steps for m in system.defined.values() if isinstance(m, Walk)]
        cut = {self.axes[name][0] for name, x in system.parameters.items() if x in steps}
        for dims, shape in described:
            lengths = zip(dims, shape, strict=True)
            agrees += [n in (None, 1, len(self.labels[dim])) or dim in cut for dim, n in lengths]
        for schedule in self.schedules.values():
            agrees += [type(schedule.months) is int and 0 <= schedule.months <= 1200]
            agrees += [set(schedule.methods.values()) <= set(get_args(Method))]
            agrees += [set(schedule.methods) == set(schedule.readings if self.time else ())]
            agrees += [0 <= position < len(values) for position in schedule.readings.values()]
            agrees += [{*schedule.summed, *schedule.weighted} <= set(schedule.readings)]
        for prior in (self.step_priors or {}).values():
            if prior is not None and "family" not in prior:
                agrees += [bool(np.isfinite([*prior["means"], prior["shared_sd"]]).all())]
                agrees += [prior["own_sd"] in self.axes]
            elif prior is not None:
                nodes = read_nodes(prior["nodes"])
                agrees += [prior["family"] in step_priors.FAMILIES]
                for position in (*prior["parents"].values(), *prior["arguments"]):
                    node_at(nodes, position)
        if not all(agrees):
            raise ValueError("The parts of the model disagree.")

    @property
    def calendar(self) -> Calendar:
        return stored_calendar(self.start, self.days, self.time)


def _plain(labels: np.ndarray) -> list[Any]:
    return (labels if labels.dtype.kind in "ifU" else labels.astype(str)).tolist()


def _schedule(problem: Problem, term: Term, readings: dict[str, int]) -> ObservationSchedule | None:
    """None for a survey, a bound or a user's own family."""
    target, read = term.target, term.readings["model"]
    family = stored_name("likelihood", target)
    if target.is_survey or family is None:
        return None
    length, months = _usual_period(term)
    if np.ptp(term.lengths.round(9)) and not months and any(map(np.ptp, term.known.values())):
        return None  # A known SD, say, would be that of a period of another length.
    strata = pd.DataFrame({"": 0, **term.strata}, range(term.observed.size))
    last = np.flatnonzero(~strata.duplicated(keep="last"))
    final = last_of(as_days(term.first_days), term.lengths).max()
    return ObservationSchedule(
        family,
        lengths(as_days(problem.calendar.start), final).item(),
        length,
        read.lag,
        read.adds,
        {dim: labels[last].astype(str).tolist() for dim, labels in term.strata.items()},
        readings,
        {key: values[last].tolist() for key, values in term.known.items()},
        [key for key, reading in term.readings.items() if reading.adds and key != "model"],
        [key for key, reading in term.readings.items() if reading.weighted is not None],
        [
            k
            for k, r in term.readings.items()
            if k != "model" and (r.quantity.kind == "constant" or r.lag != read.lag)
        ],
        months,
        {key: r.method for key, r in term.readings.items() if r.spans is not None},
    )


def _usual_period(term: Term) -> tuple[Any, int]:
    """Its days, and its calendar months or 0: of the last three, or the last ten's median."""
    spans = pd.DataFrame({"first": term.first_days, "days": term.lengths}).drop_duplicates()
    first, days = as_days(spans["first"]), spans["days"].to_numpy()
    if months := whole_months(first[-3:], last_of(first, days)[-3:]):
        return int(days[-1]), months
    return (
        np.quantile(days[-10:], 0.5, method="lower") if np.ptp(days[-3:]) else days[-1]
    ).item(), 0


def attach_model(trace: Trace, problem: Problem) -> None:
    saved_model = SavedModel.of(problem)
    try:
        trace.model = saved_model.to_data()
    except NotStorable as obstacle:
        trace.record["model_not_stored"], trace.unstored_model = str(obstacle), saved_model


def model_for(trace: Trace) -> SavedModel:
    if trace.model is None and trace.unstored_model is None:
        obstacle = trace.record.get("model_not_stored")
        raise DataError(
            f"This run does not hold its model{f', which has {obstacle}' if obstacle else ''}. "
            "Give the study that was fitted, with --study (study= in Python)."
        )
    return trace.unstored_model if trace.model is None else SavedModel.from_data(trace.model)
