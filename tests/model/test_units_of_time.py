"""Models in weeks, months and years, and without dates. The people in X decay at a known rate."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import calib
from calib import Model
from calib.likelihoods import Bound, Normal, Poisson, Thinned
from calib.posterior.density import Density

pytestmark = pytest.mark.filterwarnings("error::calib.CalibWarning")
QUIET = {"seed": 1, "cores": 1, "progress": False}
PEOPLE, RATE = 1e6, 0.2


def left(time):
    return PEOPLE * np.exp(-RATE * np.asarray(time, float))


def decaying(m):
    X = m.compartment("X", initial=PEOPLE)
    gone = m.exit(X, rate=m.parameter("k"))
    m.output("X", X)
    m.output("gone", gone.per_period)
    m.output("flow", gone)
    return m


def expected(m, output, data, **options):
    target = Normal(output, data, 1e-9, name="seen", **options)
    return (
        calib.Study(m, {"k": RATE}, [target], solver=calib.Solver(1e-11)).predict()["seen"].values
    )


def year_of(date):
    date = pd.Timestamp(date)
    return date.year + (date.day_of_year - 1) / (365 + date.is_leap_year)


@pytest.mark.parametrize(
    ("m", "dates", "times"),
    [
        (Model.in_years(2000, 2002), ["2000-01-01", "2001-01-01", "2002-01-01"], range(4)),
        (
            Model.in_months("2019-12", "2020-02"),
            ["2019-12-01", "2020-01-01", "2020-02-01"],
            range(4),
        ),
        (Model.in_weeks("2020-01-06", "2020-01-14"), ["2020-01-06", "2020-01-13"], range(3)),
        (
            Model.in_years(2000, "2000-02", every="month"),
            ["2000-01-01", "2000-02-01"],
            np.array([0, 31, 60]) / 366,
        ),
        (
            Model.in_years("1999-07", "2001-06"),
            ["1999-07-01", "2000-07-01"],
            np.array([181 / 365, 1 + 182 / 366, 2 + 181 / 365]) - 181 / 365,
        ),
        (
            Model.in_weeks("2020-01-06", "2020-01-07", every="day"),
            ["2020-01-06", "2020-01-07"],
            np.arange(3) / 7,
        ),
        (Model.undated(-1, -0.7, every=0.1), [-1, -0.9, -0.8, -0.7], np.arange(5) / 10),
    ],
)
def test_outputs_follow_the_models_own_periods(m, dates, times):
    found = calib.Study(decaying(m)).simulate({"k": RATE})
    index = found.indexes["date" if isinstance(dates[0], str) else "time"]
    assert index.equals(pd.DatetimeIndex(dates) if isinstance(dates[0], str) else pd.Index(dates))
    np.testing.assert_allclose(found["X"], left(times)[:-1], 1e-6)
    np.testing.assert_allclose(found["gone"], -np.diff(left(times)), 1e-6)


def test_a_thousand_years_run_and_are_stored_and_more_are_refused(tmp_path):
    m = decaying(Model.in_years(1201, 2200))
    target = Normal("X", {1300: 9e5, 2150.5: 3.9e5}, 1e4)
    fit = calib.Study(m, {"k": pm.LogNormal.dist(-7, 0.5)}, [target]).fit(**QUIET)
    again = calib.open_run(fit.save(tmp_path))
    assert again.outputs.indexes["date"].year.tolist() == list(range(1201, 2201))
    assert again.summary().loc["k", "mean"] == pytest.approx(1e-3, rel=0.05)
    assert Model("1500-01-01", "2400-01-01").dates.size > 3e5
    with pytest.raises(calib.ModelError, match="within 1,000 years"):
        Model.in_years(1000, 2100)


@pytest.mark.parametrize("every", ["year", "month", "week", "5 years"])
def test_an_observation_means_the_same_whatever_the_periods(every):
    def seen(output, data, **options):
        return expected(decaying(Model.in_years(2000, 2009, every=every)), output, data, **options)

    days = pd.Series(1.0, pd.to_datetime(["2003-06-15", "2004-02-29"]))
    np.testing.assert_allclose(
        seen("X", days, period="day"), left([year_of(d) - 2000 for d in days.index]), 1e-8
    )
    np.testing.assert_allclose(seen("X", {2001: 1, 2007.25: 1}), left([1, 7.25]), 1e-8)
    months = pd.Series(1.0, pd.period_range("2003-11", "2004-02", freq="M"))
    edges = [year_of(d) - 2000 for d in pd.date_range("2003-11-01", periods=5, freq="MS")]
    for output in ("gone", "flow"):
        np.testing.assert_allclose(seen(output, months), -np.diff(left(edges)), 1e-8)
        np.testing.assert_allclose(
            seen(output, {2004: 1, 2006: 1}), left([4, 6]) - left([5, 7]), 1e-8
        )
    mean = (left(3) - left(5)) / RATE / 2
    assert seen("X", {2003: 1}, period=2, aggregate="mean") == pytest.approx(mean, rel=1e-8)
    assert seen("gone", {2004: 1}, lag=0.5) == pytest.approx(left(3.5) - left(4.5), rel=1e-8)


def test_observations_without_dates_may_lie_at_any_times():
    times = np.array([0, 0.013, np.pi, 10, 11])
    m = decaying(Model.undated(0, 10))
    np.testing.assert_allclose(expected(m, "X", pd.Series(1, times)), left(times), 1e-8)
    since_the_last = pd.Series(1, pd.IntervalIndex.from_breaks(times))
    np.testing.assert_allclose(expected(m, "gone", since_the_last), -np.diff(left(times)), 1e-8)
    with pytest.raises(calib.DataError, match="does not say what time each value covers"):
        expected(m, "gone", pd.Series(1, [1, 2, 3]))


def test_the_likelihoods_solve_stops_only_where_it_must():
    m = decaying(Model.in_years(1850, 2035, every="week"))
    study = calib.Study(m, {"k": pm.LogNormal.dist(-5, 1)}, [Poisson("gone", {2000: 5, 2001: 5})])
    problem = study._problem
    report = Density(problem, False).terms(np.array([-5.0]), problem.control()).report
    assert report[0] == 0 and report[1] == pytest.approx(2002) and report[2] < 150 + 2 * 54


def test_a_chance_of_reporting_that_changes_applies_to_each_event():
    m = decaying(Model.in_years(2000, 2003))
    chance = m.step(2001.5, 0.2, 0.6)
    terms = (
        calib.Study(m, {"k": RATE}, [Thinned("flow", {2001: 5e4}, chance)])._solve(None).modelled
    )
    reported = 0.2 * (left(1) - left(1.5)) + 0.6 * (left(1.5) - left(2))
    assert terms[0]["model"] * terms[0]["probability"] == pytest.approx(reported, rel=1e-6)
    with pytest.raises(calib.DataError, match="flow itself"):
        calib.Study(m, {"k": RATE}, [Thinned("gone", {2001: 5e4}, chance)])


def test_a_bound_holds_on_each_row():
    m = decaying(Model.in_years(2000, 2003))
    targets = [Bound("gone", upper=1.3e5), Bound("X", lower=7e5, on=[2001, 2002])]
    assert calib.Study(m, {"k": RATE}, targets).log_likelihood() == {"gone": -2e11, "X": -1e11}


def test_functions_of_time_take_the_unit_and_the_solver_stops_at_them():
    m = Model.in_years(2000, 2004)
    line = pd.Series([0.0, 10, 10], [2000, 2002.5, 2010])
    inflows = {
        "step": m.step("2001-07-02"),
        "pulse": m.pulse(2002.3, 1e-4),
        "ramp": m.ramp(2001, 2),
        "line": m.series(line, between="linear"),
        "held": m.series({"2000-01-01": 1, "2003-04-02": 3}, outside="hold"),
        "season": np.log(m.seasonal(2, "2000-04-02")) ** 2,
    }
    for name, inflow in inflows.items():
        m.output(name, m.imports(m.compartment(name.upper()), inflow).per_period)
    found = calib.Study(m).simulate()
    right = {
        "step": [0, 183 / 365, 1, 1, 1],
        "pulse": [0, 0, 1, 0, 0],
        "ramp": [0, 0.25, 0.75, 1, 1],
        "line": [2, 6, 9.5, 10, 10],
        "held": [1, 1, 1, 3 - 2 * 91 / 365, 3],
        "season": [2] * 5,
    }
    for name, values in right.items():
        np.testing.assert_allclose(found[name], values, 1e-6, 1e-8, err_msg=name)


@pytest.mark.parametrize(
    "m",
    [
        Model.in_weeks("2021-02-01", "2022-01-30"),
        Model.in_months("2021-02", "2022-01"),
        Model.in_years("2021-02", "2022-01", every="month"),
    ],
)
def test_a_season_peaks_on_its_date_in_any_unit(m):
    m.compartment("X")
    m.output("season", m.seasonal(1, "1999-11-01"))
    assert calib.Study(m).simulate()["season"].to_series().idxmax() == pd.Timestamp("2021-11-01")


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (calib.GammaDelay, stats.gamma(4, scale=0.025)),
        (calib.LogNormalDelay, stats.lognorm(np.sqrt(np.log(1.25)), scale=0.1 / np.sqrt(1.25))),
    ],
)
def test_a_delay_shorter_than_a_period_carries_its_share_into_the_next(family, law):
    m = Model.in_years(2000, 2001, every="quarter")
    events = m.imports(m.compartment("X"), m.pulse(2000, 91 / 366)).per_period
    m.output("late", events.delayed(family(0.1, 0.05)))
    m.output("shifted", events.shifted(0.5))
    found = calib.Study(m).simulate()
    arrived = [integrate.quad(law.cdf, k / 4, (k + 1) / 4)[0] * 4 for k in range(8)]
    np.testing.assert_allclose(found["late"].cumsum(), arrived, atol=1e-7)
    np.testing.assert_allclose(found["shifted"], np.eye(8)[2], atol=1e-7)


def test_a_number_of_people_a_year_is_moved_until_a_days_worth_is_left():
    m = Model.in_years(2000, 2001, every="quarter")
    m.exit(m.compartment("X", initial=800), per_time=1000)
    found = calib.Study(m).simulate()["X"]
    np.testing.assert_allclose(found[:4], 800 - 1000 * np.array([0, 91, 182, 274]) / 366, 1e-6)
    assert -1e-6 < found[4] < 1e-6


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m, X: m.exit(X, mean_days=5), "mean_time="),
        (lambda m, X: m.flow(X, X, per_day=5), "per_time="),
        (lambda m, X: m.imports(X, per_day=5), "without 'per_day='"),
        (lambda m, X: m.ramp(2001, days=5), "without 'days='"),
        (lambda m, X: X.shifted(days=5), "without 'days='"),
        (lambda m, X: X.daily, "per_period"),
        (lambda m, X: X.at_end_of_day, "at_end_of_period"),
        (lambda m, X: m.days_to("2001-01-01"), "time_of"),
        (lambda m, X: m.step(3), "calendar year"),
        (lambda m, X: m.seasonal(0.3, 180), "years after 1 January"),
        (lambda m, X: X.rolling_mean(0.4), "whole number of its periods"),
        (
            lambda m, X: m.exit(X, mean_time=m.parameter("d", unit="days")),
            "'d', whose unit is 'days'",
        ),
        (lambda m, X: m.exit(X, rate=0.5 * m.parameter("r", unit="per day")), "model.duration"),
        (lambda m, X: calib.blocks.Pathway(m, "p", X, {"a": calib.blocks.Stay(5)}), "A Stay"),
        (lambda m, X: Poisson(X.per_period, {"2001-01-01": 1}, name="n").bind(m), "how long each"),
        (lambda m, X: Poisson(X, {"2001-01-01": 1}, name="n", period=7).bind(m), "'7 days'"),
        (lambda m, X: Poisson(5 * X, {"2001-01-01": 1}, name="n").bind(m), "a level or a rate"),
        (
            lambda m, X: Poisson(
                m.exit(X, rate=1).per_period.shifted(1), {"2001-01-01": 1}, name="n", period="month"
            ).bind(m),
            "whole periods",
        ),
    ],
)
def test_mixing_units_is_an_error(mistake, message):
    m = Model.in_years(2000, 2003)
    with pytest.raises(calib.CalibError, match=message):
        mistake(m, m.compartment("X", initial=1))


def test_a_converted_duration_is_taken_and_an_unconverted_one_warns_in_a_daily_model():
    m = Model.in_years(2000, 2001)
    m.exit(
        m.compartment("X", initial=1), mean_time=m.duration(m.parameter("d", unit="days"), "days")
    )
    assert calib.Study(m).simulate({"d": 730.5})["X"][1] == pytest.approx(np.exp(-0.5))
    m = Model("2000-01-01", "2000-01-02")
    with pytest.warns(calib.CalibWarning, match="runs in days"):
        m.exit(m.compartment("X"), rate=1 / m.parameter("life", unit="years"))


def fitted(m, data, folder, **options):
    priors = {"k": pm.LogNormal.dist(np.log(RATE), 0.3)}
    study = calib.Study(decaying(m), priors, [Poisson("gone", data, **options)])
    return study, calib.open_run(study.fit(**QUIET).save(folder))


def test_a_yearly_model_fitted_to_months_forecasts_months_and_changes_from_any_date(tmp_path):
    edges = np.array(
        [year_of(d) - 2000 for d in pd.date_range("2001-01-01", periods=49, freq="MS")]
    )
    counts = pd.Series(
        -np.diff(left(edges)).round(), pd.period_range("2001-01", periods=48, freq="M")
    )
    study, fit = fitted(Model.in_years(2000, 2003), counts[:30], tmp_path)
    forecast = fit.forecast(2004, ["stop: k = 0 from 2004-07-01", "later: k * 2"])
    future = forecast.predictions["gone"].median(["sample", "stratum"])
    assert future.indexes["date"].equals(counts.index[30:].start_time)
    np.testing.assert_allclose(future.sel(scenario="baseline"), counts[30:], rtol=0.005)
    np.testing.assert_allclose(
        future.sel(scenario="stop"), counts[30:] * (np.arange(18) < 12), 0.005
    )
    table = forecast.contrasts()["q50"]
    assert table["stop", "gone", "averted"] == pytest.approx(
        left(4 + 182 / 366) - left(5), rel=0.005
    )
    assert table["later", "gone", "total"] == pytest.approx(
        left(4) * -np.expm1(-2 * RATE), rel=0.005
    )
    assert "in the year from 1\xa0Jan\xa02000" in (tmp_path / "report.html").read_text("utf-8")
    assert "calendar year as a decimal, and rates are per year" in fit.methods()
    assert (forecast.save(tmp_path / "forecast") / "hubverse.csv").exists()

    scores = study.backtest(["2002-06-30"], 190, **QUIET).scores
    assert scores["horizon"].tolist() == [1, 2, 3, 4, 5, 6]
    np.testing.assert_allclose(scores["q50"], counts[18:24], rtol=0.005)


def test_what_scales_a_years_total_cannot_change_within_the_year():
    m = Model.in_years(2000, 2003)
    gone = m.exit(m.compartment("X", initial=PEOPLE), rate=RATE)
    m.output("seen", m.parameter("share") * gone.per_period)
    study = calib.Study(m, {"share": pm.Beta.dist(2, 2)}, [Poisson("seen", {2000: 90_000})])
    with pytest.raises(calib.ModelError, match="cannot change within that from 2002-01-01"):
        study.fit(**QUIET).forecast(2004, ["share = 1 from 2002.5"])


def test_a_model_without_dates_is_fitted_stored_and_forecast_along_time(tmp_path):
    edges = np.arange(9) / 2
    counts = pd.Series(-np.diff(left(edges)).round(), edges[:-1])
    study, fit = fitted(Model.undated(0, 5, unit="hours"), counts, tmp_path, period=0.5)
    assert fit.outputs["time"].values.tolist() == [0, 1, 2, 3, 4, 5]
    assert fit.headlines().loc["total of gone", "q50"] == pytest.approx(PEOPLE - left(4), rel=0.005)
    forecast = fit.forecast(6, {"stop": calib.Change("k", to=0, start=4.5, until=5.75)})
    np.testing.assert_allclose(
        forecast.outputs["X"].median("sample").sel(time=6), left([6, 4.75]), 0.005
    )
    future = forecast.predictions["gone"].sel(scenario="baseline").median(["sample", "stratum"])
    np.testing.assert_allclose(future, left(future["time"]) - left(future["time"] + 0.5), 0.005)
    assert future["time"].values.tolist() == [4, 4.5, 5, 5.5, 6, 6.5]
    folder = forecast.save(tmp_path / "forecast")
    assert "time" in pd.read_csv(folder / "forecast.csv") and "time" in pd.read_csv(
        tmp_path / "outputs.csv"
    )
    pages = [(place / "report.html").read_text("utf-8") for place in (tmp_path, folder)]
    assert not any("1970" in page.partition("<script")[0] for page in pages)
    assert "plain number, in hours" in fit.methods()
    for refused in (forecast.to_hubverse, study.backtest):
        with pytest.raises(calib.ModelError, match="needs dates"):
            refused()
    assert study.check(**QUIET).save(tmp_path / "check").exists()


def test_a_random_walk_steps_in_the_unit_and_goes_on_in_a_forecast():
    m = Model.in_years(2000, 2003, every="quarter")
    m.compartment("X")
    m.output("walk", m.random_walk("w", every=2, smooth=False))
    found = calib.Study(m, {"w_sd": 1}).simulate({"w_steps": [8, -16]})["walk"]
    np.testing.assert_allclose(found, [*range(9), *range(6, -8, -2)], atol=1e-12)
    target = Normal("walk", {2001: 4, 2002.125: 7}, 0.1)
    outputs = calib.Study(m, {"w_sd": 5}, [target]).fit(**QUIET).forecast(2006).outputs["walk"][0]
    moves = outputs.sel(date="2006-01-01") - outputs.sel(date="2004-01-01")
    assert moves.std() == pytest.approx(5, rel=4 / np.sqrt(2 * moves.size))


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        (lambda t: (t % 1 >= 0.55) & (t % 1 < 0.57), 0.02 * 11),
        (
            lambda t: np.maximum(np.cos(2 * np.pi * (t - 0.55)) - 0.8, 0),
            11 * (0.6 - 0.8 * np.arccos(0.8)) / np.pi,
        ),
        (lambda t: 20 * np.exp(-(((t - 2005.55) / 0.01) ** 2)), 0.2 * np.sqrt(np.pi)),
        (lambda t: 5 * (np.tanh(200 * (t - 2005.55)) - np.tanh(200 * (t - 2005.6))), 0.5),
    ],
)
def test_a_short_season_is_not_stepped_over_in_a_model_in_years(rate, area):
    """A jump that the solver cannot stop at costs up to a thousand times its tolerance."""
    m = calib.Model.in_years(2000, 2010)
    S = m.compartment("S", initial=1000)
    m.exit(S, rate=rate(m.time))
    m.output("left", S.at_end_of_period)
    assert calib.Study(m).simulate()["left"][-1] == pytest.approx(1000 * np.exp(-area), rel=1e-3)


def test_a_factor_that_changes_within_a_period_must_be_applied_to_the_flow():
    def counts(date):
        m = calib.Model.in_years(2000, 2003)
        arrivals = m.imports(m.compartment("A"), 1000)
        m.output("counts", arrivals.per_period * m.step(date, 1, 0.5))
        return calib.Study(m).simulate()["counts"].values

    with pytest.warns(calib.CalibWarning, match="Apply it first"):
        counts("2002-01-15")
    np.testing.assert_allclose(counts("2002-01-01"), [1000, 1000, 500, 500])
