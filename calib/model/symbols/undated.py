"""Time as plain numbers, for a model without dates."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import ModelError
from calib.model.symbols.calendar import MOST_DAYS, Calendar
from calib.model.symbols.units import DAYS_IN, time_unit
from calib.support.stamps import written


class Timeline(Calendar):
    """Its stamps are the times themselves. ``unit`` is any text, and empty if it is not said."""

    has_dates = False

    def __init__(self, start: Any, end: Any, unit: str = "", every: Any = 1) -> None:
        self.unit, self.every = time_unit(unit), self.stamp(every, "every")
        self.start, last = self.stamp(start, "start"), self.stamp(end, "end")
        count = (last - self.start) / self.every if self.every > 0 else -1
        if not 0 <= count < MOST_DAYS or self.every < 1e-9 * abs(self.start):
            raise ModelError(
                f"The run goes from {start} to {end}, with outputs every {every}. The end must not "
                f"be before the start, and every must be positive and give at most {MOST_DAYS:,}."
            )
        self.size, self.step = int(count + 1e-6) + 1, self.every
        # Rounding makes three tenths the 0.3 that a user would ask for.
        digits = 13 - int(np.log10(max(abs(self.start), abs(last), self.every)) + 1)
        self.edges = (self.start + self.every * np.arange(self.size + 1)).round(digits + 1)
        self.dates = pd.Index(self.edges[:-1], name="date")
        self.end = float(self.dates[-1])

    @property
    def day(self) -> float | None:
        return 1 / DAYS_IN[self.unit] if self.unit in DAYS_IN else None

    @property
    def period(self) -> str:
        is_unit = self.every == 1 and self.unit in DAYS_IN
        return self.unit[:-1] if is_unit else f"{self.every:g} {self.unit or 'units of time'}"

    @property
    def longest_step(self) -> float:
        return self.every

    def stamp(self, value: Any, what: str, *, last: bool = False) -> Any:
        try:
            number = float(value) if isinstance(value, Real | str) else np.nan
        except ValueError:
            number = np.nan
        if not np.isfinite(number):
            raise ModelError(f"{what} is {value!r}, but this model has no dates. Give a number.")
        return number

    def stamps(self, values: Any, what: str) -> pd.Index:
        return pd.Index([self.stamp(value, f"A time of {what}") for value in values], dtype=float)

    def after(self, stamps: Any) -> np.ndarray:
        return self.times(stamps)

    def at(self, times: Any) -> Any:
        return pd.Index(times, dtype=float) if np.ndim(times) else float(times)

    def last_before(self, time: float) -> Any:
        return float(time)

    def date_at(self, time: float) -> str:
        return f"time {written(float(f'{time:.6g}'))}"

    def resized(self, size: int) -> "Timeline":
        return self.until(self.start + (size - 1) * self.every)

    def until(self, end: Any) -> "Timeline":
        return Timeline(self.start, end, self.unit, self.every)


def stored_calendar(start: Any, size: int, about: Any) -> Calendar:
    """``about`` is what `Calendar.about` gave."""
    about = dict(about or {})
    kind = Calendar if about.pop("dated", True) else Timeline
    return kind(start, start, about.get("unit", "days"), about.get("every", "day")).resized(size)
