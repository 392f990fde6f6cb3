"""Notices local midnights that were stored in UTC, and so fall on the day before."""

import datetime

import numpy as np
import pandas as pd

A_DAY_EARLY = (
    "Dates are taken as written. If such times are local midnight in UTC, their dates are one day "
    "early: convert them to the local time zone. Otherwise drop the times."
)


def is_utc(zone: datetime.tzinfo | None) -> bool:
    """London in winter is not: its times are local, though they equal UTC's."""
    return zone is not None and zone.utcoffset(None) == datetime.timedelta(0)


def shifted_midnights(times: pd.DatetimeIndex, in_utc: bool) -> np.ndarray:
    """Which times look like midnight east of Greenwich, put into UTC and so on the day before.

    ``times`` are as written, with no zone. ``in_utc`` is whether their source says they are UTC.
    """
    hours = np.asarray((times - times.normalize()) / pd.Timedelta(hours=1))
    late = hours > 0
    hours = np.where(late, hours, 24)
    clocks = np.unique(hours)
    # A place has one offset, or two with summer time, in quarters of an hour.
    if not late.any() or len(clocks) > 2 or (clocks % 0.25).any() or np.ptp(clocks) > 1:
        return np.zeros(len(times), bool)
    if not in_utc:
        # Reports are often timed in the evening. Only UTC's hour moves with Europe's summer time.
        summer = np.asarray(times.month)[hours == clocks[0]]
        winter = np.asarray(times.month)[hours == clocks[0] + 1]
        moves = len(winter) and ((summer >= 3) & (summer <= 10)).all()
        return late & bool(clocks[0] >= 21 and moves and ((winter <= 3) | (winter >= 10)).all())
    if clocks[0] == 11:  # New Zealand's summer, as against noon in Europe's.
        return late & (not np.isin(times.month[hours == 11], (5, 6, 7, 8)).any())
    return late & bool(clocks[0] > 12)
