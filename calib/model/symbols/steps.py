"""The steps of a stochastic model, which depend on its calendar and not on what is observed."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from calib.errors import DataError, ModelError
from calib.model.symbols.calendar import Calendar
from calib.support.periods import DAY, as_days

MOST_STEPS = 5_000_000
_USUAL_A_DAY = 10
_OFF = 0.01  # Of its length, or of a period: how far an observation may be moved onto a step.


class Steps(NamedTuple):
    """So many ``per_day``, or else of at most this ``length``."""

    per_day: int | None
    length: float | None
    is_chosen: bool = True  # By the user.

    @classmethod
    def asked(cls, calendar: Calendar, per_day: Any, length: Any) -> "Steps":
        if per_day is not None and length is not None:
            raise ModelError("Give stochastic() one of steps_per_day and step.")
        if length is not None:
            if not (isinstance(length, Real) and 0 < float(length) <= 1.1 * calendar.step):
                raise ModelError(
                    f"step is {length!r}. Give a positive length in the model's unit, of no more "
                    f"than one of its periods, {calendar.step:.4g}."
                )
        elif calendar.day is None:
            raise ModelError("This model's time is not in days. Give stochastic() a step=.")
        elif per_day is not None and not (isinstance(per_day, Integral) and int(per_day) >= 1):
            raise ModelError(f"steps_per_day is {per_day!r}. Give a whole number from 1 up.")
        steps = (
            cls(None, float(length))
            if length is not None
            else cls(int(per_day or _USUAL_A_DAY), None, per_day is not None)
        )
        steps.times(calendar)
        return steps

    def times(self, calendar: Calendar) -> np.ndarray:
        """At which each begins, and the last ends. That one is after the run, since a value is read
        as a step begins. Each day, or else each period, is divided evenly."""
        edges = calendar.edges
        if self.per_day and calendar.has_dates:
            first = as_days(calendar.start)
            days = first + np.arange((as_days(calendar.end) - first) // DAY + 2) * DAY
            edges = calendar.times(days)
            counts = np.full(days.size - 1, float(self.per_day))
        else:
            length = self.length or (calendar.day or 1) / (self.per_day or 1)
            counts = np.ceil(np.diff(edges) / length * (1 - 1e-6))
        if counts.sum() > MOST_STEPS:
            raise ModelError(
                f"The run would take {counts.sum():,.0f} steps, above the limit of {MOST_STEPS:,}. "
                "Shorten it, or take longer steps."
            )
        knots = np.append(0, counts.cumsum())
        times = np.interp(np.arange(knots[-1] + 1), knots, edges)
        return np.append(times, 2 * times[-1] - times[-2])


def nearest(times: np.ndarray, moments: Any) -> np.ndarray:
    """The steps that begin nearest to these moments."""
    return np.asarray(np.searchsorted((times[:-2] + times[1:-1]) / 2, moments))


def steps_of(times: np.ndarray, spans: np.ndarray, calendar: Calendar) -> np.ndarray:
    """For rows of a beginning and an end, the steps. Nothing happens within a step."""
    steps, lengths = nearest(times, spans), np.diff(spans)
    is_off = np.abs(times[steps] - spans) > _OFF * np.where(lengths > 0, lengths, calendar.step)
    if is_off.any():
        raise DataError(
            f"An observation reads the model at {spans[is_off][0]:.8g}, which lies within one of "
            f"its steps of {np.diff(times).max():.3g}. Give stochastic() shorter steps, or round "
            "the times and any lag to whole steps."
        )
    return steps
