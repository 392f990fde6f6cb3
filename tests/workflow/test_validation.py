"""Simulation-based calibration and prior sensitivity, against known answers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from small_models import decay

import calib
from calib.likelihoods import Normal
from calib.workflow.sbc import uniformity

pytestmark = pytest.mark.filterwarnings("ignore::calib.CalibWarning")
QUIET = {"seed": 1, "cores": 1, "progress": False}


def test_the_rank_test_has_its_stated_size_and_sees_narrow_intervals():
    rng = np.random.default_rng(1)
    values = np.array([uniformity.p_value(rng.integers(20, size=60), 19) for _ in range(600)])
    assert np.mean(values <= 0.05) == pytest.approx(0.05, abs=0.025)
    narrow = (stats.norm.cdf(1.6 * rng.normal(size=200)) * 100).astype(int)
    assert uniformity.p_value(narrow, 99) < 1e-3


def level(sd=1, prior=(10, 1), data=(0, 0, 0, 0)):
    m = decay(len(data))
    return calib.Study(
        m, {"a": pm.Normal.dist(*prior)}, [Normal("level", pd.Series(data, m.dates), sd)]
    )


@pytest.mark.thorough
def test_a_sound_fit_passes_and_a_wrong_likelihood_is_caught(tmp_path):
    settings = {"sampler": calib.DEMetropolisZ(tune=100), "chains": 1, "draws": 600, **QUIET}
    sound = level().validate(40, **settings)
    assert sound.passed and list(sound.summary().index) == ["a", "log-likelihood"]
    wrong = level(sd=0.2).validate(40, truth=level(), **settings)
    assert not wrong.passed and "'a'" in wrong.verdict
    assert wrong.summary().loc["a", "coverage_95"] < 0.6
    assert "FAILED" in (wrong.save(tmp_path) / "report.html").read_text(encoding="utf-8")
    assert len(pd.read_csv(tmp_path / "ranks.csv")) == 80


@pytest.mark.parametrize("sampler", [calib.NUTS(tune=20), calib.ABC(draws=60)], ids=["nuts", "abc"])
def test_replicates_are_the_same_on_two_cores(sampler):
    settings = {"sampler": sampler, "chains": 1, "draws": 60, "seed": 1, "progress": False}
    one, two = (level().validate(10, cores=cores, **settings).ranks for cores in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    assert one["rank"].nunique() > 4


@pytest.mark.parametrize(
    ("prior", "diagnosis"),
    [((5, 50), ""), ((3, 0.5), "prior and data may conflict"), ((5, 0.03), "the prior decides")],
)
def test_power_scaling_matches_the_normal_posterior_scaled_exactly(prior, diagnosis):
    fit = level(prior=prior, data=(5, 5, 5, 5)).fit(
        calib.NUTS(tune=100), chains=2, draws=1000, **QUIET
    )
    row, (mean, sd) = fit.sensitivity().loc["a"], prior

    def posterior(power):
        precision = power / sd**2 + 4
        return stats.norm((power * mean / sd**2 + 20) / precision, precision**-0.5)

    grid, moved = np.linspace(*posterior(1).ppf([5e-4, 1 - 5e-4]), 2000), []
    for side in ("cdf", "sf"):
        p, q = (getattr(posterior(power), side)(grid) for power in (1, 1.01))
        divergence = p * np.log2(2 * p / (p + q)) + q * np.log2(2 * q / (p + q))
        moved.append(np.sqrt(divergence.sum() / (p + q).sum()) / np.log2(1.01))
    assert row["prior"] == pytest.approx(max(moved), rel=0.3, abs=0.005)
    assert row["diagnosis"] == diagnosis


def test_abc_validates_a_custom_target_that_reads_its_observations():
    def logp(observed, model):
        return -0.5 * ((observed - model) / observed.eval().std()) ** 2

    data = pd.Series([1.0, 2, 4], pd.date_range("2020-01-01", periods=3))
    target = calib.likelihoods.Custom("level", data, logp, lambda rng, model: rng.normal(model))
    study = calib.Study(decay(), {"a": pm.LogNormal.dist(1, 0.5)}, [target])
    sampler = calib.ABC(draws=200, keep=20)
    ranks = study.validate(10, sampler=sampler, seed=1, cores=1, progress=False).ranks
    assert len(ranks) == 10 and ranks["rank"].nunique() > 2
