"""A series as read from a user's data."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import DataError, counted, listing
from calib.io.cleaning import strata
from calib.io.messages import Messages, option
from calib.io.query import Query
from calib.io.tables.records import Records, paired
from calib.support.availability import DAYS_AHEAD
from calib.support.periods import (
    BY_LATER_REPORT,
    MONTHS_IN,
    UNEVEN,
    as_days,
    calendar_name,
    lengths,
    whole_months,
)


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """Dated values, with what was decided while reading them. `read_series` makes one.

    Attributes
    ----------
    values
        Floats in order of date. The index is ``date``, and then a level for each kind of stratum.
        The date is a period's first day, except that an increment of a running total has the date
        of the later report. Missing values are left out.
    totals
        How many were tested, with the same index, or None.
    days
        How many days each value covers, or None if they differ, as months do, or are in doubt.
    notes, warnings
        What was decided or skipped, and what may be wrong.
    source, digest
        The file's name and SHA-256. For an object in memory, its type and a hash of the values.
    """

    values: pd.Series
    totals: pd.Series | None
    days: int | None
    notes: list[str]
    warnings: list[str]
    source: str
    digest: str
    _objections: tuple[str, ...] = field(default=())
    _reordered: bool = False  # The rows of ``values`` are not in the source's order.
    _added: bool = False  # Some values are sums of several of the source's.
    _periods: pd.DataFrame | None = None  # Unless each value covers `days` from its date.
    _vintages: tuple[pd.Timestamp, ...] = ()

    @property
    def periods(self) -> pd.DataFrame | None:
        """The ``first_day`` and ``last_day`` that each value covers, or None if in doubt."""
        if self._periods is not None:
            return self._periods.loc[self.values.index]
        if self.days is None:
            return None
        first = self.values.index.get_level_values(0)
        last = first + pd.Timedelta(days=self.days - 1)
        return pd.DataFrame({"first_day": first, "last_day": last}, self.values.index)

    def require_counts(self) -> None:
        """Raise a `DataError` if the values cannot be fitted as counts of new events.

        They cannot with a negative value, with percentages, with a period in doubt, or if they
        look like a running total and ``cumulative`` was not stated.
        """
        if self._objections:
            raise DataError(" ".join(self._objections))
        if self.periods is None:
            raise DataError(f"Say what each value of {self.source} covers, with --period.")
        if (self.values < 0).any():
            raise DataError(f"{self.source} has negatives. Use {option('negative', 'missing')}.")

    def regrouped(
        self, dim: str, labels: Sequence[str], mapping: Mapping[str, str] | None = None
    ) -> "Observations":
        """The same data in the model's strata, as a level named ``dim``.

        Age bands are added into the bands of ``labels`` that hold them, and never split. Other
        labels match by their text. ``mapping`` places any label of the data by hand. A band is
        missing on a date when any of its parts is. Totals and unknown ages are left out.
        """
        levels = self.values.index.names[1:]
        if len(levels) != 1:
            raise DataError(
                f"To be matched with {dim!r}, {self.source} needs one kind of stratum, but has "
                f"{listing(levels)}. Name one column with --by."
            )
        messages = Messages(list(self.notes), list(self.warnings))
        labels = [str(label) for label in labels]
        amounts = self.values.groupby(level=1, sort=False).sum()
        assigned = strata.assign(amounts, labels, mapping, self.source, messages)
        parts = {new: [old for old in assigned if assigned[old] == new] for new in labels}
        if absent := [new for new in labels if not parts[new]]:
            messages.warnings.append(f"{self.source} has no data for {listing(absent)}.")
        for new, olds in parts.items():
            if olds and olds != [new]:
                messages.notes.append(f"{new!r} is made of {listing(olds, 8)}.")

        # Parts are added only where they cover the same days.
        first, last = covered_days(self)
        dates, old_labels = (self.values.index.get_level_values(level) for level in (0, 1))
        spans = pd.MultiIndex.from_arrays(
            [dates, first, last, old_labels], names=["date", "first_day", "last_day", None]
        )

        def added(series: pd.Series) -> tuple[pd.Series, int]:
            wide = series.set_axis(spans).unstack(-1)
            sums = {
                new: wide[olds].sum(axis=1, skipna=False) for new, olds in parts.items() if olds
            }
            some = sum(wide[olds].notna().any(axis=1).sum() for olds in parts.values())
            long = pd.DataFrame(sums).rename_axis(columns=dim).stack(future_stack=True).dropna()
            return long.rename(series.name), int(some) - len(long)

        values, partial = added(self.values)
        covered = values.index.to_frame().droplevel([1, 2])[["first_day", "last_day"]]
        values = values.droplevel([1, 2])
        values.attrs = self.values.attrs
        if values.empty:
            raise DataError(f"{self.source} has no date with all the parts of any of {dim!r}.")
        if partial:
            is_plain = self._periods is None or (first == dates).all()
            remedy = f"give {option('absent', 'zero')}" if is_plain else "add their rows"
            messages.warnings.append(
                f"Left out {counted(partial, 'value')} of {dim!r} for which a part is missing. If "
                f"the file leaves out zeros, these are the small counts: {remedy}."
            )
        totals = None if self.totals is None else added(self.totals)[0].droplevel([1, 2])
        places = {old: place for place, olds in enumerate(parts.values()) for old in olds}
        rows = pd.MultiIndex.from_arrays([dates, old_labels.map(places)]).dropna().unique()
        return replace(
            self,
            values=values,
            totals=totals,
            notes=messages.notes,
            warnings=messages.warnings,
            _reordered=self._reordered or not rows.is_monotonic_increasing,
            _added=self._added or any(olds[1:] for olds in parts.values()),
            _periods=None if self._periods is None else covered,
        )

    def __str__(self) -> str:
        dates = self.values.index.get_level_values(0).unique()
        parts = [
            f"{counted(len(self.values), 'value')} from {dates[0].date()} to {dates[-1].date()}",
            *self._spacing(),
        ]
        for level, name in enumerate(self.values.index.names[1:], 1):
            parts.append(f"by {name} ({listing(self.values.index.unique(level), 6)})")
        if self.totals is not None:
            parts.append("with totals")
        return f"{self.source}: {'; '.join(parts)}"

    def _spacing(self) -> list[str]:
        if self.periods is None:
            return ["period in doubt"]
        first, last = covered_days(self)
        days, unit = lengths(first, last), calendar_name(first, last)
        by_first = (first == self.values.index.get_level_values(0)).all()
        dated = f"dated by the {'first day' if by_first else 'later report'}"
        if unit and self.days is None:
            steps = (
                np.diff(np.unique(first.to_numpy("datetime64[M]"))).astype(int) // MONTHS_IN[unit]
            )
            return [f"{unit}ly, {dated}", f"{counted(np.sum(steps - 1), unit)} absent"]
        if np.ptp(days):
            return [f"{days.min()} to {days.max()} days each, {dated}"]
        each = {1: "daily", 7: f"weekly, {dated}"}.get(days[0], f"{days[0]} days each")
        steps = np.diff(np.unique(as_days(first))).astype(int) // days[0]
        absent = int(np.maximum(steps - 1, 0).sum())
        return [each, f"{counted(absent, 'date')} absent"]

    def __repr__(self) -> str:
        warnings = "".join(f"\n  Warning: {warning}" for warning in self.warnings)
        return f"<Observations of {self}{warnings}>"


def added_up(parts: Sequence[Observations]) -> Observations:
    """Only the rows that every part has, for the same days. A sum without one would be too low."""

    def spans(part: Observations) -> pd.MultiIndex:
        index = part.values.index
        levels = map(index.get_level_values, range(index.nlevels))
        return pd.MultiIndex.from_arrays([*levels, *covered_days(part)])

    first, rows = parts[0], [spans(part) for part in parts]
    positions = np.array([own.get_indexer(rows[0]) for own in rows])
    if not (kept := (positions >= 0).all(axis=0)).any():
        raise DataError("The locations have no period in common to add up. Name a total.")

    def added(series: Sequence[Any]) -> pd.Series:
        sums = series[0][kept].copy()
        sums[:] = sum(one.to_numpy()[at[kept]] for one, at in zip(series, positions, strict=True))
        return sums

    lacking = len(set().union(*rows)) - int(kept.sum())
    note = f"The total leaves out {counted(lacking, 'value')} that some location lacks."
    return replace(
        first,
        values=added([part.values for part in parts]),
        totals=None if first.totals is None else added([part.totals for part in parts]),
        notes=[f"It is the sum of {counted(len(parts), 'location')}.", *[note] * bool(lacking)],
        warnings=list(dict.fromkeys(text for part in parts for text in part.warnings)),
        _objections=tuple(dict.fromkeys(text for part in parts for text in part._objections)),
        _added=True,
        _vintages=tuple(sorted({day for part in parts for day in part._vintages})),
    )


def observations_of(
    frame: pd.DataFrame,
    records: Records,
    query: Query,
    messages: Messages,
    is_known: bool,
    source: str,
    digest: str | None,
) -> Observations:
    """From the frame that the cleaning steps leave. ``is_known`` is whether its periods are."""
    day = as_days(frame["date"]).view(np.int64)  # As a small type, the days sort in linear time.
    frame = frame.take(
        np.argsort((day - day.min()).astype(np.min_scalar_type(np.ptp(day))), kind="stable")
    )
    dates, first, last = (
        pd.DatetimeIndex(frame[key].to_numpy("datetime64[ns]")) for key in ("date", "first", "last")
    )
    index = dates.rename("date")
    if records.strata:
        levels = [labels[frame["entry"].to_numpy()] for labels in records.strata.values()]
        index = pd.MultiIndex.from_arrays([index, *levels], names=["date", *records.strata])
        index = index.set_levels(
            [pd.Index(list(level)) for level in index.levels[1:]],
            level=list(range(1, index.nlevels)),
        ).remove_unused_levels()
    numbers = (frame.filter(["value", "total"]) + 0.0).set_axis(index)  # Adding turns -0 into 0.
    if digest is None:
        digest = hashlib.sha256(numbers.to_csv(lineterminator="\n").encode()).hexdigest()
    spans = lengths(first, last)
    is_even = is_known and not (np.ptp(spans) or whole_months(first, last))
    is_plain = is_even and bool((dates == first).all())
    values, ahead = numbers["value"].copy(), pd.Series(lengths(dates, last) - 1, dates)
    if np.ptp(ahead):
        latest = ahead[ahead > 0].groupby(level=0).max()
        values.attrs[DAYS_AHEAD] = dict(
            zip(latest.index.strftime("%Y-%m-%d"), latest.tolist(), strict=True)
        )
    elif ahead.iloc[0]:
        values.attrs[DAYS_AHEAD] = int(ahead.iloc[0])
    if is_known and not is_even:
        is_by_first = bool((dates == first).all())
        longer = pd.Series(spans, dates)[spans > (1 if is_by_first else spans.min())]
        by_date = longer.groupby(level=0).max().rename(lambda day: f"{day:%Y-%m-%d}")
        values.attrs |= {UNEVEN: by_date.to_json(), BY_LATER_REPORT: not is_by_first}
    has_repeats = query.sum and (
        paired(records.stratum_numbers, records.dates.first.view(np.int64)).max() + 1
        < len(records.dates.first)
    )
    return Observations(
        values,
        numbers.get("total"),
        int(spans[0]) if is_even else None,
        list(dict.fromkeys(messages.notes)),
        list(dict.fromkeys(messages.warnings)),
        source,
        digest,
        tuple(messages.objections),
        # A line list has no rows of values, and so no order of its own.
        not (frame["entry"].is_monotonic_increasing or query.count),
        bool(has_repeats or query.resample),
        pd.DataFrame({"first_day": first, "last_day": last}, index)
        if is_known and not is_plain
        else None,
        records.vintages,
    )


def covered_days(data: Observations) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Each value's first and last day. While the period is in doubt, both are its date."""
    dates, periods = pd.DatetimeIndex(data.values.index.get_level_values(0)), data.periods
    if periods is None:
        return dates, dates
    return pd.DatetimeIndex(periods["first_day"]).rename("date"), pd.DatetimeIndex(
        periods["last_day"]
    ).rename("date")


def is_reordered(data: object) -> bool:
    return isinstance(data, Observations) and data._reordered


def vintages_of(data: Observations) -> tuple[pd.Timestamp, ...]:
    """The dates on which versions of the series were published, if its file says."""
    return data._vintages


def has_sums(data: Observations) -> bool:
    return data._added
