"""What users will try by accident. Each gets the right answer, or a message with the cause.

Stiff models, rates far apart and overdrawn compartments are with the solver's and the flows' tests,
and a second mode with the posteriors'. `docs/explanation/validation.md` says where.
"""

import os
import subprocess
import sys

import nbclient
import nbformat
import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats
from small_models import model, sir

import calib
from calib.likelihoods import Poisson
from calib.support.cache import compiled_once

pytestmark = pytest.mark.filterwarnings("ignore::calib.CalibWarning")


def exact_cases(beta, gamma, days):
    def change(t, y):
        new = beta * (9990 - y[0]) * y[1] / 10_000
        return [new, new - gamma * y[1]]

    times = np.arange(days + 1)
    return np.diff(
        integrate.solve_ivp(change, (0, days), [0, 10], t_eval=times, rtol=1e-9, atol=1e-12).y[0]
    )


@pytest.mark.parametrize(
    ("sigma", "gamma", "days", "data", "grid"),
    [
        pytest.param(
            400,
            0.25,
            20,
            exact_cases(0.5, 0.25, 20).round(),
            (0.48, 0.52),
            id="a prior that reaches overflow",
        ),
        pytest.param(1, 2.0, 200, [3, 1] + [0] * 198, (0.01, 1.6), id="an epidemic that dies out"),
        pytest.param(1, 0.25, 20, [0] * 20, (0.001, 0.2), id="only zeros"),
        # A wider prior admits a second mode: a fast epidemic that is past its peak on that day.
        pytest.param(0.25, 0.25, 10, [40], (0.35, 0.6), id="one point"),
    ],
)
def test_the_posterior_is_that_of_quadrature(sigma, gamma, days, data, grid):
    m = sir(days)
    target = Poisson("cases", pd.Series(data, m.dates[-len(data) :]))
    study = calib.Study(m, {"beta": pm.LogNormal.dist(-1, sigma), "gamma": gamma}, [target])
    fit = study.fit(seed=1, chains=2, cores=1, progress=False)
    assert fit.converged

    betas = np.linspace(*grid, 60)
    means = [exact_cases(beta, gamma, days)[-len(data) :].clip(1e-300) for beta in betas]
    logs = stats.poisson.logpmf(data, means).sum(axis=1) + stats.lognorm.logpdf(
        betas, sigma, scale=np.exp(-1)
    )
    weights = np.exp(logs - logs.max())
    mean = np.average(betas, weights=weights)
    sd = np.sqrt(np.average((betas - mean) ** 2, weights=weights))
    found = fit.summary().loc["beta"]
    assert found["mean"] == pytest.approx(mean, abs=0.2 * sd) and found["sd"] == pytest.approx(
        sd, rel=0.15
    )


@pytest.mark.thorough
def test_a_model_from_a_notebook_cell_fits_in_fresh_processes(tmp_path):
    cell = """
import calib, pymc as pm
m = calib.Model("2020-01-01", "2020-01-02")
m.output("level", m.compartment("X", initial=m.parameter("a")))
def logp(seen, level):
    return -50 * (seen - level) ** 2
target = calib.likelihoods.Custom("level", {"2020-01-01": 5}, logp)
study = calib.Study(m, {"a": pm.HalfNormal.dist(9)}, [target])
fit = study.fit(seed=1, cores=2, chains=2, draws=150)
fit.info["sampler"]["cores"], round(float(fit.summary().loc["a", "mean"]), 1)
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell)])
    nbclient.NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert notebook.cells[0].outputs[-1]["data"]["text/plain"] == "(2, 5.0)"


def test_sizes_beyond_the_limits_are_refused_before_anything_is_allocated():
    wide = model(2000, a=range(300), b=range(300))
    wide.compartment("X", "a", "b")
    with pytest.raises(calib.ModelError, match="180,000,000 values over its 2,000 days"):
        calib.Study(wide)
    with pytest.raises(calib.ModelError, match="above the limit of 1,000,000"):
        wide.compartment("Y", "a", "b", stages=20)
    with pytest.raises(calib.ModelError, match="1,000 years"):
        model(400_000)
    m = sir(10)
    study = calib.Study(
        m, {"beta": pm.HalfNormal.dist(1), "gamma": 1}, [Poisson("cases", pd.Series(1, m.dates))]
    )
    with pytest.raises(calib.ModelError, match="have room for"):
        study.fit(draws=10**9)


def test_a_read_only_home_and_a_damaged_compile_cache_do_no_harm(tmp_path):
    (tmp_path / "file").touch()  # Nobody can write beneath a file, not even root.
    (tmp_path / "kernel.py").write_text("def double(x):\n    return 2 * x\n")
    script = """
import pathlib, calib, kernel
from calib.support.cache import compiled_once
import arviz, pytensor
pytensor.config.compiledir.mkdir(parents=True, exist_ok=True)
compiled_once(kernel.double)(1)
for pattern in ("*.nbi", "*.nbc"):
    (cached,) = pathlib.Path("__pycache__").glob(pattern)
    cached.write_bytes(cached.read_bytes()[:40])
    assert compiled_once(kernel.double)(2) == 4
m = calib.Model("2020-01-01", "2020-01-02")
m.exit(m.compartment("X", initial=1), rate=1)
print(round(calib.Study(m).simulate()["X"][1].item(), 4))
"""
    kept = {
        k: v
        for k, v in os.environ.items()
        if not k.startswith(("CALIB", "XDG", "PYTENSOR", "MPL", "NUMBA"))
    }
    environment = kept | {"HOME": str(tmp_path / "file/home")}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.stdout == "0.3679\n", done.stderr


def test_a_function_compiles_where_no_cache_can_be_written():
    homeless = eval("lambda x: x + 1")  # With no file, it has no place for a cache.
    with pytest.raises(RuntimeError):
        numba.njit(cache=True)(homeless)
    assert compiled_once(homeless)(1) == 2
