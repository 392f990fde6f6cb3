"""The model language's front door."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from numbers import Real
from operator import add
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from calib.errors import ModelError, listing, unknown
from calib.model.language import time_functions
from calib.model.language.compartment import Compartment, Slot, Store, store_of
from calib.model.language.flows import EndemicRequest, Flows, as_matrix, several
from calib.model.language.infection import Infection
from calib.model.language.own_unit import by_position, pace_of
from calib.model.language.quantity import (
    Quantity,
    as_quantity,
    axes_of,
    filling,
    known_values,
    sum_to,
    tensor_of,
)
from calib.model.language.structure import Declared, Output, Structure
from calib.model.reproduction.next_generation import (
    basic_number,
    effective_number,
    generation_matrix,
)
from calib.model.symbols.calendar import Calendar, DateLike
from calib.model.symbols.dimensions import Dimensions, twin
from calib.model.symbols.inputs import Drawn, Simulation, SimulatorFunction
from calib.model.symbols.scope import Moving, Parameter, Scope
from calib.model.symbols.steps import Steps
from calib.model.symbols.undated import Timeline
from calib.model.symbols.units import DAYS_IN, time_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STATES = 1_000_000
_MOST_STAGES = 100


class Model:
    """A compartmental model that runs from the start of ``start`` to the end of ``end``.

    Further keywords declare dimensions and their labels, as in ``age=["0-14", "15+"]``. Time is
    in days, and rates are per day. Wherever a number is asked for, a `Quantity` or a PyTensor
    expression of quantities will do. Each method that adds a flow returns it, in people a day.

    For another unit of time, see `in_weeks`, `in_months`, `in_years` and `undated`. Every rate,
    duration and time is then in that unit, and a keyword that names days is refused.
    """

    def __init__(self, start: DateLike, end: DateLike, **dimensions: Iterable[Any]) -> None:
        self._begin(Calendar(start, end), dimensions)

    @classmethod
    def in_weeks(cls, start: Any, end: Any, *, every: str = "week", **dimensions: Any) -> Self:
        """A model whose time is in weeks from the start. For ``every``, see `in_years`."""
        return cls.__new__(cls)._begin(Calendar(start, end, "weeks", every), dimensions)

    @classmethod
    def in_months(cls, start: Any, end: Any, *, every: str = "month", **dimensions: Any) -> Self:
        """A model whose time is in calendar months, from a start such as "2010-01"."""
        return cls.__new__(cls)._begin(Calendar(start, end, "months", every), dimensions)

    @classmethod
    def in_years(cls, start: Any, end: Any, *, every: str = "year", **dimensions: Any) -> Self:
        """A model whose time is the calendar year as a decimal. ``start`` and ``end`` may be years.

        Parameters
        ----------
        every
            The period of the outputs: "day", "week", "month", "quarter" or "year", or text such as
            "14 days". The run ends with the period that holds ``end``. Observations may have any
            other dates and periods.
        """
        return cls.__new__(cls)._begin(Calendar(start, end, "years", every), dimensions)

    @classmethod
    def undated(
        cls, start: float, end: float, *, every: float = 1, unit: str = "", **dimensions: Any
    ) -> Self:
        """A model whose time is a plain number, with outputs ``every`` so often up to ``end``.

        Its data are indexed by time, and its results lie along ``time``. ``unit``, such as "days"
        or "hours", names the time in the methods, and lets `duration` and `seasonal` work.
        """
        if "time" in dimensions:
            raise ModelError("The name 'time' is taken. Call this dimension something else.")
        return cls.__new__(cls)._begin(Timeline(start, end, unit, every), dimensions)

    def _begin(self, calendar: Calendar, dimensions: Mapping[str, Any]) -> Self:
        self._scope = Scope(calendar, Dimensions(dimensions))
        self._flows = Flows(self._scope)
        self._structure = own = Structure(self._scope, self._flows)
        self._parameters, self._compartments = own.parameters, own.compartments
        self._outputs = own.outputs
        return self

    def __repr__(self) -> str:
        return (
            f"<Model from {self._scope.calendar}: {self.n_states} states; compartments "
            f"{listing(self._compartments)}; parameters {listing(self._parameters)}; "
            f"outputs {listing(self._outputs)}>"
        )

    def _repr_html_(self) -> str | None:
        from calib.model.notebook import model_cell

        try:
            return model_cell(self._structure)
        except ModelError:  # It is half built; the plain text will do.
            return None

    def plot_flows(self) -> "Figure":
        """A diagram of the compartments and the flows between them."""
        from calib.display import diagram
        from calib.model import notebook

        return diagram.flows(notebook.described(self._structure))

    @property
    def dates(self) -> pd.Index:
        """The dates of the outputs: each period's first day. Without dates, its first moment."""
        calendar = self._scope.calendar
        return calendar.dates if calendar.has_dates else calendar.dates.rename("time")

    @property
    def n_states(self) -> int:
        """How many differential equations there are: one for each stage in each stratum."""
        return self._structure.n_states

    def _new_name(self, kind: str, name: str, taken: Iterable[str]) -> None:
        if not isinstance(name, str) or not name.strip() or set(name) & set("/[]\0"):
            raise ModelError(f"The name of a {kind} is {name!r}. Use text without / [ or ].")
        if name in (
            *self._scope.dimensions.labels,
            self.dates.name,
            "date",
            "chain",
            "draw",
            "quantile",
            *taken,
        ):
            raise ModelError(f"The name {name!r} is taken. Call this {kind} something else.")

    def _input(self, value: Quantity, kind: str, name: str | None, **arguments: Any) -> Quantity:
        if name is not None:
            self._new_name("input", name, self._parameters)
        tensor = self._scope.label(
            tensor_of(value),
            axes_of(value),
            kind,
            name or kind,
            chosen=name is not None,
            **arguments,
        )
        return Quantity(self._scope, tensor, axes_of(value))

    def _declare(
        self, kind: str, source: Any, destination: Any, amount: Quantity, **terms: Any
    ) -> Quantity:
        given = {key: value for key, value in terms.items() if value is not None}
        self._structure.declared.append(Declared(kind, source, destination, amount, given))
        return amount

    # Values

    def parameter(self, name: str, *dims: str, description: str = "", unit: str = "") -> Quantity:
        """An unknown, with one value for each stratum of ``dims``. The same name gives it again.

        The description and the unit label it in plots, and in the methods.
        """
        dims = self._scope.dimensions.check(dims, f"The parameter {name!r}")
        if name not in self._parameters:
            inputs = [label.name for label in self._scope.labels.values() if label.chosen]
            self._new_name("parameter", name, [*self._outputs, *inputs])
            symbol = self._scope.symbol(dims, None, name)
            self._parameters[name] = Parameter(name, dims, symbol, description, unit)
            self._scope.meanings[symbol] = self._parameters[name]
        known = self._parameters[name]
        if known.step_sd:
            raise ModelError(f"{name!r} belongs to a random walk. Use the walk itself.")
        if dims and dims != known.dims:
            raise ModelError(
                f"The parameter {name!r} was declared with the dimensions {listing(known.dims)}, "
                f"and now with {listing(dims)}. Use the same ones, or another name."
            )
        return Quantity(self._scope, known.symbol, known.dims)

    def array(self, values: Any, *dims: str, name: str | None = None) -> Quantity:
        """Values along these dimensions: an array, a tensor, or a list or dict of quantities.

        pandas and xarray objects and dicts are matched by label, anything else by position.
        Like every input, it can have a ``name``, by which the methods and scenarios refer to it.
        """
        named = self._scope.dimensions.check(dims, "The array") or None
        array = as_quantity(self._scope, values, "The array", named)
        return array if name is None else self._input(array, "array", name)

    def matrix(self, values: Any, dim: str, *, name: str | None = None) -> Quantity:
        """A square matrix over a dimension, which can be scaled, added to others and used with @.

        In a contact matrix, row a and column b hold the daily contacts that one person in a has
        with people in b. In a transition matrix, people go from the row to the column.
        """
        dims = self._scope.dimensions.check([dim], "The matrix")
        return self._input(as_matrix(self._scope, values, "The matrix", dims), "matrix", name)

    def population(self, *dims: str) -> Quantity:
        """Everyone in the counted compartments, in all or by these dimensions."""
        return self._flows.population(self._scope.dimensions.check(dims, "The population"))

    # Time

    @property
    def time(self) -> Quantity:
        """Days, weeks or months since the start of the run; or the year; or the plain time."""
        return Quantity(self._scope, self._scope.time, ())

    def days_to(self, date: DateLike) -> int:
        """Days from the start of the run to ``date``. Write a prior for a date in this unit."""
        self._scope.calendar.require_days("days_to()", "Use time_of().")
        return int(self.time_of(date))

    def time_of(self, date: DateLike) -> float:
        """The `time` at which a date begins, in any unit."""
        return self._scope.calendar.time_of(date, "The date")

    def duration(self, amount: Any, unit: str) -> Any:
        """So many "hours", "days", "weeks", "months" or "years", in the model's own unit.

        A year is 365.25 days here. For a rate a day, write ``rate / m.duration(1, "days")``.
        """
        own = self._scope.calendar.unit
        if time_unit(unit) not in DAYS_IN:
            raise ModelError(unknown("unit of time", unit, DAYS_IN))
        if own not in DAYS_IN:
            raise ModelError("To convert a duration, say the model's unit, as in unit='weeks'.")
        return amount * (DAYS_IN[time_unit(unit)] / DAYS_IN[own])

    def series(
        self,
        data: Any,
        dim: str | None = None,
        *,
        between: str = "hold",
        outside: str = "error",
        name: str | None = None,
    ) -> Quantity:
        """A dated input, such as mobility or doses.

        Parameters
        ----------
        data
            A pandas Series; a DataFrame whose columns are the labels of ``dim``; an xarray with
            a ``date`` dimension; a dict from dates to numbers or quantities; or a quantity whose
            dimension ``dim`` has dates for labels.
        between
            "hold" keeps each value until the next date; "linear" joins the dates' midnights.
        outside
            "hold" keeps the first and last values where the run goes beyond the data. A
            forecast always does.
        """
        value = time_functions.series(self._scope, data, dim, between, outside)
        return self._input(value, "series", name, between=between)

    def latest(self, data: pd.Series) -> Quantity:
        """One number from a dated series: its last in the run or, in a back-test, by the cut-off.

        Use it for a scale that comes from dated data, as in ``m.latest(mobility.cummax())``, where
        ``mobility.max()`` would let a back-test see the future.
        """
        return time_functions.latest(self._scope, data)

    def random_walk(
        self,
        name: str,
        *dims: str,
        every: float | None = None,
        start: DateLike | None = None,
        smooth: bool = True,
    ) -> Quantity:
        """A curve that begins at zero and is fitted: ``np.exp`` of it scales a rate.

        It takes a step ``every`` so often from ``start``, independently in each stratum. The
        steps are the parameter ``<name>_steps``, and are normal with an SD of ``<name>_sd``. Give
        that a prior or a value; the steps need none. A forecast draws further steps. The curve is
        the input ``<name>_walk``.

        Parameters
        ----------
        every
            By default 7 days or, in a model that is not daily, one of its periods.
        smooth
            Each step is spread over two intervals, which makes the curve a quadratic spline.
            Otherwise it is a straight line through each interval.
        """
        return self._walk("random_walk", name, dims, every, start, smooth)

    def autoregression(
        self,
        name: str,
        *dims: str,
        every: float | None = None,
        start: DateLike | None = None,
        smooth: bool = True,
        trend: bool = False,
    ) -> Quantity:
        """A `random_walk` that is drawn back to zero, so that its forecast stays within limits.

        In each interval the curve keeps a share of its value, and takes a step. That share is the
        parameter ``<name>_persistence``: give it a prior or a value from 0 to 1.

        Parameters
        ----------
        trend
            The curve keeps that share of its last move instead, and does not return to zero. A
            rise then goes on for a while and levels off: a damped trend.
        """

        def memory() -> dict[str, Any]:
            lasts = f"{self._every(every):g} {self._scope.calendar.unit}"
            about = f"Share of the {'trend' if trend else 'level'} of {name} that lasts {lasts}"
            kept = self.parameter(f"{name}_persistence", description=about, unit="share")
            if kept.dims:
                raise ModelError(f"'{name}_persistence' must be one number. Give it no dimensions.")
            return {"persistence": tensor_of(kept), "trend": bool(trend)}

        kind = "damped_trend" if trend else "autoregression"
        return self._walk(kind, name, dims, every, start, smooth, memory)

    def _every(self, given: float | None) -> float:
        calendar = self._scope.calendar
        return given if given is not None else 7 if calendar.is_daily else calendar.step

    def _walk(
        self, kind: str, name: str, dims: Any, every: Any, start: Any, smooth: bool, *memory: Any
    ) -> Quantity:
        self._new_name("random walk", name, self._parameters)
        self._new_name("parameter", f"{name}_steps", [*self._parameters, *self._outputs])
        scope, every = self._scope, self._every(every)
        dims = scope.dimensions.check(dims, f"The random walk {name!r}")
        walk, steps = time_functions.random_walk(scope, name, dims, every, start, smooth, *memory)
        length = f"{every:g}-{scope.calendar.unit.removesuffix('s') or 'unit'}"
        self.parameter(f"{name}_sd", description=f"SD of each {length} step of {name}")
        self._parameters[steps.name] = steps
        return self._input(walk, kind, f"{name}_walk", every=every, smooth=smooth)

    def seasonal(self, amplitude: Any, peak: Any, *, name: str | None = None) -> Quantity:
        """A yearly factor, from ``exp(amplitude)`` at its peak down to ``exp(-amplitude)``.

        Its logarithm is a cosine. ``peak`` is a date in any year, or the time after 1 January,
        which may be negative. Both may be fitted.
        """
        factor = time_functions.seasonal(self._scope, amplitude, peak)
        return self._input(factor, "seasonal", name, amplitude=amplitude, peak=peak)

    def step(
        self, at: Any, before: Any = 0, after: Any = 1, *, name: str | None = None
    ) -> Quantity:
        """A jump. ``at`` is a date, or a `time`, which may be fitted."""
        passed = self.time >= time_functions.moment(self._scope, at, "The time of a step")
        value = (1 - passed) * before + passed * after
        return self._input(value, "step", name, at=at, before=before, after=after)

    @by_position("days")
    def ramp(
        self,
        at: Any,
        days: Any,
        before: Any = 0,
        after: Any = 1,
        *,
        daily: bool = False,
        name: str | None = None,
    ) -> Quantity:
        """A line that begins ``at`` and takes ``days``; ``daily`` moves it at midnights."""
        scope = self._scope
        if daily and not scope.calendar.is_daily:
            raise ModelError("Only a daily model has a ramp with daily=True. Use series().")
        time = time_functions.day_number(scope) if daily else self.time
        start = time_functions.moment(scope, at, "The start of a ramp")
        done = ((time - start) / time_functions.duration(scope, days, "a ramp")).clip(0, 1)
        value = (1 - done) * before + done * after
        return self._input(value, "ramp", name, at=at, days=days, before=before, after=after)

    @by_position("days")
    def pulse(self, at: Any, days: Any, shape: str = "box", *, name: str | None = None) -> Quantity:
        """A "box" or "triangle" with an area of 1, that begins ``at`` and lasts ``days``."""
        start = time_functions.moment(self._scope, at, "The start of a pulse")
        length = time_functions.duration(self._scope, days, "a pulse")
        value = time_functions.pulse(self.time, start, length, shape)
        return self._input(value, "pulse", name, at=at, days=days, shape=shape)

    def simulator(
        self,
        run: SimulatorFunction,
        parameters: Sequence[str],
        results: Mapping[str, Sequence[str]],
        *,
        counts: Sequence[str] = (),
    ) -> dict[str, Quantity]:
        """A stochastic simulator of your own, whose results are quantities like any others.

        A model that has one needs no compartment. It is fitted by "abc" or "abc-smc".

        Parameters
        ----------
        run
            ``run(values, days, rng)`` takes the parameters' values by name, the number of days
            and a NumPy generator, its only source of chance. It returns a dict of arrays, each
            with one row a day. For a forecast it is asked for more days.
        parameters
            The names of those that it reads. Declare any that has dimensions beforehand.
        results
            The name of each array, with its dimensions after the day: ``{"cases": ["age"]}``.
        counts
            The results that are events a day, so that forecasts give their totals.
        """
        if not self._scope.calendar.is_daily:
            raise ModelError("A simulator gives one row a day. Use calib.Model(start, end).")
        for name in several(counts):
            if name not in results:
                raise ModelError(f"counts: {unknown('result', name, results)}")
        scope = self._scope
        dims = {n: scope.dimensions.check(several(d), f"{n!r}") for n, d in results.items()}
        for name in parameters:
            self.parameter(name)
        given = {name: self._parameters[name].symbol for name in parameters}
        simulation, found = Simulation(run, scope, given, dims), {}
        for index, (name, own) in enumerate(dims.items()):
            axes = scope.dimensions.stored(own)
            meaning = Drawn(simulation, index, (0, *(1 + own.index(dim) for dim in axes)))
            found[name] = Quantity(scope, scope.symbol(axes, meaning, name), axes)
        scope.flows.update(tensor_of(found[name]) for name in several(counts))
        return found

    # Compartments and flows

    def compartment(
        self,
        name: str,
        *dims: str,
        initial: Any = 0,
        stages: int = 1,
        entry: Sequence[float] | None = None,
        counted: bool = True,
        branches: Mapping[str, Any] | None = None,
    ) -> Compartment:
        """A group of people, divided by ``dims``.

        Parameters
        ----------
        initial
            The people at the start, for every stratum. They start as new arrivals would.
        stages
            Passed in turn, so that the stay has an Erlang distribution, not an exponential one.
        entry
            The share of arrivals that starts in each stage; all in the first by default. This
            gives a stay any variance between those of two Erlang distributions.
        counted
            False for a tally or a pathway, such as the dead, that is not part of the population.
        branches
            The share of arrivals with each fate, such as ``{"dies": 0.2, "recovers": 0.8}``. The
            flow out of ``ward.branch("dies")`` can then have a ``mean_days`` of its own.
        """
        scope, what = self._scope, f"The compartment {name!r}"
        self._new_name("compartment", name, self._compartments)
        dims = scope.dimensions.check(dims, what)
        axes = scope.dimensions.stored(dims)
        if not isinstance(stages, int | np.integer) or not 1 <= stages <= _MOST_STAGES:
            raise ModelError(
                f"{what} has {stages!r} stages. Give a whole number from 1 to {_MOST_STAGES}."
            )
        fates = self._flows.branches(what, branches, axes)
        count = stages * max(len(fates), 1)
        total = self.n_states + count * int(np.prod(scope.dimensions.shape(axes), dtype=object))
        if total > _MOST_STATES:
            raise ModelError(
                f"{what} makes {total:,} states, above the limit of {_MOST_STATES:,}. Merge strata."
            )
        if isinstance(entry, Mapping | pd.Series):
            entry = pd.Series(entry).sort_index().tolist()
        shares = [1.0] + [0.0] * (stages - 1) if entry is None else [float(s) for s in entry]
        if len(shares) != stages or min(shares) < 0 or abs(sum(shares) - 1) > 1e-9:
            raise ModelError(f"{what}: entry needs {stages} shares that add up to 1, not {entry}.")
        what = f"The initial size of {name!r}"
        start = self._flows.term(as_quantity(scope, initial, what, dims or None), what)
        scope.require_fixed(tensor_of(start), what)
        known = known_values(start)
        if axes_of(start) != axes and (known is None or known.any()):
            raise ModelError(
                f"{what} is by {scope.dimensions.describe(start.dims)}, but the compartment is by "
                f"{scope.dimensions.describe(dims)}. Give a number for every stratum, for example "
                "a total times model.array(shares, 'name')."
            )
        empty = known is not None and not known.any() and tensor_of(start) not in scope.labels
        for share in [] if empty else fates.values():
            scope.require_fixed(tensor_of(share), f"{name!r} has people at the start, but a branch")
        start = Quantity(scope, filling(sum_to(start, axes), axes), axes)
        states = [
            Quantity(scope, scope.symbol(axes, Moving(counted), name), axes) for _ in range(count)
        ]
        store = self._flows.stores[name] = Store(name, states, shares, start, counted, empty, fates)
        self._compartments[name] = Compartment([Slot(store, i) for i in range(count)])
        return self._compartments[name]

    def flow(
        self,
        source: Compartment,
        destination: Compartment,
        *,
        mean_days: Any = None,
        rate: Any = None,
        per_day: Any = None,
        share: Any = None,
        to: Any = None,
        mean_time: Any = None,
        per_time: Any = None,
    ) -> Quantity:
        """Move people between compartments. Dimensions that the destination lacks are summed.

        Parameters
        ----------
        mean_days
            The mean stay in the source, through all of its stages.
        rate
            Instead, a rate per person that acts on every stage alike.
        per_day
            Instead, a number of people a day, such as doses. It is cut to what the source holds.
        share
            Multiplies the rate: the fraction that takes this branch, or that goes to each label
            of a dimension which only the destination has. Branches need one stay and shares that
            add up to 1; for a stay each, see ``branches`` in `compartment`.
        to
            A transition matrix, whose rows say where each stratum's people arrive.
        mean_time, per_time
            As ``mean_days`` and ``per_day``, in the model's own unit of time.
        """
        source = self._flows.compartment(source, "The source of a flow")
        destination = self._flows.compartment(destination, "The destination of a flow")
        what = f"The flow from {source.name} to {destination.name}"
        pace = pace_of(self._scope, mean_days, rate, per_day, mean_time, per_time)
        flow = self._flows.leave(what, source, destination, pace, share, to)
        return self._declare("flow", source, destination, flow, **pace, share=share, to=to)

    def exit(
        self,
        source: Compartment | Sequence[Compartment],
        *,
        mean_days: Any = None,
        rate: Any = None,
        per_day: Any = None,
        share: Any = None,
        mean_time: Any = None,
        per_time: Any = None,
    ) -> Quantity:
        """Take people out of the model, as `flow` would move them. ``source`` may be a list."""
        pace = pace_of(self._scope, mean_days, rate, per_day, mean_time, per_time)
        groups = [self._flows.compartment(c, "The source of an exit") for c in several(source)]
        flows = [
            self._flows.leave(f"The exit from {c.name}", c, None, pace, share, None) for c in groups
        ]
        for group, flow in zip(groups, flows, strict=True):
            self._declare("exit", group, None, flow, **pace, share=share)
        return _total(flows)

    def infection(
        self,
        source: Compartment,
        destination: Compartment,
        *,
        by: Compartment | Sequence[Compartment] | Mapping[Compartment, Any],
        rate: Any,
        contacts: Any = None,
        carries: str | Sequence[str] = (),
        share: Any = None,
        population: Any = None,
    ) -> Quantity:
        """Infect people at ``rate * contacts @ (infectious / population)`` each.

        People mix evenly across any dimension that ``contacts`` does not cover.

        Parameters
        ----------
        by
            The infectious compartments, or a dict from each to its relative infectiousness.
        rate
            The chance of infection per contact or, without ``contacts``, per day. It may vary by
            the dimensions of the source and the destination, as susceptibility does.
        carries
            Dimensions, such as a strain, that the newly infected take from their infector.
        share
            Multiplies the rate: the fraction that goes to this destination, or to each label of
            a dimension, such as severity, that does not depend on the infector.
        population
            The denominator. By default, everyone in the counted compartments.
        """
        source = self._flows.compartment(source, "The source of an infection")
        destination = self._flows.compartment(destination, "The destination of an infection")
        infection = Infection(self._flows, source, destination, by)
        flow = infection.add(rate, contacts, population, carries, share)
        terms = {"by": infection.infectious, "contacts": infection.contacts, "carries": carries}
        terms |= {"rate": rate, "share": share, "population": population}
        return self._declare("infection", source, destination, flow, **terms)

    @by_position("per_day")
    def imports(self, destination: Compartment, per_day: Any) -> Quantity:
        """Add people from outside, such as seeds: a number a day for every stratum.

        In another unit of time, give the number without ``per_day=``.
        """
        destination = self._flows.compartment(destination, "The destination of imports")
        what = f"The import into {destination.name}"
        flow = self._flows.arrive(what, destination, self._flows.term(per_day, what))
        return self._declare("imports", None, destination, flow, per_day=per_day)

    def births(self, destination: Compartment, rate: Any) -> Quantity:
        """Add people at a rate per person of the whole population."""
        destination = self._flows.compartment(destination, "The destination of births")
        what = f"The birth flow into {destination.name}"
        per_day = self._flows.term(rate, what) * self.population()
        flow = self._flows.arrive(what, destination, per_day)
        return self._declare("births", None, destination, flow, per_day=per_day)

    def move(
        self, compartments: Compartment | Sequence[Compartment], dim: str, to: Any, *, rate: Any
    ) -> Quantity:
        """Move people between strata, as ageing or waning does, leaving their stage as it is.

        ``to`` is a dict from old labels to new, or a matrix whose entries multiply ``rate``.
        """
        groups = [self._flows.compartment(c, "What moves") for c in several(compartments)]
        flows = [self._flows.move(group, dim, to, rate) for group in groups]
        for group, flow in zip(groups, flows, strict=True):
            self._declare("move", group, group, flow, dim=dim, to=to, rate=rate)
        return _total(flows)

    def start_endemic(self, *, cycle: bool | float | None = None, growing: bool = False) -> None:
        """Start each run from the endemic state that the conditions just before it lead to.

        The initial sizes then fix only the totals that no flow changes, and which strains there
        are. Where there is no endemic state, the run starts free of infection, with a warning.

        Parameters
        ----------
        cycle
            True for the state that repeats with the year before the run, a number for a cycle of
            another length, or False for an equilibrium. By default, True if a rate is periodic.
        growing
            The population grows or shrinks for ever. Start from its settled proportions, with as
            many people as the initial sizes have.
        """
        if not (isinstance(cycle, bool | None) or (isinstance(cycle, Real) and 0 < cycle < np.inf)):
            raise ModelError(f"cycle is {cycle!r}. Give True, False or a positive length.")
        self._flows.endemic = EndemicRequest(cycle, bool(growing))

    def stochastic(self, steps_per_day: int | None = None, *, step: float | None = None) -> None:
        """Make every flow move whole people, by chance. Such a model is fitted by "pmmh".

        In a step of length dt, each person leaves a compartment with probability
        1 - exp(-dt * the sum of its rates), by an exit that is chosen in proportion to them. All
        draws use the state and the time as the step begins. Imports and births are Poisson.

        Parameters
        ----------
        steps_per_day
            By default 10. Steps lengthen the stay in each stage by about half of one.
        step
            Instead, the longest step in the model's unit. Each period is divided evenly.
        """
        self._flows.steps = Steps.asked(self._scope.calendar, steps_per_day, step)

    def gamma_noise(self, sd: Any, *dims: str) -> Quantity:
        """A factor for a rate in a `stochastic` model, for variation beyond demographic chance.

        It is drawn afresh in each step and each stratum of ``dims``, with a mean of 1 and a
        variance of ``sd ** 2 / dt``. So ``sd`` is the SD of its mean over one unit of time.
        """
        scope, what = self._scope, "The SD of a gamma noise"
        axes = scope.dimensions.stored(scope.dimensions.check(dims, "The gamma noise"))
        spread = self._flows.term(sd, what)
        if not set(axes_of(spread)) <= set(axes):
            raise ModelError(
                f"{what} is by {listing(spread.dims)}. Name those dimensions after it, so that "
                "each stratum has noise of its own."
            )
        if not self._flows.noise.keys().isdisjoint(dict(scope.roots([tensor_of(spread)]))):
            raise ModelError(f"{what} cannot itself be noisy. Multiply two noises instead.")
        symbol = scope.symbol(axes, Moving(), f"noise{len(self._flows.noise) + 1}")
        self._flows.noise[symbol] = filling(spread, axes)
        return Quantity(scope, symbol, axes)

    # Results

    def output(self, name: str, value: Any, description: str = "", *, unit: str = "") -> Quantity:
        """Name a quantity, so that it is reported and targets can be compared with it."""
        self._new_name("output", name, [*self._outputs, *self._parameters])
        quantity = as_quantity(self._scope, value, f"The output {name!r}")
        self._outputs[name] = Output(quantity, description, unit)
        return quantity

    def rt(self, **labels: Any) -> Quantity:
        """The reproduction number if conditions stayed as they are. Labels pick, say, a strain.

        Of several strains it is the greatest among those that are present.
        """
        self._scope.dimensions.check(labels, "Rt")
        meaning = effective_number(self._flows, labels)
        return Quantity(self._scope, self._scope.symbol((), meaning), ())

    def r0(self, **labels: Any) -> Quantity:
        """The reproduction number at the start, if everyone were susceptible.

        People are put in their population's susceptible compartment, in their own strata. Where
        that could be one of several, see `declare_states`.
        """
        self._scope.dimensions.check(labels, "R0")
        return Quantity(self._scope, self._scope.symbol((), basic_number(self._flows, labels)), ())

    def declare_states(self, *, infected: Any = None, susceptible: Any = None) -> None:
        """Say what reproduction numbers need to know, where calib cannot tell it from the flows.

        Parameters
        ----------
        infected
            The compartments that hold infection: latent, infectious or able to relapse, and any
            reservoir. A flow into them that they drive is a new infection.
        susceptible
            The compartments in which R0 puts everyone. Several keep their initial proportions.
        """
        for role, given in (("infected", infected), ("susceptible", susceptible)):
            if given is not None:
                groups = [self._flows.compartment(c, f"One of the {role}") for c in several(given)]
                if any(
                    tensor_of(group) is not tensor_of(self._compartments[group.name])
                    for group in groups
                ):
                    raise ModelError(f"The {role} must be whole compartments, not selections.")
                setattr(self._flows, role, {store_of(group) for group in groups})
        if both := (self._flows.infected or set()) & (self._flows.susceptible or set()):
            raise ModelError(f"{both.pop().name!r} is both infected and susceptible. Choose one.")

    def next_generation_matrix(self, *dims: str) -> Quantity:
        """The infections in each stratum (``age``) caused by one in each stratum (``age'``)."""
        dims = self._scope.dimensions.check(dims, "The next-generation matrix")
        axes = dims + tuple(map(twin, dims))
        meaning = generation_matrix(self._flows, dims)
        return Quantity(self._scope, self._scope.symbol(axes, meaning), axes)


def structure_of(model: Model) -> Structure:
    return model._structure


def _total(flows: Sequence[Quantity]) -> Quantity:
    """Flows added up, by the dimensions that they all have."""
    if not flows:
        raise ModelError("The list of compartments is empty. Name at least one.")
    shared = [dim for dim in axes_of(flows[0]) if all(dim in axes_of(flow) for flow in flows)]
    return reduce(add, [sum_to(flow, shared) for flow in flows])
