"""Totals of several days must not pass for daily counts, nor daily counts for such totals."""

import numpy as np
import pandas as pd
import pytest

from calib import DataError
from calib.io.cleaning.regularity import padded_with_zeros, regular_stretch
from calib.io.series import read_series

START = pd.Timestamp("2024-01-01")  # A Monday.
DAILY = pd.Series(np.tile([31.0, 45, 28, 52, 36], 28), pd.date_range(START, periods=140), name="n")
WEEKLY = DAILY.resample("7D").sum()


def apart(gaps):
    return START + pd.to_timedelta(np.cumsum([0, *gaps]), unit="D")


def long(**strata):
    return pd.concat(strata, names=["place", "date"]).rename("n").reset_index()


@pytest.mark.parametrize(
    ("gaps", "day", "gap"),
    [
        ([7, 7], 0, 7),
        ([1] * 30 + [7, 7], 30, 7),
        ([1] * 30 + [5, 7, 7], 35, 7),
        ([7, 7, 7] + [1] * 30, 0, 7),
        ([1] * 9 + [7, 14, 7], 9, 7),
        ([1] * 9 + [14] * 3, 9, 14),
        ([1] * 9 + [31, 29, 31], 9, 31),
        ([1] * 9 + [3, 4] * 4, 9, 3),
        ([1] * 9 + [2, 2, 3] * 4, 9, 2),
        ([1] * 9 + [10] * 6, 9, 10),
        ([7, 7, 6, 8, 7, 7, 7, 7, 7], 28, 7),
    ],
)
def test_a_regular_stretch_is_found(gaps, day, gap):
    assert regular_stretch(apart(gaps)) == (START + pd.Timedelta(days=day), gap)


@pytest.mark.parametrize(
    "gaps",
    [[], [7], [1] * 9, [1, 1, 1, 1, 3] * 9, [1, 7, 1, 1, 7, 2, 3, 4, 1], [9, 7, 7, 12, 5, 2, 20]],
)
def test_absent_days_are_no_regular_stretch(gaps):
    assert regular_stretch(apart(gaps)) is None


@pytest.mark.parametrize("rate", [0.08, 0.15, 0.4, 1, 3])
def test_rare_daily_cases_are_not_taken_for_totals(rate):
    for counts in np.random.default_rng(1).poisson(rate, (100, len(DAILY))):
        assert padded_with_zeros(pd.Series(counts, DAILY.index)) is None
        assert regular_stretch(DAILY.index[counts > 0]) is None


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (pd.DataFrame({"daily": DAILY, "weekly": WEEKLY}), {"value": "weekly"}),
        (pd.DataFrame({"daily": DAILY, "weekly": WEEKLY}).to_period("D"), {"value": "weekly"}),
        (pd.DataFrame({"daily": DAILY, "weekly": WEEKLY}), {"value": ["daily", "weekly"]}),
        (DAILY.resample("MS").sum().reindex(DAILY.index), {}),
        (DAILY.where(DAILY.index.day_of_week.isin([0, 3])), {}),
        (pd.concat([DAILY[:7], WEEKLY[1:]]), {}),
        (pd.concat([WEEKLY[:-1], DAILY[-7:]]), {}),
        (pd.concat([DAILY[:70], WEEKLY[10:]]), {"until": "2024-03-20"}),
        (pd.concat([DAILY[:70], DAILY[70:][DAILY.index[70:].day_of_week.isin([0, 3])]]), {}),
        (long(a=DAILY, b=WEEKLY), {"by": "place"}),
        (long(a=DAILY, b=WEEKLY), {"by": "place", "since": "2024-02-01", "until": "2024-02-10"}),
        (pd.DataFrame({"a": DAILY, "b": WEEKLY}).T, {"wide": True, "by": "index 1"}),
    ],
)
def test_totals_of_several_days_leave_the_period_in_doubt(source, words):
    series = read_series(source, **words)
    assert series.days is None
    with pytest.raises(DataError, match="--period"):
        series.require_counts()
    stated = read_series(source, **words, period="day")
    assert (stated.days, stated.warnings) == (1, [])


def test_each_part_of_a_mixed_table_can_be_read_alone():
    table = long(a=DAILY, b=pd.concat([WEEKLY[:10], DAILY[70:]]))
    daily = read_series(table, by="place", since="2024-03-11")
    assert (daily.days, daily.warnings, daily.values.sum()) == (1, [], 2 * DAILY[70:].sum())
    weekly = read_series(table, where={"place": "b"}, until="2024-03-10", period="week")
    assert (weekly.days, weekly.values.sum()) == (7, DAILY[:70].sum())


def test_daily_data_with_gaps_stay_daily():
    kept = np.random.default_rng(0).random(len(DAILY)) > 0.25
    weekdays = DAILY[DAILY.index.day_of_week < 5]
    for source in (DAILY[kept], DAILY.where(kept), weekdays.reindex(DAILY.index)):
        series = read_series(source)
        assert (series.days, series.warnings) == (1, [])
    assert read_series(weekdays).days == 1
    assert read_series(long(a=DAILY[kept], b=weekdays), by="place").days == 1


@pytest.mark.parametrize(
    ("totals", "first"),
    [
        (WEEKLY, "2024-01-08"),
        (WEEKLY % 3 + 1, "2024-01-08"),
        (WEEKLY[:3] % 3 + 6, "2024-01-08"),
        (DAILY.resample("MS").sum(), "2024-02-01"),
        (DAILY[DAILY.index.day_of_week.isin([0, 3])], "2024-01-04"),
    ],
)
def test_totals_padded_with_zeros_are_warned_of(totals, first):
    padded = totals.reindex(DAILY.index, fill_value=0)
    assert padded_with_zeros(padded) == padded_with_zeros(padded[::-1]) == pd.Timestamp(first)
    assert padded_with_zeros(totals) is None
    table = long(a=DAILY, b=padded)
    assert f"on {first}, and from then on" in read_series(table, by="place").warnings[0]
    assert read_series(table, by="place", period="day").warnings == []


def test_zeros_at_weekends_are_no_padding():
    assert padded_with_zeros(DAILY.where(DAILY.index.day_of_week < 5, 0)) is None
    assert padded_with_zeros(DAILY * 0) is padded_with_zeros(DAILY[:0]) is None


def test_observations_know_whether_their_rows_were_reordered():
    assert not read_series(DAILY)._reordered
    assert read_series(DAILY[::-1])._reordered
    table = long(a=DAILY, b=DAILY)
    assert read_series(table, by="place").regrouped("place", ["a", "b"])._reordered
    by_date = read_series(table.sort_values(["date", "place"]), by="place")
    assert not by_date._reordered
    assert not by_date.regrouped("place", ["a", "b"])._reordered
    assert by_date.regrouped("place", ["b", "a"])._reordered
