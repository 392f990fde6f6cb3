"""One small fit from end to end: the least that another system or other versions must pass."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from small_models import model

import calib


@pytest.mark.thorough
def test_a_fit_on_two_workers_finds_a_known_posterior_and_is_saved_with_its_report(tmp_path):
    m = model(12)
    X = m.compartment("X")
    m.imports(X, m.parameter("rate"))
    m.output("left", m.flow(X, m.compartment("Y"), rate=0.5).daily)
    seen = pd.Series([2, 9, 15, 14, 21, 17, 22, 18, 25, 16, 20, 23], m.dates)
    study = calib.Study(
        m, {"rate": pm.Gamma.dist(3, 0.2)}, [calib.likelihoods.Poisson("left", seen)]
    )
    fit = study.fit(seed=1, chains=2, cores=2, out=tmp_path / "Ōtane", progress=False)

    # The counts are proportional to the rate, so its gamma prior is conjugate.
    left_per_rate = 12 - (1 - np.exp(-0.5 * 12)) / 0.5
    exact = stats.gamma(3 + seen.sum(), scale=1 / (0.2 + left_per_rate))
    found = fit.summary().loc["rate"]
    assert fit.converged
    assert found["mean"] == pytest.approx(exact.mean(), abs=0.2 * exact.std())
    assert found["sd"] == pytest.approx(exact.std(), rel=0.15)
    xr.testing.assert_allclose(calib.open_run(tmp_path / "Ōtane").outputs, fit.outputs)
    assert "data:image/png" in (tmp_path / "Ōtane/report.html").read_text("utf-8")
