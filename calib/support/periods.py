"""What an observation covers: a first day and a last, as arrays of ``datetime64[D]``."""

from typing import Any

import numpy as np

DAY = np.timedelta64(1, "D")
MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
# In a pandas object's attrs: how many days its values cover, on the dates where that is more than
# usual. It is JSON text, since pandas copies attrs at every step.
UNEVEN = "calib_uneven_periods"
BY_LATER_REPORT = "calib_dated_by_later_report"  # And so not by its first day.


def as_days(dates: Any) -> np.ndarray:
    return np.asarray(dates).astype("datetime64[D]", copy=False)


def lengths(first: Any, last: Any) -> np.ndarray:
    return np.asarray((np.asarray(last) - np.asarray(first)) // DAY + 1)


def of_calendar(dates: Any, months: int) -> tuple[np.ndarray, np.ndarray]:
    """The month, quarter or year in which each date lies."""
    month = as_days(dates).astype("datetime64[M]")
    month = month - (month.astype(int) % months).astype("timedelta64[M]")
    return as_days(month), as_days(month + np.timedelta64(months, "M")) - DAY


def whole_months(first: Any, last: Any) -> int:
    """How many calendar months each period is, or 0 unless they are all the same number."""
    if lengths(first[:1], last[:1])[0] < 28:
        return 0
    edges = np.stack([as_days(first), as_days(last) + DAY])
    months = edges.astype("datetime64[M]")
    counts = (months[1] - months[0]).astype(int)
    return int(counts[0]) if (edges == months).all() and not np.ptp(counts) else 0


def calendar_name(first: Any, last: Any) -> str | None:
    """Which of `MONTHS_IN` all the periods are as long as, if any."""
    return {count: name for name, count in MONTHS_IN.items()}.get(whole_months(first, last))


def consecutive(start: Any, end: Any, days: int, months: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Periods of so many months, or else days, from ``start``. The last is over by ``end``."""
    start, after = as_days(start), as_days(end) + DAY
    if months:
        stop = after.astype("datetime64[M]") + np.timedelta64(1, "M")
        edges = as_days(np.arange(start.astype("datetime64[M]"), stop, np.timedelta64(months, "M")))
    else:
        edges = np.arange(start, after + DAY, days * DAY)
    return edges[:-1], edges[1:] - DAY


def middles(first: Any, last: Any) -> np.ndarray:
    """Where a plot puts each period."""
    return as_days(first) + (lengths(first, last) - 1) * np.timedelta64(12, "h")


def are_uneven(days: np.ndarray) -> bool:
    """More so than months, so that a plot of totals would show the lengths and not the trend."""
    return bool(days.max() > 1.15 * days.min())
