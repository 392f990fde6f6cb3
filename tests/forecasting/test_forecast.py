"""Forecasts, scenarios and scores, against what can be worked out by hand."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from small_models import START, model

import calib
from calib import Change
from calib.forecasting.contrasts import HUB_LEVELS
from calib.likelihoods import NegativeBinomial, Poisson
from calib.workflow.backtest import scoring

pytestmark = pytest.mark.filterwarnings("ignore::calib.CalibWarning")
QUIET = {"seed": 1, "cores": 1, "progress": False}
END = "2020-02-29"  # Day 59. The data end on day 27.


def draining(tap=(1, 2)):
    """People leave a tank at a fitted rate, times an input. Its arithmetic is all exponentials."""
    m = model(28, age=["young", "old"])
    opening = m.series(pd.Series(tap, m.dates[[0, 20]]), outside="hold", name="tap")
    X = m.compartment("X", "age", initial=[6000, 4000])
    out = m.exit(X, rate=m.parameter("rate") * opening * m.parameter("relative", "age")).daily
    m.output("left", X.sum())
    m.output("out_by_age", out)
    m.output("out", m.parameter("seen", unit="share") * out.sum())
    m.output("late", out.sum().delayed(calib.GammaDelay(m.parameter("delay"), shape=1)))
    weekly = pd.Series([340, 310, 360, 550], m.dates[::7])
    priors = {"rate": pm.LogNormal.dist(-4.6, 0.5), "relative": 1, "seen": 0.5, "delay": 2}
    return calib.Study(
        m,
        priors,
        [Poisson("out", weekly, period="week", name="cases")],
        scenarios={"shut": "tap = 0"},
    )


@pytest.fixture(scope="module")
def fit():
    return draining().fit(draws=250, **QUIET)


@pytest.fixture(scope="module")
def rates(fit):
    return fit._trace.sampled()["rate"].values[:, None]


@pytest.fixture(scope="module")
def forecast(fit):
    scenarios = {
        "pause": Change("rate", by=0.5, start="2020-02-10", until="2020-02-19"),
        "shut": Change("tap", to=0),
        "old": Change("relative[old]", to=3, start="2020-01-11"),
        "planned": Change("tap", to=pd.Series({"2020-01-29": 1, "2020-02-10": 4})),
        "watched": [Change("seen", to=1), Change("delay", by=2)],
    }
    return fit.forecast(END, scenarios)


def left(rates, pace, people=10_000):
    return people * np.exp(-rates * np.cumsum([0, *pace[:-1]]))


DAYS = np.arange(60)
TAP = np.where(DAYS < 20, 1.0, 2.0)


def test_an_input_that_has_ended_keeps_its_last_value(forecast, rates):
    np.testing.assert_allclose(
        forecast.outputs["left"].sel(scenario="baseline"), left(rates, TAP), rtol=1e-5
    )
    assert "The input 'tap' ends on 2020-01-21, and keeps its last value." in forecast.notes


def test_scenarios_change_parameters_strata_and_inputs_on_their_days(forecast, rates):
    expected = {
        "pause": left(rates, TAP * np.where((DAYS >= 40) & (DAYS < 50), 0.5, 1)),
        "shut": left(rates, TAP * (DAYS < 28)),
        "old": left(rates, TAP, 6000) + left(rates, TAP * np.where(DAYS < 10, 1, 3), 4000),
        "planned": left(rates, np.select([DAYS < 28, DAYS < 40], [TAP, 1], 4)),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(forecast.outputs["left"].sel(scenario=name), values, rtol=1e-5)


def test_a_changed_delay_applies_to_what_happens_from_then_on(forecast):
    watched = forecast.outputs.sel(scenario="watched").isel(sample=0)
    out = watched["out_by_age"].sum("age").values
    np.testing.assert_allclose(watched["out"], out * np.where(DAYS < 28, 0.5, 1), rtol=1e-5)
    shares = {mean: np.diff(stats.expon.cdf(np.arange(-0.5, 60), scale=mean)) for mean in (2, 4)}
    late = np.convolve(out * (DAYS < 28), shares[2]) + np.convolve(out * (DAYS >= 28), shares[4])
    np.testing.assert_allclose(watched["late"], late[:60], rtol=1e-5)


def test_contrasts_are_taken_draw_by_draw(fit, rates):
    table = fit.forecast(END, ["shut"]).contrasts()
    averted = 0.5 * 10_000 * (np.exp(-rates * TAP[:28].sum()) - np.exp(-rates * TAP.sum()))
    row = table.loc["shut", "out", "averted"]
    np.testing.assert_allclose(
        row[["q2.5", "q50", "q97.5"]].astype(float),
        np.quantile(averted, [0.025, 0.5, 0.975]),
        rtol=1e-5,
    )
    assert row["p_above_zero"] == 1
    assert table.loc[("baseline", "out", "peak_day"), "median_date"] == pd.Timestamp("2020-01-29")
    assert (
        "baseline",
        "left",
        "total",
    ) not in table.index  # A stock.


def test_future_observations_keep_the_targets_period_and_noise(forecast):
    predicted = forecast.predictions["cases"].sel(scenario="baseline", stratum="")
    assert list(predicted.indexes["date"].strftime("%m-%d")) == ["01-29", "02-05", "02-12", "02-19"]
    means = (
        forecast.outputs["out"].sel(scenario="baseline").values[:, 28:56].reshape(-1, 4, 7).sum(2)
    )
    scores = (predicted.values - means) / np.sqrt(means)
    assert abs(scores.mean()) < 0.06 and scores.std() == pytest.approx(1, abs=0.04)
    hub = forecast.to_hubverse("GB", "baseline")
    assert list(hub) == [
        "reference_date",
        "target",
        "horizon",
        "target_end_date",
        "location",
        "output_type",
        "output_type_id",
        "value",
    ]
    second = hub[hub["horizon"] == 2]
    assert list(second["output_type_id"]) == list(HUB_LEVELS) and len(second) == 23
    assert (second["target_end_date"] - second["reference_date"] == pd.Timedelta(days=14)).all()
    assert second["value"].iloc[11] == np.median(predicted[:, 1])


def test_a_moved_run_gives_the_same_forecast_and_plots_in_a_new_process(fit, tmp_path):
    moved = shutil.move(fit.save(tmp_path / "run"), tmp_path / "elsewhere")
    script = (
        "import calib; fit = calib.open_run('elsewhere')\n"
        f"fit.forecast('{END}', ['shut']).save('there')\n"
        "for name in ('fit', 'inputs', 'flows'):\n"
        "    getattr(fit, f'plot_{name}')().savefig(name + '.raw')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=200)
    fit.forecast(END, ["shut"]).save(tmp_path / "here")
    for name in ("forecast.csv", "contrasts.csv", "hubverse.csv", "report.html"):
        assert (tmp_path / "here" / name).read_bytes() == (tmp_path / "there" / name).read_bytes()
    for name in ("fit", "inputs", "flows"):
        getattr(fit, f"plot_{name}")().savefig(tmp_path / "ours.raw")
        assert (tmp_path / "ours.raw").read_bytes() == (tmp_path / f"{name}.raw").read_bytes()

    (moved / "model.json").unlink()
    bare = calib.open_run(moved)
    with pytest.raises(calib.DataError, match="does not hold its model"):
        bare.forecast(END)
    xr.testing.assert_allclose(
        bare.forecast(END, study=draining()).outputs, fit.forecast(END).outputs
    )
    with pytest.raises(calib.DataError, match="not the one that was fitted"):
        bare.forecast(END, study=draining(tap=(1.2, 2)))


@pytest.mark.parametrize(
    ("until", "scenarios", "message"),
    [
        ("2020-01-20", None, "The data run to 2020-01-28"),
        (END, ["rat * 2"], "Did you mean 'rate'"),
        (END, ["rate times 2"], "Unknown scenario"),
        (END, ["x: rate * two"], "is not a change"),
        (END, ["rate * 2 from 2021-01-01"], "covers no day"),
        (END, ["relative[older] = 2"], "Did you mean 'old'"),
        (END, ["seen * 3"], "changes 'seen' too far: 1.5 is not a share"),
        (END, {"baseline": Change("rate", by=2)}, "name of its own"),
        (END, {"x": Change("rate", to=pd.Series({START: 1}))}, "only an input"),
    ],
)
def test_mistakes_are_named(fit, until, scenarios, message):
    with pytest.raises(calib.ModelError, match=message):
        fit.forecast(until, scenarios)


def test_a_scenario_that_drives_an_output_below_zero_is_flagged(fit):
    with pytest.warns(
        calib.CalibWarning, match="'tap \\* -1' makes 'out_by_age', 'out'.* negative"
    ):
        fit.forecast(END, ["tap * -1"], draws=2)


def test_the_initial_state_changes_only_from_the_first_day():
    def study(people, seeds):
        m = model(20)
        S = m.compartment("S", initial=m.parameter("people"))
        I = m.compartment("I", initial=m.array(seeds, name="seeds"))
        m.output("cases", m.infection(S, I, by=I, rate=m.parameter("beta")).daily)
        m.flow(I, m.compartment("R"), mean_days=3)
        priors = {"people": people, "beta": pm.LogNormal.dist(-0.5, 0.1)}
        return calib.Study(m, priors, [Poisson("cases", {"2020-01-05": 15})])

    fit = study(1000, 10).fit(draws=10, chains=1, **QUIET)
    scenarios = [
        "late: people * 2; seeds * 5",
        f"early: people * 2 from {START}; seeds = 3 from {START}",
    ]
    with pytest.warns(calib.CalibWarning, match="'late' changes no output"):
        cases = fit.forecast("2020-01-20", scenarios).outputs["cases"].isel(sample=0)
    expected = study(2000, 3).simulate({"beta": fit._trace.sampled()["beta"].values[0]})
    np.testing.assert_allclose(cases.sel(scenario="early"), expected["cases"], rtol=1e-4)


def test_a_starters_transmission_is_a_multiplier_and_its_walk_cannot_be_scaled():
    fit = calib.open_run(Path(__file__).parents[1] / "fixtures/version-1/run")
    scenarios = ["one: transmission * 0.5", "other: r0 * 0.5"]
    rt = fit.forecast("2024-04-30", scenarios, draws=5).outputs["rt"]
    np.testing.assert_allclose(rt.sel(scenario="one"), rt.sel(scenario="other"), rtol=1e-5)
    first = rt.sel(date=fit._trace.last_day_of_data + pd.Timedelta(days=1))
    np.testing.assert_allclose(first.sel(scenario="one"), first.sel(scenario="baseline") / 2, 1e-5)
    with pytest.raises(calib.ModelError, match="multiplying it does not scale a rate"):
        fit.forecast("2024-04-30", ["transmission_walk * 0.5"])


def drifting(data, **priors):
    m = model(len(data))
    m.compartment("X")
    m.output("walk", walk := m.random_walk("drift", smooth=False))
    push = (
        m.series(pd.Series([1, 1, 50], m.dates[[0, 34, 35]]), outside="hold")
        if priors.pop("pushed", False)
        else 1
    )
    m.output("cases", push * m.parameter("level") * np.exp(walk))
    priors = {"level": pm.LogNormal.dist(5, 1), "drift_sd": 0.2} | priors
    return calib.Study(m, priors, [NegativeBinomial("cases", pd.Series(data, m.dates), 200)])


def test_a_random_walk_goes_on_with_steps_of_each_draws_own_size():
    fit = drifting(np.full(21, 150), drift_sd=pm.Uniform.dist(0.05, 0.5)).fit(draws=250, **QUIET)
    walk = fit.forecast("2020-03-31").outputs["walk"][0].values
    steps = np.diff(walk[:, 21::7]) / fit._trace.sampled()["drift_sd"].values[:, None]
    assert stats.kstest(steps.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(steps.T)[0, 1]) < 0.1
    np.testing.assert_allclose(
        fit.forecast("2020-02-10").outputs["walk"][0], walk[:, :41], atol=1e-6
    )


def test_the_interval_score_is_the_published_one():
    quantiles, observed = stats.norm.ppf(HUB_LEVELS, 10, 3), 17.0
    total = 0.5 * abs(observed - quantiles[11])
    for i in range(11):
        alpha, low, high = 2 * HUB_LEVELS[i], quantiles[i], quantiles[-1 - i]
        total += (
            alpha
            / 2
            * (high - low + 2 / alpha * (max(low - observed, 0) + max(observed - high, 0)))
        )
    assert scoring.weighted_interval_score(observed, quantiles) == pytest.approx(total / 11.5)


def test_the_baseline_repeats_the_last_value_of_the_weekday():
    history = pd.Series(
        np.tile([9, 9, 9, 9, 9, 2, 2], 4) + np.arange(28), pd.date_range(START, periods=28)
    )
    quantiles = scoring.flat_baseline(history, pd.Timestamp("2020-02-09"), 1)
    assert quantiles[[0, 11, 22]].tolist() == [34 - 14, 34, 34 + 14]


def test_a_back_test_sees_nothing_after_its_cut_off_and_ranks_candidates(tmp_path):
    growing = np.round(100 * np.exp(0.03 * np.arange(49)))
    settings = {
        "cutoffs": ["2020-01-21", "2020-01-28", "2020-02-04"],
        "days": 7,
        "draws": 100,
        "chains": 2,
    }
    plain = drifting(growing).backtest(**settings, **QUIET)
    altered = drifting(np.where(np.arange(49) > 34, 9999, growing), pushed=True).backtest(
        **settings, **QUIET
    )
    np.testing.assert_allclose(altered.scores["q50"], plain.scores["q50"], rtol=0.06)
    assert plain.scores["days_ahead"].tolist() == [*range(1, 8)] * 3
    assert plain.scores["observed"].tolist() == growing[21:42].tolist()

    stiff = drifting(growing, drift_sd=0.001).backtest(**settings, **QUIET)
    ranked = calib.compare({"stiff": stiff.save(tmp_path / "stiff"), "loose": plain})
    assert (
        "'loose' forecasts best" in ranked.verdict and "clearly ahead of 'stiff'" in ranked.verdict
    )
    assert ranked.summary().loc[("stiff", "cases"), "wis"] == pytest.approx(
        stiff.scores["wis"].mean()
    )
    assert json.loads((tmp_path / "stiff/backtest.json").read_text())["days"] == 7
    with pytest.raises(calib.DataError, match="not scored on the same observations"):
        calib.compare({"plain": plain, "altered": altered})
    with pytest.raises(calib.DataError, match="too short for 40 cut-offs"):
        drifting(growing).backtest(40)
