"""Autoregressions, seasonal forcing and fitted susceptibility, against their formulas."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.signal import lfilter
from small_models import assert_gradient_is_right, model, run

import calib
from calib.likelihoods import Normal

STEPS = np.random.default_rng(0).normal(size=8)


def curve(trend, days=56, **keywords):
    m = model(days)
    m.compartment("X")
    m.output("x", m.autoregression("x", trend=trend, **keywords))
    return m


def at_knots(steps, persistence, trend):
    levels = lfilter([1], [1, -persistence], steps)
    return np.cumsum(levels, axis=-1) if trend else levels


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize("persistence", [0, 0.7, 1])
def test_the_curve_follows_its_recursion(trend, persistence):
    found = run(
        curve(trend, smooth=False), x_steps=STEPS, x_sd=1, x_persistence=persistence
    ).x.values
    m = model(56)
    m.compartment("X")
    m.output("x", m.random_walk("x", smooth=False))
    moves = np.diff(at_knots(STEPS, persistence, trend), prepend=0)
    np.testing.assert_allclose(found, run(m, x_steps=moves, x_sd=1).x, atol=1e-12)


@pytest.mark.parametrize("trend", [False, True])
def test_gradients_through_the_persistence_and_the_season(trend):
    m = model(56)
    X = m.compartment("X", initial=1)
    season = m.seasonal(m.parameter("height"), m.parameter("peak"))
    m.exit(X, rate=0.02 * season * np.exp(0.2 * m.autoregression("x", trend=trend)))
    m.output("X", X * m.parameter("x_sd"))  # No flow depends on it.
    values = {"x_steps": STEPS, "x_sd": 1, "x_persistence": 0.6, "height": 0.3, "peak": 20}
    assert_gradient_is_right(m, values)


@pytest.mark.parametrize("trend", [False, True])
def test_a_saved_forecast_has_the_spread_of_the_process(trend, tmp_path):
    """The datum says nothing, so the forecast is the prior's: an AR(1), or its running sum."""
    m = curve(trend, 14, smooth=False)
    target = Normal("x", {"2020-01-10": 0, "2020-01-11": 0}, 1e4)
    study = calib.Study(m, {"x_sd": 0.5, "x_persistence": 0.6}, [target])
    study.fit(seed=1, cores=1, progress=False, out=tmp_path)
    forecast = calib.open_run(tmp_path).forecast("2020-06-30", seed=1).outputs.x
    weights = at_knots(np.eye(20), 0.6, trend)[:, -1]  # Of each step, after 20 weeks.
    found = forecast.sel(date=pd.Timestamp("2020-01-01") + pd.Timedelta(weeks=20)).values.ravel()
    expected = 0.5 * np.linalg.norm(weights)
    assert abs(found.std() / expected - 1) < 4 / np.sqrt(2 * 400)


@pytest.mark.parametrize("start", ["1950-03-10", "2021-07-01", "2024-12-31"])
@pytest.mark.parametrize(("peak", "date"), [("1999-02-15", "02-15"), (-17, "12-15")])
def test_the_season_peaks_on_its_date_wherever_the_run_starts(start, peak, date):
    m = calib.Model(start, pd.Timestamp(start) + pd.Timedelta(days=364))
    m.compartment("X")
    m.output("factor", m.seasonal(0.3, peak))
    factor = run(m).factor.to_series()
    top = factor.idxmax()
    assert abs((top - pd.Timestamp(f"{top.year}-{date}")).days) <= 1
    np.testing.assert_allclose([factor.max(), factor.min()], np.exp([0.3, -0.3]), rtol=1e-4)


def test_fitted_susceptibility_is_the_same_model_in_other_terms():
    given = {"start": "2024-01-01", "end": "2024-05-01", "population": 1e6}
    common = {"latent_days": 2, "infectious_days": 3, "detected": 0.1}
    common |= {"cases_delay": 4, "cases_delay_sd": 2}
    usual = calib.starter(**given, transmission="constant")
    other = calib.starter(**given, transmission="constant", fit_susceptible=True)
    one = run(usual, r0=3.5, initial_immune=0.6, initial_infected=200, **common)
    two = run(other, r_start=1.4, susceptible=0.4, initial_prevalence=2e-4, **common)
    np.testing.assert_allclose(two.cases, one.cases, rtol=1e-7)
    assert two.rt[0] == pytest.approx(1.4, rel=1e-3) and two.rt[-1] < 1


def test_a_logit_normal_prior_is_sampled_on_its_own_scale_and_may_be_hierarchical():
    m = model(2)
    m.compartment("X")
    m.output("y", m.parameter("share") + 0 * m.parameter("centre"))
    centre = pm.Normal.dist(-9, 1.2)
    priors = {"centre": centre, "share": pm.LogitNormal.dist(centre, 1.6)}
    study = calib.Study(m, priors, [Normal("y", {"2020-01-02": 0}, 1e3, name="nothing")])
    fit = study.fit(seed=1, cores=1, progress=False)
    shares = fit.idata["posterior"]["share"].values
    logits = np.log(shares / (1 - shares))
    assert fit.converged and not fit.info["sampler"]["divergences"]
    assert abs(logits.mean() + 9) < 4 * 2 / 20 and abs(logits.std() / 2 - 1) < 4 / np.sqrt(800)
