"""The run folder and its report."""

import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from small_models import model

import calib
from calib.likelihoods import Bound, Poisson

ODD = "=1+<script>$x_{$"
DATES = pd.date_range("2020-01-06", periods=3, freq="7D")


@pytest.fixture(scope="module")
def fit():
    m = model(28, age=["0-17", "<b>18+"])
    X = m.compartment("X", "age")
    m.output("@arrivals", m.imports(X, m.parameter("rate", "age", description="<i>a day")).daily)
    m.output("total", X.sum() * m.parameter(ODD))
    m.output("both", m.parameter("rate").sum())
    data = pd.DataFrame({"0-17": [12, 15, np.nan], "<b>18+": [30, 41, 35]}, DATES)
    priors = {"rate": pm.Gamma.dist(2, 0.5), ODD: pm.Beta.dist(4, 4)}
    targets = [Poisson("@arrivals", data, period="week"), Bound("total", upper=1e4, name="cap")]
    return calib.Study(m, priors, targets, name="<u>mine", notes=["<img src=x>"]).fit(
        seed=1, cores=1, progress=False
    )


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    return fit.save(tmp_path_factory.mktemp("runs") / "first")


def test_arviz_opens_the_posterior_with_dates_as_coordinates(folder):
    data = az.from_netcdf(folder / "posterior.nc")
    assert data["posterior"]["rate"].dims == data["prior"]["rate"].dims == ("chain", "draw", "age")
    assert "diverging" in data["sample_stats"]
    for group in ("log_likelihood", "posterior_predictive", "observed_data"):
        assert list(data[group]["@arrivals"]["@arrivals_date"].values) == list(
            DATES[[0, 0, 1, 1, 2]]
        )
    assert list(data["observed_data"]["@arrivals"].values) == [12, 30, 15, 41, 35]


def test_the_tables_have_their_stated_columns_and_agree_with_the_draws(folder, fit):
    summary, outputs, contributions = (
        pd.read_csv(folder / f"{n}.csv") for n in ("summary", "outputs", "contributions")
    )
    assert ",".join(summary) == "parameter,mean,sd,q2.5,q50,q97.5,ess_bulk,ess_tail,r_hat"
    assert ",".join(outputs) == "output,date,q2.5,q25,q50,q75,q97.5"
    assert ",".join(contributions) == "target,q2.5,q50,q97.5"
    assert list(summary.parameter) == ["rate[0-17]", "rate[<b>18+]", f"'{ODD}", "both"]
    draws = fit.idata["posterior"]["rate"].values[..., 1]
    expected = [draws.mean(), np.quantile(draws, 0.975), az.ess(draws), az.rhat(draws)]
    np.testing.assert_allclose(
        summary.loc[1, ["mean", "q97.5", "ess_bulk", "r_hat"]].astype(float), expected
    )
    row = outputs.set_index(["output", "date"]).loc["'@arrivals[<b>18+]", "2020-01-28"]
    assert row["q50"] == pytest.approx(np.median(draws), rel=0.02)
    assert list(contributions.target) == ["'@arrivals", "cap"]


def test_the_record_says_how_the_fit_was_made(folder):
    record = json.loads((folder / "run.json").read_text())
    assert (record["format"], record["study"], record["seed"], record["converged"]) == (
        1,
        "<u>mine",
        1,
        True,
    )
    assert record["sampler"]["name"] == "nuts" and record["versions"]["pymc"] == pm.__version__
    assert record["timings"]["total"] > 0 and len(record["input_hashes"]["target:@arrivals"]) == 64
    assert "Target '@arrivals' skips 1 missing value." in record["notes"]


def test_the_hash_of_the_model_follows_its_inputs():
    def hashed(last):
        m = model(3)
        doses = pd.Series([1.0, 2, last], m.dates)
        m.imports(m.compartment("X"), m.series(doses))
        return calib.Study(m)._problem.inputs_hash

    assert hashed(3) == hashed(3) != hashed(4)


def test_a_moved_folder_opens_as_the_same_fit(folder, fit, tmp_path):
    opened = calib.open_run(shutil.copytree(folder, tmp_path / "moved"))
    pd.testing.assert_frame_equal(opened.summary(), fit.summary())
    xr.testing.assert_equal(opened.outputs, fit.outputs)
    opened.write_report(tmp_path / "again.html")
    assert (tmp_path / "again.html").read_bytes() == (folder / "report.html").read_bytes()


def test_the_report_is_self_contained_and_users_text_stays_text(folder, fit):
    tags, text = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = text.append
    parser.feed((folder / "report.html").read_text())
    assert not {"b", "i", "u"} & {tag for tag, _ in tags}
    assert [tag for tag, _ in tags].count("script") == 4  # The charts' data, Plotly and our two.
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == 10 and all(source.startswith("data:image/png") for source in sources)
    assert {ODD, "<img src=x>", "<i>a day", fit.verdict} <= set(map(str.strip, text))


def test_plots_take_names_and_refuse_unknown_ones(fit):
    titles = [axes.get_title("left") for axes in fit.plot_trace(["rate"]).axes]
    assert titles == ["rate[0-17]", "rate[<b>18+]"]
    (young, _) = fit.plot_fit().axes
    np.testing.assert_array_equal(young.lines[-1].get_ydata(), [12, 15])
    with pytest.raises(calib.ModelError, match="Did you mean 'total'"):
        fit.plot_outputs(["totl"])


def test_a_run_is_not_overwritten_unasked(folder, fit):
    before = (folder / "posterior.nc").stat().st_mtime_ns
    with pytest.raises(calib.DataError, match="already holds"):
        fit.save(folder)
    assert (folder / "posterior.nc").stat().st_mtime_ns == before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run.json", b'{"format": 99}', "format 99.*Upgrade"),
        ("run.json", b'{"format": 1}', "run.json is missing or damaged"),
        ("run.json", b"[", "run.json is missing or damaged"),
        ("posterior.nc", b"\x89HDF", "posterior.nc is missing or damaged"),
    ],
)
def test_a_damaged_or_newer_folder_gets_a_message(folder, tmp_path, name, content, message):
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / name).write_bytes(content)
    with pytest.raises(calib.DataError, match=message):
        calib.open_run(copy)


@pytest.mark.thorough
def test_a_run_stays_whole_if_one_of_its_files_cannot_be_replaced(
    fit, folder, tmp_path, monkeypatch
):
    """As on Windows, while Excel has the file open."""
    run, replace = shutil.copytree(folder, tmp_path / "run"), Path.replace
    (run / "summary.csv").write_text("from the earlier fit")
    before = {path.name: path.read_bytes() for path in run.iterdir()}

    def refusing(source, target):
        if target.name == "outputs.csv":
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    with pytest.raises(calib.DataError, match=r"outputs\.csv.*close it"):
        fit.save(run, overwrite=True)
    assert {path.name: path.read_bytes() for path in run.iterdir()} == before
    xr.testing.assert_allclose(calib.open_run(run).outputs, fit.outputs)
