"""Influenza in a boarding school (Grinsztajn et al. 2021), against quadrature."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import calib

NAMES = ["beta", "gamma", "phi_inv"]


@pytest.fixture(scope="module")
def answer(reference):
    return json.loads((reference / "benchmarks/boarding_school.json").read_text())


@pytest.fixture(scope="module")
def in_bed(data_folder):
    return pd.read_csv(data_folder / "benchmarks/boarding_school_1978.csv", index_col="date").in_bed


def priors():
    return {
        "beta": pm.TruncatedNormal.dist(2, 1, lower=0),
        "gamma": pm.TruncatedNormal.dist(0.4, 0.5, lower=0),
        "phi_inv": pm.Exponential.dist(5),
    }


def as_study(in_bed):
    m = calib.Model("1978-01-21", "1978-02-04")
    S, I, R = m.compartment("S", initial=762), m.compartment("I", initial=1), m.compartment("R")
    m.infection(S, I, by=I, rate=m.parameter("beta"))
    m.flow(I, R, rate=m.parameter("gamma"))
    m.output("in_bed", I)
    m.output("R0", m.r0())
    m.output("recovery_time", 1 / m.parameter("gamma"))
    target = calib.likelihoods.NegativeBinomial("in_bed", in_bed, 1 / m.parameter("phi_inv"))
    return calib.Study(m, priors(), [target])


def as_pymc(in_bed):
    def sir(y, t, p):
        return [-p[0] * y[0] * y[1] / 763, p[0] * y[0] * y[1] / 763 - p[1] * y[1], p[1] * y[1]]

    equation = calib.DifferentialEquation(sir, np.arange(1, 15), n_states=3, n_theta=2)
    with pm.Model() as m:
        beta, gamma, phi_inv = (m.register_rv(prior, name) for name, prior in priors().items())
        pm.Deterministic("R0", beta / gamma)
        pm.Deterministic("recovery_time", 1 / gamma)
        infectious = equation([762, 1, 0], [beta, gamma])[:, 1]
        pm.NegativeBinomial("in_bed", mu=infectious, alpha=1 / phi_inv, observed=in_bed.to_numpy())
    return m


def test_the_trajectory(answer, in_bed):
    point = answer["fixed_point"]
    result = as_study(in_bed).simulate(point["parameters"])
    np.testing.assert_allclose(result.in_bed[1:], point["infectious_days_1_to_14"], rtol=1e-6)


@pytest.mark.parametrize(
    "build", [lambda data: as_study(data).to_pymc(), as_pymc], ids=["language", "drop-in"]
)
def test_the_likelihood_and_its_gradient(answer, in_bed, build):
    point, m = answer["fixed_point"], build(in_bed)
    values = np.array([point["parameters"][name] for name in NAMES])
    function = m.compile_fn(
        [m.observedlogp, *pytensor.grad(m.observedlogp, m.value_vars)], inputs=m.value_vars
    )
    logp, *gradient = function(
        {v.name: np.log(x) for v, x in zip(m.value_vars, values, strict=True)}
    )
    assert logp == pytest.approx(point["log_likelihood"], abs=1e-5)
    np.testing.assert_allclose(
        gradient / values, [point["log_likelihood_gradient"][n] for n in NAMES], rtol=1e-5
    )


def through_pymc(in_bed):
    with as_pymc(in_bed):
        idata = pm.sample(600, tune=400, chains=2, cores=1, random_seed=1, progressbar=False)
        return pm.compute_log_likelihood(idata, progressbar=False)


@pytest.mark.parametrize(
    "sample",
    [
        lambda data: as_study(data).fit("nuts", draws=2000, seed=1, cores=1, progress=False).idata,
        lambda data: as_study(data).fit("demetropolisz", seed=1, cores=1, progress=False).idata,
        through_pymc,
    ],
    ids=["nuts", "demetropolisz", "drop-in"],
)
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_the_posterior_and_leave_one_out(answer, in_bed, sample):
    idata, exact = sample(in_bed), answer["quadrature"]
    for name, moments in exact["posterior"].items():
        draws = idata["posterior"][name].values
        assert abs(draws.mean() - moments["mean"]) < 4 * moments["sd"] / np.sqrt(
            az.ess(draws, method="mean")
        ), name
        assert draws.std() == pytest.approx(moments["sd"], rel=0.15), name
    loo = az.loo(idata, pointwise=True)
    pointwise = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    assert pointwise.sum() == pytest.approx(exact["elpd_loo"], abs=0.4)
    np.testing.assert_allclose(pointwise, exact["elpd_loo_pointwise"], atol=0.25)
