"""Blocks, starters and study files keep the same promises as the model language."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from plain_answers import NO_OTHER_WARNING, SOLVED, STORED, any_fit, arrivals, date, dated
from scipy import linalg, special, stats
from small_models import START, model, run

import calib
from calib import blocks
from calib.likelihoods import Beta, Binomial, Poisson
from calib.posterior.forward_model import ForwardModel
from calib.posterior.problem import Problem

pytestmark = NO_OTHER_WARNING

PEOPLE = pd.Series({"0-19": 2e5, "20-64": 6e5, "65+": 2e5})
VALUES = {"r0": 1.5, "initial_infected": 500, "initial_immune": 0, "infectious_days": 4}
REPORTING = {"detected": 0.1, "cases_delay": 3, "cases_delay_sd": 1}


def sir(population=1e6, **options):
    return calib.starter(
        START, date(27), population, structure="sir", transmission="constant", **options
    )


# Blocks


def test_people_age_in_order_of_age_however_the_bands_are_declared():
    def aged(years):
        m = model(366, age=["0-4", "15-64", "5-14", "65+"])
        people = m.compartment("people", "age", initial=[1000, 0, 0, 0])
        blocks.ageing(m, people, years)
        return run(m)["people"][-1].sel(age=["0-4", "5-14", "15-64", "65+"])

    rates = np.array([1 / 5, 1 / 10, 1 / 50])
    right = linalg.expm((np.diag(rates, -1) - np.diag([*rates, 0])) * 365 / 365.25)[:, 0]
    assert_allclose(aged({"15-64": 50, "0-4": 5, "5-14": 10}), 1000 * right, SOLVED)
    with pytest.raises(calib.ModelError, match="Give the widths by label"):
        aged([5, 10, 50])


def test_a_ladders_protection_goes_by_level():
    ladder = blocks.ImmunityLadder({"vaccine": 10}, rungs=2, fold=10)
    m = model(1, immunity=["vaccine 2", "none", "vaccine 1"])
    m.compartment("anyone")
    m.output("protection", ladder.protection(m, blocks.Protection(half=1, slope=3)))
    assert_allclose(run(m)["protection"], [0.5, 0, special.expit(3)])


# Starters


def test_a_change_to_one_bands_risk_leaves_the_others():
    m = sir(PEOPLE, age_profiles={"detected": [1, 2, 5]})
    priors = VALUES | REPORTING | {"r0": pm.Uniform.dist(1.4, 1.6)}
    fit = any_fit(calib.Study(m, priors, [Poisson("cases", dated([30] * 5, first=20))]))
    scenario = [f"detected_profile[65+] * 0.5 from {START}"]
    cases = fit.forecast(date(30), scenario, cores=1).outputs["cases_by_age"][:, 0, -1]
    assert_allclose(cases[1] / cases[0], [1, 1, 0.5], STORED)


def test_a_profile_that_takes_a_share_above_one_warns():
    m = sir(PEOPLE, age_profiles={"detected": [1, 1, 5]})
    assert_allclose(run(m, **VALUES | REPORTING)["detected_by_age"], np.array([1, 1, 5]) / 18)
    with pytest.warns(calib.CalibWarning, match=r"'detected_by_age' is a share, but reaches 1\.67"):
        run(m, **VALUES | REPORTING | {"detected": 0.6})


def test_a_back_test_has_no_mobility_from_a_week_that_has_not_ended():
    def rt(third_week, cut_off):
        table = pd.DataFrame({"date": dated([0] * 4, 7).index, "value": [100, 80, third_week, 90]})
        m = sir(1e15, mobility=calib.read_series(table, period="week", cumulative=False))
        problem = Problem.of(m, {}, [], calib.Solver(1e-9), date(cut_off), blind=True)
        values = problem.priors.values(VALUES | REPORTING | {"mobility_effect": 1})
        return ForwardModel(problem)(values, problem.control()).outputs["rt"][[7, -1]]

    assert_allclose(rt(60, 19), 1.5 * np.exp([-1, -1]), SOLVED)
    assert_allclose(rt(60, 20), 1.5 * np.exp([-0.5, -1]), SOLVED)


# Study files and data


def loaded(folder, target, table, model='starter = "sir"\npopulation = 1e6', fixed=True):
    values = "".join(f"{k} = {v}\n" for k, v in (VALUES | REPORTING).items()) * fixed
    model += '\ntransmission = "constant"' * fixed
    (folder / "study.toml").write_text(
        f'format = 1\n[model]\n{model}\n[fixed]\n{values}[targets.cases]\nfile = "cases.csv"\n'
        f'likelihood = "normal"\nsd = 1e-9\n{target}'
    )
    table.to_csv(folder / "cases.csv", index=False)
    return calib.load(folder)


CASES = pd.DataFrame({"date": dated([0] * 10).index, "cases": [100, 90] * 5})


def test_an_excluded_date_keeps_its_place_among_the_incomplete(tmp_path):
    study = loaded(tmp_path, "incomplete = [0.9, 0.6, 0.3]\nexclude = [2020-01-09]", CASES)
    shares = study.predict(seed=1)["cases"] / study.simulate()["cases"]
    assert_allclose(shares[-3:], [1, 0.9, 0.3], SOLVED)


def test_a_lag_counts_against_the_run_in(tmp_path):
    assert not loaded(tmp_path, "lag = 1", CASES)._warnings
    assert "starts too soon" in loaded(tmp_path, "lag = 19", CASES)._warnings[0]


def test_data_by_a_dimension_meet_the_output_by_that_dimension(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import calib\n"
        "def model(start, end):\n"
        "    m = calib.Model(start, end, risk=['a', 'b'], dose=['a', 'b'])\n"
        "    rates = m.array([[1, 2], [30, 40]], 'risk', 'dose')\n"
        "    new = m.imports(m.compartment('I', 'risk', 'dose'), rates).daily\n"
        "    m.output('cases', new.sum())\n"
        "    m.output('cases_by_risk', new.by('risk'))\n"
        "    m.output('cases_by_dose', new.by('dose'))\n"
        "    return m\n"
    )
    table = pd.concat([CASES.assign(dose=label, group=label) for label in "ab"])
    study = loaded(tmp_path, 'by = "dose"', table, 'file = "mine.py"', fixed=False)
    assert_allclose(study.predict(seed=1)["cases"][:2], [31, 42], SOLVED)
    with pytest.raises(calib.CalibError, match="Name one as output"):
        loaded(tmp_path, 'by = "group"', table, 'file = "mine.py"', fixed=False)


def test_proportions_are_not_added_across_bands_but_counts_with_totals_are():
    m = model(1, age=["0-19", "20+"])
    m.output("immune", m.compartment("X", "age", initial=[0.1, 0.2]))
    table = pd.DataFrame({"date": date(0), "age": ["0-19", "20-39", "40+"], "share": 0.12})
    table = table.assign(positive=12, tested=100)

    def read(**columns):
        data = calib.read_series(table, by="age", period="day", **columns)
        return data.regrouped("age", ["0-19", "20+"])

    with pytest.raises(calib.DataError, match=r"holds proportions.*counts with total="):
        calib.Study(m, {}, [Beta("immune", read(value="share"), 100)])
    study = calib.Study(m, {}, [Binomial("immune", read(value="positive", total="tested"))])
    right = stats.binom.logpmf([12, 24], [100, 200], [0.1, 0.2]).sum()
    assert study.log_likelihood()["immune"] == pytest.approx(right)


def test_a_weekly_survey_of_a_ratio_of_counts_warns_and_its_remedy_pools_them():
    m = model(7)
    new, old = arrivals(m, 10), m.imports(m.compartment("old"), 2 * m.time).daily
    weekly = Binomial(new / (new + old), dated([6]), 10, period="week", name="share")
    with pytest.warns(calib.CalibWarning, match=r"ratio of counts.*rolling_mean\(7\)"):
        calib.Study(m, {}, [weekly]).log_likelihood()
    pooled = new.rolling_mean(7) / (new + old).rolling_mean(7)
    study = calib.Study(m, {}, [Binomial(pooled, dated([6], first=6), 10, name="share")])
    assert study.log_likelihood()["share"] == pytest.approx(stats.binom.logpmf(6, 10, 70 / 119))


def test_a_simulators_dated_result_goes_by_date():
    def simulated(days):
        m = model(3)
        counts = pd.Series([date(day) for day in days]).value_counts()
        m.output("cases", m.simulator(lambda *_: {"cases": counts}, [], {"cases": []})["cases"])
        return calib.Study(m).simulate(seed=1)["cases"]

    assert_allclose(simulated([0, 1, 1, 1, 2, 2]), [1, 3, 2])
    with pytest.raises(calib.ModelError, match="not by the 3 days from 2020-01-01"):
        simulated([1, 2, 3])
