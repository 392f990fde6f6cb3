"""Fits against posteriors that are known in closed form."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from small_models import decay, model

import calib
from calib.likelihoods import Binomial, Bound, Normal, Poisson

SAMPLERS = ["nuts", "emulated-nuts", "demetropolisz"]
SAMPLERS += [pytest.param("pymc-nuts", marks=pytest.mark.thorough)]
COUNTS = pd.Series([3, 7, 4, 6, 2, 5], pd.date_range("2020-01-01", periods=6))
ONE = {"2020-01-01": 0.0}


def fit(study, sampler="nuts", **options):
    result = study.fit(sampler, **({"seed": 1, "cores": 1, "progress": False} | options))
    assert result.info["sampler"]["name"] == sampler
    return result


def assert_follows(draws, distribution):
    """The share of draws below each of several quantiles, to four Monte Carlo errors."""
    for share in (0.05, 0.25, 0.5, 0.75, 0.95):
        below = (np.asarray(draws) < distribution.ppf(share)).astype(float)
        error = np.sqrt(share * (1 - share) / float(az.ess(below, method="mean")))
        assert abs(below.mean() - share) < 4 * error, share


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("weight", [1, 0.25])
def test_a_gamma_prior_and_poisson_counts(sampler, weight):
    result = fit(
        calib.Study(decay(), {"a": pm.Gamma.dist(2, 1)}, [Poisson("level", COUNTS, weight=weight)]),
        sampler,
    )
    assert result.converged
    draws = result.idata["posterior"]["a"].values
    assert_follows(draws, stats.gamma(2 + weight * 27, scale=1 / (1 + weight * 6)))
    assert_follows(result.idata["prior"]["a"], stats.gamma(2))
    pointwise = stats.poisson(draws[..., None]).logpmf(COUNTS)
    np.testing.assert_allclose(result.idata["log_likelihood"]["level"], pointwise)
    assert result.contributions().loc["level", "q50"] == pytest.approx(
        weight * np.median(pointwise.sum(-1))
    )
    predicted = result.idata["posterior_predictive"]["level"].values
    assert predicted.var() == pytest.approx(draws.mean() + draws.var(), rel=0.1)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("ceiling", [10.3, 8.0], ids=["cuts a tail", "fights the data"])
def test_a_bound_gives_the_exact_truncated_posterior(sampler, ceiling):
    targets = [Normal("level", {"2020-01-01": 10}, 1), Bound("level", upper=ceiling, name="cap")]
    result = fit(calib.Study(decay(), {"a": pm.Uniform.dist(0, 30)}, targets), sampler)
    draws = result.idata["posterior"]["a"]
    assert result.converged and draws.max() <= ceiling
    assert_follows(draws, stats.truncnorm(-10, ceiling - 10, loc=10))


def banana(thickness):
    """y - x² is known closely, and x is a standard normal a posteriori as well as a priori."""
    m = model(1)
    m.compartment("X")
    x, y = m.parameter("x"), m.parameter("y")
    m.output("gap", y - x**2)
    priors = {"x": pm.Normal.dist(0, 1), "y": pm.Uniform.dist(-5, 40)}
    return calib.Study(m, priors, [Normal("gap", ONE, thickness, name="ridge")])


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_thin_curved_ridge_is_straightened_without_changing_the_posterior(sampler):
    result = fit(banana(0.05), sampler)
    assert result.converged
    assert_follows(result.idata["posterior"]["x"], stats.norm())
    assert_follows(result.idata["posterior"]["gap"], stats.norm(0, 0.05))
    if sampler == "nuts":  # In straight coordinates it takes over a hundred gradients a draw.
        assert result.idata["sample_stats"]["n_steps"].mean() < 20


@pytest.mark.parametrize("sampler", ["nuts", "emulated-nuts"])
def test_hierarchical_stratified_and_simplex_priors(sampler):
    m = model(1, group=["a", "b", "c"])
    m.compartment("X")
    m.output("effects", m.parameter("effect", "group"))
    m.output("twice", m.parameter("shares", "group") + m.parameter("u") + m.parameter("v"))
    centre, same = pm.Normal.dist(0, 2), pm.Exponential.dist(1)
    priors = {"effect": pm.Normal.dist(centre, 1), "centre": centre, "u": same, "v": same}
    priors["shares"] = pm.Dirichlet.dist([2, 3, 5])
    data = pd.DataFrame([[1.0, 2, 6]], ["2020-01-01"], ["a", "b", "c"])
    result = fit(calib.Study(m, priors, [Normal("effects", data, 1, name="seen")]), sampler)
    posterior = result.idata["posterior"]
    assert_follows(posterior["centre"], stats.norm(4.5 / 1.75, 1.75**-0.5))
    assert_follows(posterior["shares"].sel(group="b"), stats.beta(3, 7))
    assert_follows(posterior["u"] + posterior["v"], stats.gamma(2))
    assert "effect[c]" in result.summary().index


@pytest.mark.parametrize("sampler", ["nuts", "emulated-nuts"])
def test_a_second_mode_is_reported_and_the_fit_is_not_called_converged(sampler):
    m = model(1)
    m.compartment("X")
    m.output("square", m.parameter("x") ** 2 - 4)
    study = calib.Study(m, {"x": pm.Normal.dist(0, 2)}, [Normal("square", ONE, 0.05, name="y")])
    with pytest.warns(calib.CalibWarning, match="second mode, at x = -?2"):
        assert not fit(study, sampler, max_draws=300).converged


@pytest.mark.thorough
def test_a_second_mode_is_still_reported_beside_a_long_random_walk():
    """One survey of prevalence fits both the rise of a slow wave and the fall of a fast one."""
    m = model(364)
    S, I = m.compartment("S", initial=9990), m.compartment("I", initial=10)
    m.infection(S, I, by=I, rate=m.parameter("r0") / 5)
    m.flow(I, m.compartment("R"), mean_days=5)
    m.output("prevalence", I / 1e4)
    m.output("level", 100 * np.exp(m.random_walk("w")))
    targets = [
        Binomial("prevalence", {m.dates[40]: 120}, 2000),
        Normal("level", pd.Series(100.0, m.dates[::7]), 5, period="day"),
    ]
    study = calib.Study(m, {"r0": pm.LogNormal.dist(np.log(2), 0.3), "w_sd": 0.05}, targets)
    with pytest.warns(calib.CalibWarning, match="second mode"):
        assert not fit(study, max_draws=300).converged
