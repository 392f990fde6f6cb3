"""Months and irregular reports, from a file through a fit to forecasts and back-tests."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calib
from calib.likelihoods import Binomial, Poisson
from calib.workflow.backtest import scoring

pytestmark = pytest.mark.filterwarnings("ignore::calib.CalibWarning")
QUIET = {"seed": 1, "chains": 2, "cores": 1, "progress": False}
MONTHS = pd.period_range("2023-08", "2024-03", freq="M")
REPORTS = pd.Timestamp("2023-08-01") + pd.to_timedelta(np.cumsum([0, *[1, 6, 3, 2, 9, 3] * 4]), "D")


def steady(data, end="2024-03-31", **options):
    """So many cases a day, whose level is fitted."""
    m = calib.Model("2023-07-20", end)
    m.output("cases", m.imports(m.compartment("A"), m.parameter("level")).daily)
    return calib.Study(m, {"level": pm.LogNormal.dist(4, 1)}, [Poisson("cases", data, **options)])


def running_total(per_day=100):
    return calib.read_series(
        pd.Series(per_day * (REPORTS - REPORTS[0]).days + 7, REPORTS), cumulative=True
    )


def test_monthly_counts_are_read_fitted_and_forecast(tmp_path):
    lines = [f"{month},{100 * month.days_in_month}" for month in MONTHS[2:6]]
    (tmp_path / "x.csv").write_text("\n".join(["month,cases", *lines]))
    study = steady(calib.read_series(tmp_path / "x.csv"), "2024-01-31", lag=3)
    study.fit(**QUIET).save(tmp_path / "run")
    forecast = calib.open_run(tmp_path / "run").forecast("2024-04-29", cores=1)
    future = forecast.predictions["cases"]
    assert future.mean("sample").values.ravel().round(-2).tolist() == [2900, 3100]
    ends = forecast.to_hubverse().groupby("horizon")["target_end_date"].first()
    assert ends.dt.strftime("%m-%d").to_dict() == {1: "02-29", 2: "03-31"}


def test_each_value_is_compared_with_the_model_over_its_own_days():
    monthly = pd.Series(100 * MONTHS.days_in_month, MONTHS.end_time.normalize())
    for data, counts, options in (
        (monthly, monthly, {"period": "month"}),
        (running_total(), running_total().values, {}),
    ):
        expected = stats.poisson.logpmf(counts, 0.9 * counts).sum()
        assert_allclose(steady(data, **options).log_likelihood({"level": 90})["cases"], expected)


def test_a_survey_is_compared_with_the_mean_over_its_fieldwork():
    m = calib.Model("2024-01-01", "2024-01-31")
    m.imports(had := m.compartment("had"), 1)
    table = pd.DataFrame(
        {"when": ["3-7 January 2024", "5-25 January 2024"], "k": [3, 15], "n": 100}
    )
    data = calib.read_series(table, value="k", total="n")
    study = calib.Study(m, {}, [Binomial(had / 100, data, name="survey")])
    expected = stats.binom.logpmf([3, 15], 100, [0.04, 0.14]).sum()
    assert_allclose(study.log_likelihood({})["survey"], expected)


def test_increments_without_their_periods_are_not_taken_for_days():
    with pytest.warns(calib.CalibWarning, match="leaves out 20 values"):
        found = steady(running_total().values, period="day").log_likelihood({"level": 100})
    assert_allclose(found["cases"], 4 * stats.poisson.logpmf(100, 100))
    with pytest.warns(calib.CalibWarning, match="daily rate"):
        calib.Model("2023-08-05", "2023-08-30").series(running_total().values)


def test_a_month_is_known_to_a_back_test_only_when_it_is_over():
    values = calib.read_series(pd.Series([5, 3], MONTHS[:2])).values
    assert values.attrs["calib_days_ahead"] == {"2023-08-01": 30, "2023-09-01": 29}


@pytest.mark.parametrize("kind", ["months", "reports"])
def test_a_back_test_scores_the_periods_that_were_reported(kind, tmp_path):
    data = (
        running_total()
        if kind == "reports"
        else calib.read_series(pd.Series(100 * MONTHS.days_in_month, MONTHS))
    )
    result = steady(data).backtest(1, draws=300, **QUIET)
    scores = result.scores
    assert len(scores) == (2 if kind == "months" else 6)
    # The median of 600 draws has an SE of a twentieth of their SD, which is below 1.2 sqrt(mean).
    assert (
        np.abs(scores["q50"] - scores["observed"]) < 1 + 0.25 * np.sqrt(scores["observed"])
    ).all()
    assert_allclose(scores["baseline_wis"], 0, atol=1e-9)  # The daily rate never changes.
    assert (result.save(tmp_path) / "report.html").exists()


def test_the_baseline_of_uneven_periods_is_the_usual_one_where_they_are_even():
    first = pd.date_range("2024-01-01", periods=12, freq="7D")
    values = np.random.default_rng(1).poisson(70, 12).astype(float)
    history = pd.DataFrame(
        {"date": first, "last_day": first + pd.Timedelta(days=6), "observed": values, "adds": True}
    )
    ahead = first[-1] + pd.Timedelta(days=14)
    assert_allclose(
        scoring.uneven_baseline(history, ahead, ahead + pd.Timedelta(days=6)),
        scoring.flat_baseline(pd.Series(values, first), ahead, 7),
    )


STUDY = """format = 1
[model]
starter = "sir"
population = 100000
transmission = "constant"
[fixed]
r0 = 1.2
initial_infected = 50
initial_immune = 0
infectious_days = 5
detected = 0.5
cases_delay = 3
cases_delay_sd = 1
[targets.cases]
file = "x.csv"
cumulative = true
likelihood = "poisson"
"""


def test_a_study_file_excludes_and_completes_whole_periods(tmp_path):
    (tmp_path / "x.csv").write_text(
        "date,n\n2024-01-01,0\n2024-01-04,9\n2024-01-05,12\n2024-01-12,40\n2024-01-14,50\n2024-01-19,62"
    )
    (tmp_path / "study.toml").write_text(STUDY + "exclude = [2024-01-07]\nincomplete = [0.5]")
    study = calib.load(tmp_path)
    daily = study.simulate({})["cases"].to_series()["2024-01"]
    means = [daily[1:4].sum(), daily.iloc[4], daily[12:14].sum(), 0.5 * daily[14:19].sum()]
    expected = stats.poisson.logpmf([9, 3, 10, 12], means).sum()
    assert_allclose(study.log_likelihood({})["cases"], expected, 1e-5)


def test_bare_values_of_longer_periods_are_not_fitted_as_days_in_silence():
    table = pd.DataFrame({"month": ["2024-01", "2024-02"], "k": [15, 45], "n": 100})
    survey = calib.read_series(table, value="k", total="n")
    with pytest.raises(calib.DataError, match="several days each"):
        Binomial("share", survey.values, survey.totals)
    weekdays = pd.Series(100, pd.bdate_range("2024-01-01", periods=10))
    with pytest.warns(calib.CalibWarning, match="some days of the week"):
        steady(weekdays).log_likelihood({"level": 100})


def test_a_months_running_total_of_doses_is_that_of_its_last_day():
    totals = calib.read_series(pd.Series([0, 3000, 6100], MONTHS[:3]), cumulative=False).values
    rates = calib.blocks.dose_rates(totals.to_frame(), "2023-08-31", "2023-10-31")
    assert_allclose(rates.iloc[1:], 100)
