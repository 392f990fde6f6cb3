"""Counts add up and levels do not. Reports keep their dates, and delays make nobody."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from plain_answers import (
    NO_OTHER_WARNING,
    SOLVED,
    any_fit,
    arrivals,
    by_week,
    date,
    dated,
    draws_of,
    steady_model,
)
from scipy import stats
from small_models import START, model, run

import calib
from calib.likelihoods import Binomial, Normal, Poisson, Thinned

pytestmark = NO_OTHER_WARNING

DAYS = np.arange(21)
LEFT = 5000 * np.exp(-0.05 * DAYS)  # At the start of each day.
LEAVING = LEFT * -np.expm1(-0.05)
WEEKLY = by_week(LEAVING).sum(axis=1)


def cohort():
    m = model(DAYS.size)
    people = m.compartment("people", initial=5000)
    return m, people, m.flow(people, m.compartment("gone"), rate=0.05).daily


def assert_scores(m, target, expected):
    """``expected`` has the log-likelihood of each observation."""
    study = calib.Study(m, {}, [target], solver=calib.Solver(1e-10))
    assert study.log_likelihood()[target.name] == pytest.approx(np.sum(expected), rel=SOLVED)


# Kinds


def test_a_quantity_knows_its_kind():
    m, people, leaving = cohort()
    tests = m.series(dated(np.full(21, 90)))
    kinds = {
        "count": [
            leaving,
            m.parameter("detected") * leaving.delayed(calib.GammaDelay(3, 1)),
            leaving.shifted(2).rolling_mean(7),
            leaving * m.step(5, 1, 0.5),
        ],
        "level": [people, people.at_end_of_day, leaving.cumulative(), leaving.convolved([1, 1, 1])],
        "ratio": [people / m.population(), leaving / leaving.shifted(7)],
        "constant": [m.parameter("detected"), m.array(3)],
        "unknown": [leaving / tests, np.log(leaving), 0.2 * people],
    }
    for kind, quantities in kinds.items():
        assert [quantity.kind for quantity in quantities] == [kind] * len(quantities)


def test_weekly_counts_are_summed_and_a_weekly_survey_is_averaged():
    m, people, leaving = cohort()
    counts, positive = dated([1500, 1000, 750], 7), dated([85, 62, 41], 7)
    target = Poisson(leaving, counts, period="week", name="counts")
    assert_scores(m, target, stats.poisson.logpmf(counts, WEEKLY))
    target = Binomial(people / 5000, positive, 100, period="week", name="survey")
    assert_scores(m, target, stats.binom.logpmf(positive, 100, by_week(LEFT).mean(axis=1) / 5000))


def test_a_weekly_binomial_of_a_daily_flow_asks_and_is_then_summed():
    m, _, leaving = cohort()
    m.output("share", leaving / 5000)
    data = dated([148, 101, 75], 7)
    with pytest.raises(calib.DataError, match=r"comes from a daily flow.*aggregate='sum'"):
        calib.Study(m, {}, [Binomial("share", data, 500, period="week")])
    target = Binomial("share", data, 500, period="week", aggregate="sum")
    assert_scores(m, target, stats.binom.logpmf(data, 500, WEEKLY / 5000))


@pytest.mark.parametrize("output", ["occupancy", "per_test", "also_a_rate"])
def test_a_weekly_level_or_ratio_asks_and_is_then_averaged(output):
    m, people, leaving = cohort()
    if output == "occupancy":
        m.output(output, leaving.delayed(lambda lag: 0.8**lag))
        daily = np.convolve(LEAVING, 0.8**DAYS)[:21]
    elif output == "per_test":
        m.output(output, leaving / m.series(dated(10.0 + DAYS)))
        daily = LEAVING / (10 + DAYS)
    else:
        m.imports(m.compartment("person_days", counted=False), people)
        m.output(output, people)
        daily = LEFT
    means = by_week(daily).mean(axis=1)
    data = dated(means.round(), 7)
    with pytest.raises(calib.DataError, match=r"not plainly a daily flow.*aggregate='mean'"):
        calib.Study(m, {}, [Normal(output, data, 2, period="week")])
    target = Normal(output, data, 2, period="week", aggregate="mean")
    assert_scores(m, target, stats.norm.logpdf(data, means, 2))


# A target's other arguments


def test_an_sd_that_is_a_multiple_of_the_count_follows_its_total():
    m, _, leaving = cohort()
    data = dated([1500, 1000, 750], 7)
    target = Normal(leaving, data, 0.1 * leaving, period="week", name="counts")
    assert_scores(m, target, stats.norm.logpdf(data, WEEKLY, 0.1 * WEEKLY))


@pytest.mark.parametrize("setting", ["period", "lag"])
def test_an_sd_that_is_a_multiple_of_imported_cases_follows_them(setting):
    m, daily = model(21), 100 + 10 * (DAYS + 0.5)
    imported = arrivals(m, 100 + 10 * m.time)
    if setting == "period":
        means, options = dated(by_week(daily).sum(axis=1), 7), {"period": "week"}
    else:
        means, options = dated(daily[:10], first=4), {"lag": 4}
    target = Normal(imported, means + 5, 0.1 * imported, name="counts", **options)
    assert_scores(m, target, stats.norm.logpdf(5, 0, 0.1 * means))


def test_an_sd_that_is_another_function_of_the_count_asks():
    m, _, leaving = cohort()
    data, options = dated([1500, 1000, 750], 7), {"period": "week", "name": "counts"}
    with pytest.raises(calib.DataError, match=r"sd changes from day to day.*\{'sd': 'sum'\}"):
        calib.Study(m, {}, [Normal(leaving, data, leaving**0.5, **options)])
    target = Normal(leaving, data, leaving**0.5, aggregate={"sd": "mean"}, **options)
    assert_scores(m, target, stats.norm.logpdf(data, WEEKLY, by_week(LEAVING**0.5).mean(axis=1)))


def test_a_modelled_number_tested_is_summed():
    m, people, leaving = cohort()
    data, share = dated([1270, 640, 310], 7), by_week(LEFT).mean(axis=1) / 5000
    tests = 300 - DAYS
    target = Binomial(people / 5000, data, arrivals(m, 250), period="week", name="flow")
    assert_scores(m, target, stats.binom.logpmf(data, 1750, share))

    series, options = m.series(dated(tests)), {"period": "week", "name": "series"}
    with pytest.raises(calib.DataError, match=r"\{'tested': 'sum'\}"):
        calib.Study(m, {}, [Binomial(people / 5000, data, series, **options)])
    both = {"output": "mean", "tested": "sum"}
    target = Binomial(leaving / LEAVING[0], data, series, aggregate=both, **options)
    assert_scores(m, target, stats.binom.logpmf(data, by_week(tests).sum(axis=1), share))


@pytest.mark.parametrize("aggregate", [{"testd": "sum"}, {"tested": "total"}])
def test_a_misspelt_aggregate_is_refused(aggregate):
    with pytest.raises(calib.ModelError, match=r"'testd'|'total'"):
        Binomial("share", dated([1, 2], 7), 10, period="week", aggregate=aggregate)


def test_a_chance_of_report_is_weighted_by_each_days_events():
    m, events, chance = model(14), 10 * np.arange(1, 15), np.linspace(0.9, 0.1, 14)
    counts, data = arrivals(m, m.series(dated(events))), dated([180, 200], 7)
    target = Thinned(counts, data, m.series(dated(chance)), period="week", name="reports")
    totals = by_week(events).sum(axis=1)
    expected = stats.binom.logpmf(data, totals, by_week(events * chance).sum(axis=1) / totals)
    assert_scores(m, target, expected)


# Lags


def test_an_argument_of_time_alone_is_read_on_the_reports_date():
    m, _, leaving = cohort()
    data = dated(LEAVING[:10].round(), first=4)
    target = Normal(leaving, data, 1 + m.time, lag=4, name="reports")
    assert_scores(m, target, stats.norm.logpdf(data, LEAVING[:10], 1 + DAYS[4:14]))


def test_a_weekday_effect_under_a_lag_warns_until_it_goes_by_report_date():
    m, _, leaving = cohort()
    effect = 1 - 0.6 * (m.time % 7 >= 5)
    means = LEAVING[:14] * np.where(DAYS[3:17] % 7 >= 5, 0.4, 1)
    data = dated(means.round(), first=3)
    with pytest.warns(calib.CalibWarning, match=r"read 3 days before.*by_report_date\(\)"):
        calib.Study(m, {}, [Poisson(leaving * effect, data, lag=3, name="n")]).log_likelihood()
    target = Poisson(leaving * effect.by_report_date(), data, lag=3, name="n")
    assert_scores(m, target, stats.poisson.logpmf(data, means))


def test_by_report_date_changes_nothing_without_a_lag_and_refuses_the_epidemic():
    m, people, leaving = cohort()
    m.output("reports", leaving * m.step(9, 1, 0.5).by_report_date())
    assert_allclose(run(m)["reports"], LEAVING * np.where(DAYS < 9, 1, 0.5), SOLVED)
    with pytest.raises(calib.ModelError, match="Apply it to that factor alone"):
        people.by_report_date()


LATE_REPORTS = """
format = 1
model.file = "steady.py"
priors.toll = "95% between 39000 and 41000"
targets.deaths = { file = "deaths.csv", likelihood = "poisson", incomplete = [0.7, 0.3], lag = 4 }
"""


def test_incomplete_shares_fall_on_the_last_reports_whatever_the_lag(tmp_path):
    means = 40_000 * np.array([1] * 12 + [0.7, 0.3])
    data = dated(means.round().astype(int)).rename_axis("date").rename("deaths")
    data.to_csv(tmp_path / "deaths.csv")
    (tmp_path / "steady.py").write_text(steady_model("deaths", "toll"))
    (tmp_path / "study.toml").write_text(LATE_REPORTS)
    study = calib.load(tmp_path)
    expected = stats.poisson.logpmf(data, means).sum()
    assert study.log_likelihood({"toll": 40_000})["deaths"] == pytest.approx(expected, rel=SOLVED)
    fit = any_fit(study)
    ahead = fit.forecast(date(20), cores=1).predictions["deaths"].sel(date=slice(date(14), None))
    ahead = ahead.squeeze().transpose("date", "sample")
    assert ahead.sizes["date"] == 7
    assert_allclose(ahead - draws_of(fit, "toll"), 0, atol=5 * 200)  # Five Poisson SDs.


def test_a_forecast_sums_and_weights_a_targets_arguments_as_the_fit_did():
    m = model(14)
    counts = arrivals(m, m.parameter("level") * (1 + 9 * (m.time % 7 >= 6)))
    chance = 0.1 + 0.8 * (m.time % 7 >= 6)
    targets = [
        Thinned(counts, dated([9.6e6, 9.6e6], 7), chance, period="week", name="thinned"),
        Normal(counts, dated([16e6, 16e6], 7), 0.1 * counts, period="week", name="noisy"),
    ]
    fit = any_fit(calib.Study(m, {"level": pm.Uniform.dist(0.9e6, 1.1e6)}, targets))
    ahead = fit.forecast(date(83), cores=1).predictions
    thinned, noisy = (
        ahead[name].sel(date=slice(date(14), None)).squeeze().transpose("date", "sample")
        / draws_of(fit, "level")
        for name in ("thinned", "noisy")
    )
    assert_allclose(thinned, 6 * 0.1 + 10 * 0.9, atol=0.01)  # Five SDs, of 16 million trials.
    assert stats.kstest(noisy.values.ravel(), stats.norm(16, 1.6).cdf).pvalue > 1e-3


# Delays


def test_no_delay_creates_people():
    def reported(delay):
        m = model(120)
        m.output("reports", delay(m.exit(m.compartment("ill", initial=400), rate=0.5).daily))
        return run(m)["reports"].sum().item()

    density = stats.expon(scale=3).pdf(np.arange(70))
    with pytest.raises(calib.ModelError, match=r"add up to 1\.176\. Divide them by their sum"):
        reported(lambda x: x.delayed(density))
    with pytest.warns(calib.CalibWarning, match=r"1\.18, so it creates events.*the difference"):
        reported(lambda x: x.delayed(lambda lag: np.exp(-lag / 3) / 3))
    remedies = [
        lambda x: x.delayed(density / density.sum()),
        lambda x: x.delayed(lambda lag: np.exp(-lag / 3) - np.exp(-(lag + 1) / 3)),
        lambda x: x.shifted(6),
    ]
    assert_allclose([reported(delay) for delay in remedies], 400, SOLVED)


def test_a_function_that_loses_events_warns_but_a_chance_times_a_delay_does_not():
    m, _, leaving = cohort()
    m.output("deaths", leaving.delayed(lambda lag: 0.9 * 0.5 ** (lag + 1)))
    assert_allclose(run(m)["deaths"], np.convolve(LEAVING, 0.9 * 0.5 ** (DAYS + 1))[:21], SOLVED)
    m.output("reports", leaving.delayed(lambda lag: lag * np.exp(-lag)))  # A gamma density.
    with pytest.warns(calib.CalibWarning, match=r"add up to 0\.921, so it loses events"):
        run(m)


def test_rounded_shares_are_normalised_and_convolved_weights_are_not():
    m, _, leaving = cohort()
    m.output("thirds", leaving.delayed([0.333] * 3))
    m.output("listed", leaving.convolved([1, 0.4, 0.1]))
    m.output("function", leaving.convolved(lambda lag: np.exp(-lag / 3) / 3))
    result = run(m)
    weights = {"thirds": [1 / 3] * 3, "listed": [1, 0.4, 0.1], "function": np.exp(-DAYS / 3) / 3}
    for name, own in weights.items():
        assert_allclose(result[name], np.convolve(LEAVING, own)[:21], SOLVED, err_msg=name)


def test_before_the_run_counts_and_totals_are_zero_and_levels_are_held():
    m, people, leaving = cohort()
    m.output("count", leaving.shifted(2))
    m.output("total", leaving.cumulative().shifted(2))
    m.output("level", people.shifted(2))
    result = run(m)
    assert_allclose(result["count"], [0, 0, *LEAVING[:-2]], SOLVED)
    assert_allclose(result["total"], [0, 0, *LEAVING.cumsum()[:-2]], SOLVED)
    assert_allclose(result["level"], [5000, 5000, *LEFT[:-2]], SOLVED)


def test_a_centred_mean_that_the_runs_end_cuts_short_warns():
    m, _, leaving = cohort()
    m.output("smooth", leaving.rolling_mean(7, centred=True))
    means = dated(LEAVING).rolling(7, center=True).mean().dropna()
    with pytest.warns(calib.CalibWarning, match=r"cuts its window short.*drop those observations"):
        calib.Study(m, {}, [Poisson("smooth", dated(LEAVING.round())[3:-2])]).log_likelihood()
    assert_scores(m, Poisson("smooth", means.round()), stats.poisson.logpmf(means.round(), means))


# What data cover


def steady(days):
    m = model(days)
    m.output("cases", arrivals(m, 30))
    return m


WEEKS = dated([205, 220, 198, 214, 209, 190], 7)


def test_weekly_totals_among_daily_rows_are_refused_until_their_period_is_given():
    padded = WEEKS.asfreq("D")
    with pytest.raises(calib.DataError, match=r"about 7 days apart.*period='week'"):
        Poisson("cases", padded)
    expected = stats.poisson.logpmf(WEEKS, 210)
    assert_scores(steady(42), Poisson("cases", padded, period="week"), expected)


def test_daily_counts_that_turn_weekly_are_refused_until_indexed_by_intervals():
    mixed = pd.concat([dated([28, 31, 35, 29, 30, 26, 33]), WEEKS[1:]])
    with pytest.raises(calib.DataError, match=r"7 days apart from 2020-01-08.*by intervals"):
        Poisson("cases", mixed)
    spans = pd.IntervalIndex.from_breaks([*mixed.index, date(42)], closed="left")
    expected = stats.poisson.logpmf(mixed, [30] * 7 + [210] * 5)
    assert_scores(steady(42), Poisson("cases", mixed.set_axis(spans)), expected)


def test_weekly_totals_between_zeros_warn():
    m, padded = steady(42), WEEKS.asfreq("D", fill_value=0)
    with pytest.warns(calib.CalibWarning, match=r"between zeros.*drop the zeros"):
        calib.Study(m, {}, [Poisson("cases", padded)]).log_likelihood()
    assert_scores(m, Poisson("cases", padded, period="day"), stats.poisson.logpmf(padded, 30))


def test_daily_counts_with_odd_gaps_are_daily():
    data = dated(np.arange(20.0, 41)).drop([date(3), date(4), date(11), date(18)])
    assert_scores(steady(21), Poisson("cases", data), stats.poisson.logpmf(data, 30))


@pytest.mark.parametrize("source", ["csv", "parquet", "frame", "series"])
def test_local_midnights_stored_in_utc_warn_from_every_source(source, tmp_path):
    local = dated([4, 8, 5, 9, 6, 7]).tz_localize("Asia/Tokyo").rename_axis("date").rename("n")

    def read(series):
        if source in ("frame", "series"):
            return calib.read_series(series if source == "series" else series.reset_index())
        path = tmp_path / f"cases.{source}"
        getattr(series.reset_index(), f"to_{source}")(path, index=False)
        return calib.read_series(path)

    (warning,) = read(local.tz_convert("UTC")).warnings
    assert "one day early: convert them to the local time zone" in warning
    converted = read(local)
    assert not converted.warnings
    assert converted.values.index[0] == pd.Timestamp(START)
    assert converted.values.tolist() == local.tolist()


def test_local_midnights_stored_in_utc_warn_in_targets_and_inputs():
    local = dated([28, 35, 31, 26], first=1).tz_localize("Asia/Tokyo")
    m = steady(5)
    for use in (lambda data: Poisson("cases", data), lambda data: m.series(data, outside="hold")):
        with pytest.warns(calib.CalibWarning, match="convert them to the local time zone"):
            use(local.tz_convert("UTC"))
    m.output("input", m.series(local, outside="hold"))
    assert_allclose(run(m)["input"], [28, 28, 35, 31, 26])
