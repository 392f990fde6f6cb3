"""Particle MCMC, and all that follows a fit, against the exact chain."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from stochastic import exact, published

import calib
from calib.inference.pmmh import effort
from calib.likelihoods import Poisson
from calib.support.compat import effective_size

pytestmark = pytest.mark.filterwarnings("ignore::calib.CalibWarning")
REPORTS = [1, 0, 3, 2, 0, 1]
BETAS = np.exp(np.linspace(-2.5, 2.5, 81))
SHORT = {"seed": 5, "chains": 2, "draws": 40, "cores": 1, "progress": False}


def small(stochastic=True):
    m, caught, _ = exact.model(8, 2 * stochastic)
    target = Poisson(0.7 * caught.daily + 0.1, pd.Series(REPORTS, m.dates[:6]), name="reports")
    return calib.Study(m, {"beta": pm.LogNormal.dist(0, 0.6)}, [target])


@pytest.fixture(scope="module")
def right():
    """On a grid: the posterior, and at each value the chain, its smoothed states and its terms."""
    chains, states, terms = list(map(exact.Chain, BETAS)), [], []
    for chain in chains:
        days = [chain.with_cases(1, seen, 0.7) for seen in REPORTS]
        states.append(chain.smoothed(days)[1])
        terms.append(np.diff(np.log([chain.smoothed(days[:k])[0] for k in range(7)])))
    weights = np.exp(np.sum(terms, axis=1)) * stats.norm.pdf(np.log(BETAS), 0, 0.6)
    return weights / weights.sum(), chains, np.array(states), np.array(terms)


@pytest.fixture(scope="module", params=["plain", "guided"])
def fit(request):
    """With so few particles that the estimate is noisy, and accepted ones are far too high."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "plain":
            patch.setattr(effort, "_MOST_ROWS", 0)
        else:
            patch.setattr(effort, "AIMED_VARIANCE", 1e-3)
            patch.setattr(effort, "_WORTH_KEEPING", 10)
        found = small().fit(calib.PMMH(particles=8), seed=1, draws=3000, cores=1, progress=False)
    assert found.info["sampler"]["guided"] == (request.param == "guided")
    return found


def assert_mean(draws, right, more=0.0):
    """Within four standard errors. The draws are by chain."""
    draws = np.asarray(draws, float).reshape(4, -1)
    assert abs(draws.mean() - right) < 4 * np.hypot(
        draws.std() / np.sqrt(effective_size(draws)), more
    )


def test_the_posterior_is_the_exact_one(fit, right):
    weights, logs = right[0], np.log(fit.idata["posterior"]["beta"].values)
    assert_mean(logs, weights @ np.log(BETAS))
    assert_mean(logs**2, weights @ np.log(BETAS) ** 2)
    assert fit.converged


def test_outputs_are_trajectories_given_the_data(fit, right):
    weights, chains, states, _ = right
    for day in (1, 3, 6):
        ill = fit.outputs["ill"].values[:, day]
        assert_mean(ill, weights @ states[:, day] @ chains[0].I)
        assert_mean(ill == 0, weights @ states[:, day] @ (chains[0].I == 0), 0.002)


def test_the_terms_are_one_step_ahead_and_unbiased(fit, right):
    weights, _, _, terms = right
    found, about = fit.idata["one_step_ahead"]["reports"].values, fit.info["sampler"]
    assert_mean(found.sum(axis=-1), weights @ terms.sum(axis=1), about["total_error"])
    np.testing.assert_allclose(
        found.mean(axis=(0, 1)), weights @ terms, atol=4 * about["total_error"]
    )
    assert "log_likelihood" not in fit.idata


def test_a_forecast_goes_on_from_the_filtered_state(fit, right, tmp_path, monkeypatch):
    weights, chains, states, _ = right
    monkeypatch.setattr("calib.report.page.render", lambda *_: "")
    opened = calib.open_run(fit.save(tmp_path))
    scenarios = ["same: beta * 1", "stop: beta = 0", "nearly: beta * 0.999 from 2024-01-02"]
    forecast = opened.forecast("2024-01-12", scenarios, cores=1)
    ill, cases = (forecast.outputs[name].values for name in ("ill", "cases"))
    np.testing.assert_array_equal(ill[0, :, :8], fit.outputs["ill"])
    np.testing.assert_array_equal(ill[1], ill[0])
    assert not cases[2, :, 6:].any() and (cases[3] == cases[0]).all(axis=1).mean() > 0.9
    chances = forecast.extinction().set_index(["scenario", "date"]).xs("2024-01-12", level=1)
    for name, later in (("baseline", chains), ("stop", [exact.Chain(0)] * len(chains))):
        ends = [
            state[6] @ chain.days(6) @ (chain.I == 0)
            for state, chain in zip(states, later, strict=True)
        ]
        found = chances.loc[name]
        assert abs(found["probability"] - weights @ ends) < 5 * found["mc_error"] < 0.1
    other = opened.forecast("2024-01-12", seed=2, study=small(), cores=1).outputs["ill"].values[0]
    assert (other[:, :9] == ill[0, :, :9]).all() and (other != ill[0]).any()


@pytest.mark.thorough
def test_a_stochastic_candidate_is_set_beside_its_ode_and_leave_one_out_is_refused(fit, tmp_path):
    ode = small(stochastic=False).fit(seed=1, cores=1, progress=False)
    both = calib.compare({"chance": fit, "ode": ode})
    table = both.summary().xs("total", level="target")
    assert table["elpd_loo"].isna().all() and table["mc_error"].between(0, 0.3, "neither").all()
    assert "Monte Carlo error" in both.verdict
    for refused in (both.plot_scores, fit.plot_loo_pit):
        with pytest.raises(calib.DataError, match="not independent given the parameters"):
            refused()
    assert "not independent" in (both.save(tmp_path) / "report.html").read_text("utf-8")
    assert "particle marginal" in (fit.save(tmp_path / "run") / "report.html").read_text("utf-8")
    assert (fit.forecast("2024-01-12").save(tmp_path / "later") / "extinction.csv").exists()


def assert_same(one, other):
    for name, group in other._trace.groups.items():
        xr.testing.assert_equal(one._trace.groups[name], group)
    xr.testing.assert_equal(one.outputs, other.outputs)


KILLED = """
import os, signal, sys
from calib.inference.checkpoint.journal import Journal
from stochastic.test_pmmh import SHORT, calib, small

add, records = Journal.add, []

def adding(self, *record):
    add(self, *record)
    records.append(record)
    if len(records) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)

Journal.add = adding
small().fit(calib.PMMH(particles=2, tune=60), out=sys.argv[1], **SHORT)
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="Windows lacks SIGKILL")
@pytest.mark.parametrize("records", [7, 15], ids=["in warm-up", "in sampling"])
def test_a_killed_fit_resumes_to_the_same_draws_on_any_cores(tmp_path, records):
    command = [sys.executable, "-c", KILLED, tmp_path, str(records)]
    assert subprocess.run(command, cwd=Path(__file__).parents[1]).returncode == -signal.SIGKILL
    resumed = small().fit(out=tmp_path, resume=True, cores=2, progress=False)
    assert resumed.info["recalled"] > 0
    assert_same(resumed, small().fit(calib.PMMH(particles=2, tune=60), **SHORT))
    study = small()
    study.model.stochastic(3)
    with pytest.raises(calib.DataError, match="the model's steps or noise"):
        study.fit(out=tmp_path, resume=True)


@pytest.mark.thorough
def test_a_check_a_back_test_and_abc_take_a_stochastic_model():
    study = small()
    check = study.check(seed=1, cores=1, progress=False)
    assert 0 < check.seconds[0] < check.seconds[1] and "particles" in repr(check)
    scores = study.backtest(["2024-01-04"], 2, **SHORT).scores
    assert len(scores) == 2 and np.isfinite(scores["wis"]).all()
    by_abc = study.fit(calib.ABC(draws=200, keep=20), seed=1, cores=1, progress=False)
    assert not by_abc.forecast("2024-01-12", ["beta = 0"]).outputs["cases"][1, :, 6:].any()


def test_data_that_no_particle_allows_are_named():
    m, _, _ = exact.model(3)
    target = calib.likelihoods.Thinned("cases", pd.Series([1, 13, 0], m.dates), 0.5)
    with pytest.raises(calib.ModelError, match="target 'cases' has 13 on 2024-01-02"):
        calib.Study(m, {"beta": pm.LogNormal.dist(0, 1)}, [target]).fit(**SHORT)


@pytest.mark.thorough
def test_the_boarding_school_converges_with_few_particles(data_folder):
    fit = published.school(data_folder / "stochastic").fit(seed=1, cores=1, progress=False)
    assert fit.converged and fit.info["sampler"]["particles"] < 3000
    for name, value in published.SCHOOL.items():
        assert fit.summary().loc[name, "q2.5"] < value < fit.summary().loc[name, "q97.5"]


@pytest.mark.slow
def test_simulation_based_calibration_passes_on_a_small_sir():
    m = calib.Model("2024-01-01", "2024-01-14")
    S, I = m.compartment("S", initial=57), m.compartment("I", initial=3)
    caught = m.infection(S, I, by=I, rate=m.parameter("beta"))
    m.flow(I, m.compartment("R"), mean_days=m.parameter("days"))
    m.stochastic(2)
    priors = {"beta": pm.LogNormal.dist(-0.3, 0.4), "days": pm.LogNormal.dist(1.2, 0.3)}
    target = Poisson(0.8 * caught.daily + 0.05, pd.Series(1, m.dates), name="reports")
    result = calib.Study(m, priors, [target]).validate(200, seed=1, progress=False)
    print(result.verdict, result.summary(), sep="\n")
    assert result.passed


def test_a_forecast_checks_its_own_steps():
    m = calib.Model.in_weeks("2024-01-01", "2024-01-21")
    A = m.compartment("A", initial=50)
    m.output("came", m.imports(A, m.parameter("k") + 100 * m.pulse(4.1, 0.2)).per_period)
    m.exit(A, mean_time=m.parameter("stay"))
    m.stochastic(step=0.5)
    target = Poisson("came", pd.Series(10, m.dates), period="week")
    study = calib.Study(m, {"k": pm.LogNormal.dist(2, 0.5), "stay": 10}, [target])
    fit = study.fit(calib.PMMH(tune=20), **SHORT)
    with pytest.warns(calib.CalibWarning) as said:
        fit.forecast(
            "2024-02-28", ["short: stay = 0.5", "brief: k * 11 from 2024-01-23 until 2024-01-24"]
        )
    text = " ".join(str(warning.message) for warning in said)
    assert "Under 'baseline': A pulse" in text and "Under 'brief': A change begins" in text
    assert "Under 'short': The steps make the stay in 'A'" in text and text.count("the stay") == 1
