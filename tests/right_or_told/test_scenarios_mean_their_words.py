"""A change reaches every use of its name and nothing else, and a forecast continues its own fit."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from plain_answers import NO_OTHER_WARNING, STORED, any_fit, arrivals, date, dated, draws_of
from scipy import stats
from small_models import START, model

import calib
from calib.likelihoods import Normal, Poisson

pytestmark = NO_OTHER_WARNING

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = dated([20, 23, 19, 22, 21])  # So a change begins on day 5, unless it says otherwise.


def fitted(m, output="cases", **priors):
    priors = {"x": pm.Uniform.dist(0.2, 0.4)} | priors
    return any_fit(calib.Study(m, priors, [Poisson(output, DATA)]))


def under(fit, change, last_day=9, **options):
    """The outputs under one change, by draw and date."""
    scenarios = [f"it: {change}"] if isinstance(change, str) else {"it": change}
    return fit.forecast(date(last_day), scenarios, cores=1, **options).outputs.sel(scenario="it")


def from_day_five(before, after):
    return np.repeat([before, after], 5)


# Names


def test_a_name_given_to_a_parameter_changes_only_the_uses_of_that_name():
    m = model(5)
    x = m.parameter("x")
    work, leisure = m.array(x, name="work"), m.array(x, name="leisure")
    m.output("cases", arrivals(m, 30 * work + 10 * leisure + 60 * x))
    m.output("at_work", work + 0 * m.time)
    fit = fitted(m)
    x = draws_of(fit, "x")
    closed = under(fit, "work * 0.1")
    assert_allclose(closed["cases"], np.outer(x, from_day_five(100, 73)), STORED)
    assert_allclose(closed["at_work"], np.outer(x, from_day_five(1, 0.1)), STORED)
    assert_allclose(under(fit, "x * 0.1")["cases"], np.outer(x, from_day_five(100, 10)), STORED)


def test_a_change_to_the_named_matrix_of_a_move_moves_people(tmp_path):
    m = model(5, doses=[0, 1, 2])
    people = m.compartment("people", "doses", initial=[100, 0, 0])
    schedule = m.matrix([[0, 0.2, 0], [0, 0, 0], [0, 0, 0]], "doses", name="schedule")
    m.output("cases", m.move(people, "doses", schedule, rate=m.parameter("x")).daily.sum())
    m.output("left", people.at_end_of_day)
    fit = calib.open_run(fitted(m).save(tmp_path))
    left = 100 * np.exp(-np.outer(draws_of(fit, "x"), from_day_five(0.2, 0.8).cumsum()))
    faster = under(fit, "schedule * 4")
    assert_allclose(faster["left"].sel(doses=0), left, STORED)
    assert_allclose(faster["cases"].cumsum("date"), 100 - left, STORED)
    # An entry that was zero opens a new route, which takes half of those who leave.
    opened = under(fit, "schedule[0, 2] = 0.2")["left"].isel(date=-1)
    expected = left[:, 4] * -np.expm1(-0.4 * 5 * draws_of(fit, "x")) / 2
    assert_allclose(opened.sel(doses=2), expected, STORED)
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 3


def test_a_changes_values_go_by_label():
    m = model(5, age=[0, 15, 30])
    counts = arrivals(m, m.parameter("x") * m.array([10, 20, 30], "age", name="exposure"))
    m.output("cases", counts.sum())
    m.output("by_age", counts)
    fit = fitted(m)
    given = pd.Series([3, 2, 0.5], pd.RangeIndex(30, -1, -15))
    for change, expected in [
        (calib.Change("exposure", by=given), [5, 40, 90]),
        (calib.Change("exposure", to=given.to_dict()), [0.5, 2, 3]),
    ]:
        found = under(fit, change)["by_age"].isel(date=-1)
        assert_allclose(found, np.outer(draws_of(fit, "x"), expected), STORED)


def test_a_change_that_leaves_an_automatically_named_sibling_warns():
    m = model(5, age=["young", "old"])
    S, I = m.compartment("S", "age", initial=[500, 500]), m.compartment("I", "age", initial=[9, 9])
    for contacts in ([[2, 1], [1, 2]], [[1, 0], [0, 0.5]]):
        flow = m.infection(S, I, by=I, rate=m.parameter("x"), contacts=contacts)
    m.output("cases", flow.daily.sum())
    m.output("S", S)
    fit = fitted(m)
    with pytest.warns(calib.CalibWarning, match=r"but not '?contacts_2.*Change those too"):
        under(fit, "contacts * 0")
    left = under(fit, "contacts * 0; contacts_2 * 0")["S"]
    assert_allclose(left[:, -1], left[:, 5], STORED)


# The infectious period


def test_halving_a_starters_infectious_period_halves_rt():
    m = calib.starter(START, date(4), 50_000, transmission="constant", outputs=[])
    known = {"initial_infected": 100, "initial_immune": 0, "latent_days": 2, "infectious_days": 5}
    study = calib.Study(m, known | {"r0": pm.Uniform.dist(1.2, 2)}, [Poisson("infections", DATA)])
    fit = any_fit(study)
    forecast = fit.forecast(date(20), ["it: infectious_days * 0.5"], cores=1)
    assert "'infectious_days' and holds the rate of contact fixed" in " ".join(forecast.notes)
    outputs = forecast.outputs.sel(scenario="it")
    infections = outputs["infections"].values
    susceptible = 1 - (100 + infections.cumsum(axis=1) - infections) / 50_000
    expected = draws_of(fit, "r0")[:, None] * susceptible * np.where(np.arange(21) < 5, 1, 0.5)
    assert_allclose(outputs["rt"], expected, STORED)
    assert (infections[:, -1] < forecast.outputs["infections"][0, :, -1]).all()


def outbreak(held):
    m = model(5)
    S, I = m.compartment("S", initial=1e12), m.compartment("I", initial=100)
    days = m.parameter("days")
    rate = m.parameter("x") / (days.at_start if held else days)
    m.output("cases", m.infection(S, I, by=I, rate=rate).daily)
    m.flow(I, m.compartment("R"), mean_days=days)
    m.output("rt", m.rt())
    return fitted(m, days=4)


def test_a_name_that_sets_both_a_stay_and_transmission_warns():
    fit = outbreak(held=False)
    with pytest.warns(
        calib.CalibWarning, match=r"both how long people are infectious and the rate"
    ):
        rt = under(fit, "days * 0.5")["rt"]
    assert_allclose(rt, np.outer(draws_of(fit, "x"), np.ones(10)), STORED)


def test_at_start_holds_a_value_against_later_changes_only():
    fit = outbreak(held=True)
    r0 = draws_of(fit, "x")
    assert_allclose(under(fit, "days * 0.5")["rt"], np.outer(r0, from_day_five(1, 0.5)), STORED)
    with pytest.warns(calib.CalibWarning, match="both how long people are infectious"):
        rt = under(fit, f"days * 0.5 from {START}")["rt"]
    assert_allclose(rt, np.outer(r0, np.ones(10)), STORED)


def test_at_start_is_only_for_formulas_of_parameters():
    m = model(5)
    for varying in (m.time, m.compartment("I")):
        with pytest.raises(calib.ModelError, match=r"before \.at_start"):
            _ = varying.at_start


# Random walks


def wandering(steps, **priors):
    m = model(5)
    m.compartment("unused")
    m.output("walk", m.random_walk("drift", every=1, smooth=False))
    priors = {"drift_sd": 0.1, "drift_steps": steps} | priors
    return any_fit(calib.Study(m, priors, [Normal("walk", 0 * DATA, 1)]))


def new_steps(fit, **options):
    return np.diff(fit.forecast(date(205), cores=1, **options).outputs["walk"][0, :, 5:])


def test_a_forecast_draws_new_steps_from_their_own_prior(tmp_path):
    fit = calib.open_run(wandering(pm.StudentT.dist(nu=2, mu=0.05, sigma=0.1)).save(tmp_path))
    assert stats.kstest(new_steps(fit).ravel(), stats.t(2, 0.05, 0.1).cdf).pvalue > 1e-3


def test_new_steps_follow_each_draws_value_of_their_priors_parent():
    size = pm.LogNormal.dist(-2, 1)
    fit = wandering(pm.Laplace.dist(0, b=size), drift_sd=size)
    scaled = new_steps(fit) / draws_of(fit, "drift_sd")[:, None]
    assert stats.kstest(scaled.ravel(), "laplace").pvalue > 1e-3


def test_a_prior_that_differs_by_step_cannot_be_continued():
    fit = wandering(pm.Normal.dist(0, np.linspace(0.1, 0.5, 5)))
    with pytest.raises(
        calib.ModelError, match=r"cannot draw further steps.*same arguments for every"
    ):
        new_steps(fit)


# The study that was fitted


def clinic(late=2, data=DATA, sd=3, share=0.5):
    m = model(5)
    rate = m.parameter("x") * m.parameter("share") * m.step(date(4), 1, late)
    m.output("cases", arrivals(m, rate))
    priors = {"x": pm.Uniform.dist(30, 50), "share": share}
    return calib.Study(m, priors, [Normal("cases", data, sd)])


@pytest.fixture(scope="module")
def clinic_fit():
    return any_fit(clinic())


def test_a_forecast_refuses_a_model_that_differs_on_the_last_day_alone(clinic_fit):
    with pytest.raises(calib.DataError, match=r"not the one that was fitted\. Restore the model"):
        clinic_fit.forecast(date(9), study=clinic(late=2.02), cores=1)
    cases = clinic_fit.forecast(date(9), study=clinic(), cores=1).outputs["cases"][0]
    assert_allclose(cases, np.outer(draws_of(clinic_fit, "x"), [0.5] * 4 + [1] * 6), STORED)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({"share": 0.6}, "fixes 'share' at another value"),
        ({"data": DATA + 1}, "other data for 'cases'"),
        ({"sd": "share"}, "other data for 'cases'|another likelihood"),
    ],
)
def test_a_forecast_refuses_another_study(edit, cause, clinic_fit):
    with pytest.raises(calib.DataError, match=cause):
        clinic_fit.forecast(date(9), study=clinic(**edit), cores=1)


# Runs of calib 0.1


def test_a_version_1_model_forecasts_and_needs_its_study_to_change_a_shared_input(tmp_path):
    """The fixture is calib 0.1's fit of this study. Its model.json holds `work` as `x` itself."""
    m = model(5)
    x = m.parameter("x")
    m.output("cases", arrivals(m, 30 * m.array(x, name="work") + 70 * x))
    study = calib.Study(m, {"x": pm.Uniform.dist(0.2, 0.4)}, [Poisson("cases", DATA)])
    folder = shutil.copytree(FIXTURES / "model-version-1", tmp_path / "run")
    assert json.loads((folder / "model.json").read_text())["version"] == 1
    fit = calib.open_run(folder)
    x = draws_of(fit, "x")
    assert_allclose(under(fit, "x * 0.5")["cases"], np.outer(x, from_day_five(100, 50)), STORED)
    with pytest.raises(calib.ModelError, match=r"comes from calib 0\.1.*study= in Python"):
        under(fit, "work * 0.5")
    found = under(fit, "work * 0.5", study=study)["cases"]
    assert_allclose(found, np.outer(x, from_day_five(100, 85)), STORED)


def test_a_version_1_starter_does_not_silently_keep_rt_under_a_shorter_infectious_period():
    fit = calib.open_run(FIXTURES / "version-1/run")
    with pytest.warns(calib.CalibWarning) as said:  # Also that this run did not converge.
        fit.forecast("2024-04-30", ["it: infectious_days * 0.5"], draws=2, cores=1)
    assert any("both how long people are infectious" in str(one.message) for one in said)


@pytest.mark.parametrize("how", ["flows", "branches", "to"])
def test_a_change_that_unbalances_shares_warns_and_one_that_keeps_them_does_not(how, tmp_path):
    m = model(5, fate=["dies", "lives"])
    m.output("cases", arrivals(m, 70 * m.parameter("x")))
    dies, lives = m.parameter("dies"), m.parameter("lives")
    if how == "to":
        ill = m.compartment("ill", "fate", initial=[0, 100])
        routes = m.matrix([[1, 0], [dies, lives]], "fate")
        m.flow(ill, m.compartment("after", "fate"), mean_days=4, to=routes)
    elif how == "flows":
        ill = m.compartment("ill", initial=100)
        m.exit(ill, mean_days=4, share=dies)
        m.exit(ill, mean_days=4, share=lives)
    else:
        ill = m.compartment("ill", initial=100, branches={"dies": dies, "lives": lives})
        m.exit(ill, mean_days=4)
    m.output("ill", ill.sum())
    m.output("share", dies + 0 * m.time)
    fit = calib.open_run(fitted(m, dies=0.4, lives=0.6).save(tmp_path))
    with pytest.warns(calib.CalibWarning, match=r"unbalances.*do not add up to 1"):
        under(fit, "dies = 0.1")
    kept = under(fit, "dies = 0.1; lives = 0.9")["ill"].isel(sample=0)
    assert_allclose(kept, 100 * np.exp(-np.arange(10) / 4), STORED)
