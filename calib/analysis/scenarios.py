"""Scenarios: changes to parameters and inputs from a date, and the system that takes them all."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from calib.errors import ModelError, unknown
from calib.inference.blueprint import Blueprint
from calib.io.observations import Observations
from calib.model.calendar import as_date, as_dates
from calib.model.changes import with_changing_inputs, with_changing_parameters
from calib.model.inputs import Walk
from calib.model.system import System

BASELINE = "baseline"
_WRITTEN = re.compile(
    r"\s*(?P<name>.+?)\s*(?P<how>\*=?|=)\s*(?P<value>[-+\d.eE]+)"
    r"(\s+from\s+(?P<start>\S+))?(\s+until\s+(?P<until>\S+))?\s*"
)


@dataclass(frozen=True)
class Change:
    """A parameter or a named input, set ``to`` a value or multiplied ``by`` one.

    ``beta[0-4]`` names one stratum. A change ``by`` a factor keeps each draw's uncertainty, and
    one ``to`` a value does not. An input may be set to a dated series, whose values are held.

    Parameters
    ----------
    start
        The first day of the change; by default, the day after the data. An earlier date asks
        what would have happened. Only a change from the model's first day alters its start.
    until
        Its last day; by default it lasts.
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
        shown = "a dated series" if isinstance(value, pd.Series | Observations) else value
        dates = {"from": self.start, "until": self.until}
        when = [f"{w} {as_date(date, w):%Y-%m-%d}" for w, date in dates.items() if date is not None]
        return " ".join([self.name, "*" if self.to is None else "=", str(shown), *when])


def as_scenarios(given: Any, known: Mapping[str, str]) -> Mapping[str, Any]:
    """Changes by name, from that or from texts. ``known`` are the study's own."""
    if isinstance(given, Mapping):
        return given
    scenarios: dict[str, Any] = {}
    for text in [given] if isinstance(given, str | Change) else given or []:
        if not isinstance(text, str):
            raise ModelError("Name each scenario, as in {'closure': calib.Change('r0', by=0.7)}.")
        if text == BASELINE:
            continue
        if known and text not in known and not re.search("[*=]", text):
            raise ModelError(unknown("scenario", text, known))
        name, changes = _read(f"{text}: {known[text]}" if text in known else text)
        if scenarios.setdefault(name, changes) is not changes:
            raise ModelError(f"Two scenarios are called {name!r}. Give each its own name.")
    return scenarios


def _read(text: str) -> tuple[str, list[Change]]:
    """``NAME: r0 * 0.7 from 2021-01-04 until 2021-02-14; detected = 0.5``, the name optional."""
    name, colon, rest = text.partition(":")
    changes = []
    for part in re.split(r"[;,](?![^\[]*\])", rest if colon else text):
        found = _WRITTEN.fullmatch(part)
        try:
            assert found
            how = {"to" if found["how"] == "=" else "by": float(found["value"])}
        except (AssertionError, ValueError):
            raise ModelError(
                f"{part.strip()!r} is not a change. Write a scenario like "
                "'closure: r0 * 0.7 from 2021-01-04 until 2021-02-14; detected = 0.5'."
            ) from None
        changes.append(Change(found["name"], start=found["start"], until=found["until"], **how))
    return name.strip(), changes


class _Placed(NamedTuple):
    """From day ``first`` up to ``stop``, the value is times ``factor`` and plus ``shift``."""

    name: str
    stratum: tuple[Any, ...]
    first: int
    stop: int
    factor: np.ndarray
    shift: np.ndarray  # With a row for each day.


class Scenarios:
    """One system serves all the scenarios, so that they agree exactly until they part."""

    def __init__(
        self, blueprint: Blueprint, system: System, days: int, unseen: int, given: Mapping[str, Any]
    ) -> None:
        self.blueprint, self.days, self.original = blueprint, days, system
        self.unseen = unseen  # The first day after the data.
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
        of_parameters = [change for change in every if change.name in system.parameters]
        edges = {0, *(day for change in of_parameters for day in (change.first, change.stop))}
        self.times = np.array(sorted(edges - {days}))
        inputs = [
            n
            for n in system.inputs
            if n not in system.parameters and any(c.name == n for c in every)
        ]
        system, self._inputs = with_changing_inputs(system, inputs, days)
        names = list(dict.fromkeys(change.name for change in of_parameters))
        self.system, self._phases = with_changing_parameters(system, names, self.times)

    @property
    def symbols(self) -> list[Variable]:
        """Each changing parameter's phases, and then each changing input's factor and shift."""
        return [*self._phases.values(), *(s for pair in self._inputs.values() for s in pair)]

    def first_day(self, scenario: str) -> int:
        return min(change.first for change in self.placed[scenario])

    def linear_maps(self, scenario: str) -> tuple[list[np.ndarray], dict[str, tuple[Any, Any]]]:
        """The values of the inputs' symbols; and each parameter's factor and shift by phase."""
        maps = {}
        for name in (*self._inputs, *self._phases):
            shape = (self.days, *(self.original.inputs | self.original.parameters)[name].type.shape)
            factor, shift = np.ones(shape), np.zeros(shape)
            for change in self.placed[scenario]:
                if change.name == name:
                    where = (slice(change.first, change.stop), *change.stratum)
                    factor[where] *= change.factor
                    shift[where] = shift[where] * change.factor + change.shift[where[0]]
            maps[name] = factor, shift
        of_inputs = [array for name in self._inputs for array in maps[name]]
        return of_inputs, {
            n: (maps[n][0][self.times], maps[n][1][self.times]) for n in self._phases
        }

    def _place(self, change: Change) -> _Placed:
        blueprint, what = self.blueprint, f"The change of {change.name!r}"
        walks = {m.steps for m in blueprint.system.defined.values() if isinstance(m, Walk)}
        named = self.original.inputs | self.original.parameters
        known = {name: tensor for name, tensor in named.items() if tensor not in walks}
        name, bracket, rest = change.name.partition("[")
        if name not in known:
            raise ModelError(unknown("parameter or input", name, known))
        if change.to is None and named.get(re.sub("_walk$", "_steps", name)) in walks:
            raise ModelError(
                f"{name!r} is a random walk around zero, so multiplying it does not scale a rate. "
                "Multiply the rate's own parameter instead."
            )
        index = self._index(name, rest.removesuffix("]").split(","), what) if bracket else ()
        first = (
            self.unseen
            if change.start is None
            else blueprint.day(as_date(change.start, f"{what}: start"))
        )
        stop = (
            self.days
            if change.until is None
            else blueprint.day(as_date(change.until, f"{what}: until")) + 1
        )
        if not 0 <= first < min(stop, self.days):
            dates = pd.date_range(blueprint.start, periods=self.days)[[0, -1]].strftime("%Y-%m-%d")
            raise ModelError(
                f"{what} covers no day from {dates[0]} to {dates[1]}, or starts before them. "
                "Check its dates."
            )
        shape = () if index else known[name].type.shape
        value = change.by if change.to is None else change.to
        value = value.values if isinstance(value, Observations) else value
        if isinstance(value, pd.Series):
            if name in self.original.parameters or change.to is None:
                raise ModelError(f"{what}: only an input can be set to a dated series.")
            rows = self._held(value, first, what).reshape(-1, *[1] * len(shape))
            return _Placed(name, index, first, min(stop, self.days), np.zeros(()), rows)
        try:
            numbers = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            numbers = np.array(np.nan)
        if not np.isfinite(numbers).all() or (
            numbers.ndim and (numbers.shape != shape or len(shape) > 1)
        ):
            raise ModelError(
                f"{what} is {value!r}. Give a number, or for one dimension a list in its order."
            )
        factor, shift = (numbers, 0 * numbers) if change.to is None else (0 * numbers, numbers)
        return _Placed(
            name,
            index,
            first,
            min(stop, self.days),
            factor,
            np.broadcast_to(shift, (self.days, *shape)),
        )

    def _index(self, name: str, labels: Sequence[str], what: str) -> tuple[int, ...]:
        """Labels are in the order of the parameter's dimensions, or of the model's for an input."""
        blueprint, axes = self.blueprint, self.blueprint.axes[name]
        dims = (
            axes
            if name in self.original.parameters
            else sorted(axes, key=list(blueprint.labels).index)
        )
        if len(labels) != len(dims):
            raise ModelError(f"{what} needs a label for each of its {len(dims)} dimensions.")
        found = {}
        for dim, label in zip(dims, labels, strict=True):
            known = [str(own) for own in blueprint.labels[dim]]
            if label.strip() not in known:
                raise ModelError(f"{what}: {unknown(f'{dim} label', label.strip(), known)}")
            found[dim] = known.index(label.strip())
        return tuple(found[dim] for dim in axes)

    def _held(self, series: pd.Series, first: int, what: str) -> np.ndarray:
        series = series.dropna().set_axis(as_dates(series.dropna().index, what)).sort_index()
        dates = pd.date_range(self.blueprint.start, periods=self.days)
        if series.empty or series.index.has_duplicates or series.index[0] > dates[first]:
            raise ModelError(f"{what} needs one value a date, from {dates[first]:%Y-%m-%d} on.")
        return series.reindex(dates, method="ffill").fillna(0).to_numpy(float)
