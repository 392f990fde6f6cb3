"""A model that says what its author cannot mean gets a warning, and its correct form gets none."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from plain_answers import ANY_SAMPLER, NO_OTHER_WARNING, QUIETLY, SOLVED, any_fit, dated
from scipy import stats
from small_models import assert_gradient_is_right, model, run

import calib
from calib.likelihoods import Poisson

pytestmark = NO_OTHER_WARNING

DAYS = np.arange(30)


def ward(**options):
    m = model(DAYS.size)
    patients = m.compartment("ward", initial=500, **options)
    return m, patients, m.compartment("dead"), m.compartment("home")


def test_a_flow_declared_twice_warns_and_one_flow_gives_r0():
    def r0(*stays):
        m = model(2)
        S, I = m.compartment("S", initial=99), m.compartment("I", initial=1, stages=3)
        R = m.compartment("R")
        m.infection(S, I, by=I, rate=0.3)
        for stay in stays:
            m.flow(I, R, mean_days=stay)
        m.output("r0", m.r0())
        return run(m)["r0"].item()

    with pytest.warns(calib.CalibWarning, match=r"I to R is declared 2 times.*write one flow"):
        r0(6, 6)
    with pytest.warns(calib.CalibWarning, match=r"2 different mean_days.*Keep one"):
        r0(6, 7)
    assert r0(6) == pytest.approx(1.8)


@pytest.mark.parametrize("kind", ["infection", "imports", "exit", "move"])
def test_every_kind_of_flow_warns_when_it_is_repeated(kind):
    m = model(2, age=["young", "old"])
    S, I = (m.compartment(name, "age", initial=[50, 50]) for name in "SI")
    flows = {
        "infection": lambda: m.infection(S, I, by=I, rate=m.parameter("x") / 2),
        "imports": lambda: m.imports(I.sel(age="old"), m.parameter("x") * m.step(1)),
        "exit": lambda: m.exit(I, rate=m.parameter("x") * m.series(dated([1, 2]))),
        "move": lambda: m.move(S, "age", {"young": "old"}, rate=m.parameter("x")),
    }
    flows[kind]()
    flows[kind]()
    with pytest.warns(calib.CalibWarning, match="is declared 2 times"):
        run(m, x=0.1)


def test_different_flows_between_the_same_ends_add_up_without_a_warning():
    m, patients, _, home = ward()
    m.flow(patients, home, mean_days=10)
    m.flow(patients, home, rate=0.03)
    m.flow(patients, home, rate=0.02)
    assert_allclose(run(m)["ward"], 500 * np.exp(-0.15 * DAYS), SOLVED)


def test_shares_with_different_stays_warn_and_branches_give_each_its_own():
    m, patients, dead, home = ward()
    m.flow(patients, dead, mean_days=12, share=0.3)
    m.flow(patients, home, mean_days=4, share=0.7)
    # 0.3 / 12 against 0.7 / 4 is one in eight.
    with pytest.warns(calib.CalibWarning, match=r"share of 0\.3, but takes 0\.125.*branches="):
        run(m)

    m, patients, dead, home = ward(stages=2, branches={"dies": 0.3, "lives": 0.7})
    m.flow(patients.branch("dies"), dead, mean_days=12)
    m.flow(patients.branch("lives"), home, mean_days=4)
    result = run(m)
    assert_allclose(result["dead"], 150 * stats.gamma(2, scale=6).cdf(DAYS), SOLVED)
    assert_allclose(result["home"], 350 * stats.gamma(2, scale=2).cdf(DAYS), SOLVED)
    assert_allclose(result["ward"] + result["dead"] + result["home"], 500, SOLVED)


def test_a_share_beside_a_whole_flow_warns_until_the_shares_add_up_to_one():
    def deaths(rest):
        m, patients, dead, home = ward()
        m.flow(patients, dead, mean_days=5, share=0.3)
        m.flow(patients, home, mean_days=5, share=rest)
        return run(m)["dead"]

    with pytest.warns(calib.CalibWarning, match=r"0\.3, but takes 0\.231.*add up to 1"):
        deaths(None)
    assert_allclose(deaths(0.7), 150 * -np.expm1(-DAYS / 5), SOLVED)


def test_a_background_death_rate_beside_shares_gives_no_warning():
    m, patients, dead, home = ward()
    m.flow(patients, dead, mean_days=5, share=0.3)
    m.flow(patients, home, mean_days=5, share=0.7)
    m.exit(patients, rate=0.05)
    assert_allclose(run(m)["dead"], 500 * 0.06 / 0.25 * -np.expm1(-0.25 * DAYS), SOLVED)


def admissions(dies, lives):
    """Ten a day. ``dies`` and ``lives`` are functions of the parameter ``p``."""
    m = model(DAYS.size)
    p = m.parameter("p")
    patients = m.compartment("ward", branches={"dies": dies(p), "lives": lives(p)})
    m.imports(patients, 10)
    m.output("deaths", m.exit(patients.branch("dies"), mean_days=8).daily)
    m.exit(patients.branch("lives"), mean_days=2)
    m.output("dying", patients.branch("dies"))
    m.output("beds", patients)
    return m


def test_arrivals_take_branches_in_shares_that_can_be_fitted():
    m = admissions(lambda p: p, lambda p: 1 - p)
    result, dying = run(m, p=0.25), 2.5 * 8 * -np.expm1(-DAYS / 8)
    assert_allclose(result["dying"], dying, SOLVED)
    assert_allclose(result["beds"], dying + 7.5 * 2 * -np.expm1(-DAYS / 2), SOLVED)
    assert_gradient_is_right(m, {"p": 0.25})


def test_branches_that_do_not_add_up_to_one_warn_in_a_simulation_and_in_a_fit():
    m = admissions(lambda p: p, lambda p: 0.9)
    study = calib.Study(m, {"p": pm.Uniform.dist(0.2, 0.4)}, [Poisson("deaths", dated([0, 1, 1]))])
    study.simulate({"p": 0.1})
    with pytest.warns(calib.CalibWarning, match=r"branches of 'ward' add up to 1\.2,"):
        study.simulate({"p": 0.3})
    with pytest.warns(calib.CalibWarning, match="branches of 'ward' add up to"):
        fit = any_fit(study)
    assert "branches of 'ward'" in " ".join(fit.info["warnings"])


def test_a_repeated_flow_warns_in_a_fit():
    m, patients, dead, _ = ward()
    for _ in range(2):
        m.flow(patients, dead, rate=m.parameter("p"))
    m.output("dead_so_far", dead)
    target = Poisson("dead_so_far", dated([0, 40, 90]))
    with pytest.warns(calib.CalibWarning, match="declared 2 times"):
        any_fit(calib.Study(m, {"p": pm.Uniform.dist(0, 0.2)}, [target]))


def test_mistakes_in_branches_are_refused():
    with pytest.raises(calib.ModelError, match=r"branches that add up to 0\.9"):
        ward(branches={"dies": 0.2, "lives": 0.7})
    with pytest.raises(calib.ModelError, match="two or more branches"):
        ward(branches={"dies": 1})
    _, patients, dead, _ = ward(branches={"dies": 0.3, "lives": 0.7})
    for compartment in (patients, dead):
        with pytest.raises(calib.ModelError, match="branch 'died'"):
            compartment.branch("died")


def test_branches_make_r0_a_mean_over_their_stays():
    m = model(2)
    S = m.compartment("S", initial=99)
    I = m.compartment("I", initial=1, stages=2, branches={"isolates": 0.6, "does_not": 0.4})
    m.infection(S, I, by=I, rate=0.5)
    m.exit(I.branch("isolates"), mean_days=2)
    m.exit(I.branch("does_not"), mean_days=7)
    m.output("r0", m.r0())
    assert run(m)["r0"] == pytest.approx(0.5 * (0.6 * 2 + 0.4 * 7))


def test_a_fitted_row_of_destinations_warns_unless_it_adds_up_to_one():
    m = model(DAYS.size, place=["town", "country"])
    here, there = m.compartment("here", "place", initial=[100, 0]), m.compartment("there", "place")
    m.flow(here, there, rate=0.1, to=m.matrix([[m.parameter("stay"), 0.4], [0, 1]], "place"))
    study = calib.Study(m, solver=calib.Solver(1e-9))
    with pytest.warns(calib.CalibWarning, match=r"a row of `to` add up to 0\.7"):
        study.simulate({"stay": 0.3})
    expected = np.outer(-np.expm1(-0.1 * DAYS), [60, 40])
    assert_allclose(study.simulate({"stay": 0.6})["there"], expected, SOLVED)


def test_the_shares_of_an_infection_warn_unless_they_add_up_to_one():
    m = model(DAYS.size)
    S = m.compartment("S", initial=1000)
    source = m.compartment("source", initial=10, counted=False)
    for name, share in (("mild", m.parameter("p")), ("severe", 0.2)):
        m.infection(S, m.compartment(name), by=source, rate=5, share=share)
    study = calib.Study(m, solver=calib.Solver(1e-9))
    with pytest.warns(calib.CalibWarning, match=r"infections from S add up to 1\.2"):
        study.simulate({"p": 1})
    assert_allclose(study.simulate({"p": 0.8})["severe"], 200 * -np.expm1(-0.05 * DAYS), SOLVED)


def test_a_compartment_named_twice_as_infectious_warns():
    m = model(2)
    S, I = m.compartment("S", initial=99), m.compartment("I", initial=1)
    m.infection(S, I, by=[I, I], rate=0.3)
    with pytest.warns(calib.CalibWarning, match="twice in `by`"):
        run(m)


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_a_back_test_tells_of_a_slip():
    m, patients, dead, _ = ward()
    m.flow(patients, dead, rate=m.parameter("x"))
    m.output("deaths", m.flow(patients, dead, rate=m.parameter("x")).daily)
    study = calib.Study(m, {"x": pm.Uniform.dist(0.01, 0.02)}, [Poisson("deaths", dated([6] * 9))])
    with pytest.warns(calib.CalibWarning, match="declared 2 times"):
        result = study.backtest(1, 2, sampler=ANY_SAMPLER, **QUIETLY)
    assert "declared 2 times" in result._repr_html_()
