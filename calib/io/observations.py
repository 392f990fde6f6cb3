"""A series as read from a user's data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from calib.errors import DataError, counted, listing
from calib.io.cleaning import strata
from calib.io.messages import Messages, option


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """Dated values, with what was decided while reading them. `read_series` makes one.

    Attributes
    ----------
    values
        Floats in order of date. The index is ``date``, each period's first day, and then a level
        for each kind of stratum. Missing values are left out.
    totals
        How many were tested, with the same index, or None.
    days
        How many days each value covers, or None if that is in doubt.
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

    def require_counts(self) -> None:
        """Raise a `DataError` if the values cannot be fitted as counts of new events.

        They cannot with a negative value, with percentages, with a period in doubt, or if they
        look like a running total and ``cumulative`` was not stated.
        """
        if self._objections:
            raise DataError(" ".join(self._objections))
        if self.days is None:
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

        def added(series: pd.Series) -> tuple[pd.Series, int]:
            wide = series.unstack(1)
            sums = {
                new: wide[olds].sum(axis=1, skipna=False) for new, olds in parts.items() if olds
            }
            some = sum(wide[olds].notna().any(axis=1).sum() for olds in parts.values())
            long = pd.DataFrame(sums).rename_axis(columns=dim).stack(future_stack=True).dropna()
            return long.rename(series.name), int(some) - len(long)

        values, partial = added(self.values)
        if values.empty:
            raise DataError(f"{self.source} has no date with all the parts of any of {dim!r}.")
        if partial:
            messages.warnings.append(
                f"Left out {counted(partial, 'value')} of {dim!r} for which a part is missing. If "
                "the file leaves out zeros, these are the small counts: add the zeros to it."
            )
        totals = None if self.totals is None else added(self.totals)[0]
        places = {old: place for place, olds in enumerate(parts.values()) for old in olds}
        dates, olds = (self.values.index.get_level_values(level) for level in (0, 1))
        rows = pd.MultiIndex.from_arrays([dates, olds.map(places)]).dropna().unique()
        return replace(
            self,
            values=values,
            totals=totals,
            notes=messages.notes,
            warnings=messages.warnings,
            _reordered=self._reordered or not rows.is_monotonic_increasing,
            _added=self._added or any(olds[1:] for olds in parts.values()),
        )

    def __str__(self) -> str:
        dates = self.values.index.get_level_values(0).unique()
        each = {None: "period in doubt", 1: "daily", 7: "weekly, dated by the first day"}
        parts = [
            f"{counted(len(self.values), 'value')} from {dates[0].date()} to {dates[-1].date()}",
            each.get(self.days, f"{self.days} days each"),
        ]
        if self.days:
            gaps = np.diff(dates.to_numpy("datetime64[D]")).astype(int)
            parts.append(
                f"{counted(int(np.maximum(gaps // self.days - 1, 0).sum()), 'date')} absent"
            )
        for level, name in enumerate(self.values.index.names[1:], 1):
            parts.append(f"by {name} ({listing(self.values.index.unique(level), 6)})")
        if self.totals is not None:
            parts.append("with totals")
        return f"{self.source}: {'; '.join(parts)}"

    def __repr__(self) -> str:
        warnings = "".join(f"\n  Warning: {warning}" for warning in self.warnings)
        return f"<Observations of {self}{warnings}>"


def is_reordered(data: object) -> bool:
    return isinstance(data, Observations) and data._reordered


def has_sums(data: Observations) -> bool:
    return data._added
