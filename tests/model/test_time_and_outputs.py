"""Time functions and the operations that make outputs, against pandas and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_models import model, run

import calib

DAYS = np.arange(30.0)
KNOTS = pd.Series([2.0, 5, 1], pd.to_datetime(["2020-01-20", "2019-12-25", "2020-01-08"]))


def outputs(build, **dimensions):
    m = model(30, **dimensions)
    m.compartment("X")
    for name, value in build(m).items():
        m.output(name, value)
    return run(m)


def test_a_series_is_held_or_joined_between_its_dates():
    def build(m):
        held, joined = (m.series(KNOTS, between=how, outside="hold") for how in ("hold", "linear"))
        return {"held": held, "late": held.at_end_of_day, "joined": joined, "area": joined.daily}

    result = outputs(build)
    held = KNOTS.sort_index().reindex(result.date.values, method="ffill")
    joined = np.interp(np.arange(31), [-7, 7, 19], [5, 1, 2])
    np.testing.assert_allclose([result.held, result.late], [held, held])
    np.testing.assert_allclose(
        [result.joined, result.area], [joined[:-1], (joined[:-1] + joined[1:]) / 2]
    )


def test_a_series_by_stratum_matches_its_columns_by_label():
    table = pd.DataFrame({"b": DAYS, "a": -DAYS}, pd.date_range("2020-01-01", periods=30))
    result = outputs(lambda m: {"x": m.series(table, "age")}, age=["a", "b"])
    np.testing.assert_array_equal(result.x, table[["a", "b"]])


def test_steps_ramps_and_pulses_have_their_stated_shapes():
    result = outputs(
        lambda m: {
            "step": m.step("2020-01-11", 3, 1),
            "before_midnight": m.step("2020-01-11", 3, 1).at_end_of_day,
            "part_day": m.step(10.25).daily,
            "ramp": m.ramp("2020-01-05", 8, 2, 6),
            "by_day": m.ramp("2020-01-05", 8, 2, 6, daily=True).daily,
            "triangle": m.pulse(3.5, 9, "triangle").daily,
        }
    )
    np.testing.assert_array_equal(
        [result.step, result.before_midnight], [np.where(DAYS < 10, 3, 1)] * 2
    )
    np.testing.assert_allclose(result.part_day, np.clip(DAYS - 9.25, 0, 1), atol=1e-10)
    np.testing.assert_allclose([result.ramp, result.by_day], [np.interp(DAYS, [4, 12], [2, 6])] * 2)
    np.testing.assert_allclose(
        result.triangle, np.diff(stats.triang(0.5, 3.5, 9).cdf(range(31))), atol=1e-10
    )


def test_rolling_means_shifts_and_running_totals_match_pandas():
    def build(m):
        x = np.exp(m.time / 5)
        return {
            "trailing": x.rolling_mean(7),
            "centred": x.rolling_mean(5, centred=True),
            "long": x.rolling_mean(40),
            "shifted": x.shifted(3),
            "total": x.cumulative(),
        }

    x = pd.Series(np.exp(DAYS / 5))
    expected = [
        x.rolling(7, 1).mean(),
        x.rolling(5, 1, center=True).mean(),
        x.expanding().mean(),
        x.shift(3).bfill(),
        x.cumsum(),
    ]
    np.testing.assert_allclose(outputs(build).to_dataarray(), expected)


def test_delays_spread_a_days_count_by_their_distribution():
    def build(m):
        burst = m.pulse("2020-01-03", 1).daily
        return {
            "gamma": burst.delayed(calib.GammaDelay(m.array([4, 8], "age"), sd=2)),
            "lognormal": burst.delayed(calib.LogNormalDelay(5, 3)),
            "listed": burst.delayed([0.2, 0, 0.8]),
        }

    def shares(distribution):
        return np.diff(distribution.cdf(np.arange(31) - 2.5))

    result = outputs(build, age=["a", "b"])
    lognormal = stats.lognorm(np.sqrt(np.log(1.36)), scale=5 / np.sqrt(1.36))
    assert (lognormal.mean(), lognormal.std()) == pytest.approx((5, 3))
    np.testing.assert_allclose(
        result.gamma.T, [shares(stats.gamma(4)), shares(stats.gamma(16, scale=0.5))], atol=1e-11
    )
    np.testing.assert_allclose(result.lognormal, shares(lognormal), atol=1e-11)
    np.testing.assert_allclose(result.listed[:6], [0, 0, 0.2, 0, 0.8, 0], atol=1e-11)


def test_a_small_late_count_is_not_lost_beside_a_large_early_one():
    m = model(60)
    m.output("left", m.exit(m.compartment("A", initial=1e9), rate=0.5).daily)
    exact = 1e9 * (1 - np.exp(-0.5)) * np.exp(-0.5 * np.arange(60))
    np.testing.assert_allclose(run(m, tolerance=1e-12).left, exact, rtol=1e-4)
