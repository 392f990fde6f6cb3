"""What a fit promises about seeds, stopping, the solver's error and failures."""

import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import stats
from small_models import decay, mapped, model, run, sir, sir_study

import calib
from calib.inference.reparam.coordinates import Coordinates
from calib.inference.reparam.neural import fit_neural
from calib.likelihoods import Binomial, Custom, LogError, Normal, Poisson

pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED")
QUIET = {"seed": 3, "cores": 1, "progress": False}
BRIEF = {"sampler": calib.NUTS(tune=60), "draws": 40, "chains": 2, **QUIET}


@pytest.mark.parametrize(
    "sampler",
    [calib.NUTS(tune=100), calib.EmulatedNUTS(rounds=3), calib.DEMetropolisZ(tune=300)],
    ids=["nuts", "emulated", "de"],
)
def test_one_seed_gives_the_same_draws_however_the_work_is_divided(sampler, monkeypatch):
    study, options = sir_study(), {"draws": 60, "chains": 3, "progress": False}
    spread = study.fit(sampler, seed=7, cores=2, **options)
    monkeypatch.setattr("calib.inference.mcmc.chains._SECONDS_PER_TASK", 0.01)
    alone = study.fit(sampler, seed=7, cores=1, **options)
    for group in ("posterior", "prior", "sample_stats", "posterior_predictive"):
        xr.testing.assert_identical(spread.idata[group], alone.idata[group])
    draws = alone.idata["posterior"]["beta"].values
    assert draws.shape == (3, 60) and not np.isin(draws[0], draws[1]).any()
    assert not np.isin(
        study.fit(sampler, seed=8, cores=1, **options).idata["posterior"]["beta"], draws
    ).any()


def test_a_script_with_no_main_guard_and_a_likelihood_of_its_own_fits_on_two_cores(tmp_path):
    script = f"""
        import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})
        import calib, pymc as pm, small_models
        print("started")
        data = {{"2020-01-01": 5}}
        target = calib.likelihoods.Custom("level", data, lambda y, m: -50 * (y - m) ** 2)
        study = calib.Study(small_models.decay(), {{"a": pm.HalfNormal.dist(9)}}, [target])
        print(round(study.fit(seed=1, cores=2, draws=100).summary().loc["a", "mean"], 1))
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=240
    )
    assert done.stdout.split() == ["started", "5.0"], done.stderr


def test_sampling_goes_on_until_it_has_converged_and_recovers_the_truth():
    fit = sir_study().fit(**QUIET)
    summary = fit.summary()
    assert fit.converged and fit.verdict.startswith("Converged")
    assert summary.r_hat.max() <= 1.01 and summary[["ess_bulk", "ess_tail"]].min().min() >= 400
    assert (abs(summary["mean"] - [0.5, 0.25]) < 3 * summary.sd).all()


def test_a_spent_budget_gives_a_fit_that_says_it_has_not_converged(monkeypatch):
    with pytest.warns(calib.CalibWarning, match=r"NOT CONVERGED.*ESS is \d+ for (beta|gamma)"):
        fit = sir_study().fit(max_draws=30, **QUIET)
    assert not fit.converged and fit.idata["posterior"].sizes["draw"] == 30
    monkeypatch.setattr("calib.inference.mcmc.chains._SECONDS_PER_TASK", 0)
    assert "budget of 1e-06 minutes" in sir_study().fit(max_minutes=1e-6, **QUIET).verdict


def sharp_study(solver=None):
    """A fast epidemic seen almost without noise, where a day's step is far too long."""
    m = sir(12)
    cases = run(m, beta=3, gamma=1).cases.to_series()
    priors = {"beta": pm.LogNormal.dist(1, 0.3), "gamma": 1}
    return calib.Study(m, priors, [LogError("cases", cases, 1e-4)], solver=solver)


def test_the_tolerance_is_tightened_until_the_likelihood_is_accurate():
    fit = sharp_study().fit(**BRIEF)
    assert fit.info["solver"]["tolerance"] < 1e-4
    assert fit.info["solver"]["log_likelihood_error"] <= 0.05
    assert abs(fit.summary().loc["beta", "mean"] - 3) < fit.summary().loc["beta", "sd"]


def test_a_solver_that_the_user_made_too_coarse_is_reported():
    fit = sharp_study(calib.Solver(steps_per_day=1)).fit(**BRIEF)
    assert "The solver's error moves the log-likelihood" in fit.verdict


def test_failed_solves_are_rejected_counted_and_reported():
    m = model(3)
    m.exit(
        m.output("level", m.compartment("X", initial=1)),
        rate=np.log(m.parameter("k")) ** 1.5 * 1e-6,
    )
    study = calib.Study(m, {"k": pm.Normal.dist(1.2, 1)}, [Normal("level", {"2020-01-02": 1}, 1)])
    fit = study.fit(calib.DEMetropolisZ(tune=200), draws=300, **QUIET)
    assert (
        fit.idata["posterior"]["k"].min() >= 1 and fit.info["solver"]["failed_after_warm_up"] > 100
    )
    assert "may cut off part of the posterior" in fit.verdict


def test_impossible_data_is_explained_by_target_date_and_values():
    target = Binomial("level", {"2020-01-04": 5}, 50, name="survey")
    with pytest.raises(
        calib.ModelError, match=r"a = \d+.*'survey' has 5 on 2020-01-04.*model gives \d+"
    ):
        calib.Study(decay(), {"a": pm.Uniform.dist(100, 200)}, [target]).fit(**BRIEF)


class Opaque(Op):
    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(2 * inputs[0])


def test_a_model_without_a_gradient_is_pointed_to_demetropolisz_and_fits_with_it():
    m = model(2)
    m.output("level", m.compartment("X", initial=Opaque()(pt.as_tensor(m.parameter("a")))))
    study = calib.Study(m, {"a": pm.HalfNormal.dist(9)}, [Normal("level", {"2020-01-02": 8}, 0.1)])
    with pytest.raises(calib.ModelError, match="demetropolisz"):
        study.fit(**QUIET)
    assert study.fit("demetropolisz", **QUIET).summary().loc["a", "mean"] == pytest.approx(
        4, abs=0.01
    )


def test_a_study_follows_changes_to_its_model_and_priors():
    study = calib.Study(decay(), {"a": 3})
    assert study.simulate().level[0] == 3
    study.priors["a"] = 4
    study.model.output("double", 2 * study.model.parameter("a"))
    assert study.simulate().double == 8


def test_the_pymc_model_has_the_studys_density_and_predicts_its_targets():
    counts = pd.Series([3, np.nan, 4, 6], pd.date_range("2020-01-01", periods=4))
    study = calib.Study(
        decay(), {"a": pm.Gamma.dist(2, 1)}, [Poisson("level", counts, reduction="mean")]
    )
    with study.to_pymc() as plain:
        logp = plain.compile_logp(jacobian=False)({"a_log__": np.log(3.5)})
        prior = pm.sample_prior_predictive(400, random_seed=1)
    assert logp == pytest.approx(
        stats.gamma(2).logpdf(3.5) + stats.poisson(3.5).logpmf([3, 4, 6]).mean()
    )
    assert [rv.name for rv in plain.observed_RVs] == ["level"] and not plain.potentials
    drawn = prior["prior_predictive"]["level"]
    assert list(drawn["level_date"].values) == list(counts.dropna().index)
    assert drawn.mean() == pytest.approx(2, abs=0.3)
    exact = stats.poisson(prior["prior"]["a"].values[..., None]).logpmf([3, 4, 6])
    np.testing.assert_allclose(prior["prior"]["level_unweighted"], exact)


def test_a_target_of_weight_zero_leaves_the_pymc_models_gradient_alone():
    m = decay()
    m.output("nothing", 0 * m.compartment("Y", initial=m.parameter("a")))
    silent = Custom("nothing", {"2020-01-02": 0}, lambda y, mu: y * pt.log(mu) - mu, weight=0)
    targets = [Normal("level", {"2020-01-02": 3}, 1), silent]
    with calib.Study(m, {"a": pm.Normal.dist(0, 2)}, targets).to_pymc() as plain:
        assert plain.compile_dlogp()({"a": 1.0}) == pytest.approx(-1 / 4 + (3 - 1))


def test_a_failed_solve_is_impossible_in_the_pymc_model_whatever_the_likelihood():
    target = Custom("I", {"2020-01-30": 5}, lambda y, mu: pt.switch(mu > y, -1.0, -2.0))
    priors = {"beta": pm.Normal.dist(0, 1e6), "gamma": 0.25}
    study = calib.Study(sir(30), priors, [target], solver=calib.Solver(max_steps=100))
    with study.to_pymc() as plain:
        logp = plain.compile_logp()
    assert logp({"beta": 0.5}) == pytest.approx(stats.norm(0, 1e6).logpdf(0.5) - 1)
    assert logp({"beta": 1e5}) == -np.inf


def test_bent_coordinates_have_the_right_inverse_jacobian_and_gradient():
    rng = np.random.default_rng(2)
    xs = rng.normal(size=(300, 3))
    slopes = -xs + np.sin(3 * xs[:, ::-1])
    bends = tuple(fit_neural(xs + shift, slopes, rng) for shift in (0, 0.5))
    coordinates = Coordinates(
        rng.normal(size=3), rng.uniform(1, 2, 3), xs[0], np.eye(3) + 0.2 * xs[1:4], bends
    )

    def jacobian(function, z):
        return np.transpose([(function(z + h) - function(z - h)) / 2e-6 for h in 1e-6 * np.eye(3)])

    def density(z):
        point, log_jacobian, _ = mapped(coordinates, z)
        return np.sin(point).sum() + log_jacobian

    constants = []
    for z in rng.normal(size=(4, 3)):
        point, log_jacobian, _ = mapped(coordinates, z)
        np.testing.assert_allclose(coordinates.locate(point[None])[0], z)
        slope = mapped(coordinates, z, np.cos(point))[2]
        np.testing.assert_allclose(slope, jacobian(density, z), rtol=1e-6)
        constants.append(
            np.linalg.slogdet(jacobian(lambda v: mapped(coordinates, v)[0], z))[1] - log_jacobian
        )
    assert np.ptp(constants) < 1e-7


def test_progress_is_shown_with_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr("calib.parallel.progress._SECONDS_BETWEEN_LINES", 0)
    with pytest.warns(calib.CalibWarning):
        sir_study().fit(calib.NUTS(tune=20), seed=1, chains=1, draws=10, cores=1)
    out, errors = capsys.readouterr()
    assert out == "" and "Warming up: 100%, 0:00 left" in errors
