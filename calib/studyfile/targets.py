"""A study file's targets: the data that each reads, and its likelihood."""

import datetime
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from calib import likelihoods
from calib.errors import DataError, ModelError, counted, listing, unknown
from calib.io.observations import Observations, added_up, covered_days, vintages_of
from calib.io.series import read_series
from calib.model.language.quantity import tensor_of
from calib.model.model import Model, structure_of
from calib.model.symbols.calendar import as_dates
from calib.model.symbols.inputs import Knots
from calib.posterior.priors import from_data
from calib.studyfile.document import TomlTable, keywords_of
from calib.studyfile.files import Files
from calib.studyfile.revisions import completeness
from calib.studyfile.spelling import respelt

_TEST = ("ascertainment", "sensitivity", "specificity")
# Each likelihood's class, the argument that is fitted unless it is given, and its other arguments.
_FAMILIES: dict[str, tuple[Any, str | None, tuple[str, ...]]] = {
    "negative_binomial": (likelihoods.NegativeBinomial, "dispersion", ("outliers",)),
    "poisson": (likelihoods.Poisson, None, ()),
    "log_error": (likelihoods.LogError, "scale", ("offset",)),
    "normal": (likelihoods.Normal, "sd", ()),
    "student_t": (likelihoods.StudentT, "scale", ("df",)),
    "binomial": (likelihoods.Binomial, None, _TEST),
    "beta_binomial": (likelihoods.BetaBinomial, "concentration", _TEST),
    "beta": (likelihoods.Beta, "concentration", ()),
}
_MEANINGS = {
    "dispersion": "Negative binomial dispersion",
    "scale": "Scale of the errors",
    "sd": "SD of the errors",
    "concentration": "Concentration",
}
_OPTIONS = {
    "weight": float,
    "reduction": Literal["sum", "mean"],
    "aggregate": Literal["sum", "mean"] | Mapping[str, Literal["sum", "mean"]],
    "lag": int,
}
_OWN = {
    "file": str,
    "output": str,
    "likelihood": Literal[tuple(_FAMILIES)],
    "select": Mapping[str, str | int],
    "labels": Mapping[str, str],
    "exclude": Sequence[str | datetime.date],
    "incomplete": int | Sequence[float],
    "revised": int,
}
SELECTION = {key: kind for key, kind in keywords_of(read_series)[0].items() if key != "source"}
_MOST_INCOMPLETE, _MOST_VINTAGES = 30, 40


@dataclass
class WrittenTarget:
    name: str
    table: TomlTable
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, name: str, own: TomlTable, changed: TomlTable) -> "WrittenTarget":
        """With a variant's changes."""
        for table in (own, changed):
            table.respell(_OWN | SELECTION | _OPTIONS)
        return cls(name, own.updated(changed))

    def respell_output(self, known: Sequence[str]) -> None:
        if "output" in self.table.entries:
            self.table.entries["output"] = respelt(self.output, known)
        else:
            self.name = respelt(self.name, known)

    @property
    def output(self) -> str:
        return self.table.entries.get("output", self.name)

    @property
    def _family(self) -> tuple[Any, str | None, tuple[str, ...]] | None:
        usual = "binomial" if "total" in self.table.entries else "negative_binomial"
        return _FAMILIES.get(str(self.table.entries.get("likelihood", usual)))

    @property
    def _arguments(self) -> list[str]:
        families = [self._family] if self._family else _FAMILIES.values()
        return [key for _, fitted, others in families for key in (fitted, *others) if key]

    def mistakes(self) -> list[str]:
        arguments = dict.fromkeys(self._arguments, float | str)
        if {"incomplete", "revised"} <= {k.lower() for k, v in self.table.entries.items() if v}:
            return [f"{self.table.place('revised')}: it does the work of incomplete. Keep one."]
        return self.table.mistakes(_OWN | SELECTION | arguments | _OPTIONS, ("file",))

    def series(self, files: Files) -> Observations:
        if len(files.locations) > 1:
            parts = [self.series(replace(files, locations=[code])) for code in files.locations]
            with self.table.blamed("file"):
                return added_up(parts)
        table = files.located(self.table)
        given = {key: value for key, value in table.entries.items() if key in SELECTION}
        with table.blamed("file"):
            return files.series(table.path(), given)

    def read(self, files: Files) -> Observations:
        entries, self._files = self.table.entries, files
        self._whole = data = self.series(files)
        if entries.get("revised") and not vintages_of(data):
            self.table.refuse(
                "revised",
                "The file has no versions to learn from. Name their column as vintage, or use "
                "incomplete.",
            )
        self._unsettled: Any
        self._unsettled = written = entries.get("revised") or entries.get("incomplete")
        is_cut = bool(files.window or (files.as_of and not vintages_of(data)))
        if written and is_cut:  # Only the last dates of the file, or of a version, are unsettled.
            whole = replace(files, window={}, as_of=files.as_of if vintages_of(data) else None)
            dates = self.series(whole).values.index.unique(0)
            later = int((dates > data.values.index.unique(0).max()).sum())
            if later and isinstance(written, int):
                self._unsettled = max(written - later, 0)
            elif later:
                self._unsettled = written[:-later]
        with self.table.blamed("exclude"):
            is_part = bool(files.window or files.as_of or files.locations)
            return _without(data, entries.get("exclude", []), is_part)

    def build(self, model: Model, data: Observations, defaults: dict[str, Any]) -> Any:
        """The target. Priors for the parameters that it brings are added to ``defaults``."""
        assert self._family
        (family, fitted, _), entries = self._family, self.table.entries
        has_totals = issubclass(family, likelihoods.Binomial)
        if has_totals != (data.totals is not None):
            self.table.refuse(
                "likelihood" if "likelihood" in entries else None,
                "A column of totals (total =) goes with the likelihoods 'binomial' and "
                "'beta_binomial', and with no other. Change one of the two.",
            )
        output, data = self._output(model, data)
        arguments = {k: v for k, v in entries.items() if k in (*self._arguments, *_OPTIONS)}
        with self.table.blamed():
            if fitted and fitted not in arguments:
                name = arguments[fitted] = f"{self.name}_{fitted}"
                model.parameter(name, description=f"{_MEANINGS[fitted]} of {self.name}")
                prior_for = partial(_default_prior, family, fitted)
                defaults[name] = from_data(self.name, data.values.to_numpy(), prior_for)
            since = None
            if self._unsettled:
                quantity = (
                    structure_of(model).outputs[output].quantity
                    if isinstance(output, str)
                    else output
                )
                since, reported = self._completeness(model, data, defaults)
                output = quantity * reported.by_report_date()
        with self.table.blamed("file"):
            target = family(output, data, name=self.name, **arguments)
            target.incomplete_from = since
            target.bind(model)
        return target

    def _output(self, model: Model, data: Observations) -> tuple[Any, Observations]:
        """The output that the data measure, and the data in its strata."""
        table, outputs, name = self.table, structure_of(model).outputs, self.output
        if name not in outputs:
            table.refuse("output", unknown("output", name, outputs))
        picked, levels = table.entries.get("select", {}), data.values.index.nlevels - 1
        needed = levels + len(picked)
        twins = [name, *(other for other in outputs if other.startswith(f"{name}_by_"))]
        fitting = [n for n in twins if len(outputs[n].quantity.dims) == needed] or [name]
        said = {str(dim).lower() for dim in (*data.values.index.names[1:], *picked)}
        named = [n for n in fitting if {dim.lower() for dim in outputs[n].quantity.dims} == said]
        name, *others = named or fitting
        labels_of = structure_of(model).scope.dimensions.labels
        strata = [[set(labels_of[d]) for d in outputs[n].quantity.dims] for n in (name, *others)]
        if name != self.output and strata[0] in strata[1:]:
            table.refuse("by", f"The data could be {listing([name, *others])}. Name one as output.")
        quantity = outputs[name].quantity
        with table.blamed("select"):
            quantity = quantity.sel(**picked)
        if levels and len(quantity.dims) != levels:
            table.refuse(
                "by",
                f"The data are by {listing(data.values.index.names[1:])}, but the output {name!r} "
                f"is by {listing(quantity.dims)}. Give the model those strata, as with ages, "
                "or add up the data with sum = true in place of by.",
            )
        if levels == 1:
            (dim,) = quantity.dims
            labels = structure_of(model).scope.dimensions.labels[dim]
            with table.blamed("by"):
                data = data.regrouped(dim, list(labels), table.entries.get("labels"))
        return quantity if picked else name, data

    def _completeness(self, model: Model, data: Observations, defaults: dict[str, Any]) -> Any:
        """The first incomplete date, and the share of each day's count that has been reported yet,
        which is 1 before and after."""
        written, kept = self._unsettled, data.values.index.unique(0)
        first_days, last_days = covered_days(self._whole)
        spans = pd.DataFrame(
            {"first": first_days, "last": last_days}, self._whole.values.index.get_level_values(0)
        )
        spans = spans.drop_duplicates().loc[: kept[-1]]  # A date that is excluded keeps its place.
        dates = spans.index.unique()
        count = written if isinstance(written, int) else len(written)
        key = "revised" if self.table.entries.get("revised") else "incomplete"
        room = len(dates) - 2
        if key == "revised":  # Its shares have priors from the past, so a new season needs no more.
            count, room = min(count, len(dates)), len(dates)
        if not (0 < count <= min(_MOST_INCOMPLETE, room) and data.totals is None):
            raise DataError(
                f"{key} can cover the last 1 to {_MOST_INCOMPLETE} dates of counts, and "
                f"needs 2 or more complete dates before them. Here it covers {count} of "
                f"{len(dates)}."
            )
        shares: list[Any] = []
        if key == "revised":
            shares = self._from_revisions(
                model, spans["first"].groupby(level=0).min()[-count:], defaults
            )
        elif isinstance(written, int):
            # Each older date lacks some fraction of what the next lacks.
            lacking: Any = 1.0
            for age in range(count):
                name = f"{self.name}_unreported_{age}"
                about = f"Unreported on {dates[-1 - age]:%Y-%m-%d}" + ", of the next date's" * (
                    age > 0
                )
                lacking = lacking * model.parameter(name, description=about, unit="share")
                defaults[name] = pm.Beta.dist(2, 2)
                shares.insert(0, 1 - lacking)
        elif all(0 < share <= 1 for share in written):
            shares = list(written)
        else:
            raise ModelError("incomplete lists shares above 0 and up to 1, with the newest last.")
        latest = spans.loc[dates[-count] :]
        if len(latest) > count:
            raise DataError("incomplete needs the strata's last values to cover the same days.")
        first, after = (
            min(first_days.min(), model.dates[0]),
            latest["last"].iloc[-1] + pd.Timedelta(days=1),
        )
        knots = {first: 1, **dict(zip(latest["first"], shares, strict=True)), after: 1}
        series = model.series(knots, outside="hold", name=f"{self.name}_completeness")
        # Whoever sees the last value also knows that later ones will be complete.
        scope, days = structure_of(model).scope, np.array([model.days_to(day) for day in knots])
        for symbol, meaning in scope.roots([tensor_of(series)]):
            if isinstance(meaning, Knots):
                scope.known_on[symbol] = np.minimum(days, days[-2])
        return dates[-count], series

    def _from_revisions(self, model: Model, firsts: pd.Series, defaults: dict[str, Any]) -> Any:
        """A parameter for the share of each of these periods that has been reported."""
        *earlier, now = vintages_of(self._whole)[-_MOST_VINTAGES:]
        versions = {now: self.series(replace(self._files, window={}))}
        for day in earlier:
            with suppress(DataError):  # A version that cannot be read teaches nothing.
                versions[day] = self.series(replace(self._files, as_of=day, window={}))
        shares, found = [], completeness(versions, pd.DatetimeIndex(firsts))
        for i, (date, (mu, sigma, revisions)) in enumerate(zip(firsts.index, found, strict=True)):
            name = f"{self.name}_reported_{len(found) - 1 - i}"
            about = f"Reported so far for {date:%Y-%m-%d}, over its final value"
            shares.append(model.parameter(name, description=about))
            defaults[name] = pm.LogNormal.dist(mu, sigma)
            low, median, high = np.exp(mu + sigma * np.array([-1.96, 0, 1.96]))
            text = (
                f"{self.name!r} of {date:%Y-%m-%d} is taken to show {median:.0%} of its final "
                f"value (95% between {low:.0%} and {high:.0%}), from "
                f"{counted(revisions, 'past revision')} at that age."
            )
            (self.notes if revisions else self.warnings).append(text)
        return shares


def _without(data: Observations, dates: Sequence[Any], is_part: bool) -> Observations:
    """The data without the observations that cover these days. A part may lack some of them."""
    if not dates:
        return data
    days, (first, last) = as_dates(dates, "exclude").values, covered_days(data)
    covers = (first.values[:, None] <= days) & (days <= last.values[:, None])
    if is_part and not covers.any():
        return data
    if not (is_part or covers.any(axis=0).all()) or covers.any(axis=1).all():
        stray = dates[int(np.argmin(covers.any(axis=0)))]
        raise DataError(f"No observation covers {stray}, or none would be left. Check the dates.")
    kept, note = ~covers.any(axis=1), f"Left out on request: {', '.join(map(str, dates))}."
    totals = None if data.totals is None else data.totals[kept]
    return replace(data, values=data.values[kept], totals=totals, notes=[*data.notes, note])


def _default_prior(family: Any, argument: str, observed: np.ndarray) -> Any:
    """Wide, and on the data's own scale where the errors are."""
    if argument in ("dispersion", "concentration"):
        return pm.LogNormal.dist(np.log(50), 1.5)
    size = 1 if family is likelihoods.LogError else float(np.abs(observed).mean()) or 1
    return pm.LogNormal.dist(np.log(0.2 * size), 1)
