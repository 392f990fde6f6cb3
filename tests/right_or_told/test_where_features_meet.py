"""Unusual but legitimate models, each of which joins two features."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from plain_answers import (
    ANY_SAMPLER,
    NO_OTHER_WARNING,
    QUIETLY,
    SOLVED,
    any_fit,
    arrivals,
    date,
    dated,
)
from scipy import special, stats
from small_models import model, run

import calib
from calib.likelihoods import Normal, Poisson, Thinned

pytestmark = NO_OTHER_WARNING


def r0_of(m):
    m.output("r0", m.r0())
    return run(m)["r0"].item()


def weekly(m, output, values=None, **options):
    """What a weekly target compares its one observation with."""
    target = Normal(output, dated([0], first=7), 1e-9, period="week", name="it", **options)
    return calib.Study(m, values or {}, [target]).predict(seed=1)["it"].item()


# Counts and levels


@pytest.mark.parametrize(
    ("survival", "x"),
    [
        (lambda lag, x: np.exp(-x * lag), 0.125),
        (lambda lag, x: np.exp(-((lag / x) ** 2)), 8),
        (lambda lag, x: lag < x, 8),
    ],
)
def test_a_survival_curve_with_a_parameter_makes_a_level(survival, x):
    m = model(14)
    beds = arrivals(m, 10).convolved(lambda lag: survival(lag, m.parameter("x")))
    with pytest.raises(calib.DataError, match="aggregate='mean'"):
        weekly(m, beds, {"x": x})
    right = 10 * np.cumsum(survival(np.arange(14), x))[7:].mean()
    assert weekly(m, beds, {"x": x}, aggregate="mean") == pytest.approx(right, SOLVED)


def test_a_geometric_delay_with_a_parameter_keeps_a_count():
    m = model(14)
    p = m.parameter("p")
    cases = arrivals(m, 10).delayed(lambda lag: p * (1 - p) ** lag)
    right = 10 * stats.geom.cdf(np.arange(8, 15), 0.3).sum()
    assert weekly(m, cases, {"p": 0.3}) == pytest.approx(right, SOLVED)


def test_a_daily_multiple_of_a_compartment_warns_unless_it_is_plainly_a_flow():
    m = model(14)
    ward, rate = m.compartment("ward", initial=100), m.parameter("rate")
    m.flow(ward, ward, rate=rate)
    with pytest.warns(calib.CalibWarning, match="aggregate='mean' if it is a level"):
        weekly(m, (ward / 1000).daily, {"rate": 0.2})
    assert weekly(m, (ward / 1000).daily, {"rate": 0.2}, aggregate="mean") == pytest.approx(0.1)
    assert weekly(m, (rate * ward).daily, {"rate": 0.2}) == pytest.approx(140)


def test_a_delay_times_a_share_keeps_a_count():
    m = model(14)
    fatal = m.parameter("fatal", unit="share")
    deaths = arrivals(m, 10).delayed(lambda lag: fatal * 0.2 * 0.8**lag)
    right = 0.1 * stats.geom.cdf(np.arange(8, 15), 0.2).sum()
    assert weekly(m, deaths, {"fatal": 0.01}) == pytest.approx(right, SOLVED)


def test_before_the_run_there_is_a_background_but_no_event():
    m = model(3)
    people = m.compartment("people")
    cases = m.imports(people, 10).daily
    m.output("with_background", (cases + 50).shifted(2))
    m.output("change", (people.at_end_of_day - people).shifted(2))
    m.output("logarithm", np.log(cases).shifted(2))  # It has no value without events.
    found = run(m).to_dataarray()
    assert_allclose(found, [[50, 50, 60], [0, 0, 10], np.log([10, 10, 10])], SOLVED)


# Shares and stays


def test_a_stay_that_differs_by_the_destinations_label_warns():
    m = model(200, form=["mild", "severe"])
    ill, well = m.compartment("ill", initial=100), m.compartment("well", "form")
    m.flow(ill, well, mean_days=[2, 6], share=[0.8, 0.2])
    with pytest.warns(calib.CalibWarning, match=r"for mild, has a share of 0\.8, but takes 0\.923"):
        assert_allclose(run(m)["well"][-1], [1200 / 13, 100 / 13], SOLVED)


@pytest.mark.parametrize("others", [None, ["young", "middle"]])
def test_a_stay_for_one_stratum_warns_if_another_covers_it(others):
    m = model(3, age=["young", "middle", "old"])
    ward, home = m.compartment("ward", "age", initial=[1, 1, 1]), m.compartment("home", "age")
    m.flow(ward.sel(age=others) if others else ward, home, mean_days=5)
    m.flow(ward.sel(age="old"), home.sel(age="old"), mean_days=10)
    if others:
        assert_allclose(run(m)["ward"][1], np.exp([-0.2, -0.2, -0.1]), SOLVED)
    else:
        with pytest.warns(calib.CalibWarning, match="already have some"):
            run(m)


def test_a_stay_for_a_whole_compartment_warns_beside_one_for_a_branch():
    m = model(3)
    ward = m.compartment("ward", initial=1, branches={"dies": 0.2, "lives": 0.8})
    m.flow(ward.branch("dies"), m.compartment("dead"), mean_days=14)
    m.flow(ward, m.compartment("home"), mean_days=6)
    with pytest.warns(calib.CalibWarning, match="already have some"):
        run(m)


# R0


def test_a_declaration_moves_those_who_have_their_own_infected_compartment():
    m = model(2)
    S, V = m.compartment("S", initial=400), m.compartment("V", initial=600)
    ill = [m.compartment("I"), m.compartment("J")]
    m.infection(S, ill[0], by=ill, rate=0.4)
    m.infection(V, ill[1], by=ill, rate=0.1)
    m.exit(ill, mean_days=5)
    m.declare_states(susceptible=S)
    assert r0_of(m) == pytest.approx(2)


def sis(days=2):
    m = model(days)
    S, I = m.compartment("S", initial=900), m.compartment("I", initial=100)
    m.flow(I, S, mean_days=5)
    return m, S, I


def test_isolation_with_a_capacity_shortens_the_first_cases_stay():
    m, S, I = sis()
    m.infection(S, I, by=I, rate=0.4)
    m.flow(I, m.compartment("isolated"), per_day=np.minimum(0.2 * I, 5))
    assert r0_of(m) == pytest.approx(0.4 / (0.2 + 0.2))


@pytest.mark.parametrize(
    "guarded",
    [
        lambda share: pt.switch(share > 0, share, 0),
        lambda share: share.clip(1e-9, 1),
        lambda share: np.maximum(share, 1e-9),
    ],
)
def test_a_guard_on_the_force_of_infection_leaves_r0(guarded):
    m, S, I = sis()
    m.flow(S, I, rate=0.4 * guarded(I / 1000))
    assert r0_of(m) == pytest.approx(2)


def test_an_r0_of_zero_from_a_threshold_warns():
    m, S, I = sis()
    m.infection(S, I, by=I, rate=0.4 * (I > 1))
    with pytest.warns(calib.CalibWarning, match="R0 is 0"):
        r0_of(m)


def test_a_route_that_is_written_without_the_infected_is_refused():
    m, S, I = sis()
    m.infection(S, I, by=I, rate=0.2)
    m.flow(S, I, rate=0.2 * (1 - S / 1000))
    with pytest.raises(calib.ModelError, match="not as a multiple of them"):
        r0_of(m)


def test_cases_from_outside_leave_r0():
    m, S, I = sis()
    V, R = m.compartment("V"), m.compartment("R")
    m.flow(S, V, rate=0.01)
    m.flow(I, R, rate=0.05)
    m.infection(S, I, by=I, rate=0.5)
    m.infection(V, I, by=I, rate=0.1)
    m.flow(S, I, per_day=5 * m.pulse(0, 1))
    m.imports(I, 1e-3 * (S + I + V + R))
    assert r0_of(m) == pytest.approx(0.5 / 0.25)


def test_vectors_that_are_a_total_less_the_infected_give_the_square_root():
    m, S, I = sis()
    vectors = m.compartment("vectors", counted=False)
    m.infection(S, I, by=vectors, rate=0.3)
    m.imports(vectors, 0.2 * (2000 - vectors) * I / 1000)
    m.exit(vectors, rate=0.1)
    assert r0_of(m) == pytest.approx(np.sqrt(0.3 * 10 * 0.2 * 2 * 5))


@pytest.mark.parametrize("is_in_the_denominator", [True, False])
def test_immune_hosts_with_no_flow_are_placed_by_their_denominator(is_in_the_denominator):
    m, S, I = sis()
    immune, well = m.compartment("immune", initial=1000), m.compartment("well", initial=4000)
    vectors, hosts = m.compartment("vectors"), S + I + immune if is_in_the_denominator else 2000
    m.infection(S, I, by=vectors, rate=0.3, population=hosts)
    m.infection(well, vectors, by=I, rate=0.2, population=hosts)
    m.exit(vectors, rate=0.1)
    if not is_in_the_denominator:
        with pytest.warns(calib.CalibWarning, match="which population 'immune' belongs to"):
            r0_of(m)
        m.flow(immune, S, rate=0)
    else:
        m.output("r0", m.r0())
    assert run(m)["r0"].item() == pytest.approx(np.sqrt(0.3 * 10 * 0.2 * 2 * 5))


# Priors


def study_with(prior):
    m = model(3, age=["a", "b", "c"])
    m.output("cases", arrivals(m, m.parameter("x", "age")).sum())
    return calib.Study(m, {"x": prior}, [Poisson("cases", dated([1, 2, 1]))])


SHUFFLED = pd.Series({"b": 0.7, "c": 0.2, "a": 0.4})


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.LogitNormal.dist(special.logit(SHUFFLED), 1e-5),
        lambda: pm.Truncated.dist(pm.LogNormal.dist(np.log(SHUFFLED), 1e-5), upper=0.9),
    ],
)
def test_priors_that_pymc_builds_from_others_keep_their_labels(prior):
    draws = any_fit(study_with(prior())).idata["posterior"]["x"]
    assert_allclose(draws.isel(chain=0, draw=0), [0.4, 0.7, 0.2], 1e-4)  # Ten SDs.


def test_the_methods_give_a_priors_arguments_in_the_order_of_the_strata():
    assert "mean = [0.4, 0.7, 0.2]" in study_with(pm.Normal.dist(SHUFFLED, 1)).methods()


# Forecasts and back-tests


def test_a_walks_future_steps_keep_the_labels_of_their_prior():
    m = model(7, place=["north", "south"])
    m.output("walk", m.random_walk("z", "place", smooth=False))
    m.output("cases", arrivals(m, 5))
    steps = pm.Normal.dist(pd.Series({"south": -1.0, "north": 2.0}), 1e-6)
    study = calib.Study(m, {"z_sd": 1, "z_steps": steps}, [Poisson("cases", dated([5] * 7))])
    walk = any_fit(study).forecast(date(21), cores=1).outputs["walk"]
    assert_allclose(walk.isel(scenario=0, sample=0, date=-1), [6, -3], 1e-4)


@pytest.mark.parametrize("how", ["factor", "argument"])
def test_a_change_to_a_reporting_parameter_falls_on_the_reports_dates(how):
    m = model(10)
    events, reported = arrivals(m, 1000 * m.parameter("x")), m.parameter("reported")
    data, options = dated([500] * 5, first=5), {"lag": 3, "name": "cases"}
    if how == "factor":
        target = Poisson(events * reported.by_report_date(), data, **options)
    else:
        target = Thinned(events, data, reported, **options)
    fit = any_fit(calib.Study(m, {"x": pm.Uniform.dist(1, 1.1), "reported": 0.5}, [target]))
    stop = {"stop": calib.Change("reported", to=0, start=date(13))}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*changes no output")  # It acts on the target alone.
        table = fit.forecast(date(19), stop, cores=1).to_hubverse(scenario="stop")
    medians = table[table["output_type_id"] == 0.5].set_index("target_end_date")["value"]
    assert medians.index[medians == 0].tolist() == [date(day) for day in range(13, 20)]


def test_a_change_that_parts_two_shared_stays_warns():
    m = model(5)
    ill = m.compartment("ill", initial=100)
    m.exit(ill, mean_days=m.parameter("recovery"), share=0.8)
    m.output("deaths", m.exit(ill, mean_days=m.parameter("death"), share=0.2).daily)
    priors = {"recovery": 5, "death": 5, "x": pm.Uniform.dist(1, 2)}
    fit = any_fit(calib.Study(m, priors, [Normal("deaths", dated([4, 3, 2]), "x")]))
    with pytest.warns(calib.CalibWarning, match="mean durations differ"):
        fit.forecast(date(9), ["recovery * 0.5"], cores=1)
    fit.forecast(date(9), ["recovery * 0.5; death * 0.5"], cores=1)


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_a_known_date_is_cut_though_another_stratums_is_fitted():
    m = model(14, place=["north", "south"])
    dates = m.array([m.parameter("north"), 9], "place")
    m.output("cases", arrivals(m, m.step(dates, 100, 0) * [1, 2]).sum())
    target = Normal("cases", dated([200] * 14), 1e-3)
    study = calib.Study(m, {"north": pm.Uniform.dist(9.5, 10)}, [target])
    scores = study.backtest([date(7)], 6, sampler=ANY_SAMPLER, **QUIETLY).scores
    assert_allclose(scores["q50"].iloc[[0, 2, 5]], [300, 200, 200], atol=0.01)


# Gradients


@pytest.mark.parametrize(
    "jump",
    [lambda I, r: r * (I / 6e7 > 1e-6), lambda I, r: (I > 100) * np.maximum(r - 1, 0)],
)
def test_a_jump_is_found_at_a_low_prevalence_and_behind_a_parameter(jump):
    m, S, I = sis(5)
    m.infection(S, I, by=I, rate=m.parameter("x") / (1 + jump(I, m.parameter("r"))))
    target = Normal(I, dated([100]), 1, name="ill")
    study = calib.Study(m, {"x": pm.Normal.dist(0.5, 1), "r": 2}, [target])
    with pytest.raises(calib.ModelError, match="no exact gradient by 'x'"):
        study.to_pymc().dlogp()


# Rows in lists, branches out of range and edited targets


def test_a_list_of_labelled_rows_goes_by_label_or_is_refused():
    m = model(2, age=["a", "b", "c"], dose=[1, 2])
    m.compartment("X", "dose", "age", initial=m.parameter("x", "dose", "age"))
    with pytest.raises(calib.ModelError, match="labelled data by position"):
        calib.Study(m, {"x": pm.Normal.dist([SHUFFLED, SHUFFLED], 1)})
    data = pd.DataFrame([SHUFFLED, SHUFFLED], m.dates)
    with pytest.raises(calib.DataError, match="list of labelled rows"):
        Normal("X", data, [SHUFFLED, SHUFFLED])
    m = model(2, age=["a", "b", "c"])
    m.output("x", m.simulator(lambda _, days, __: {"x": [SHUFFLED] * days}, [], {"x": "age"})["x"])
    assert_allclose(calib.Study(m).simulate(seed=1)["x"][1], [0.4, 0.7, 0.2])


@pytest.mark.parametrize(
    ("dies", "lives", "message"), [(1.5, -0.5, r"'ward' is -0\.5"), (0, 0, "add up to 0")]
)
def test_branches_whose_shares_are_impossible_warn(dies, lives, message):
    m = model(2)
    shares = {name: m.parameter(name) for name in ("dies", "lives")}
    m.imports(m.compartment("ward", branches=shares), 1)
    with pytest.warns(calib.CalibWarning, match=message):
        run(m, dies=dies, lives=lives)
    assert run(m, dies=0.3, lives=0.7)["ward"][1] == pytest.approx(1)


def test_a_forecast_refuses_a_study_whose_lag_was_edited():
    def study(lag):
        m = model(9)
        m.output("cases", arrivals(m, m.parameter("x") + m.time / 1000))
        target = Poisson("cases", dated([20] * 5, first=4), lag=lag)
        return calib.Study(m, {"x": pm.Uniform.dist(19, 21)}, [target])

    fit = any_fit(study(0))
    fit.forecast(date(12), study=study(0), cores=1)
    with pytest.raises(calib.DataError, match="another likelihood, period or lag"):
        fit.forecast(date(12), study=study(1), cores=1)
