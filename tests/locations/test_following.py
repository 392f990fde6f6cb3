"""A location's random walk follows the total's, as a linear Gaussian model says it should."""

import numpy as np
import pandas as pd
from regions import write

import calib

MODEL = """
import calib

def model(start, end, population):
    m = calib.Model("2024-09-01", end)
    m.compartment("X")
    m.output("level", m.parameter("base") + m.random_walk("x", smooth=False))
    return m
"""
STUDY = """
format = 1
[model]
file = "model.py"
[priors]
base = { family = "normal", mean = 0, sd = 3 }
[fixed]
x_sd = 1
[targets.level]
file = "data.csv"
date = "date"
value = "value"
where = { location = "{location}" }
likelihood = "normal"
sd = 2
[locations]
file = "locations.csv"
total = "all"
share = { base = 0.5 }
follow = { x = 1 }
"""


def updated(mean, covariance, design, values):
    gain = covariance @ design.T @ np.linalg.inv(design @ covariance @ design.T + 4 * np.eye(27))
    return mean + gain @ (values - design @ mean), covariance - gain @ design @ covariance


def test_the_posterior_and_the_forecast_are_those_of_the_two_stages(tmp_path):
    dates, rng = pd.date_range("2024-09-01", periods=27), np.random.default_rng(3)
    data = {"all": np.arange(27) / 3 + rng.normal(size=27), "one": rng.normal(size=27) + 2}
    table = pd.concat(
        [pd.DataFrame({"location": c, "date": dates, "value": v}) for c, v in data.items()]
    )
    write(tmp_path, STUDY, table, {"all": 10, "one": 1})
    (tmp_path / "model.py").write_text(MODEL)
    study = calib.load(tmp_path).at("one")
    units = np.eye(5)
    simulated = [study.simulate({"base": u[0], "x_steps": u[1:]}).level.values for u in units]
    design = np.transpose(simulated)
    mean, covariance = updated(np.zeros(5), np.diag([9, 1, 1, 1, 1]), design, data["all"])
    mean, covariance = updated(mean, covariance + np.diag([0.25, 1, 1, 1, 1]), design, data["one"])
    fit = study.fit(seed=1, draws=2000, cores=1, progress=False, out=tmp_path / "run")
    drawn = fit.idata["posterior"]
    draws = np.column_stack([drawn["base"].values.ravel(), drawn["x_steps"].values.reshape(-1, 4)])
    sds, error = np.sqrt(np.diag(covariance)), 4 * np.sqrt(2 / 3000)  # Two stages' errors.
    assert (abs(draws.mean(axis=0) - mean) < error * sds).all()
    np.testing.assert_allclose(
        np.cov(draws.T) / np.outer(sds, sds), covariance / np.outer(sds, sds), atol=error
    )
    # Each later step is the total's and its own, so it has a variance of 2.
    level = calib.open_run(tmp_path / "run").forecast("2024-12-31").outputs.level
    change = (level.sel(date="2024-12-01") - level.sel(date="2024-10-06")).values.ravel()
    assert abs(change.std() / np.sqrt(8 * 2) - 1) < 4 / np.sqrt(2 * change.size)
