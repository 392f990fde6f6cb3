"""Released programs keep working, and what they stored keeps opening.

Add to ``fixtures/public-api.txt`` and to the fixtures. Never change or remove what is there.
"""

import inspect
import re
import shutil
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from scipy import stats

import calib
from calib.cli import app

FIXTURES = Path(__file__).parent / "fixtures"
DOCS = Path(__file__).parents[1] / "docs"
MODULES = (calib, calib.likelihoods, calib.blocks, calib.data)
RETURNED = {"Allocation", "Backtest", "Check", "Comparison", "Fit", "Forecast", "Observations"}
RETURNED |= {
    "Estimate",
    "EstimateComparison",
    "LocationFits",
    "QuantileForecast",
    "Quantity",
    "Validation",
}


def public():
    """Each public name with its object, and after each class its own members."""
    for module in MODULES:
        for name in module.__all__:
            found = getattr(module, name)
            yield f"{module.__name__}.{name}", found
            if inspect.isclass(found) and module is not calib.likelihoods:
                for key in (key for key in dir(found) if not key.startswith("_")):
                    member = inspect.getattr_static(found, key)
                    if inspect.isfunction(member) or isinstance(member, property | cached_property):
                        yield f"{module.__name__}.{name}.{key}", member
                    elif isinstance(member, classmethod) and found is calib.Model:
                        yield f"{module.__name__}.{name}.{key}", getattr(found, key)


def signature(name, found):
    """Without annotations. None for what users do not call."""
    is_error = inspect.isclass(found) and issubclass(found, Exception)
    if is_error or not callable(found) or name.removeprefix("calib.") in RETURNED:
        return None
    parameters = inspect.signature(found).parameters.values()
    return inspect.Signature(
        [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    )


def surface():
    """A line for each name, argument and flag. Those given by position have that position."""
    for name, found in public():
        yield name
        called = signature(name, found)
        for i, p in enumerate(called.parameters.values() if called else []):
            place = "" if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else f"{i}:"
            needed = p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
            yield f"{name} {place}{p.name}{' required' * needed}"
    commands = [("calib", typer.main.get_command(app))]
    for name, command in commands:
        commands += [(f"{name} {k}", c) for k, c in getattr(command, "commands", {}).items()]
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"$ {name} {flag}{' required' * parameter.required}"


def test_the_public_api_is_as_listed():
    listed, found = set((FIXTURES / "public-api.txt").read_text().splitlines()), set(surface())
    assert listed - found == set(), "a release must not break these"
    assert found - listed == set(), "list these if they are meant to be public for good"


def test_every_public_member_has_a_docstring():
    assert [name for name, found in public() if not found.__doc__] == []


def test_the_api_reference_lists_each_public_name_once():
    pages = "".join(page.read_text("utf-8") for page in DOCS.glob("reference/api-*.md"))
    names = [f"{module.__name__}.{name}" for module in MODULES for name in module.__all__]
    assert sorted(re.findall(r"^\.\. auto\w+:: (.+)", pages, re.MULTILINE)) == sorted(names)


@pytest.mark.parametrize("name", ["run", "run-without-model"])
def test_a_version_1_run_folder_opens_whole(name, tmp_path):
    folder = FIXTURES / "version-1" / name
    fit = calib.open_run(folder)
    for table, found in (("summary", fit.summary()), ("contributions", fit.contributions())):
        stored = pd.read_csv(folder / f"{table}.csv", index_col=0)
        columns = [column for column in stored if not column.startswith(("ess", "r_hat"))]
        pd.testing.assert_frame_equal(found[columns], stored[columns], check_index_type=False)
    again = calib.open_run(fit.save(tmp_path))
    assert again.info == fit.info and again.outputs.identical(fit.outputs)


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_a_version_1_study_file_and_stored_model_give_the_runs_own_results(tmp_path):
    folder = shutil.copytree(FIXTURES / "version-1", tmp_path / "copy")
    fit, study = calib.open_run(folder / "run"), calib.load(folder)
    values = {name: draws[0, 0].values for name, draws in fit.idata["posterior"].items()}
    np.testing.assert_allclose(study.simulate(values)["cases"], fit.outputs["cases"][0], rtol=1e-4)
    stored = fit.idata["log_likelihood"]["cases"][0, 0].sum().item()
    assert study.log_likelihood(values)["cases"] == pytest.approx(stored, abs=0.05)
    forecast = fit.forecast("2024-04-30", ["halved"])
    then = forecast.outputs["cases"].sel(scenario="baseline", date=fit.outputs["date"])
    np.testing.assert_allclose(then, fit.outputs["cases"], rtol=1e-4)
    assert calib.load(folder, "steady").variant == "steady"


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_a_version_2_model_keeps_its_names_its_step_prior_and_its_shares():
    """Cases are 30 times the input `work`, which is x, and 70 times x, a day late. Steps are 2."""
    fit = calib.open_run(FIXTURES / "model-version-2")
    with pytest.warns(calib.CalibWarning, match="branches of 'ward' then do not add up to 1"):
        outputs = fit.forecast("2020-01-22", ["work * 0.5; dies = 0.1"], cores=1).outputs
    last = outputs.isel(date=-1)
    np.testing.assert_allclose(last["cases"][1], 0.85 * last["cases"][0], rtol=1e-4)
    np.testing.assert_allclose(last["walk"], 6, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_a_released_back_test_opens_with_horizons_and_no_log_scores(tmp_path):
    folder = FIXTURES / "backtest-format-1"
    both = calib.compare({"one": folder, "other": folder})
    stored = pd.read_csv(folder / "comparison.csv").iloc[0, 2:]
    np.testing.assert_allclose(both.summary().iloc[0][stored.index], stored.astype(float))
    assert (both.scores["horizon"] == both.scores["days_ahead"] / 7).all()
    assert both.scores["log_wis"].isna().all() and (both.save(tmp_path) / "report.html").exists()


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_a_version_3_model_keeps_its_years_and_its_endemic_start():
    """SIS in 1,000 people who recover at a rate of 1 has 1000 (1 - 1 / beta) cases a year."""
    fit = calib.open_run(FIXTURES / "model-version-3")
    cases = fit.forecast(2007, cores=1).outputs["cases"].isel(scenario=0)
    beta = fit.idata["posterior"]["beta"].values.ravel()
    assert list(cases["date"].dt.year) == list(range(2000, 2008))
    np.testing.assert_allclose(np.sort(cases[:, -1]), np.sort(1000 * (1 - 1 / beta)), rtol=1e-5)


def test_a_stored_estimate_can_be_compared():
    folder = FIXTURES / "estimate-format-1"
    both = calib.compare({"one": folder, "other": folder})
    assert both.parameters()["estimate"].iloc[0] == pytest.approx(2, rel=1e-4)
    height = stats.poisson.logpmf([490, 510, 500], 500).sum()
    assert both.summary()["aic"].iloc[0] == pytest.approx(2 - 2 * height)


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_a_stored_stochastic_run_goes_on_from_its_own_trajectories():
    """They are rebuilt from their keys, so the draws that a key gives are part of the format."""
    fit = calib.open_run(FIXTURES / "stochastic-run-1")
    outputs = fit.forecast("2024-01-12", cores=1).outputs.isel(scenario=0)
    for name, stored in fit.outputs.items():
        np.testing.assert_array_equal(outputs[name][:, :8], stored)
    np.testing.assert_array_equal(outputs["susceptible"], 400 - outputs["cases"].cumsum("date"))
