"""Scenarios: changes to parameters and inputs from a date, and the system that takes them all."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from calib.errors import ModelError, unknown
from calib.io.observations import Observations
from calib.model.symbols.calendar import Calendar, as_date
from calib.model.symbols.dimensions import Dimensions, Dims, twin
from calib.model.symbols.filters import Delayed
from calib.model.symbols.inputs import Autoregression, Walk
from calib.model.symbols.scope import Daily, DayTotal, Input, Parameter
from calib.model.system.changes import with_changing
from calib.model.system.system import System
from calib.posterior.priors import read_value
from calib.results.saved_model import SavedModel
from calib.support.labels import Labelled
from calib.support.stamps import is_plain, written

BASELINE = "baseline"
_WRITTEN = re.compile(
    r"(?P<name>.+?)(?P<how>\*=?|=)\s*+(?P<value>[-+\d.eE]++)"
    r"(\s++from\s++(?P<start>\S++))?(\s++until\s++(?P<until>\S++))?"
)


@dataclass(frozen=True)
class Change:
    """A parameter or a named input, set ``to`` a value or multiplied ``by`` one.

    ``beta[0-4]`` names one stratum. A change ``by`` a factor keeps each draw's uncertainty, and
    one ``to`` a value does not. Values for all strata are matched by label. An input may be
    set to a dated series, whose values are held.

    Parameters
    ----------
    start
        The first day of the change; by default, the day after the data. An earlier date asks
        what would have happened. Only a change from the model's first day alters its initial
        sizes, and none alters an endemic start.
    until
        Its last day; by default it lasts. In a model in years, both may be years. Without dates,
        they are the times at which it begins and ends.
    """

    name: str
    _: KW_ONLY
    to: Any = None
    by: Any = None
    start: Any = None
    until: Any = None

    def __post_init__(self) -> None:
        if (self.to is None) == (self.by is None):
            raise ModelError(f"The change of {self.name!r} takes one of to= and by=.")

    def __str__(self) -> str:
        value = self.by if self.to is None else self.to
        shown = value
        if isinstance(value, Observations) or (isinstance(value, pd.Series) and _has_dates(value)):
            shown = "a dated series"
        elif isinstance(value, Labelled):
            shown = "values by stratum"
        dates = {"from": self.start, "until": self.until}
        when = [f"{w} {_as_written(date, w)}" for w, date in dates.items() if date is not None]
        return " ".join([self.name, "*" if self.to is None else "=", str(shown), *when])


def _as_written(date: Any, what: str) -> str:
    try:
        return written(as_date(date, what))
    except ModelError:  # A year, a month or a time, which only the model can judge.
        return str(date)


def as_scenarios(given: Any, known: Mapping[str, str]) -> Mapping[str, Any]:
    """Changes by name, from that or from texts. ``known`` are the study's own."""
    if isinstance(given, Mapping):
        return given
    scenarios: dict[str, Any] = {}
    texts = [given] if isinstance(given, str) or not isinstance(given, Iterable | None) else given
    for text in texts or []:
        if not isinstance(text, str):
            raise ModelError("Name each scenario, as in {'closure': calib.Change('r0', by=0.7)}.")
        if text == BASELINE:
            continue
        if known and text not in known and not re.search("[*=]", text):
            raise ModelError(unknown("scenario", text, known))
        name, body = (text, known[text]) if text in known else _named(text)
        name, changes = name.strip(), [_change(part) for part in _split(body, ";,")]
        if scenarios.setdefault(name, changes) is not changes:
            raise ModelError(f"Two scenarios are called {name!r}. Give each its own name.")
    return scenarios


def _split(text: str, marks: str) -> list[str]:
    """At each of these marks, but for those in a stratum's brackets."""
    cuts, in_brackets = [len(text)], False
    for at in reversed(range(len(text))):
        if text[at] in "[]":
            in_brackets = text[at] == "]"
        elif text[at] in marks and not in_brackets:
            cuts.append(at)
    return [text[before + 1 : after] for before, after in pairwise([-1, *reversed(cuts)])]


def _named(text: str) -> tuple[str, str]:
    """``NAME: r0 * 0.7 from 2021-01-04 until 2021-02-14; detected = 0.5``, the name optional."""
    name, *rest = _split(text, ":")
    return name, ":".join(rest) if rest else text


def _change(text: str) -> Change:
    found = _WRITTEN.fullmatch(text.strip())
    try:
        assert found
        how = {"to" if found["how"] == "=" else "by": float(found["value"])}
    except (AssertionError, ValueError):
        raise ModelError(
            f"{text.strip()!r} is not a change. Write a scenario like "
            "'closure: r0 * 0.7 from 2021-01-04 until 2021-02-14; detected = 0.5'."
        ) from None
    return Change(found["name"].strip(), start=found["start"], until=found["until"], **how)


class _Placed(NamedTuple):
    """From the time ``first`` up to ``stop``, the value is times ``factor`` and plus ``shift``."""

    name: str
    stratum: tuple[Any, ...]
    first: float
    stop: float
    factor: np.ndarray
    shift: np.ndarray  # With a row for each of the times from which it holds.
    since: np.ndarray


def require_changeable(system: System, change: Change) -> None:
    walks = [m for m in system.defined.values() if isinstance(m, Walk)]
    steps, name = {walk.steps for walk in walks}, change.name.partition("[")[0]
    known = {n: t for n, t in (system.inputs | system.parameters).items() if t not in steps}
    if name in (walk.sd for walk in walks):
        raise ModelError(
            f"{name!r} is the size of a random walk's steps, which all scenarios share. Change the "
            "rate that the walk scales instead."
        )
    if system.parameters.get(name) in [
        w.persistence for w in walks if isinstance(w, Autoregression)
    ]:
        raise ModelError(
            f"{name!r} shapes a fitted curve over its whole past, so it cannot change from a date. "
            "Change the rate that the curve scales instead."
        )
    if name not in known:
        raise ModelError(unknown("parameter or input", name, known))
    if name not in system.parameters | system.handles:
        raise ModelError(
            f"This run comes from calib 0.1, which did not record where the model uses {name!r}. "
            "Give the study that was fitted, with --study (study= in Python)."
        )
    if change.to is None and system.parameters.get(re.sub("_walk$", "_steps", name)) in steps:
        raise ModelError(
            f"{name!r} is a random walk around zero, so multiplying it does not scale a rate. "
            "Multiply the rate's own parameter instead."
        )


def _is_dated(value: Any, strata: Sequence[Sequence[Any]], by_numbers: bool) -> bool:
    """Whether it is a Series by date, and not one by these strata, whose labels may be dates."""
    if not isinstance(value, pd.Series):
        return False
    labels = sorted(map(str, value.index))
    if any(labels == sorted(map(str, own)) for own in strata):
        return False
    return not strata or _has_dates(value) or (by_numbers and is_plain(value.index))


def _has_dates(series: pd.Series) -> bool:
    try:
        return as_date(series.index[0], "") is not None
    except (ModelError, IndexError):
        return False


def _changing_on(maps: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The first row, and those in which any of these arrays takes new values."""
    moves = [np.diff(a.reshape(len(a), -1), axis=0).any(axis=1) for pair in maps for a in pair]
    return np.flatnonzero([True, *np.any(moves, axis=0)])


class Scenarios:
    """One system serves all the scenarios, so that they agree exactly until they part."""

    def __init__(
        self,
        saved_model: SavedModel,
        system: System,
        calendar: Calendar,
        unseen: float,
        given: Mapping[str, Any],
    ) -> None:
        self.saved_model, self.calendar, self.original = saved_model, calendar, system
        self.unseen = unseen  # When the first period after the data begins.
        self.changes: dict[str, list[Change]] = {BASELINE: []}
        for name, changes in given.items():
            listed = list(changes) if isinstance(changes, list | tuple) else [changes]
            if name == BASELINE or not str(name).strip():
                raise ModelError(f"A scenario is called {name!r}. Give it a name of its own.")
            if not (listed and all(isinstance(change, Change) for change in listed)):
                raise ModelError(
                    f"The scenario {name!r} must be a calib.Change, or a list of them."
                )
            self.changes[str(name)] = listed
        self.placed = {name: list(map(self._place, c)) for name, c in self.changes.items()}
        every = [change for changes in self.placed.values() for change in changes]
        # An endemic start is that of the time before the run, which no scenario changes.
        firsts = calendar.edges[0] - np.array([0, 1e-7 * calendar.step * bool(system.endemic)])
        moments = np.unique([*firsts, *(t for c in every for t in (c.stop, *c.since))])
        self._moments = moments[moments < calendar.edges[-1]]
        self._maps = {
            name: {scenario: self._by_day(scenario, name) for scenario in self.changes}
            for name in dict.fromkeys(change.name for change in every)
        }
        self._times = {name: _changing_on(maps.values()) for name, maps in self._maps.items()}
        self._parameters = [name for name in self._maps if name in system.parameters]
        self._inputs = [name for name in self._maps if name not in system.parameters]
        times: dict[Variable, np.ndarray] = {}
        for name in (*self._parameters, *self._inputs):
            symbols = (
                [system.parameters[name]] if name in self._parameters else system.handles[name]
            )
            times |= dict.fromkeys(symbols, self._moments[self._times[name]])
            self._require_whole_periods(name, symbols)
        self.system, phases = with_changing(system, calendar, times)
        # Each changing parameter's values, and then each changing input's factors and shifts.
        self.symbols: list[Variable] = list(phases.values())

    def _require_whole_periods(self, name: str, symbols: Sequence[Variable]) -> None:
        """What acts on a period's total, and not on the flow, is read as the period begins."""
        system, calendar, times = self.original, self.calendar, self._moments[self._times[name]]
        within = times[~calendar.are_edges(times)]
        daily = [m for m in system.defined.values() if isinstance(m, Daily)]
        outer = [*system.values, *(m.source for m in daily if not isinstance(m, DayTotal))]
        after = [x for x in outer if any(isinstance(m, Daily) for _, m in system.roots([x]))]
        after += [m.share for m in daily if isinstance(m, Delayed)]
        after += [
            x for _, m in system.roots(after) if isinstance(m, Input) for x in m.expressions()
        ]
        if within.size and set(symbols) & set(graph_inputs(after)):
            begun = calendar.dates[int(calendar.period_at(within[0]))]
            raise ModelError(
                f"{name!r} acts on each {calendar.period}'s total, so it cannot change within that "
                f"from {written(begun)}. Begin and end its change with whole periods."
            )

    def begins(self, scenario: str) -> Any:
        return self.calendar.at(min(change.first for change in self.placed[scenario]))

    def linear_maps(self, scenario: str) -> tuple[list[np.ndarray], dict[str, tuple[Any, Any]]]:
        """The values of the inputs' symbols; and each parameter's factor and shift by phase."""
        maps = {
            name: tuple(by_day[self._times[name]] for by_day in own[scenario])
            for name, own in self._maps.items()
        }
        of_inputs = [array for name in self._inputs for array in maps[name]]
        return of_inputs, {name: (maps[name][0], maps[name][1]) for name in self._parameters}

    def _by_day(self, scenario: str, name: str) -> tuple[np.ndarray, np.ndarray]:
        shape = (
            self._moments.size,
            *(self.original.inputs | self.original.parameters)[name].type.shape,
        )
        factor, shift = np.ones(shape), np.zeros(shape)
        for change in self.placed[scenario]:
            if change.name == name:
                span = slice(*np.searchsorted(self._moments, [change.first, change.stop]))
                where, rows = (
                    (span, *change.stratum),
                    np.searchsorted(change.since, self._moments[span], "right") - 1,
                )
                factor[where] *= change.factor
                shift[where] = shift[where] * change.factor + change.shift[rows]
        return factor, shift

    def _place(self, change: Change) -> _Placed:
        saved_model, what = self.saved_model, f"The change of {change.name!r}"
        name, bracket, rest = change.name.partition("[")
        require_changeable(saved_model.system, change)
        index = self._index(name, rest.removesuffix("]"), what) if bracket else ()
        calendar, first, stop = self.calendar, self.unseen, self.calendar.edges[-1]
        if change.start is not None:
            first = calendar.time_of(change.start, f"{what}: start")
        if change.until is not None:
            stop = min(stop, calendar.time_of(change.until, f"{what}: until", last=True))
        first, stop = calendar.snapped(np.array([first, stop])).tolist()
        if not calendar.edges[0] <= first < stop:
            raise ModelError(
                f"{what} covers no day from {calendar}, or starts before them. Check its dates."
            )
        shape = () if index else (self.original.inputs | self.original.parameters)[name].type.shape
        value = change.by if change.to is None else change.to
        value = value.values if isinstance(value, Observations) else value
        axes = () if index else tuple(saved_model.axes[name])
        if _is_dated(value, [saved_model.labels[dim] for dim in axes], not calendar.is_daily):
            if name in self.original.parameters or change.to is None:
                raise ModelError(f"{what}: only an input can be set to a dated series.")
            since, rows = self._held(value, first, what)
            rows = rows.reshape(-1, *[1] * len(shape))
            return _Placed(name, index, first, stop, np.zeros(()), rows, since)
        is_labelled = isinstance(value, Labelled | Mapping) and bool(axes)
        if is_labelled:
            dims = self._dims(name)
            given = read_value(value, Parameter(name, dims, None), self._dimensions)
            value = given.transpose([dims.index(dim) for dim in axes])
        try:
            numbers = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            numbers = np.array(np.nan)
        if not np.isfinite(numbers).all() or (
            numbers.ndim and not is_labelled and (numbers.shape != shape or len(shape) > 1)
        ):
            raise ModelError(
                f"{what} is {value!r}. Give a number, values by label, or for one dimension a list "
                "in its order."
            )
        factor, shift = (numbers, 0 * numbers) if change.to is None else (0 * numbers, numbers)
        rows = np.broadcast_to(shift, (1, *shape))
        return _Placed(name, index, first, stop, factor, rows, np.array([first]))

    @cached_property
    def _dimensions(self) -> Dimensions:
        used = {dim.removesuffix("'") for axes in self.saved_model.axes.values() for dim in axes}
        labels = self.saved_model.labels
        return Dimensions(
            {dim: labels[dim] for dim in labels if dim in used and twin(dim) in labels}
        )

    def _dims(self, name: str) -> Dims:
        """In the order of the parameter's dimensions, or of the model's for an input."""
        axes, order = self.saved_model.axes[name], list(self.saved_model.labels)
        return tuple(axes if name in self.original.parameters else sorted(axes, key=order.index))

    def _index(self, name: str, text: str, what: str) -> tuple[int, ...]:
        saved_model, axes, dims = self.saved_model, self.saved_model.axes[name], self._dims(name)
        labels = [text] if len(dims) == 1 else text.split(",")
        if len(labels) != len(dims):
            raise ModelError(f"{what} needs a label for each of its {len(dims)} dimensions.")
        found = {}
        for dim, label in zip(dims, labels, strict=True):
            known = [str(own) for own in saved_model.labels[dim]]
            if label.strip() not in known:
                raise ModelError(f"{what}: {unknown(f'{dim} label', label.strip(), known)}")
            found[dim] = known.index(label.strip())
        return tuple(found[dim] for dim in axes)

    def _held(self, series: pd.Series, first: float, what: str) -> tuple[np.ndarray, np.ndarray]:
        """The times from which its values hold, of which the earliest is ``first``; and those."""
        calendar, series = self.calendar, series.dropna()
        times = calendar.snapped(calendar.times(calendar.stamps(series.index, what)))
        series = series.set_axis(times).sort_index()
        if series.empty or series.index.has_duplicates or series.index[0] > first:
            raise ModelError(f"{what} needs one value a date, from {calendar.date_at(first)} on.")
        series = series.iloc[series.index.searchsorted(first, "right") - 1 :]
        return np.maximum(series.index, first).to_numpy(), series.to_numpy(float)
