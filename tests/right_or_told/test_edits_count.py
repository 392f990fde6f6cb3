"""Studies and checkpoints go by content: an edit counts, or it is refused."""

import copy
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from plain_answers import NO_OTHER_WARNING, SOLVED, any_fit, arrivals, dated
from scipy import stats
from small_models import decay, model

import calib
from calib.likelihoods import Custom, Normal, Poisson

pytestmark = NO_OTHER_WARNING

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = dated([11, 14, 9, 12])


def log_density(study, **point):
    """Of the study as a PyMC model, without the Jacobians of its transforms."""
    return study.to_pymc().compile_logp(jacobian=False, mode="FAST_COMPILE")(point)


# Edits in place


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_an_edit_inside_a_fixed_value_or_a_target_counts(container):
    m = model(4, site=["north", "south"])
    m.output("visits", arrivals(m, m.parameter("rate", "site")).sum())
    study = calib.Study(
        m, {"rate": container({"north": 4.0, "south": 6.0})}, [Poisson("visits", DATA)]
    )

    def assert_scores(weight, mean):
        expected = weight * stats.poisson.logpmf(DATA, mean).sum()
        assert study.log_likelihood()["visits"] == pytest.approx(expected, rel=SOLVED)

    assert_scores(1, 10)
    study.priors["rate"]["south"] = 9.0
    assert_scores(1, 13)
    study.targets[0].weight = 0.5
    assert_scores(0.5, 13)
    study.targets[0].reduction = "mean"
    assert_scores(0.5 / 4, 13)
    study.targets[0].weight = -1
    with pytest.raises(calib.ModelError, match="has weight -1"):
        study.log_likelihood()


@pytest.mark.parametrize("attribute", ["data", "sd", "lag", "period"])
def test_a_targets_data_and_arguments_are_changed_by_making_another(attribute):
    study = calib.Study(decay(4), {"a": 10}, [Normal("level", DATA, 2)])
    with pytest.raises(calib.ModelError, match=f"its {attribute} cannot be changed.*a new target"):
        setattr(study.targets[0], attribute, 3)
    study.targets[0] = Normal("level", DATA, 3)
    assert study.log_likelihood()["level"] == pytest.approx(stats.norm.logpdf(DATA, 10, 3).sum())


def test_a_flow_or_a_declaration_that_is_added_later_counts():
    m = model(2)
    S, V, I = (m.compartment(name, initial=100) for name in "SVI")
    m.infection(S, I, by=I, rate=0.6)
    m.infection(V, I, by=I, rate=0.2)
    m.exit(I, rate=0.25)
    m.declare_states(susceptible=S)
    m.output("r0", m.r0())
    study = calib.Study(m)
    assert study.simulate()["r0"] == pytest.approx(2.4)
    m.exit(I, rate=0.15)
    assert study.simulate()["r0"] == pytest.approx(1.5)
    m.declare_states(susceptible=V)
    assert study.simulate()["r0"] == pytest.approx(0.5)


STUDY_FILE = """
import calib
import clinic_constants

def study():
    m = calib.Model("2020-01-01", "2020-01-02")
    m.compartment("beds", initial=clinic_constants.BEDS)
    return calib.Study(m)
"""


def test_a_module_beside_a_users_file_is_read_again(tmp_path):
    for name, beds in (("one", 10), ("one", 20), ("other", 30)):
        folder = tmp_path / name
        folder.mkdir(exist_ok=True)
        (folder / "study.py").write_text(STUDY_FILE)
        (folder / "clinic_constants.py").write_text(f"BEDS = {beds}\n")
        assert_allclose(calib.load(folder / "study.py").simulate()["beds"], beds)


# One prior object under two names


@pytest.mark.parametrize("names", [("wander_sd", "error"), ("error", "wander_sd")])
def test_one_prior_object_under_two_names_is_two_independent_priors(names):
    m = model(4)
    m.compartment("unused")
    m.output("level", 10 + m.random_walk("wander", every=2, smooth=False))
    priors = dict.fromkeys(names, pm.Exponential.dist(scale=2))
    study = calib.Study(m, priors, [Normal("level", DATA, "error")])
    steps, sd, error = np.array([1.0, -0.6]), 0.4, 3.0
    expected = (
        stats.expon.logpdf([sd, error], scale=2).sum()
        + stats.norm.logpdf(steps, 0, sd).sum()
        + stats.norm.logpdf(DATA, [10, 10.5, 11, 10.7], error).sum()
    )
    point = {"wander_steps": steps, "wander_sd_log__": np.log(sd), "error_log__": np.log(error)}
    assert log_density(study, **point) == pytest.approx(expected)


def test_a_shared_prior_object_that_is_also_a_parent_is_refused():
    m = model(2)
    m.compartment("X", initial=m.parameter("a") + m.parameter("b") + m.parameter("child"))
    parent = pm.Normal.dist(5, 1)
    priors = {"a": parent, "b": parent, "child": pm.Normal.dist(parent, 2)}
    with pytest.raises(calib.ModelError, match=r"have one prior object.*Give each its own"):
        calib.Study(m, priors)
    study = calib.Study(m, priors | {"a": pm.Normal.dist(5, 1)})
    expected = stats.norm.logpdf([4, 7, 8], [5, 5, 7], [1, 1, 2]).sum()
    assert log_density(study, a=4.0, b=7.0, child=8.0) == pytest.approx(expected)


# Checkpoints


def level_study(data=DATA, prior=None, target=None, m=None):
    prior = pm.Uniform.dist(0, 40) if prior is None else prior
    return calib.Study(m or decay(4), {"a": prior}, [target or Normal("level", data, 1e-3)])


def near(centre):
    def distance(simulated, observed):
        return abs(simulated["level"].mean() - centre)

    return calib.ABC(draws=400, keep=10, distance=distance)


def assert_is_near(fit, centre):
    """Within 2 of it lie a tenth of 400 uniform draws: fewer than 10 has a chance below 1e-8."""
    assert_allclose(fit.idata["posterior"]["a"], centre, atol=2)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, any_fit(level_study(), near(30), out=folder)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "run")


def test_abc_does_not_resume_with_another_distance(finished, folder, tmp_path):
    assert_is_near(finished[1], 30)
    with pytest.raises(calib.DataError, match=r"the distance.*another folder"):
        any_fit(level_study(), near(12), out=folder, resume=True)
    assert_is_near(any_fit(level_study(), near(12), out=tmp_path / "another"), 12)


def test_an_equal_study_made_afresh_resumes(finished, folder):
    again = any_fit(level_study(), near(30), out=folder, resume=True)
    xr.testing.assert_equal(again.idata["posterior"]["a"], finished[1].idata["posterior"]["a"])


def doubled():
    m = model(4)
    m.output("level", 2 * m.compartment("X", initial=m.parameter("a")))
    return m


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda: {"prior": pm.Uniform.dist(0, 40.000001)}, "the prior or value of 'a'"),
        (lambda: {"target": Normal("level", DATA, 2e-3)}, "'level'"),
        (lambda: {"m": doubled()}, "the model's equations"),
    ],
    ids=["prior", "argument", "output"],
)
def test_an_edited_study_does_not_resume(edit, cause, folder):
    with pytest.raises(calib.DataError, match=f"Cannot resume.*{cause}"):
        any_fit(level_study(**edit()), near(30), out=folder, resume=True)


def test_an_edited_custom_likelihood_does_not_resume(tmp_path):
    def study(power):
        def logp(observed, model):
            return -(abs(observed - model) ** power)

        return level_study(target=Custom("level", DATA, logp, lambda rng, model: model))

    any_fit(study(2), out=tmp_path)
    with pytest.raises(calib.DataError, match="the likelihood of 'level'"):
        any_fit(study(1), out=tmp_path, resume=True)


def test_a_format_1_checkpoint_is_run_again_with_a_note(tmp_path):
    """The fixture is calib 0.1's checkpoint of ``any_fit(level_study(), near(30))``."""
    folder = shutil.copytree(FIXTURES / "checkpoint-format-1", tmp_path / "run")
    with pytest.raises(calib.DataError, match="the data of 'level'"):
        any_fit(level_study(DATA + 1), near(12), out=folder, resume=True)
    fit = any_fit(level_study(), near(12), out=folder, resume=True)
    assert "came from an earlier calib, so the fit was run again" in " ".join(fit.info["notes"])
    assert_is_near(fit, 12)
    assert json.loads((folder / "checkpoint/plan.json").read_text())["format"] == 3
    again = any_fit(level_study(), near(12), out=folder, resume=True)
    assert "earlier calib" not in " ".join(again.info["notes"])
    xr.testing.assert_equal(again.idata["posterior"]["a"], fit.idata["posterior"]["a"])


def test_a_deep_copy_of_a_model_follows_its_own_edits():
    m = model(3)
    S, I = m.compartment("S", initial=900), m.compartment("I", initial=100)
    m.infection(S, I, by=I, rate=0.5)
    m.flow(I, m.compartment("R"), rate=0.25)
    m.output("r0", m.r0())
    m.output("rt", m.rt())
    m.output("people", m.population())
    other, ill = copy.deepcopy((m, I))
    other.flow(ill, other.compartment("isolated", initial=1000), rate=0.15)
    for each, expected in ((m, [2, 1.8, 1000]), (other, [1.25, 1.25 * 0.45, 2000])):
        run = calib.Study(each).simulate({}).isel(date=0)
        assert_allclose([run.r0, run.rt, run.people], expected, SOLVED)


def test_a_shortened_run_has_the_fixed_values_that_the_study_holds():
    m = model(10, place=["a", "b"])
    m.output("level", m.compartment("X", "place", initial=m.parameter("size", "place")).sum())
    first = [1.0, 2.0]
    study = calib.Study(m, {"size": first})
    study.priors["size"] = [1.0, 2.0]
    first[1] = 50.0
    assert study._problem.until(m.dates[4]).priors.fixed["size"].tolist() == [1, 2]
