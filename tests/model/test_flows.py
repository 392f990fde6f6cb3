"""Flows against closed forms and against equations written out by hand."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import scipy.linalg
import xarray as xr
from scipy import stats
from scipy.integrate import solve_ivp
from small_models import model, run

import calib

AGES = ["young", "middle", "old"]
CONTACTS = np.array([[9, 4, 1], [2, 7, 1], [0.5, 3, 2]])


@pytest.mark.parametrize("stages", [1, 2, 7])
def test_a_stay_through_stages_is_erlang(stages):
    m = model(20)
    m.flow(m.compartment("A", initial=1, stages=stages), m.compartment("B"), mean_days=5)
    np.testing.assert_allclose(
        run(m).B, stats.gamma(stages, scale=5 / stages).cdf(range(20)), atol=1e-8
    )


def test_entry_shares_and_branches_keep_the_mean_stay():
    m = model(200)
    A = m.compartment("A", initial=1, stages=3, entry=[0.3, 0.5, 0.2])
    m.output("died", m.flow(A, m.compartment("D"), mean_days=6, share=0.1).daily)
    m.exit(A, mean_days=6, share=0.9)
    m.output("person_days", A.daily)
    totals = run(m).sum()
    assert (totals.person_days, totals.died) == pytest.approx((6, 0.1))


def test_a_rate_acts_on_every_stage_alike():
    m = model(10)
    A = m.compartment("A", initial=1, stages=4)
    m.exit(A, mean_days=8)
    m.exit(A, rate=0.1)
    days = np.arange(10)
    np.testing.assert_allclose(
        run(m).A, stats.gamma(4, scale=2).sf(days) * np.exp(-0.1 * days), rtol=1e-7
    )


def test_strains_reinfection_and_partial_strata_match_equations_written_by_hand():
    people, escape = np.array([300.0, 500, 200]), np.array([[0, 0.4], [0.1, 0]])
    m = model(40, age=AGES, strain=["x", "y"], past=["x", "y"])
    S = m.compartment("S", "age", initial=people)
    I = m.compartment("I", "age", "strain", initial=[[1, 0], [0, 2], [0, 0]])
    R = m.compartment("R", "past", "age")
    beta = m.array({"y": 0.05, "x": 0.04}, "strain") * m.array([0.5, 1, 1.2], "age")
    contacts = m.matrix(CONTACTS, "age") + m.matrix(np.eye(3), "age") * np.sin(m.time / 5) ** 2
    m.infection(S, I, by=I, rate=beta, contacts=contacts, carries="strain")
    m.infection(
        R,
        I,
        by=I,
        rate=beta * m.array(escape, "past", "strain"),
        contacts=contacts,
        carries="strain",
    )
    m.flow(I, R.rename(past="strain"), rate=0.2)
    m.exit(I, rate=[0, 0.01, 0.05])

    def by_hand(t, y):
        s, i, r = y[:3], y[3:9].reshape(3, 2), y[9:].reshape(3, 2)
        prevalence = i / (s + i.sum(1) + r.sum(1))[:, None]
        force = np.outer([0.5, 1, 1.2], [0.04, 0.05]) * (
            (CONTACTS + np.eye(3) * np.sin(t / 5) ** 2) @ prevalence
        )
        di = force * (s[:, None] + r @ escape) - (0.2 + np.array([[0], [0.01], [0.05]])) * i
        return np.r_[-s * force.sum(1), di.ravel(), (0.2 * i - r * (force @ escape.T)).ravel()]

    start = np.r_[people, 1, 0, 0, 2, 0, 0, np.zeros(6)]
    exact = solve_ivp(by_hand, (0, 39), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    end = run(m).isel(date=-1)
    assert (end.I.dims, end.R.dims) == (("age", "strain"), ("age", "past"))
    np.testing.assert_allclose(
        np.r_[end.S, end.I.values.ravel(), end.R.values.ravel()], exact, rtol=1e-7
    )


@pytest.mark.parametrize("levels", [3, 6], ids=["by diagonals", "dense"])
def test_transition_matrices_match_the_matrix_exponential(levels):
    rng = np.random.default_rng(levels)
    waning = np.eye(levels, k=1) if levels == 3 else rng.random((levels, levels))
    landing = rng.dirichlet(np.ones(levels), levels)
    start, speed = rng.random((2, levels)), rng.random(levels)
    m = model(6, level=range(levels), sex=["f", "m"])
    S = m.compartment("S", "level", "sex")
    R = m.compartment("R", "sex", "level", initial=start)
    m.move(S, "level", waning, rate=0.3 * m.array(speed, "level"))
    m.flow(R, S, rate=0.5, to=landing)
    moves = 0.3 * speed[:, None] * (waning - np.diag(waning.sum(1)))
    generator = np.block([[moves, np.zeros_like(moves)], [0.5 * landing, -0.5 * np.eye(levels)]])
    exact = np.c_[0 * start, start] @ scipy.linalg.expm(5 * generator)
    np.testing.assert_allclose(run(m).S[-1].T, exact[:, :levels], rtol=1e-7)


def test_people_are_conserved_through_every_kind_of_flow():
    m = model(120, age=AGES, dose=[0, 1, 2], strain=["x", "y"])
    S = m.compartment("S", "age", "dose", initial=np.outer([3e5, 5e5, 2e5], [1, 0, 0]))
    I = m.compartment("I", "age", "dose", "strain", stages=3, entry=[0.5, 0.5, 0])
    R = m.compartment("R", "age", "dose")
    D = m.compartment("D", counted=False)
    arrivals = m.imports(I.sel(age="middle", dose=0), m.pulse(m.array([3, 20], "strain"), 5) * 10)
    m.infection(
        S,
        I,
        by=I,
        rate=0.06 / (1 + I.sum() / 1e5),
        contacts=m.matrix(CONTACTS, "age"),
        carries="strain",
    )
    m.flow(I, R, mean_days=5, share=0.99)
    m.flow(I, D, mean_days=5, share=0.01)
    m.flow(R, S, mean_days=40, to=m.matrix([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]], "dose"))
    m.flow(S.sel(dose=0), S.sel(dose=1), per_day=m.array([0, 9e3, 9e3], "age"))
    m.move([S, I, R], "age", {"young": "middle", "middle": "old"}, rate=1e-3)
    born, died = m.births(S.sel(age="young", dose=0), 1e-4), m.exit([S, I, R], rate=2e-4)
    m.output("everyone", (m.population() + D).at_end_of_day)
    m.output("net", (arrivals.sum() + born - died.sum()).daily.cumulative())
    m.output("S", S)
    m.output("D", D)
    result = run(m, tolerance=1e-4)
    np.testing.assert_allclose(result.everyone - result.net, 1e6, rtol=1e-13)
    assert result.D[-1] > 1000 and result.S.min() >= 0


def test_a_number_a_day_is_cut_to_what_the_source_holds():
    m = model(40)
    m.output(
        "doses", m.flow(m.compartment("S", initial=1050), m.compartment("V"), per_day=100).daily
    )
    doses = run(m).doses.values
    np.testing.assert_allclose(doses[:9], 100)
    assert doses.sum() == pytest.approx(1050) and doses.min() >= 0


def test_shares_divide_a_flow_over_a_new_dimension_and_selections_limit_it():
    m = model(5, age=AGES, severity=["mild", "severe"])
    A = m.compartment("A", "age", initial=[1, 2, 3])
    B = m.compartment("B", "age", "severity")
    m.flow(A.sel(age=slice("middle", None)), B, rate=0.5, share=m.array([0.8, 0.2], "severity"))
    np.testing.assert_allclose(
        run(m).B[-1], np.outer([0, 2, 3], [0.8, 0.2]) * (1 - np.exp(-2)), rtol=1e-8
    )


def test_severity_that_is_shared_out_is_not_inherited():
    m = model(30, severity=["mild", "severe"])
    S, I = m.compartment("S", initial=999), m.compartment("I", "severity", initial=[1, 0])
    new = m.infection(S, I, by=I, rate=0.5, share=[0.9, 0.1])
    m.exit(I, rate=0.25)
    m.output("new", new.daily)
    m.output("r0", m.r0())
    result = run(m)
    np.testing.assert_allclose(
        result.new.sel(severity="mild"), 9 * result.new.sel(severity="severe")
    )
    assert result.r0 == pytest.approx(2)


def test_an_empty_stratum_does_not_poison_the_force_of_infection():
    m = model(10, age=AGES)
    S, I = (
        m.compartment("S", "age", initial=[100, 0, 50]),
        m.compartment("I", "age", initial=[1, 0, 0]),
    )
    m.infection(S, I, by=I, rate=0.1, contacts=CONTACTS)
    end = run(m).I[-1]
    assert end[1] == 0 and end[2] > 1


def test_labelled_values_are_matched_by_label_not_by_position():
    m = model(2, age=AGES, sex=["f", "m", "x"])
    table = pd.DataFrame(np.arange(9.0).reshape(3, 3), AGES, ["f", "m", "x"])
    m.compartment("A", "age", "sex", initial=table.iloc[::-1, [1, 2, 0]])
    m.compartment("B", "age", "sex", initial=xr.DataArray(table, dims=["age", "sex"]).T)
    m.compartment("C", "age", initial={"old": 6, "young": 0, "middle": 3})
    start = run(m).isel(date=0)
    np.testing.assert_array_equal([start.A, start.B], [table, table])
    np.testing.assert_array_equal(start.C, table["f"])


def test_pytensor_functions_broadcast_quantities_by_name():
    m = model(2, age=AGES, sex=["f", "m", "x"])
    a, s = m.array([1, 2, 3], "age"), m.array([10, 20, 30], "sex")
    X = m.compartment("X", initial=5)
    m.output("mixed", pt.switch(a > 1.5, pt.log(s) * X, -s))
    m.output("product", pt.dot(CONTACTS, (a * X).values) @ np.ones(3))
    expected = np.where(np.c_[[1, 2, 3]] > 1.5, 5 * np.log([10, 20, 30]), [-10, -20, -30])
    result = run(m).isel(date=1)
    np.testing.assert_allclose(result.mixed.transpose("age", "sex"), expected)
    assert result["product"] == pytest.approx(5 * (CONTACTS @ [1, 2, 3]).sum())


def test_a_compartment_that_really_goes_negative_is_flagged():
    m = model(20)
    m.imports(m.compartment("A", initial=10), m.parameter("inflow"))
    with pytest.warns(calib.CalibWarning, match="'A' is negative from 2020-01-04"):
        run(m, inflow=-3)
