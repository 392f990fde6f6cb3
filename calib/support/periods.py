"""What an observation covers: a first day and a last, as arrays of ``datetime64[D]``.

In a model without dates they are the times at which it begins and ends, and "days" are lengths.
"""

import re
from typing import Any

import numpy as np

from calib.support.stamps import is_plain

DAY = np.timedelta64(1, "D")
MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
# In a pandas object's attrs: how many days its values cover, on the dates where that is more than
# usual. It is JSON text, since pandas copies attrs at every step.
UNEVEN = "calib_uneven_periods"
PER_DAY = "calib_per_day"  # Its values are rates a day.
BY_LATER_REPORT = "calib_dated_by_later_report"  # And so not by its first day.


def as_days(dates: Any) -> np.ndarray:
    return np.asarray(dates).astype(float if is_plain(dates) else "datetime64[D]", copy=False)


def length_of(text: Any) -> tuple[int, int] | None:
    """The days, or else the calendar months, of a period such as "week" or "5 years"."""
    form = r"(?:([1-9]\d{0,5}) )?(day|week|month|quarter|year)(?(1)s?)"
    if not (isinstance(text, str) and (found := re.fullmatch(form, text))):
        return None
    count, unit = int(found[1] or 1), found[2]
    return count * {"day": 1, "week": 7}.get(unit, 0), count * MONTHS_IN.get(unit, 0)


def last_of(first: Any, days: Any) -> Any:
    return first + days if is_plain(first) else first + (days - 1) * DAY


def lengths(first: Any, last: Any) -> np.ndarray:
    if is_plain(first):
        return np.subtract(last, first)
    return np.asarray((np.asarray(last) - np.asarray(first)) // DAY + 1)


def of_calendar(dates: Any, months: int) -> tuple[np.ndarray, np.ndarray]:
    """The month, quarter or year in which each date lies."""
    month = as_days(dates).astype("datetime64[M]")
    month = month - (month.astype(int) % months).astype("timedelta64[M]")
    return as_days(month), as_days(month + np.timedelta64(months, "M")) - DAY


def whole_months(first: Any, last: Any) -> int:
    """How many calendar months each period is, or 0 unless they are all the same number."""
    if is_plain(first) or lengths(first[:1], last[:1])[0] < 28:
        return 0
    edges = np.stack([as_days(first), as_days(last) + DAY])
    months = edges.astype("datetime64[M]")
    counts = (months[1] - months[0]).astype(int)
    return int(counts[0]) if (edges == months).all() and not np.ptp(counts) else 0


def calendar_name(first: Any, last: Any) -> str | None:
    """Which of `MONTHS_IN` all the periods are as long as, if any."""
    return {count: name for name, count in MONTHS_IN.items()}.get(whole_months(first, last))


def consecutive(start: Any, end: Any, days: Any, months: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Periods of so many months, or else days, from ``start``. The last is over by ``end``."""
    if is_plain(start):
        times = start + days * np.arange(int((end - start) / days + 1e-6) + 1)
        return times[:-1], times[1:]
    start, after = as_days(start), as_days(end) + DAY
    if months:
        stop = after.astype("datetime64[M]") + np.timedelta64(1, "M")
        edges = as_days(np.arange(start.astype("datetime64[M]"), stop, np.timedelta64(months, "M")))
    else:
        edges = np.arange(start, after + DAY, days * DAY)
    return edges[:-1], edges[1:] - DAY


def middles(first: Any, last: Any) -> np.ndarray:
    """Where a plot puts each period."""
    if is_plain(first):
        return np.add(first, last) / 2
    return as_days(first) + (lengths(first, last) - 1) * np.timedelta64(12, "h")


def are_uneven(days: np.ndarray) -> bool:
    """More so than months, so that a plot of totals would show the lengths and not the trend."""
    return bool(days.max() > 1.15 * days.min())
