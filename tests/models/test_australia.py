"""Australia against the authors' own program."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import calib
from calib.models.australia.parameters import SYNTHETIC_TRUTH
from calib.posterior.density import Density, DensityOptions

TERMS = ["cases", "deaths", "seroprevalence"]


@pytest.fixture(scope="module")
def parameters(reference):
    return json.loads((reference / "australia/parameters.json").read_text())


@pytest.mark.parametrize("corrected", [False, True], ids=["as published", "corrected"])
@pytest.mark.parametrize("variant", ["none", "mob", "vacc", "both"])
def test_outputs_and_likelihood_terms_match(reference, data_folder, parameters, variant, corrected):
    study = calib.load("australia", variant, corrected=corrected)
    assert study.model.n_states == (2976 if variant in ("vacc", "both") else 1984)
    assert any("three known errors" in note for note in study.notes) != corrected
    table = pd.read_csv(reference / "australia/loglikelihood.csv", index_col=[0, 1, 2])
    for name, sets in parameters.items():
        expected = pd.read_csv(reference / f"australia/outputs/{variant}_{name}.csv")
        result = study.simulate(sets[variant])
        assert list(result.date.dt.strftime("%Y-%m-%d")) == list(expected.date)
        for column in expected.columns[2:]:
            known = expected[column].dropna()
            ours = result[column].values[known.index]
            np.testing.assert_allclose(ours, known, rtol=0, atol=5e-4 * known.max(), err_msg=column)
        row = table.loc[variant, name, "corrected" if corrected else "as_published"]
        terms = study.log_likelihood(sets[variant])
        tolerance = {"abs": 0.002} if name == "fit" else {"rel": 0.001}
        assert [terms[t] for t in TERMS] == pytest.approx(
            [row[f"ll_{t}"] for t in TERMS], **tolerance
        )
        assert terms["ceiling"] == -1e11 * row.ceiling_exceeded


@pytest.mark.parametrize("variant", ["mob", "both"])
def test_the_priors_match(reference, data_folder, parameters, variant):
    priors = calib.load("australia", variant).priors
    table = pd.read_csv(reference / "australia/loglikelihood.csv", index_col=[0, 1, 2])
    for name, sets in parameters.items():
        total = sum(pm.logp(priors[key], value) for key, value in sets[variant].items())
        assert total.eval(mode="FAST_COMPILE") == pytest.approx(
            table.loc[variant, name, "as_published"].log_prior
        )


@pytest.fixture(scope="module")
def synthetic():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CALIB_DATA", "no such folder")
        return calib.load("australia", inputs="synthetic")


def test_synthetic_inputs_need_no_files_and_say_what_they_are(synthetic):
    result = synthetic.simulate(SYNTHETIC_TRUTH)
    assert synthetic.model.n_states == 1984 and result.attrs["data"] == "synthetic"
    assert "SYNTHETIC" in result.attrs["notes"]
    assert synthetic.log_likelihood(SYNTHETIC_TRUTH)["ceiling"] == 0
    for strain in ("ba1", "ba2", "ba5"):
        assert result[f"{strain}_prop"].max() > 0.8


def test_infections_by_strain_and_process_add_up(synthetic):
    result = synthetic.simulate(SYNTHETIC_TRUTH)
    totals = result.infections.sum("date")
    assert totals.sel(process="early_reinfection", strain="ba1") == 0
    assert totals.sel(process="early_reinfection", strain="ba5") > 1e5
    # Everyone infected goes on to an onset, but for those infected in the last few days.
    assert result.incidence.sum().item() == pytest.approx(totals.sum().item(), rel=0.01)


def test_the_gradient_matches_finite_differences_with_seeds_at_midnight(synthetic):
    problem = synthetic._problem
    density, settings = Density(problem), DensityOptions(problem.control(1e-8), np.ones(1))
    (point,) = density.unconstrain(
        np.array([[SYNTHETIC_TRUTH[name] for name in problem.priors.names]])
    )
    differences = [
        (density(point + step, settings).logp - density(point - step, settings).logp) / 2e-5
        for step in 1e-5 * np.eye(point.size)
    ]
    np.testing.assert_allclose(
        density(point, settings, True).gradient, differences, rtol=1e-4, atol=1e-5
    )


def test_missing_inputs_give_one_message_with_every_remedy(monkeypatch, tmp_path):
    monkeypatch.setenv("CALIB_DATA", str(tmp_path))
    with pytest.raises(
        calib.DataError, match=r"calib data fetch australia.*CALIB_DATA.*inputs=synthetic"
    ):
        calib.load("australia")


@pytest.mark.slow
def test_the_posterior_matches_the_published_one(reference, data_folder):
    fit = calib.load("australia").fit(seed=1)
    published = pd.read_csv(reference / "australia/published/posterior_mob.csv", index_col=0)
    assert fit.converged
    assert ((fit.summary().q50[published.index] - published.q50).abs() <= 0.3 * published.sd).all()
    np.testing.assert_allclose(fit.contributions().q50[TERMS], [-12.2, -4.7, 0.9], atol=0.3)
