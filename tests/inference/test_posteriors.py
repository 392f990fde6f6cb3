"""Fits against posteriors that are known in closed form."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from small_models import decay, model

import calib
from calib.likelihoods import Binomial, Bound, Custom, Normal, Poisson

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


@pytest.mark.parametrize("seed", [3, 4])
@pytest.mark.filterwarnings("ignore::calib.CalibWarning")
def test_a_narrow_mode_within_reach_of_a_wide_one_is_reported(seed):
    """It has 47% of the mass, and the emulator's flattened rounds draw chains out of it."""
    m = model(1)
    for name in "ab":
        m.output(f"level_{name}", m.compartment(name.upper(), initial=m.parameter(name)))

    def mixture(observed, a, b):
        narrow, wide = pm.StudentT.dist(4, mu=0, sigma=0.03), pm.Normal.dist(0, 1)
        return pt.logaddexp(
            np.log(0.3) + pm.logp(narrow, observed - a) + pm.logp(narrow, b - 20),
            np.log(0.7) + pm.logp(wide, observed - a - 3) + pm.logp(wide, b - 20),
        )

    target = Custom("level_a", {m.dates[0]: 23}, mixture, arguments={"b": "level_b"})
    study = calib.Study(m, {"a": pm.Normal.dist(22, 2), "b": pm.Normal.dist(20, 1)}, [target])
    result = study.fit("emulated-nuts", seed=seed, max_draws=300, cores=1, progress=False)
    assert not result.converged


def test_a_mode_with_none_of_its_draws_is_noticed_however_near():
    from calib.inference.mcmc.verdict import _neglected
    from calib.inference.optimise.starts import Starts

    rng, modes = np.random.default_rng(0), [np.array([3.0, 0]), np.zeros(2)]
    starts = Starts(None, None, modes, [0, -0.2], [0, 1], [1e-3 * np.eye(2), np.eye(2)])
    wide, narrow = rng.normal(size=(1000, 2)), modes[0] + 0.03 * rng.normal(size=(1000, 2))
    sampled, is_missed = _neglected(wide, starts)
    assert (sampled, list(is_missed)) == (1, [True, False])
    assert not _neglected(np.vstack([wide, narrow]), starts)[1].any()


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        pytest.param(
            lambda: pm.HalfNormal.dist(0.5), stats.halfnorm(scale=0.5), marks=pytest.mark.thorough
        ),
        pytest.param(
            lambda: pm.LogNormal.dist(-2, 1),
            stats.lognorm(1, scale=np.exp(-2)),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: pm.HalfNormal.dist(100), stats.halfnorm(scale=100), marks=pytest.mark.slow
        ),
    ],
    ids=["half-normal", "log-normal", "vague"],
)
@pytest.mark.filterwarnings("ignore::calib.CalibWarning")
def test_the_sd_of_a_random_walk_does_not_collapse(prior, density):
    """The joint density is highest at an SD of zero. The marginal one is Gaussian algebra."""
    m, rng = model(100), np.random.default_rng(3)
    m.compartment("X")
    m.output("level", m.parameter("a") + m.random_walk("w", every=2, smooth=False))
    priors = {"a": pm.Normal.dist(0, 1), "w_sd": prior()}
    blank = calib.Study(m, priors)
    steps = np.eye(len(blank._problem.priors.names) - 2)
    basis = np.array([blank.simulate({"a": 0, "w_sd": 1, "w_steps": e}).level for e in steps]).T
    seen = basis @ rng.normal(0, 0.15, len(steps)) + rng.normal(0, 0.3, 100)
    sds = np.linspace(0.001, 0.6, 300)
    covariances = (1 + sd**2 * basis @ basis.T + 0.09 * np.eye(100) for sd in sds)
    logp = [stats.multivariate_normal(cov=c).logpdf(seen) for c in covariances]
    mass = np.exp(logp - np.max(logp)) * density.pdf(sds)
    exact = stats.rv_histogram(((mass[1:] + mass[:-1]), sds), density=False)
    result = fit(calib.Study(m, priors, [Normal("level", pd.Series(seen, m.dates), 0.3)]))
    assert result.converged
    assert_follows(result.idata["posterior"]["w_sd"], exact)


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
