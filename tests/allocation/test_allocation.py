"""Allocation on a three-group SIR, against brute force on its closed forms."""

import json
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.optimize import brentq
from small_models import model

import calib
from calib.allocation import search
from calib.allocation.groups import Groups
from calib.allocation.outcomes import read_outcome
from calib.cli import main
from calib.likelihoods import Poisson
from calib.results.trace import Trace

pytestmark = pytest.mark.filterwarnings("error::calib.CalibWarning")

GROUPS = ["school", "home", "work"]
PEOPLE = np.array([20_000.0, 30_000, 50_000])
CONTACTS = np.array([[9.0, 1, 3], [0.7, 2, 1.5], [1.2, 0.9, 7]])
FATALITY = np.array([0.002, 0.03, 0.006])
SEEDS, DAYS_ILL, BETA, EFFICACY = 1e-3 * PEOPLE, 4, 0.05, 0.9


def town(coverage="coverage", **priors):
    """The vaccinated have a compartment of their own, and the model has no output for Reff."""
    m = model(500, place=GROUPS)
    vaccinated, people = m.parameter(coverage, "place"), m.array(PEOPLE - SEEDS, "place")
    S = m.compartment("S", "place", initial=people * (1 - vaccinated))
    V = m.compartment("V", "place", initial=people * vaccinated)
    I = m.compartment("I", "place", initial=SEEDS)
    R = m.compartment("R", "place")
    beta = m.parameter("beta")
    m.infection(S, I, by=I, rate=beta, contacts=CONTACTS)
    m.infection(V, I, by=I, rate=beta * (1 - m.parameter("efficacy")), contacts=CONTACTS)
    m.output("deaths", m.flow(I, R, mean_days=DAYS_ILL).daily * FATALITY)
    m.output("beds", (I * 3 * FATALITY).sum())
    m.output("risk", m.array(FATALITY, "place"))
    return calib.Study(m, {"beta": BETA, "efficacy": EFFICACY, coverage: 0} | priors)


@pytest.fixture(scope="module")
def study():
    return town()


def reff(coverage, beta=BETA, efficacy=EFFICACY):
    open_to_it = (1 - efficacy * np.asarray(coverage)) * (1 - SEEDS / PEOPLE)
    matrix = beta * DAYS_ILL * open_to_it[..., None] * CONTACTS
    return np.abs(np.linalg.eigvals(matrix)).max(axis=-1)


def deaths(coverage, beta=BETA):
    """From the final-size equation."""
    coverage = np.asarray(coverage)
    infected = PEOPLE * np.ones_like(coverage)
    for _ in range(600):
        force = beta * DAYS_ILL * (infected / PEOPLE) @ CONTACTS.T
        spared = (1 - coverage) * np.exp(-force) + coverage * np.exp(-(1 - EFFICACY) * force)
        infected = PEOPLE - (PEOPLE - SEEDS) * spared
    return infected @ FATALITY


def every_allocation(uptake, steps=101):
    school, home = (x.ravel() for x in np.meshgrid(*[np.linspace(0, 1, steps)] * 2))
    work = (uptake / 100 * PEOPLE.sum() - school * PEOPLE[0] - home * PEOPLE[1]) / PEOPLE[2]
    return np.column_stack([school, home, work])[(work >= 0) & (work <= 1)]


def posterior(study, converged=True, **draws):
    """A fit of the study whose posterior is these draws, in two chains."""
    dataset = xr.Dataset({n: (("chain", "draw"), v.reshape(2, -1)) for n, v in draws.items()})
    record = {"study": study.name, "variant": None, "options": {}, "synthetic": False}
    record |= {"converged": converged, "problems": [], "sampler": {}, "notes": [], "warnings": []}
    record |= {"fixed": {}, "input_hashes": {"model": study._problem.inputs_hash}}
    return calib.Fit(Trace({"posterior": dataset}, xr.Dataset(), xr.Dataset(), record))


@pytest.mark.parametrize("uptake", [15, 70])
def test_least_reff_is_the_brute_force_optimum(study, uptake):
    found, grid = calib.allocate(study, "min_reff", uptake=uptake), every_allocation(uptake)
    assert found.coverage @ PEOPLE / PEOPLE.sum() == pytest.approx(uptake / 100, abs=1e-9)
    assert found.reff == pytest.approx(reff(found.coverage), rel=1e-9)
    assert found.reff <= reff(grid).min() + 1e-9
    np.testing.assert_allclose(found.coverage, grid[reff(grid).argmin()], atol=0.02)


@pytest.mark.parametrize("uptake", [15, 45])
def test_least_deaths_is_the_brute_force_optimum(study, uptake):
    found = calib.allocate(study, "min_total_deaths", uptake=uptake)
    assert found.uptake == pytest.approx(uptake)
    assert found.outcomes["total_deaths"] == pytest.approx(deaths(found.coverage), rel=1e-3)
    assert deaths(found.coverage) <= deaths(every_allocation(uptake)).min() * 1.0001


def test_least_peak_beats_every_allocation_on_a_grid(study):
    found = calib.allocate(study, "min_peak_beds", uptake=25)
    peaks = [study.simulate({"coverage": v}).beds.max() for v in every_allocation(25, steps=13)]
    assert 0.9 * min(peaks) < found.outcomes["peak_beds"] <= min(peaks) * 1.0001


def test_the_search_leaves_a_local_minimum_for_a_lower_one():
    groups = Groups(["a", "b"], np.ones(2), np.zeros(2), np.ones(2), None)

    def hill(v):
        return 1 - (v[0] - 0.55) ** 2, np.array([-2 * (v[0] - 0.55), 0])

    starts = [np.array([0.9, 0.1]), *search.spread(groups, 4)]
    assert search.least(hill, groups, 50, starts[:1], 1e-12).coverage.tolist() == [1, 0]
    assert search.least(hill, groups, 50, starts, 1e-12).coverage.tolist() == [0, 1]


def test_a_search_that_is_cut_short_says_so(study, monkeypatch):
    monkeypatch.setattr(search, "_MOST_STEPS", 1)
    with pytest.warns(calib.CalibWarning, match="did not converge"):
        calib.allocate(study, "min_reff", uptake=40)


def test_high_risk_fills_groups_by_risk_not_by_position(study):
    found = calib.allocate(study, "high_risk", uptake=55)
    assert found.coverage.to_dict() == pytest.approx({"school": 0, "home": 1, "work": 0.5})
    found = calib.allocate(study, "high_risk", uptake=35, risk=[3, 2, 1])
    assert found.coverage.tolist() == pytest.approx([1, 0.5, 0])
    given = {"risk": [3, 2, 1], "population": [1, 1, 2], "lower": 0, "upper": 0.8}
    found = calib.allocate(study, "high_risk", uptake=30, **given)
    assert found.coverage.tolist() == pytest.approx([0.8, 0.4, 0])


def test_the_threshold_is_the_least_uptake_with_herd_immunity(study):
    found = calib.allocate(study, "min_reff", threshold=True)
    assert 1 - 1e-6 < found.reff <= 1 and reff(found.coverage) == pytest.approx(1)
    assert reff(every_allocation(found.uptake - 0.1, steps=201)).min() > 1
    school = brentq(lambda v: reff([v, 1, 1]) - 1, 0, 1)
    assert calib.allocate(study, "high_risk", threshold=True).uptake == pytest.approx(
        80 + 20 * school
    )


def test_the_hybrid_spends_what_herd_immunity_leaves_on_those_at_risk(study):
    base = calib.allocate(study, "min_reff", threshold=True)
    found = calib.allocate(study, "hybrid", uptake=base.uptake + 6)
    np.testing.assert_allclose(found.coverage - base.coverage, [0, 0.2, 0], atol=1e-6)
    needed = np.ceil(100 * base.uptake) / 100
    with pytest.raises(calib.ModelError, match=f"takes an uptake of {needed}%, so 30% does not"):
        calib.allocate(study, "hybrid", uptake=30)


def test_solving_for_a_parameter_allocates_anew_at_each_value(study):
    found = calib.allocate(study, "min_reff", uptake=60, solve_for=("efficacy", 0, 1))
    grid = every_allocation(60)
    expected = brentq(lambda efficacy: reff(grid, efficacy=efficacy).min() - 1, 0, 1, xtol=1e-6)
    assert found.solved == pytest.approx(expected, abs=1e-3)
    found = calib.allocate(study, "all", solve_for=("beta", 0, 1))
    assert found.solved == pytest.approx(BETA / reff([1, 1, 1])) and found.reff <= 1


def test_bounds_exclude_and_protect_groups(study):
    found = calib.allocate(study, "min_reff", uptake=40, lower={"home": 0.5}, upper={"school": 0})
    assert found.coverage.tolist() == pytest.approx([0, 0.5, 0.5])
    with pytest.warns(calib.CalibWarning, match="the uptake is 80%, not 90%"):
        calib.allocate(study, "all", uptake=90, upper=0.8)
    with pytest.warns(calib.CalibWarning, match="no allocation that is nearer"):
        assert calib.allocate(study, "min_reff", threshold=True, lower=0.9).uptake == 90


def test_priors_give_intervals_and_the_probability_of_control(study):
    prior = {"beta": pm.LogNormal.dist(np.log(BETA), 0.2)}
    beta = stats.lognorm(0.2, scale=BETA)
    found = calib.allocate(
        study, "high_risk", uptake=92, priors=prior, seed=1, draws=300, outcomes=["total_deaths"]
    )
    critical = BETA / reff(found.coverage)
    assert found.probability_below_one == pytest.approx(beta.cdf(critical), abs=0.07)
    assert 0.2 < found.probability_below_one < 0.9
    for column, share in (("q25", 0.25), ("q75", 0.75)):
        expected = reff(found.coverage, beta.ppf(share))
        assert found.summary().loc["reff", column] == pytest.approx(expected, rel=0.04)
    assert "'beta': 300 draws from the priors." in found.notes


def test_a_fit_gives_its_own_draws_and_a_threshold_that_is_as_sure_as_asked(study):
    betas = np.linspace(0.04, 0.06, 42)
    with pytest.warns(calib.CalibWarning, match="42 draws give only rough intervals"):
        found = calib.allocate(
            study,
            "high_risk",
            threshold=True,
            fit=posterior(study, beta=betas),
            probability=0.9,
            outcomes="total_deaths",
        )
    assert reff(found.coverage, np.quantile(betas, 0.9)) == pytest.approx(1)
    assert found.probability_below_one == 37 / 42
    expected = np.quantile([deaths(found.coverage, beta) for beta in betas], [0.025, 0.975])
    interval = found.summary().loc["total_deaths", ["q2.5", "q97.5"]]
    np.testing.assert_allclose(interval, expected, rtol=0.01)


@pytest.mark.slow
def test_one_allocation_minimises_the_mean_over_the_draws(study):
    betas = np.linspace(0.035, 0.09, 10)
    fit = posterior(study, beta=betas)
    with pytest.warns(calib.CalibWarning, match="10 draws make rough"):
        found = calib.allocate(study, "min_total_deaths", uptake=45, fit=fit)
    candidates = np.vstack([found.coverage, every_allocation(45, steps=41)])
    means = np.mean([deaths(candidates, beta) for beta in betas], axis=0)
    assert means[0] <= means[1:].min() * 1.0001


def test_doubts_about_a_fit_travel_with_the_result(study):
    fit = posterior(study, converged=False, beta=np.full(4, BETA))
    fit._trace.record |= {"study": "another", "synthetic": True}
    with pytest.warns(calib.CalibWarning) as caught:
        found = calib.allocate(study, "all", fit=fit)
    for words in ("NOT CONVERGED", "another model"):
        assert any(words in str(w.message) for w in caught) and words in " ".join(found.notes)
    assert "SYNTHETIC" in repr(found)
    with pytest.raises(calib.ModelError, match="holds 'gamma', and the study needs 'beta'"):
        calib.allocate(study, "all", fit=posterior(study, gamma=np.ones(4)))


@pytest.mark.parametrize(
    ("strategy", "question", "message"),
    [
        ("min_reff", {"uptake": 95, "upper": {"school": 0}, "lower": 0}, "range is 0% to 80%"),
        ("high_risk", {"uptake": 5, "lower": {"work": 0.3}}, "range is 15% to 100%"),
        ("min_reff", {"uptake": float("nan")}, "impossible"),
        ("min_reff", {"threshold": True, "upper": 0.3}, r"unreachable.* 30%, Reff is still 1\.5"),
        ("hybrid", {"uptake": 20, "upper": 0.3}, "unreachable"),
        ("min_reff", {"uptake": 9, "solve_for": ("efficacy", 0, 1)}, "unreachable"),
        ("all", {"solve_for": ("efficacy", 0.9, 1)}, "at both ends"),
        ("all", {"solve_for": ("efficacy", 1, 0)}, "a low value and a higher"),
        ("all", {"solve_for": ("eficacy", 0, 1)}, "Did you mean 'efficacy'"),
        ("min_reff", {}, "needs an uptake"),
        ("min_reff", {"uptake": 50, "threshold": True}, "Leave out either"),
        ("high-risk", {"uptake": 50}, "Did you mean 'high_risk'"),
        ("min_deaths", {"uptake": 50}, "Write total_deaths"),
        ("min_total_deaths", {"threshold": True}, "no threshold"),
        ("all", {"params": {"coverage[home]": 1}}, "leave it unset"),
        ("all", {"params": {"beta": 1}, "priors": {"beta": 2}}, "both a value and a prior"),
        ("all", {"upper": 80}, "bounds from 0 to 1"),
        ("all", {"upper": {"home": 0.2}, "lower": {"home": 0.3}}, "at least 0.3 and at most 0.2"),
        ("all", {"upper": {"hom": 0}}, "Did you mean 'home'"),
        ("all", {"risk": "danger"}, "Unknown output or parameter 'danger'"),
        ("all", {"coverage": "doses"}, "Unknown parameter 'doses'"),
        ("all", {"coverage": "beta"}, "exactly one"),
        ("all", {"coverage": "risk"}, "not a plain list of parameters"),
        ("all", {"reff": "deaths"}, "Reff must be one number"),
        ("all", {"probability": 95}, "between 0 and 1"),
    ],
)
def test_a_question_without_an_answer_is_refused(study, strategy, question, message):
    with pytest.raises(calib.ModelError, match=message):
        calib.allocate(study, strategy, **question)


def test_a_failed_solve_is_an_error_that_gives_the_values(study):
    with pytest.raises(calib.SolverError, match=r"beta=1e\+300"):
        calib.allocate(study, "min_total_deaths", uptake=30, params={"beta": 1e300})


def test_a_total_over_strata_is_not_taken_for_a_total_over_time():
    table = np.array([[1.0, 2], [3, 4], [2, 0]])
    problem = SimpleNamespace(outputs={"total_ill": None})
    with pytest.raises(calib.ModelError, match="ask for the outcome total_total_ill"):
        read_outcome("total_ill", problem).checked(table)
    assert read_outcome("total_ill", problem).checked(table.cumsum(axis=0)) == 12
    kinds = [read_outcome(f"{kind}_total_ill", problem) for kind in ("total", "peak", "final")]
    assert [kind.checked(table) for kind in kinds] == [12, 7, 2]


def test_a_prior_that_others_are_built_on_cannot_be_set_alone():
    beta = pm.Uniform.dist(0.04, 0.06)
    study = town(beta=beta, efficacy=pm.Beta.dist(200 * beta, 1))
    with pytest.raises(calib.ModelError, match="built on that of 'beta'"):
        calib.allocate(study, "all", params={"beta": 0.1})


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs `calib allocate` on a study that is already built."""
    monkeypatch.chdir(tmp_path)

    def call(study, text):
        monkeypatch.setattr(calib, "load", lambda *_: study, raising=False)
        monkeypatch.setattr(sys, "argv", ["calib", "allocate", "town.py", *text.split()])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            warnings.simplefilter("always", calib.CalibWarning)
            main()
        return (stop.value.code, *capsys.readouterr())

    return call


def test_the_command_writes_the_allocation_with_intervals(command, study, tmp_path):
    text = "--strategy min_reff --uptake 50 --upper home=0 --outcome total_beds --set efficacy=0.8"
    text += " --prior beta={between=[0.03,0.07],probability=1} --draws 20 --seed 1 --out out"
    status, out, err = command(study, text)
    saved = json.loads((tmp_path / "out/allocation.json").read_text())
    assert status == 0 and "Probability that Reff < 1" in out and err.count("rough intervals") == 1
    assert saved["uptake"] == pytest.approx(50) and saved["coverage"][1] == 0
    beds = saved["intervals"]["total_beds"]
    assert beds["q2.5"] < saved["total_beds"] == pytest.approx(beds["q50"])
    assert 0 < saved["probability_below_one"] < 1 and saved["parameters"] == {"efficacy": 0.8}
    assert command(study, text)[0] == 2  # It would overwrite.


@pytest.mark.parametrize(
    "text", ["--uptake 101", "--uptake 5 --prior beta=print(1)", "--uptake 5 --upper home=x"]
)
def test_the_command_refuses_bad_input_in_one_message(command, study, text, tmp_path):
    status, out, err = command(study, f"--strategy min_reff {text} --out out")
    assert (status, out, err.count("\n")) == (2, "", 1) and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_saved_fit_drives_an_allocation(command, study, tmp_path):
    free = town("doses", beta=pm.LogNormal.dist(-3, 0.3))
    expected = study.simulate().beds.to_series()[:40]
    beds = pd.Series(np.random.default_rng(0).poisson(expected), expected.index)
    fitted = calib.Study(free.model, free.priors, [Poisson("beds", beds)])
    fit = fitted.fit(seed=1, cores=1, progress=False)
    fit.save(tmp_path / "run")
    text = "--strategy min_reff --uptake 40 --coverage doses"
    status, _, err = command(fitted, f"{text} --run run --out out")
    saved = json.loads((tmp_path / "out/allocation.json").read_text())
    assert status == 0 and "Warning" not in err
    for column in ("q2.5", "q97.5"):
        truth = reff(saved["coverage"], fit.summary().loc["beta", column])
        assert saved["intervals"]["reff"][column] == pytest.approx(truth, rel=0.003)
    assert "came from the priors, which ignore" in command(fitted, f"{text} --out other")[2]
