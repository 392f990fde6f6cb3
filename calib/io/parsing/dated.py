"""What the readers of dates are given, and what they return."""

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calib.io.messages import Messages, option
from calib.io.query import Query


@dataclass(frozen=True)
class DateEvidence:
    """Every row of a file shows how its dates are written, but only the ``chosen`` must be right.

    ``series_of`` numbers the entries by the series that they are part of, given their dates' keys.
    """

    query: Query
    messages: Messages
    chosen: np.ndarray
    series_of: Callable[[np.ndarray], np.ndarray] = np.zeros_like


@dataclass(frozen=True)
class Dates:
    """``first`` is NaT where a cell is no date. ``last`` is None unless the file states it."""

    first: np.ndarray
    last: np.ndarray | None = None
    unit: str | None = None  # Of numbered periods: "week", "month", "quarter" or "year".
    advice: str = f"Correct it, or state the format, as in {option('date_format', '%d/%m/%Y')}."
    # For each entry, a position in `faults`, whose texts say why a label is no date; or -1.
    fault_of: np.ndarray | None = None
    faults: Sequence[str] = field(default_factory=list)

    def __getitem__(self, chosen: np.ndarray) -> "Dates":
        if chosen.dtype == bool and chosen.all():
            return self
        last, fault_of = (None if a is None else a[chosen] for a in (self.last, self.fault_of))
        return replace(self, first=self.first[chosen], last=last, fault_of=fault_of)

    @property
    def is_faulty(self) -> np.ndarray:
        """Which entries are written as dates, but name a day or a week that there cannot be."""
        return np.zeros(len(self.first), bool) if self.fault_of is None else self.fault_of >= 0

    def why_not(self, index: int) -> str:
        """The end of a sentence that quotes a cell which is no date, and the remedy."""
        if self.fault_of is not None and self.fault_of[index] >= 0:
            return str(self.faults[self.fault_of[index]])
        return f"which is not a date. {self.advice}"


def day_array(days: Sequence[dt.date | None]) -> np.ndarray:
    return np.array(days, dtype="datetime64[D]")
