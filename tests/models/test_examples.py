"""The studies in examples/: tuberculosis over two centuries, and endemic malaria."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tuberculosis_by_scipy

import calib

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("values", [(12, 1, 1), (25, 0.4, 0.7)])
def test_tuberculosis_agrees_with_scipy_in_one_row_a_year(command_line, tmp_path, values):
    names = ("beta", "detection", "progression")
    flags = " ".join(f"--set {name}={value}" for name, value in zip(names, values, strict=True))
    assert command_line(f"simulate {EXAMPLES / 'tuberculosis.py'} {flags} --out run")[0] == 0
    table = pd.read_csv(tmp_path / "run/outputs.csv")
    assert table["date"].tolist() == [f"{year}-01-01" for year in range(1850, 2036)]
    for name, right in tuberculosis_by_scipy.outputs(values, "DOP853", 1e-11).items():
        np.testing.assert_allclose(table[name], right, rtol=0, atol=1e-4 * right.max())


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["tuberculosis", "malaria"])
def test_a_fit_converges_and_recovers_the_simulated_values(name):
    study = calib.load(EXAMPLES / f"{name}.py")
    fit = study.fit(seed=1, progress=False)
    table, truth = fit.summary(), pd.Series(study.defaults)
    assert fit.converged and fit.info["synthetic"]
    assert ((table["mean"] - truth).abs() < 3 * table["sd"]).all()
    assert (table["sd"] < 0.25 * truth).all()
