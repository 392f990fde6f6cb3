"""Random walks, named inputs and simulators in the model language."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.interpolate import BSpline
from small_models import assert_gradient_is_right, model, run

import calib

STEPS = np.array([0.3, -0.5, 0.2, 0.4])


def walking(days=28, **settings):
    m = model(days)
    walk = m.output("walk", m.random_walk("drift", **settings))
    m.exit(m.compartment("X", initial=100), rate=0.05 * np.exp(walk))
    m.output("left", m.population())
    return m


def test_a_plain_walk_joins_its_running_sums_by_straight_lines():
    found = run(walking(smooth=False), drift_steps=STEPS, drift_sd=1).walk
    expected = np.interp(np.arange(28), 7 * np.arange(5), np.cumsum([0, *STEPS]))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_smooth_walk_is_a_quadratic_b_spline_of_its_running_sums():
    found = run(walking(), drift_steps=STEPS, drift_sd=1).walk
    spline = BSpline(7.0 * np.arange(-2, 7), np.cumsum([0, 0, *STEPS]), 2)
    np.testing.assert_allclose(found, spline(np.arange(28)), atol=1e-12)


def test_a_walk_is_flat_until_it_starts_and_each_stratum_has_its_own():
    m = model(20, place=["a", "b", "c"], age=["young", "old"])
    m.compartment("X")
    m.output("walk", m.random_walk("w", "place", "age", every=5, start="2020-01-11", smooth=False))
    steps = np.arange(12.0).reshape(2, 3, 2)
    found = run(m, w_steps=steps, w_sd=1).walk
    assert not found[:11].any()
    np.testing.assert_allclose(found[15], steps[0])


def test_the_gradient_reaches_every_step():
    m = walking()
    m.output("sd", m.parameter("drift_sd") * m.time)
    assert_gradient_is_right(m, {"drift_steps": STEPS, "drift_sd": 1.0}, rtol=1e-5)


def test_the_steps_are_normal_with_the_fitted_sd():
    study = calib.Study(walking(), {"drift_sd": pm.LogNormal.dist(0, 1)})
    draws = study._problem.priors.draw(2000, np.random.default_rng(1))
    assert study._problem.priors.names[1] == "drift_steps[2020-01-01]"
    assert stats.kstest((draws[:, 1:] / draws[:, :1]).ravel(), "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: m.random_walk("w", every=0.5), "whole number of days"),
        (lambda m: m.random_walk("w", start="2021-01-01"), "outside the run"),
        (lambda m: [m.random_walk("w"), m.random_walk("w")], "taken"),
        (lambda m: [m.random_walk("w"), m.parameter("w_steps")], "Use the walk itself"),
        (lambda m: [m.step(1, name="x"), m.step(2, name="x")], "Two inputs are called 'x'"),
        (lambda m: calib.Study(walking(), {}), "No prior for 'drift_sd'"),
        (lambda m: calib.Study(walking(), {"drift_sd": 0}), "above zero"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(calib.ModelError, match=message):
        mistake(model(10))
