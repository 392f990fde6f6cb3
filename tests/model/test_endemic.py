"""Endemic starts against closed forms, and against long runs."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from small_models import assert_gradient_is_right

import calib
from calib.compiler.function import Function
from calib.likelihoods import Poisson

pytestmark = pytest.mark.filterwarnings("error::calib.CalibWarning")


def sir(births="per head", seeds=10, season=0.0, m=None, lethal=0, **start):
    m = m or calib.Model.in_years(2000, 2003)
    beta, gamma, mu, people = map(m.parameter, ("beta", "gamma", "mu", "people"))
    S, I = m.compartment("S", initial=people - seeds), m.compartment("I", initial=seeds)
    R = m.compartment("R")
    caught = m.infection(S, I, by=I, rate=beta * m.seasonal(season, 0.1) if season else beta)
    m.flow(I, R, rate=gamma)
    m.exit([S, I, R], rate=mu)
    if lethal:
        m.flow(I, m.compartment("D", counted=False), rate=lethal)
    m.births(S, mu) if births == "per head" else m.imports(S, mu * people)
    for name, value in {"S": S, "I": I, "R": R, "cases": caught.per_period}.items():
        m.output(name, value)
    m.start_endemic(**start)
    return m


def closed_sir(beta, gamma, mu, people):
    S = people * (gamma + mu) / beta
    I = mu * (people - S) / (gamma + mu)
    return [S, I, people - S - I]


def ross_macdonald(m=None):
    m = m or calib.Model("2020-01-01", "2020-01-10")
    a, b, c, r, g, ratio = map(m.parameter, ("a", "b", "c", "r", "g", "ratio"))
    S, I = m.compartment("S", initial=1000), m.compartment("I")
    Sv, Iv = m.compartment("Sv", initial=5, counted=False), m.compartment("Iv", counted=False)
    m.infection(S, I, by=Iv, rate=a * b)
    m.infection(Sv, Iv, by=I, rate=a * c)
    m.flow(I, S, rate=r)
    m.exit([Sv, Iv], rate=g)
    m.imports(Sv, g * ratio * 1000)
    m.output("I", I)
    m.output("Iv", Iv)
    m.start_endemic()
    return m


def closed_ross_macdonald(a, b, c, r, g, ratio):
    r0 = ratio * a**2 * b * c / (r * g)
    share = (r0 - 1) / (r0 + a * c / g)
    return [1000 * share, 1000 * ratio * a * c * share / (a * c * share + g)]


MEASLES = {"beta": 700.0, "gamma": 45.0, "mu": 0.015, "people": 2e6}
MALARIA = {"a": 0.3, "b": 0.4, "c": 0.2, "r": 0.01, "g": 0.12, "ratio": 2.5}


def first_row_and_slopes(m, values, names):
    problem = calib.Study(m)._problem
    symbols = {name: pt.tensor(dtype="float64", shape=()) for name in values}
    quantities = [problem.outputs[name].quantity for name in names]
    tables = problem.graph(symbols, problem.control(), quantities).values
    weights, inputs = pt.tensor(dtype="float64", shape=(len(names),)), list(symbols.values())
    row = pt.stack([table[0] for table in tables])
    return Function([weights, *inputs], [row, pt.stack(pytensor.grad(row @ weights, inputs))])


@pytest.mark.parametrize(
    ("build", "closed", "values", "names"),
    [
        (sir, closed_sir, MEASLES, "SIR"),
        (lambda: sir("constant", seeds=0), closed_sir, MEASLES, "SIR"),
        (ross_macdonald, closed_ross_macdonald, MALARIA, ["I", "Iv"]),
    ],
    ids=["SIR that keeps its size", "SIR with constant births and no seed", "Ross-Macdonald"],
)
def test_equilibria_and_their_gradients_match_closed_forms(build, closed, values, names):
    """Newton's method stops at a step of 1e-6, which leaves about its square."""
    function, rng = first_row_and_slopes(build(), values, names), np.random.default_rng(0)
    for _ in range(30):
        point = np.array(list(values.values())) * rng.lognormal(0, 0.3, len(values))
        right = np.array(closed(*point))
        slopes = np.array(closed(*(point[:, None] + 1e-30j * np.eye(point.size)))).imag / 1e-30
        for weights, own, value in zip(np.eye(len(names)), slopes, right, strict=True):
            found, gradient = function(weights, *point)
            np.testing.assert_allclose(found, right, rtol=1e-7)
            np.testing.assert_allclose(gradient * point, own * point, rtol=1e-6, atol=1e-7 * value)


@pytest.mark.parametrize("r0", [1.0001, 1.01, 3, 1e4])
def test_the_endemic_state_is_found_however_near_or_far_the_threshold(r0):
    values = MEASLES | {"beta": r0 * (45 + 0.015)}
    found = calib.Study(sir()).simulate(values)
    np.testing.assert_allclose(found["I"], closed_sir(**values)[1], rtol=1e-4)


def test_below_the_threshold_the_run_starts_free_of_infection_and_says_so():
    with pytest.warns(calib.CalibWarning, match="no endemic state"):
        found = calib.Study(sir()).simulate(MEASLES | {"beta": 40})
    np.testing.assert_allclose([found[n][0] for n in "SIR"], [2e6, 0, 0], rtol=1e-7, atol=1e-3)


def test_an_epidemic_that_burns_out_has_no_endemic_state():
    with pytest.warns(calib.CalibWarning, match="no endemic state"):
        found = calib.Study(sir()).simulate(MEASLES | {"mu": 0})
    assert found["I"].max() == 0 and found["S"][0] == pytest.approx(2e6, abs=11)


def test_a_stable_endemic_state_is_taken_although_the_disease_free_one_is_stable_too():
    """x' = b x (1 + k x) (1 - x) - x has two positive roots for b = 0.5 and k = 10."""
    m = calib.Model.undated(0, 5)
    S, I = m.compartment("S", initial=1 - 1e-6), m.compartment("I", initial=1e-6)
    m.infection(S, I, by=I, rate=0.5 * (1 + 10 * I))
    m.flow(I, S, rate=1)
    m.start_endemic()
    np.testing.assert_allclose(calib.Study(m).simulate()["I"], max(np.roots([-5, 4.5, -0.5])), 1e-6)


def test_a_population_that_shrinks_for_ever_is_refused_unless_proportions_are_asked_for():
    with pytest.raises(calib.SolverError, match=r"no endemic state.*growing=True"):
        calib.Study(sir(lethal=5)).simulate(MEASLES)
    found = calib.Study(sir(lethal=5, growing=True)).simulate(MEASLES)
    people = found["S"] + found["I"] + found["R"]
    assert people[0] == pytest.approx(2e6) and people[-1] < 0.999 * people[0]
    np.testing.assert_allclose(found["I"] / people, (found["I"] / people)[0].item(), rtol=1e-5)


def test_a_change_on_the_first_day_disturbs_the_equilibrium_of_the_day_before():
    m = calib.Model.in_months("2020-01", "2020-12")
    S, I = m.compartment("S", initial=900), m.compartment("I", initial=100)
    m.infection(S, I, by=I, rate=m.step("2020-01-01", 4, 2))
    m.flow(I, S, rate=1)
    m.start_endemic()
    logistic = 500 / (1 + (500 / 750 - 1) * np.exp(-np.arange(12)))
    np.testing.assert_allclose(calib.Study(m).simulate()["I"], logistic, rtol=1e-6)


def strains(seeds, imported):
    m = calib.Model.in_weeks("2020-01-06", "2020-03-01", strain=["old", "new"])
    S, I = (
        m.compartment("S", initial=1000 - sum(seeds)),
        m.compartment("I", "strain", initial=seeds),
    )
    m.infection(S, I, by=I, rate=m.array([2, 4], "strain"), carries="strain")
    m.flow(I, S, rate=1)
    if imported:
        m.imports(I.sel(strain="new"), m.pulse("2020-02-03", 1))
    m.start_endemic()
    return calib.Study(m).simulate()["I"][0]


def test_a_strain_that_arrives_later_is_not_in_the_endemic_state():
    np.testing.assert_allclose(strains([1, 0], imported=True), [500, 0], 1e-6)
    np.testing.assert_allclose(strains([1, 1], imported=False), [0, 750], 1e-6, 1e-6)
    with pytest.warns(calib.CalibWarning, match="lacks an infection that could spread"):
        strains([1, 0], imported=False)


def test_an_equilibrium_that_gives_way_to_waves_is_flagged():
    m = calib.Model.undated(0, 5)
    S, I = m.compartment("S", initial=999), m.compartment("I", initial=1)
    R = m.compartment("R", stages=50)
    m.infection(S, I, by=I, rate=2.5)
    m.flow(I, R, rate=1)
    m.flow(R, S, mean_time=30)
    m.start_endemic()
    with pytest.warns(calib.CalibWarning, match="unstable"):
        calib.Study(m).simulate()


SEASONAL = {"beta": 40.0, "gamma": 10.0, "mu": 0.8, "people": 1e4}


@pytest.mark.parametrize("season", [0.1, 0.6])
def test_a_seasonal_model_starts_on_the_cycle_that_a_long_run_settles_into(season):
    def slope(t, y):
        caught = 40 * np.exp(season * np.cos(2 * np.pi * (t - 0.1))) * y[0] * y[1] / 1e4
        return [0.8 * (1e4 - y[0]) - caught, caught - 10.8 * y[1]]

    times = 60 + np.arange(4)
    long_run = solve_ivp(slope, (0, 63), [3e3, 500], "DOP853", times, rtol=1e-9, atol=1e-9).y
    found = calib.Study(sir(season=season)).simulate(SEASONAL)
    np.testing.assert_allclose([found["S"], found["I"]], long_run, rtol=1e-5)


def test_the_gradient_through_a_cycle_is_the_finite_difference():
    assert_gradient_is_right(sir(season=0.3), SEASONAL, rtol=1e-4, step=1e-4)


def test_a_series_that_may_be_seasonal_is_asked_about_and_must_reach_back():
    def study(first, **start):
        m = calib.Model.in_months("2020-01", "2021-12")
        months = pd.date_range(first, "2021-12-01", freq="MS")
        S, I = m.compartment("S", initial=900), m.compartment("I", initial=100)
        m.infection(S, I, by=I, rate=m.series(pd.Series(2 + np.sin(months.month / 2), months)))
        m.flow(I, S, rate=1)
        m.start_endemic(**start)
        return calib.Study(m)

    with pytest.raises(calib.ModelError, match="may be seasonal"):
        study("2019-01-01")
    with pytest.warns(calib.CalibWarning, match="is level before"):
        study("2020-01-01", cycle=True).simulate()
    ill = study("2019-01-01", cycle=True).simulate()["I"].values
    np.testing.assert_allclose(ill[12:], ill[:12], rtol=1e-5)
    assert np.ptp(ill) > 100


def test_r0_of_initial_sizes_that_the_start_forgets_is_flagged():
    m = ross_macdonald()
    m.output("r0", m.r0())
    with pytest.warns(calib.CalibWarning, match="R0 is that of the initial sizes.*'Sv'"):
        calib.Study(m).simulate(MALARIA)
    m = sir()
    m.output("r0", m.r0())
    assert calib.Study(m).simulate(MEASLES)["r0"] == pytest.approx(700 / 45.015)


def test_a_delayed_count_that_lacks_earlier_events_is_flagged():
    def score(year):
        m = sir(m=calib.Model.in_years(2000, 2010))
        late = m.array(m._outputs["cases"].quantity).delayed(calib.GammaDelay(1, 0.5))
        target = Poisson(late, {year: 28_000}, name="late")
        return calib.Study(m, MEASLES, [target]).log_likelihood()

    with pytest.warns(calib.CalibWarning, match="lacks events from before"):
        score(2000)
    assert score(2008)["late"] > -10


@pytest.mark.parametrize("cycle", [False, 10])
def test_strains_that_could_coexist_in_any_shares_are_flagged(cycle):
    def start(rates):
        m = calib.Model.undated(0, 3, strain=["a", "b"])
        S, I = m.compartment("S", initial=900), m.compartment("I", "strain", initial=[90, 10])
        m.infection(S, I, by=I, rate=m.array(rates, "strain"), carries="strain")
        m.flow(I, S, rate=1)
        m.start_endemic(cycle=cycle)
        return calib.Study(m).simulate()["I"].values[0]

    with pytest.warns(calib.CalibWarning, match="many endemic states"):
        assert start([2, 2]).sum() == pytest.approx(500, rel=1e-4)
    assert start([2, 2.5]) == pytest.approx([0, 600], abs=0.01)


def sis(m, beta, recovery):
    S, I = m.compartment("S", initial=999), m.compartment("I", initial=1)
    caught = m.infection(S, I, by=I, rate=beta)
    m.flow(I, S, rate=recovery)
    m.output("ill", I)
    return caught


def test_a_ramp_by_days_is_followed_through_the_time_before_the_run():
    def start(daily, season):
        m = calib.Model("2024-01-01", "2024-01-03")
        ramp = m.ramp("2023-02-01", 30, 0.8, 0.3, daily=daily)
        sis(m, ramp * m.seasonal(0.1, 14) if season else m.ramp(-10, 20, 0.4, 0.8, daily=True), 0.2)
        m.start_endemic()
        return calib.Study(m).simulate()["ill"].values[0]

    assert start(True, True) == pytest.approx(start(False, True), rel=1e-5)
    assert start(True, False) == pytest.approx(1000 * (1 - 0.2 / 0.58))


def test_a_cycle_that_is_not_the_rates_own_is_asked_about_or_flagged():
    def start(wave, **cycle):
        m = calib.Model.in_years(2000, 2008)
        sis(m, 0.8 + 0.3 * wave(m.time), 0.5)
        m.start_endemic(**cycle)
        return calib.Study(m).simulate()["ill"].values

    with pytest.raises(calib.ModelError, match="rounded time"):
        start(lambda t: t - np.floor(t))
    with pytest.warns(calib.CalibWarning, match="a periodic rate does not"):
        start(lambda t: np.sin(np.pi * t / 2))
    ill = start(lambda t: np.sin(np.pi * t / 2), cycle=4)
    np.testing.assert_allclose(ill[4:], ill[:-4], rtol=1e-5)


def test_a_scenario_from_the_first_day_leaves_the_start_as_it_was():
    m = calib.Model.in_years(2000, 2003)
    sis(m, m.parameter("beta"), 0.5)
    m.start_endemic()
    target = calib.likelihoods.Normal("ill", {2001: 500}, 1)
    study = calib.Study(m, {"beta": pm.LogNormal.dist(0, 0.3)}, [target])
    with pytest.warns(calib.CalibWarning, match="NOT CONVERGED"):
        fit = study.fit("demetropolisz", seed=1, chains=1, draws=10, cores=1)
        ill = fit.forecast(2003, ["beta = 0.7 from 2000"], cores=1).outputs["ill"].values
    np.testing.assert_array_equal(ill[1, :, 0], ill[0, :, 0])
    limit = 1000 * (1 - 0.5 / 0.7)
    logistic = limit / (1 + (limit / ill[0, :, :1] - 1) * np.exp(-0.2 * np.arange(4)))
    np.testing.assert_allclose(ill[1], logistic, rtol=1e-4)
    with pytest.raises(calib.ModelError, match="Leave out start_endemic"):
        calib.allocate(study, "min_reff", uptake=40)


def test_delays_in_a_chain_are_judged_together():
    m = calib.Model.in_months("2000-01", "2001-12")
    late = sis(m, 2, 1).per_period.shifted(2).delayed([0, 0.5, 0.5])
    m.start_endemic()

    def score(month):
        target = Poisson(late, {month: 500}, name="late", period="month")
        return calib.Study(m, {}, [target]).log_likelihood()["late"]

    with pytest.warns(calib.CalibWarning, match="lacks events from before"):
        score("2000-04-01")
    assert score("2000-05-01") == pytest.approx(stats.poisson.logpmf(500, 500))
