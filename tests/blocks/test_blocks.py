"""Each block against mathematics, in a small model of its own."""

import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from small_models import START, assert_gradient_is_right, model, run

import calib
from calib import blocks
from calib.blocks import Dose, ImmunityLadder, Pathway, Protection, Stay
from calib.posterior.forward_model import ForwardModel
from calib.posterior.problem import Problem

LADDER = ImmunityLadder({"vaccine": 2, "infection": 32}, rungs=3, fold=4)
ILLNESS = Protection(half=2, slope=3, floor=0.1)


def test_protection_is_logistic_in_the_log_titre_down_to_its_floor():
    expected = [0.5, scipy.special.expit(3), 0.1]
    np.testing.assert_allclose(ILLNESS(np.array([2, 20, 0.002])), expected)


def test_a_cohort_wanes_as_a_poisson_process_and_follows_its_curve():
    m = model(200, immunity=LADDER.levels)
    S = m.compartment("S", "immunity", initial=LADDER.entry("infection", 10))
    LADDER.wane(m, S, {"vaccine": 0, "infection": 0.02})
    m.output("S", S)
    m.output("mean", (S * LADDER.protection(m, ILLNESS, {"infection": m.parameter("x")})).sum())
    result = run(m, x=0.5)
    shares = result.S.sel(immunity=LADDER.levels_of("infection")).values
    assert shares[0] @ np.log([32, 8, 2]) == pytest.approx(np.log(10))
    steps = 0.02 * np.arange(200) - np.log(shares[0, 0])
    np.testing.assert_allclose(shares[:, 1], steps * np.exp(-steps), rtol=1e-7)
    curve = LADDER.curve("infection", ILLNESS, 0.02, days=199, titre=10, scale=0.5)
    np.testing.assert_allclose(result["mean"], curve, rtol=1e-7)


def test_recovery_sends_each_group_to_its_own_entry():
    m = model(2, immunity=LADDER.levels)
    R = m.compartment("R", "immunity", initial=[10, 0, 1, 2, 0, 0, 0])
    S = m.compartment("S", "immunity")
    weak, fresh = LADDER.entry("infection", 5), LADDER.entry("infection")
    to = LADDER.transitions({"none": weak, "vaccine": fresh, "infection": fresh})
    m.flow(R, S, rate=np.log(2), to=to)
    np.testing.assert_allclose(run(m).S[1], 5 * weak + [0, 0, 0, 0, 1.5, 0, 0], rtol=1e-7)


def test_the_plot_shows_the_median_of_the_draws():
    curve = LADDER.curve("vaccine", ILLNESS, [0.01, 0.02, 0.05], days=50)
    middle = LADDER.curve("vaccine", ILLNESS, 0.02, days=50)
    banded, plain = blocks.plot_immunity({"A": {"x": curve}, "B": {"x": middle}}).axes
    np.testing.assert_allclose(banded.lines[0].get_ydata(), middle)
    assert (len(banded.collections), len(plain.collections)) == (1, 0)


def escaping():
    m = model(40, immunity=LADDER.levels)
    variant = blocks.VariantEscape(m, m.parameter("at"), m.parameter("sd"))
    S = m.compartment("S", "immunity", initial=LADDER.entry("infection"))
    LADDER.wane(m, S, variant.waning(m.parameter("steps")))
    m.output("mean", (S * LADDER.protection(m, ILLNESS)).sum())
    m.output("blend", variant.blend(3, 5))
    return m


def test_a_variant_takes_over_as_a_normal_distribution_and_costs_its_steps_of_waning():
    result = run(escaping(), at=20.3, sd=2, steps=0.7)
    share = scipy.stats.norm.cdf(np.arange(40), 20.3, 2)
    np.testing.assert_allclose(result.blend, 3 + 2 * share)
    steps = 0.7 * share[:, None]
    upper = np.exp(-steps) * steps ** np.arange(2)
    expected = upper @ ILLNESS(np.array([32, 8])) + (1 - upper.sum(axis=1)) * 0.5
    np.testing.assert_allclose(result["mean"], expected, rtol=1e-7)
    after = LADDER.curve("infection", ILLNESS, 0, escape=0.7)
    assert after[0].item() == pytest.approx(expected[-1])


def test_a_variants_timing_has_a_gradient():
    assert_gradient_is_right(escaping(), {"at": 20.3, "sd": 2, "steps": 0.7}, rtol=1e-5)


def test_the_narrowest_pulse_is_not_stepped_over():
    m = model(30)
    m.imports(m.compartment("X"), blocks.normal_pulse(m, "2020-01-20", sd=0.25))
    assert run(m, 1e-4).X[-1].item() == pytest.approx(1, abs=1e-3)


def test_a_pathway_delays_by_a_gamma_distribution_and_obeys_littles_law():
    m = model(150, age=["young", "old"])
    m.compartment("everyone", "age", initial=[50, 50])
    stays = {"waiting": Stay(6, stages=3), "ward": m.array([2, 5], "age")}
    pathway = Pathway(m, "hospital", m.array([10, 4], "age"), stays)
    m.output("admitted", pathway.leaving["waiting"].sum())
    m.output("beds", pathway.people["ward"])
    m.output("discharged", pathway.leaving["ward"])
    m.output("population", m.population())
    result = run(m)
    arrived = scipy.stats.gamma.cdf(np.arange(150), 3, scale=2)
    np.testing.assert_allclose(result.admitted, 14 * arrived, rtol=1e-6)
    np.testing.assert_allclose(result.beds[-1], [10 * 2, 4 * 5], rtol=1e-6)
    np.testing.assert_allclose(result.discharged[-1], [10, 4], rtol=1e-6)
    assert (result.population == 100).all()


def test_ageing_reaches_the_stationary_population_of_its_life_table():
    m = model(3000, age=["baby", "child", "adult"])
    people = m.compartment("people", "age")
    years, deaths = np.array([0.1, 0.25]), np.array([1, 0.5, 3])
    blocks.ageing(m, [people], years, deaths_per_year=deaths)
    m.imports(people.sel(age="baby"), 1000 / 365.25)
    leaving = np.append(1 / years, 0) + deaths
    reaching = 1000 * np.cumprod([1, *(1 / years / leaving[:2])])
    np.testing.assert_allclose(run(m).people[-1], reaching / leaving, rtol=1e-6)


def test_dose_rates_are_the_delayed_and_smoothed_rises_of_the_totals():
    dates = pd.to_datetime(["2019-12-01", "2020-01-10", "2020-01-20"])
    totals = pd.DataFrame({"all": [0, 0, 500]}, dates)
    plain, smooth = (
        blocks.dose_rates(totals, START, "2020-02-28", delay=7, window=window)["all"]
        for window in (1, 5)
    )
    assert plain[plain > 0].to_dict() == dict.fromkeys(pd.date_range("2020-01-18", periods=10), 50)
    np.testing.assert_allclose(smooth, np.convolve(plain, np.ones(5) / 5, "same"), atol=1e-9)


def vaccinated(initial, first, second, booster=0):
    m = model(41, immunity=["none", "one", "two", "boosted", "waned", "recovered"])
    S = m.compartment("S", "immunity", initial=initial)
    had = blocks.vaccination(
        m,
        S,
        [Dose(first, {"none": "one"}, sum(initial[1:3])), Dose(second, {"one": "two"}, initial[2])],
        booster=Dose(booster, {"two": "boosted", "boosted": "boosted"}),
        after_infection={"waned": "recovered", "recovered": "recovered"},
    )
    m.output("S", S)
    m.output("had_two", had[1])
    return run(m).isel(date=40)


def test_with_nobody_infected_every_dose_moves_one_person():
    result = vaccinated([900, 100, 0, 0, 0, 0], first=10, second=4)
    np.testing.assert_allclose(result.S, [500, 340, 160, 0, 0, 0], atol=1e-6)
    assert result.had_two.item() == pytest.approx(160)


def test_the_previously_infected_get_their_share_of_the_doses():
    """A fifth of the unvaccinated, so 2 doses a day, which fall at random among those 200."""
    result = vaccinated([800, 0, 0, 0, 200, 0], first=10, second=0)
    left = result.S.sel(immunity="none").item()
    assert left == pytest.approx(800 - 8 * 40)
    assert result.S.sel(immunity="waned").item() == pytest.approx(200 * np.exp(-80 / 200))


def test_boosters_repeat_and_too_many_doses_leave_nobody_negative():
    result = vaccinated([50, 0, 500, 0, 0, 0], first=10, second=0, booster=5)
    assert result.S.sel(immunity="two").item() == pytest.approx(500 * np.exp(-200 / 500))
    assert result.S.min() >= 0 and result.S.sum().item() == pytest.approx(550)
    assert result.S.sel(immunity="none") < 10


def sequences(rng, concentration=None, size=300):
    dates = pd.date_range("2022-04-01", periods=15, freq="5D")
    days = 5.0 * np.arange(15)
    shares = scipy.special.softmax([0 * days, -0.03 * days, 0.1 * (days - 60)], axis=0).T
    if concentration:
        shares = np.array([rng.dirichlet(concentration * row) for row in shares])
    return pd.DataFrame(rng.multinomial(size, shares), dates, ["BA.2", "BA.1", "BA.5"])


def test_two_dates_give_the_log_odds_ratio_and_woolfs_error():
    counts = pd.DataFrame({"new": [5, 40], "old": [95, 60]}, pd.date_range(START, None, 2, "20D"))
    fit = blocks.growth_advantage(counts, "old")
    row = fit.summary().loc["new"]
    assert row.advantage == pytest.approx(np.log(40 / 60 * 95 / 5) / 20)
    assert row.sd == pytest.approx(np.sqrt((1 / counts).sum().sum()) / 20, rel=1e-3)
    np.testing.assert_allclose(fit.shares(counts.index)["new"], [0.05, 0.4], rtol=1e-6)


def test_many_sequences_give_the_true_advantages_and_crossover():
    counts = sequences(np.random.default_rng(0), size=10**7)
    table = blocks.growth_advantage(counts, "BA.2").summary()
    np.testing.assert_allclose(table.advantage, [-0.03, 0.1], atol=2e-4)
    assert table.crossover["BA.5"] == pd.Timestamp("2022-05-31")


@pytest.mark.parametrize("concentration", [None, 100])
def test_the_interval_covers_the_truth_as_often_as_it_says(concentration):
    rng = np.random.default_rng(1)
    fits = [blocks.growth_advantage(sequences(rng, concentration), "BA.2") for _ in range(200)]
    rows = pd.DataFrame([fit.summary(0.8).loc["BA.5"] for fit in fits])
    # Three standard errors of a share of 200. Ignoring the extra scatter would cover 48%.
    assert ((rows.lower < 0.1) & (rows.upper > 0.1)).mean() == pytest.approx(0.8, abs=0.085)


def dated(**columns):
    table = pd.DataFrame(columns)
    return table.set_axis(pd.date_range(START, periods=len(table)))


def aged(years):
    m = model(2, age=[0, 1, 2])
    blocks.ageing(m, [m.compartment("X", "age")], years)


def dosed(*doses):
    m = model(2, age=[0, 1, 2], immunity=["none", "one"])
    blocks.vaccination(m, m.compartment("S", "age", "immunity"), doses)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ImmunityLadder({"vaccine": -1.6}, rungs=3, fold=4), "not logarithms"),
        (lambda: Protection(half=-1.6, slope=3), "positive values for half"),
        (lambda: LADDER.entry("infection", 64), "above 2, up to 32"),
        (lambda: LADDER.protection(model(2), ILLNESS, {"vacine": 1}), "Did you mean 'vaccine'"),
        (lambda: LADDER.wane(model(2), None, {"infection": 1}), "No rate of waning for 'vaccine'"),
        (lambda: LADDER.transitions({"none": LADDER.entry("vaccine")}), "from 'vaccine' go"),
        (lambda: blocks.normal_pulse(model(2), 1, sd=0.01), "too short"),
        (lambda: aged([5, 5, 5]), "each band but the last"),
        (lambda: dosed(Dose(10, {"none": "one"})), r"must be by \['age'\]"),
        (lambda: dosed(*[Dose([1, 1, 1], {"none": "one"})] * 2), "only one move"),
        (lambda: blocks.dose_rates(dated(a=[3, 9, 4]), START, "2020-01-03"), "falls near.*01-03"),
        (lambda: blocks.dose_rates(dated(a=[3]), START, START, delay=2), "begin by 2019-12-30"),
        (lambda: blocks.growth_advantage(dated(a=[0.9, 0.5], b=[0.1, 0.5]), "a"), "not shares"),
        (lambda: blocks.growth_advantage(dated(a=[9, 5, 0], b=[0, 5, 9]), "a"), "no finite"),
        (lambda: blocks.growth_advantage(dated(a=[9, 5, 7], b=[0, 0, 2]), "a"), "no finite"),
        (lambda: blocks.growth_advantage(dated(a=[9, 5], b=[0, 0]), "a"), "no sequence of 'b'"),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises(calib.CalibError, match=message):
        mistake()


def seen_before(cutoff, rate_of):
    """A rate's daily totals, as the fit of a back-test with that cut-off has them."""
    m = model(30)
    m.output("moved", m.imports(m.compartment("X"), rate_of(m)).daily)
    problem = Problem.of(m, {}, [], calib.Solver(1e-9), pd.Timestamp(cutoff), blind=True)
    return ForwardModel(problem)({}, problem.control()).outputs["moved"]


def test_a_back_test_has_no_dose_rate_from_a_later_total():
    def rate_of(m):
        totals = pd.DataFrame({"all": [0, 70, 770]}, m.dates[[0, 7, 14]])
        return m.series(blocks.dose_rates(totals, m.dates[0], m.dates[-1])["all"])

    np.testing.assert_allclose(seen_before("2020-01-12", rate_of), [0] + [10] * 11)
    np.testing.assert_allclose(seen_before("2020-01-15", rate_of), [0] + [10] * 7 + [100] * 7)


def test_a_back_test_has_no_tail_of_a_later_variant():
    def rate_of(m):
        return blocks.VariantEscape(m, "2020-01-11", 3).waning(1)

    assert not seen_before("2020-01-10", rate_of).any()
    right = np.diff(scipy.stats.norm.cdf(np.arange(12), 10, 3))
    np.testing.assert_allclose(seen_before("2020-01-11", rate_of), right, atol=1e-7)
