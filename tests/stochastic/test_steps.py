"""Runs of stochastic models against exact distributions, and against their ODEs."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from stochastic import exact
from stochastic.test_draws import assert_follows

import calib
from calib.likelihoods import Poisson

pytestmark = pytest.mark.filterwarnings("error::calib.CalibWarning")
RUNS = 6000


def runs(m, values=None, count=RUNS):
    return calib.Study(m).simulate(values, runs=count, seed=1, cores=1)


def test_final_sizes_follow_their_exact_distribution():
    m, _, _ = exact.model(80)
    found, chain = runs(m, {"beta": 0.9}), exact.Chain(0.9)
    chances = np.bincount(
        exact.PEOPLE - exact.FIRST - chain.S.clip(0, 12), chain.start @ chain.days(80)
    )
    sizes = stats.rv_discrete(values=(np.arange(chances.size), chances))
    assert_follows(found["cases"].sum("date").values, sizes)


def test_a_step_shares_exits_by_their_rates_and_uses_the_state_before_it():
    m = calib.Model("2024-01-01", "2024-01-01", age=["a", "b"])
    A, B = m.compartment("A", initial=50), m.compartment("B", "age", initial=[0, 0])
    m.output("moved", m.flow(A, B, rate=0.3, share=[0.25, 0.75]).daily)
    m.output("gone", m.exit(A, rate=0.1 + m.time).daily)
    m.output("onward", m.exit(B, rate=0.2).sum().daily)
    m.output("born", m.births(A, 0.1).daily)
    m.output("came", m.imports(A, 40).daily)
    m.stochastic(1)
    with pytest.warns(calib.CalibWarning, match="changes too fast"):
        found, leaves = runs(m).isel(date=0), -np.expm1(-0.4)
    assert_follows(found["moved"].sel(age="b").values, stats.binom(50, leaves * 0.225 / 0.4))
    assert_follows((found["moved"].sum("age") + found["gone"]).values, stats.binom(50, leaves))
    assert_follows(found["gone"].values, stats.binom(50, leaves / 4))
    assert_follows(found["born"].values, stats.poisson(5))
    assert_follows(found["came"].values, stats.poisson(40))
    assert not found["onward"].any()


def test_gamma_noise_makes_imports_negative_binomial_whatever_the_step():
    m = calib.Model.in_weeks("2024-01-01", "2024-01-07", place=["x", "y"])
    came = m.imports(
        m.compartment("A", "place"), 20 * m.gamma_noise(m.array([0.5, 0], "place"), "place")
    )
    m.output("came", came.per_period)
    m.stochastic(3)
    found = runs(m)["came"].values[:, 0]
    assert_follows(found[:, 0], stats.nbinom(4, 4 / 24))
    assert_follows(found[:, 1], stats.poisson(20))


def test_people_at_the_start_take_their_branches_and_stages_by_chance():
    m = calib.Model("2024-01-01", "2024-01-01")
    ward = m.compartment(
        "ward", initial=2.6, stages=2, entry=[0.5, 0.5], branches={"a": 0.2, "b": 0.8}
    )
    for branch in "ab":
        m.exit(ward.branch(branch), mean_days=10)
    m.output("all", ward / m.population())
    m.output("late", ward.branch("b").stages[1])
    m.stochastic()
    found = runs(m)
    assert (found["all"] == 1).all()
    assert_follows(found["late"].values, stats.binom(3, 0.4))


def everything(scale, steps=None):
    m = calib.Model("2024-01-01", "2024-01-25", age=["y", "m", "o"], strain=["a", "b"])
    S = m.compartment("S", "age", initial=scale * np.array([50, 30, 20]))
    E = m.compartment("E", "age", "strain", stages=2)
    I = m.compartment("I", "age", "strain", initial=scale * np.ones((3, 2)))
    H = m.compartment(
        "H",
        "age",
        branches={
            "dies": m.array([0.1, 0.2, 0.6], "age"),
            "lives": m.array([0.9, 0.8, 0.4], "age"),
        },
    )
    R = m.compartment("R", "age")
    drive = m.series({"2024-01-01": 1, "2024-01-09": 0.5}, between="linear", outside="hold")
    contacts = [[2, 0.6, 0.2], [1, 1, 0.4], [0.5, 0.6, 1]]
    rate = 0.4 * drive * m.array([1, 1.4], "strain") * m.ramp(3, 8, 1, 0.8, daily=True)
    caught = m.infection(S, E, by=I, rate=rate, contacts=contacts, carries="strain")
    m.flow(E, I, mean_days=3)
    m.flow(
        I, H, mean_days=4, share=0.3, to=m.matrix([[0.5, 0.5, 0], [0, 1, 0], [0.2, 0, 0.8]], "age")
    )
    m.flow(I, R, mean_days=4, share=0.7)
    m.flow(H.branch("lives"), R, mean_days=3)
    m.flow(S.sel(age=["m", "o"]), R, per_day=scale * m.array([0, 1, 2], "age"))
    died = m.exit(H.branch("dies"), mean_days=5)
    born = m.births(S.sel(age="y"), 0.01)
    came = m.imports(I.sel(age="o", strain="b"), scale * m.pulse(5, 4))
    m.output("aged", m.move([S, R], "age", {"y": "m", "m": "o"}, rate=0.02).daily)
    m.output("cases", caught.daily.delayed(calib.GammaDelay(2, 1)))
    m.output("gained", (born + came - died.sum()).daily.cumulative())
    m.output("everyone", m.population().at_end_of_day)
    for group in (S, E, I, H, R):
        m.output(f"in_{group.name}", group)
    if steps:
        m.stochastic(steps)
    return m


def test_people_stay_whole_and_are_conserved_through_every_kind_of_flow():
    found = runs(everything(1, 4), count=300)
    assert (found["everyone"] == 106 + found["gained"]).all()
    for name in ("in_S", "in_E", "in_I", "in_H", "in_R", "aged"):
        assert (found[name] >= 0).all() and not (found[name] % 1).any() and found[name].any()


def test_a_large_population_approaches_the_ode_as_the_step_shrinks():
    """The error is of first order in the step, until chance, at 1e-4, takes over."""
    right = calib.Study(everything(1e8)).simulate()
    errors = []
    for steps in (10, 100):
        found = calib.Study(everything(1e8, steps)).simulate(seed=1)
        errors.append(
            max((abs(found[n] - right[n]).max() / abs(right[n]).max()).item() for n in right)
        )
    assert errors[1] < 0.01 and 7 < errors[0] / errors[1] < 14


def test_a_seed_gives_one_run_whatever_else_is_asked_for():
    short, long = (calib.Study(exact.model(days)[0]) for days in (5, 30))
    one, other = (study.simulate({"beta": 1.2}, seed=6)["cases"] for study in (short, long))
    assert one.any() and (one == other[:5]).all()
    assert (other != long.simulate({"beta": 1.2}, seed=5)["cases"]).any()


def sir(seeds=5, days=4.0, steps=10, m=None):
    m = m or calib.Model("2024-01-01", "2024-01-10")
    S, I = m.compartment("S", initial=100), m.compartment("I", initial=seeds)
    caught = m.infection(S, I, by=I, rate=0.5)
    m.flow(I, m.compartment("R"), mean_time=days)
    m.stochastic(steps)
    return m, S, caught


def _scored(m, output, **options):
    return calib.Study(m, {}, [Poisson(output, {"2024-01-05": 1}, name="seen", **options)])


REFUSED = {
    "start_endemic.. cannot be made stochastic": lambda m, S, caught: m.start_endemic(),
    "The import into tally is made from another flow": lambda m, S, caught: m.imports(
        m.compartment("tally"), caught
    ),
    "depend on the step": lambda m, S, caught: m.output("x", np.minimum(caught, 8).daily),
    "noise must multiply a rate": lambda m, S, caught: m.exit(S, mean_days=5 * m.gamma_noise(0.5)),
    "A simulator has no steps": lambda m, S, caught: m.output(
        "x", m.simulator(print, [], {"x": []})["x"]
    ),
    "steps_per_day is 0.5": lambda m, S, caught: m.stochastic(0.5),
    "step is 7": lambda m, S, caught: m.stochastic(step=7),
    "above the limit": lambda m, S, caught: m.stochastic(10**9),
    "steps of its own": lambda m, S, caught: calib.Study(m, solver=calib.Solver(steps_per_day=4)),
    "centred mean": lambda m, S, caught: _scored(
        m, caught.daily.rolling_mean(3, centred=True)
    ).log_likelihood(),
    "cannot be run for each particle": lambda m, S, caught: _scored(m, m.rt()).log_likelihood(),
    "no density for PyMC": lambda m, S, caught: _scored(m, S).to_pymc(),
    "a rate is negative": lambda m, S, caught: (
        m.exit(S, rate=0.3 - 0.1 * m.time),
        calib.Study(m).simulate(),
    ),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_stochastic_is_refused_by_name(words):
    m, S, caught = sir()
    with pytest.raises(calib.CalibError, match=words):
        REFUSED[words](m, S, caught)
        calib.Study(m)


def test_a_model_and_a_method_that_do_not_match_are_refused():
    m, _, _ = exact.model(5)
    study = calib.Study(m, {"beta": pm.Exponential.dist(1)}, [Poisson("cases", {"2024-01-02": 1})])
    with pytest.raises(calib.ModelError, match="Use the sampler 'pmmh'"):
        study.fit("nuts")
    with pytest.raises(calib.ModelError, match="no exact likelihood"):
        study.estimate()
    m = calib.Model("2024-01-01", "2024-01-10")
    A = m.compartment("A", initial=5)
    with pytest.raises(calib.ModelError, match=r"Only a model with stochastic\(\)"):
        _scored(m, A).log_likelihood(particles=10)
    m.exit(A, rate=m.gamma_noise(0.1))
    with pytest.raises(calib.ModelError, match="Gamma noise needs a stochastic model"):
        calib.Study(m)


def test_an_observation_within_a_step_is_refused():
    m, S, _ = sir(steps=1, m=calib.Model.undated(0, 5, unit="days"))
    with pytest.raises(calib.DataError, match="within one of its steps"):
        calib.Study(m, {}, [Poisson(S, {2.5: 90}, name="seen")]).log_likelihood()


def test_likely_mistakes_are_warned_of():
    def warns(words, m):
        with pytest.warns(calib.CalibWarning, match=words):
            (m if isinstance(m, calib.Study) else calib.Study(m)).simulate()

    warns("'I' adds up to 0.01, but to 0", sir(seeds=0.01)[0])
    warns("stay in 'I' 58% longer", sir(days=1, steps=1)[0])
    m, S, caught = sir(steps=1)
    m.output("r0", m.r0())
    warns("stay in 'I' 13% longer", m)
    m, S, caught = sir(steps=1)
    warns("reads a rate", _scored(m, caught))
    warns("not a multiplier", _scored(m, caught.daily, weight=0.5))
    m.imports(S, 10 * m.pulse(2.2, 0.5))
    warns("changes too fast for the steps", m)
    m = calib.Model.in_weeks("2024-01-01", "2024-01-14")
    m.imports(
        m.compartment("A"), m.series(pd.Series(range(14), pd.date_range("2024-01-01", periods=14)))
    )
    m.stochastic(step=1)
    warns("changes too fast for the steps", m)
    m, S, caught = sir(steps=1)
    m.imports(S, 1000 * calib.blocks.normal_pulse(m, 5.5, 0.25))
    warns("changes too fast for the steps", m)
    m, S, caught = sir()
    m.output("ever", caught.cumulative())
    warns("The output 'ever' reads a rate", m)
    m, S, caught = sir(seeds=1.5)
    m.flow(m.compartment("E", initial=1.5), m._compartments["I"], rate=0.1)
    m.declare_states(infected=[m._compartments[name] for name in "EI"])
    warns("the infected adds up to 3, but to 4", m)


def test_moves_count_against_the_steps_unless_they_leave_people_where_they_were():
    def left(matrix, rate):
        m = calib.Model("2024-01-01", "2024-01-05", place=["x", "y"])
        A = m.compartment("A", "place", initial=[1e8, 1e8])
        m.exit(A, rate=0.2)
        m.output("moved", m.move(A, "place", matrix, rate=rate).sum().daily)
        m.output("left", A.sum().at_end_of_day)
        m.stochastic(1)
        return calib.Study(m).simulate(seed=1)

    found = left(np.eye(2), 1)
    assert found["left"][-1] == pytest.approx(2e8 * np.exp(-1), rel=1e-3)
    assert found["moved"][0] == pytest.approx(2e8, rel=1e-3)
    with pytest.warns(calib.CalibWarning, match="stay in 'A' 72% longer"):
        left(1 - np.eye(2), 1)


@pytest.mark.filterwarnings("ignore:The steps make")
@pytest.mark.parametrize("seeds", [1, 3, 5])
def test_a_stochastic_starter_begins_with_as_many_infected_as_it_is_told(seeds):
    people = pd.Series([300, 500, 200], ["a", "b", "c"])
    m = calib.starter(
        "2024-01-01", "2024-01-02", people, transmission="constant", stochastic_steps=20
    )
    m.output("seeds", (m._compartments["E"] + m._compartments["I"]).sum())
    values = dict.fromkeys(
        ["latent_days", "infectious_days", "cases_delay", "cases_delay_sd", "r0"], 3
    )
    values |= {"initial_infected": seeds, "initial_immune": 0, "detected": 1}
    assert calib.Study(m).simulate(values, seed=1)["seeds"][0] == seeds
