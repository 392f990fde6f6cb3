"""The emulated sampler is exact whatever its emulator is like, and says when that will not do."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from small_models import decay, model, run, sir, sir_study
from test_fitting import Opaque
from test_posteriors import ONE, assert_follows, banana

import calib
from calib import likelihoods
from calib.definition import chosen_sampler
from calib.inference.emulator.rounds import EmulatedChains
from calib.likelihoods import Custom, Normal, Poisson

QUIET = {"seed": 2, "cores": 1, "progress": False}
BETAS, GAMMAS = stats.lognorm(0.5, scale=0.6), stats.lognorm(0.8, scale=0.25)


def daily_cases(beta, gamma, days):
    """SciPy's solution for arrays of parameters, with days last."""

    def rates(_, y):
        s, i = y.reshape(2, -1)
        new = beta.ravel() * s * i / 1e6
        return np.concatenate([-new, new - gamma.ravel() * i])

    start = np.repeat([1e6 - 100, 100], beta.size)
    found = solve_ivp(rates, (0, days), start, t_eval=np.arange(days + 1), rtol=1e-10, atol=1e-8)
    return -np.diff(found.y[: beta.size]).reshape(*beta.shape, days)


@pytest.fixture(scope="module")
def early_growth():
    """Days 8 to 12 fix the growth rate to within 1%, and leave a long tail along the ridge."""
    cases = np.random.default_rng(0).poisson(daily_cases(np.array(0.6), np.array(0.25), 12))[7:]
    m = sir(12, 1e6, 100)
    priors = {
        "beta": pm.LogNormal.dist(np.log(0.6), 0.5),
        "gamma": pm.LogNormal.dist(np.log(0.25), 0.8),
    }
    study = calib.Study(m, priors, [Poisson("cases", pd.Series(cases, m.dates[7:]))])
    # Along and across the ridge, which is a change of variables with a Jacobian of one.
    gamma, growth = np.meshgrid(np.linspace(0.002, 0.9, 450), np.linspace(0.27, 0.42, 300))
    beta = gamma + growth
    logp = stats.poisson(daily_cases(beta, gamma, 12)[..., 7:]).logpmf(cases).sum(axis=-1)
    mass = np.exp(logp - logp.max()) * BETAS.pdf(beta) * GAMMAS.pdf(gamma)
    assert mass[[0, -1]].sum() + mass[:, [0, -1]].sum() < 1e-4 * mass.sum()
    return study, {"beta": beta, "gamma": gamma, "growth": growth}, mass / mass.sum()


def misses(fit, grid, mass):
    """For the grid's 5%, 50% and 95% quantiles, the draws' miss in Monte Carlo errors."""
    draws = {name: fit.idata["posterior"][name].values for name in ("beta", "gamma")}
    draws["growth"], found = draws["beta"] - draws["gamma"], []
    for name, values in grid.items():
        distinct, which = np.unique(values.round(9), return_inverse=True)
        weights = np.bincount(which.ravel(), mass.ravel())
        for share in (0.05, 0.5, 0.95):
            quantile = np.interp(share, np.cumsum(weights) - weights / 2, distinct)
            below = (draws[name] < quantile).astype(float)
            error = np.sqrt(share * (1 - share) / float(az.ess(below, method="mean")))
            found.append(abs(below.mean() - share) / error)
    return np.array(found)


def spoil(monkeypatch, change):
    """Changes what the emulator has learnt, each time that it is frozen."""
    settle = EmulatedChains._settle

    def spoilt(self, *arguments):
        self.learnt = change(self.learnt)
        return settle(self, *arguments)

    monkeypatch.setattr(EmulatedChains, "_settle", spoilt)


def test_a_sharp_skewed_posterior_matches_a_grid(early_growth, tmp_path):
    study, grid, mass = early_growth
    fit = study.fit("emulated-nuts", draws=1500, out=tmp_path, **QUIET)
    about = fit.info["sampler"]["emulator"]
    assert fit.converged and about["acceptance"] > 0.9
    assert misses(fit, grid, mass).max() < 3.5
    last = {name: fit.idata["posterior"][name].values[0, -1] for name in ("beta", "gamma")}
    exact = stats.poisson(daily_cases(*map(np.array, last.values()), 12)[7:])
    np.testing.assert_allclose(
        fit.idata["log_likelihood"]["cases"][0, -1],
        exact.logpmf(fit.idata["observed_data"]["cases"]),
        atol=0.05,
    )
    for name in ("report.html", "methods.md"):
        assert "accepted or rejected by one true solve" in (tmp_path / name).read_text()


def test_it_still_does_with_an_emulator_that_is_biased_on_purpose(early_growth, monkeypatch):
    """Counts that are 1% too high move the emulated posterior by 0.7 of its width."""
    study, grid, mass = early_growth
    spoil(monkeypatch, lambda learnt: learnt._replace(mean=learnt.mean + 0.01))
    fit = study.fit("emulated-nuts", draws=3000, **QUIET)
    about = fit.info["sampler"]["emulator"]
    assert 0.4 < about["acceptance"] < 0.75 and about["error"] > 0.5
    assert misses(fit, grid, mass).max() < 3.5


def test_a_useless_emulator_is_taught_again_then_given_up_with_a_warning(
    early_growth, monkeypatch, tmp_path
):
    study, grid, mass = early_growth
    spoil(monkeypatch, lambda learnt: learnt._replace(mean=learnt.mean + 0.2))
    with pytest.warns(calib.CalibWarning, match="emulator was given up, because .* by 'nuts'"):
        fit = study.fit("emulated-nuts", out=tmp_path, **QUIET)
    assert fit.converged and misses(fit, grid, mass).max() < 3.5
    assert sum("learnt from more solves" in note for note in fit.info["notes"]) == 2
    recorded = json.loads((tmp_path / "run.json").read_text())["sampler"]
    assert (recorded["name"], recorded["asked"]) == ("nuts", "emulated-nuts")
    assert "An emulator was tried first" in (tmp_path / "methods.md").read_text()


@pytest.mark.thorough
def test_a_model_too_rough_to_learn_is_noticed_from_fresh_solves():
    m = model(1)
    m.compartment("X")
    x = m.parameter("x")
    m.output("wiggle", np.sin(300 * x) + np.sin(411 * m.parameter("y")))
    priors = {"x": pm.Normal.dist(0, 1), "y": pm.Normal.dist(0, 1)}
    study = calib.Study(m, priors, [Normal("wiggle", ONE, 0.2, name="seen")])
    with pytest.warns(calib.CalibWarning) as said:
        fit = study.fit("emulated-nuts", draws=50, **QUIET)
    assert fit.info["sampler"]["name"] == "nuts"
    assert any("emulator was given up" in str(warning.message) for warning in said)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*emulator was given up")
@pytest.mark.parametrize("seed", [2, 20, 24])
def test_an_emulator_that_misplaces_a_thin_tail_does_not_hide_it(seed):
    """The ridge bends away from the training points, so that moves along it are all rejected."""
    fit = banana(0.05).fit("emulated-nuts", **QUIET | {"seed": seed})
    assert_follows(fit.idata["posterior"]["x"], stats.norm())
    assert fit.info["sampler"].get("emulator", {"astray": 0})["astray"] <= 0.01


def test_the_model_needs_no_gradient():
    m = model(2)
    m.output("level", m.compartment("X", initial=Opaque()(pt.as_tensor(m.parameter("a")))))
    study = calib.Study(m, {"a": pm.Uniform.dist(0, 9)}, [Normal("level", {"2020-01-02": 8}, 0.1)])
    fit = study.fit("emulated-nuts", **QUIET)
    assert fit.converged and "emulator" in fit.info["sampler"]
    assert_follows(fit.idata["posterior"]["a"], stats.norm(4, 0.05))


def test_a_likelihood_without_a_gradient_goes_to_demetropolisz():
    target = Custom("level", {"2020-01-02": 8}, lambda y, m: -50 * (y - Opaque()(m)) ** 2)
    with pytest.warns(calib.CalibWarning, match="has no gradient.*'demetropolisz' instead"):
        fit = calib.Study(decay(), {"a": pm.Uniform.dist(0, 9)}, [target]).fit(
            "emulated-nuts", **QUIET
        )
    assert_follows(fit.idata["posterior"]["a"], stats.norm(4, 0.05))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::calib.CalibWarning")
def test_a_validation_and_a_back_test_say_when_the_emulator_was_given_up(monkeypatch):
    spoil(monkeypatch, lambda learnt: learnt._replace(mean=learnt.mean + 3))
    counts = pd.Series([8, 8.1, 7.9, 8, 8.2, 7.8], decay().dates[:6])
    target = Normal("level", counts, 0.1)
    study = calib.Study(decay(), {"a": pm.Normal.dist(8, 1)}, [target])
    said = "'emulated-nuts' was given up, and the draws are by 'nuts'"
    validation = study.validate(10, sampler="emulated-nuts", draws=100, **QUIET)
    assert f"In 10 of 10 replicates, {said}" in " ".join(validation.warnings)
    backtest = study.backtest(["2020-01-04"], 2, sampler="emulated-nuts", draws=100, **QUIET)
    assert f"In 1 of 1 fits, {said}" in " ".join(backtest.warnings)


def test_failed_solves_are_rejected_and_reported():
    m = model(3)
    rate = np.log(m.parameter("k")) ** 1.5 * 1e-6
    m.exit(m.output("level", m.compartment("X", initial=1)), rate=rate)
    study = calib.Study(m, {"k": pm.Normal.dist(2, 1)}, [Normal("level", {"2020-01-02": 1}, 1)])
    with pytest.warns(calib.CalibWarning, match="may cut off part of the posterior"):
        fit = study.fit("emulated-nuts", **QUIET)
    assert "emulator" in fit.info["sampler"]
    assert_follows(fit.idata["posterior"]["k"], stats.truncnorm(-1, np.inf, loc=2))


@pytest.mark.thorough
def test_every_family_at_once_agrees_with_nuts():
    m, rng = sir(40), np.random.default_rng(1)
    truth = run(m, beta=0.5, gamma=0.25)
    cases, share = truth.cases.to_series()[12:24], truth.attack.to_series()[9::10]
    counts = pd.Series(rng.poisson(cases), cases.index)
    positive = pd.Series(rng.binomial(200, share), share.index)
    noise = m.parameter("noise")
    targets = [
        likelihoods.Poisson("cases", counts, name="a", weight=0.2),
        likelihoods.NegativeBinomial("cases", counts, 10 * noise, name="b"),
        likelihoods.Normal(
            "cases", counts, 5 + noise * m._outputs["cases"].quantity ** 0.5, name="c"
        ),
        likelihoods.StudentT("cases", counts, 20 * noise, 4, name="d"),
        likelihoods.LogError("cases", counts, 0.5, name="e"),
        likelihoods.Binomial("attack", positive, 200, name="f"),
        likelihoods.BetaBinomial("attack", positive, 200, 50, name="g"),
        likelihoods.Bound("attack", upper=0.78, name="h"),
        likelihoods.Poisson("cases", counts + 1000, name="silent", weight=0),
    ]
    study = calib.Study(m, sir_study().priors | {"noise": pm.LogNormal.dist(0, 0.5)}, targets)
    fits = [study.fit(name, draws=600, **QUIET) for name in ("nuts", "emulated-nuts")]
    assert fits[1].info["sampler"]["emulator"]["acceptance"] > 0.8
    one, other = (fit.summary() for fit in fits)
    error = np.sqrt(one.sd**2 / one.ess_bulk + other.sd**2 / other.ess_bulk)
    assert (abs(one["mean"] - other["mean"]) < 4 * error).all()
    np.testing.assert_allclose(one.sd, other.sd, rtol=4 / np.sqrt(one.ess_tail.min()))


def test_a_spent_budget_of_time_ends_the_rounds(monkeypatch):
    monkeypatch.setattr("calib.inference.mcmc.chains._SECONDS_PER_TASK", 0)
    with pytest.warns(calib.CalibWarning, match="budget of 1e-06 minutes"):
        fit = sir_study().fit("emulated-nuts", max_minutes=1e-6, **QUIET)
    assert fit.info["sampler"]["emulator"]["rounds"] == 2


def large(parameters):
    m = model(200, place=list(map(str, range(3000))), kind=list(map(str, range(parameters))))
    X = m.compartment("X", "place", initial=np.ones(3000))
    m.exit(X, rate=m.parameter("rate", "kind").sum() * X**0.5)
    m.output("level", X.sum())
    return calib.Study(m, {"rate": pm.HalfNormal.dist(1)}, [Normal("level", ONE, 1)])


def test_calib_chooses_by_the_cost_of_a_solve_and_the_number_of_parameters():
    assert chosen_sampler(large(5), None).name == "emulated-nuts"
    assert chosen_sampler(large(5), "nuts").name == chosen_sampler(large(60), None).name == "nuts"
    with pytest.warns(calib.CalibWarning, match="NOT CONVERGED"):
        chosen, named = (sir_study().fit(name, draws=20, **QUIET) for name in (None, "nuts"))
    assert "calib chose the sampler 'nuts', because a solve is cheap" in chosen.methods()
    assert "calib chose" not in named.methods()


@pytest.mark.slow
def test_simulation_based_calibration():
    validation = sir_study().validate(200, sampler="emulated-nuts", seed=1, progress=False)
    print(validation.verdict, validation.summary())
    assert validation.passed
