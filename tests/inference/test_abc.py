"""ABC against posteriors that are known in closed form."""

import gc
import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from small_models import START, decay, model, sir_study

import calib
from calib.inference.abc.particles import _BATCH, ParticleSearch
from calib.likelihoods import Bound, LogError, Normal, Poisson

pytestmark = pytest.mark.filterwarnings("ignore:With .* draws kept")
QUIET = {"seed": 1, "cores": 1, "progress": False}
DATA = np.array([2.3, 1.1, 2.9, 1.7])


def gap_in_means(simulated, observed):
    return abs(simulated["level"].mean() - observed["level"].mean())


def normal_mean(*more):
    m = decay(4)
    target = Normal("level", pd.Series(DATA, m.dates), 1)
    return calib.Study(m, {"a": pm.Normal.dist(0, 2)}, [target, *more])


def agrees(draws, exact, effective):
    """The Kolmogorov distance is within its 99.9% limit for so many independent draws."""
    return stats.kstest(np.ravel(draws), exact.cdf).statistic < 1.95 / np.sqrt(effective)


@pytest.mark.filterwarnings("ignore:In some draws")
@pytest.mark.parametrize(
    "sampler",
    [
        calib.ABC(draws=12_000, keep=400, distance=gap_in_means),
        calib.ABCSMC(draws=6_000, keep=400, distance=gap_in_means),
    ],
    ids=lambda sampler: sampler.name,
)
def test_a_normal_mean_is_recovered_from_its_sufficient_statistic(sampler):
    fit = normal_mean().fit(sampler, **QUIET)
    precision = 1 / 4 + DATA.size
    exact = stats.norm(DATA.sum() / precision, precision**-0.5)
    assert agrees(fit.idata.posterior["a"], exact, 200)
    assert not agrees(fit.idata.posterior["a"], stats.norm(DATA.mean() + 0.25, exact.std()), 200)
    assert fit.converged and fit.verdict.startswith("Approximate")


def events(values, days, rng):
    return {"events": rng.poisson(values["rate"], days)}


def counting():
    m = model(1)
    m.output("events", m.simulator(events, ["rate"], {"events": []})["events"])
    target = LogError("events", {START: 6}, offset=1)
    return calib.Study(m, {"rate": pm.Gamma.dist(2, 0.5)}, [target])


@pytest.mark.parametrize(
    "sampler",
    [calib.ABC(draws=7_000, keep=400), calib.ABCSMC(draws=20_000, keep=400, threshold=0)],
    ids=lambda sampler: sampler.name,
)
def test_a_simulator_matched_exactly_gives_the_conjugate_posterior(sampler):
    fit = counting().fit(sampler, **QUIET)
    assert fit.info["sampler"]["threshold"] == 0
    assert agrees(fit.idata.posterior["rate"], stats.gamma(2 + 6, scale=1 / 1.5), 200)
    assert (fit.outputs["events"] == 6).all()  # Each kept draw is run again with its own seed.


def test_smc_weights_undo_its_proposals():
    """Within a threshold on a noiseless error, the posterior is the prior cut to an interval."""
    m = decay(1)
    prior = stats.lognorm(1)
    study = calib.Study(m, {"a": pm.LogNormal.dist(0, 1)}, [LogError("level", {START: np.e**2})])
    fit = study.fit(calib.ABCSMC(draws=8000, keep=500, threshold=0.6**2), **QUIET)
    assert fit.info["solver"]["solves"] < 500 / np.diff(prior.cdf(np.exp([1.4, 2.6])))[0] / 1.5
    logs = np.log(fit.idata.posterior["a"])
    assert agrees(logs, stats.truncnorm(1.4, 2.6), 400)
    assert not agrees(logs, stats.uniform(1.4, 1.2), 400)


def test_smc_keeps_lowering_the_threshold_in_many_dimensions():
    """Around the middle of a cube, the posterior within a squared distance is a uniform ball."""
    m = model(1, side=range(8))
    m.output("at", m.compartment("X", "side", initial=m.parameter("x", "side")))
    target = Normal("at", pd.DataFrame(0.5, m.dates, range(8)), 1e-12)
    study = calib.Study(m, {"x": pm.Uniform.dist(0, 1)}, [target])
    squares = calib.ABCSMC(
        draws=8000, keep=200, distance=lambda s, o: ((s["at"] - o["at"]) ** 2).sum()
    )
    fit = study.fit(squares, **QUIET)
    sampler = fit.info["sampler"]
    assert sampler["threshold"] < 0.05  # Rejection would take over 8 million draws.
    volumes = (fit.idata.sample_stats["distance"] / sampler["threshold"]) ** 4
    assert agrees(volumes, stats.uniform(), 100)


def test_the_draws_do_not_depend_on_the_workers_and_the_run_is_marked(tmp_path):
    study = sir_study()
    one, two = (study.fit("abc", seed=4, draws=600, cores=n, progress=False) for n in (1, 2))
    xr.testing.assert_equal(one.idata.posterior["beta"], two.idata.posterior["beta"])
    opened = calib.open_run(one.save(tmp_path))
    assert opened.info["approximate"] and opened.summary()["r_hat"].isna().all()
    assert "APPROXIMATE" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "APPROXIMATE (ABC)" in [text.get_text() for text in opened.plot_fit().texts]


def test_memory_does_not_grow_with_the_draws(monkeypatch):
    """Rejection ABC needs the best draws so far and one batch, and nothing of any other draw."""
    calls, held, run = itertools.count(), [], ParticleSearch.run

    class Weighed(Exception):
        pass

    def traced(self):
        """Tracing begins before the first batch. Python builds each batch from the tuples of the
        last, so those of an untraced batch would come into view later, and look like growth."""
        gc.collect()
        tracemalloc.start()
        try:
            return run(self)
        finally:
            tracemalloc.stop()

    def distance(simulated, observed):
        """Weighs what is alive as each batch begins. A peak would vary with garbage and timing."""
        if next(calls) % _BATCH == 0:
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
            if len(held) == 4:
                raise Weighed
        return abs(simulated["events"] - observed["events"]).sum()

    monkeypatch.setattr(ParticleSearch, "run", traced)
    draws, number = 250 * _BATCH, 8  # Bytes: the least that could be kept of a draw.
    with pytest.raises(Weighed):
        counting().fit(calib.ABC(draws=draws, keep=20, distance=distance), **QUIET)
    # Each limit is halfway between nothing and one number a draw: for those to come, then those
    # tried. The first batch has no best draws beside it, so growth counts from the second.
    assert _BATCH * number < held[0] < draws * number / 2
    assert held[3] - held[1] < 2 * _BATCH * number / 2


@pytest.mark.filterwarnings("ignore:In some draws")
def test_a_bound_is_respected_and_an_unmet_threshold_is_not_converged():
    study = normal_mean(Bound("level", upper=1, name="limit"))
    with pytest.warns(calib.CalibWarning, match="came down to"):
        fit = study.fit(calib.ABCSMC(draws=400, keep=20, threshold=1e-9), **QUIET)
    assert not fit.converged and fit.idata.posterior["a"].max() <= 1


def test_a_simulator_is_seeded_and_refuses_a_likelihood_sampler():
    study = counting()
    runs = study.simulate({"rate": 50}, seed=2, runs=400, cores=1)
    assert runs["events"].var().item() == pytest.approx(50, rel=0.25)
    again = study.simulate({"rate": 50}, seed=int(runs["seed"][7]))
    assert again["events"].item() == runs["events"][7].item()
    with pytest.raises(calib.ModelError, match="'abc' or 'abc-smc'"):
        study.fit("nuts")


def test_a_simulator_with_strata_can_be_smoothed_and_forecast():
    def by_age(values, days, rng):
        return {"seen": np.outer(np.arange(days), values["size"]) + 0 * rng.random()}

    m = model(6, age=["young", "old"])
    m.parameter("size", "age")
    seen = m.simulator(by_age, ["size"], {"seen": "age"})["seen"]
    m.output("total", seen.sum().rolling_mean(2) + m.time)
    target = Poisson("total", pd.Series(5.0, m.dates))
    study = calib.Study(m, {"size": pm.HalfNormal.dist(1)}, [target])
    np.testing.assert_allclose(
        study.simulate({"size": [1, 2]})["total"], [0, 2.5, 6.5, 10.5, 14.5, 18.5]
    )
    fit = study.fit("abc", draws=100, **QUIET)
    last = fit.forecast("2020-01-11").outputs["total"][0, :, -1]
    np.testing.assert_allclose(
        last, 9.5 * fit.idata.posterior["size"][0].sum("age") + 10, rtol=1e-6
    )


def test_a_simulator_that_returns_the_wrong_shape_is_told_so():
    m = model(3)
    m.output("x", m.simulator(lambda values, days, rng: {"x": [1, 2]}, [], {"x": []})["x"])
    with pytest.raises(calib.ModelError, match=r"has shape \(2,\), but needs \(3,\)"):
        calib.Study(m).simulate()
