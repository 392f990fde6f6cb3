"""Reproduction numbers against textbook formulas, and against the epidemic's own growth."""

import numpy as np
import pytest
from small_models import assert_gradient_is_right, model, run

import calib

PEOPLE = np.array([3e5, 6e5, 1e5])
CONTACTS = np.array([[9, 4, 1], [2, 7, 1], [0.5, 3, 2]])


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def test_seirs_with_demography_and_asymptomatic_infection():
    m = model(50)
    S = m.compartment("S", initial=700)
    E = m.compartment("E", stages=2, initial=5)
    I, A, R = m.compartment("I"), m.compartment("A"), m.compartment("R", initial=295)
    m.infection(S, E, by={I: 1, A: 0.5}, rate=m.step("2020-01-21", 0.9, 0.3))
    m.flow(E, I, mean_days=4, share=0.6)
    m.flow(E, A, mean_days=4, share=0.4)
    m.flow(I, R, rate=0.2)
    m.flow(A, R, rate=0.4)
    m.flow(R, S, rate=0.01)
    m.exit([S, E, I, A, R], rate=0.02)
    m.births(S, 0.02)
    m.output("r0", m.r0())
    m.output("rt", m.rt())
    m.output("S", S)
    result = run(m)
    r0 = 0.9 * (0.5 / 0.52) ** 2 * (0.6 / 0.22 + 0.4 * 0.5 / 0.42)
    assert result.r0.dims == () and result.r0 == pytest.approx(r0)
    np.testing.assert_allclose(
        result.rt, r0 * np.where(np.arange(50) < 20, 1, 1 / 3) * result.S / 1000
    )


def test_the_matrix_by_age_and_the_number_for_each_strain():
    m = model(30, age=["a", "b", "c"], strain=["x", "y"])
    S = m.compartment("S", "age", initial=PEOPLE)
    I = m.compartment("I", "age", "strain", stages=3, initial=np.ones((3, 2)))
    days, susceptibility = np.array([3.0, 4, 6]), np.array([0.5, 1, 1.1])
    beta = m.array([0.04, 0.06], "strain") * m.array(susceptibility, "age")
    m.infection(S, I, by=I, rate=beta, contacts=CONTACTS, carries="strain")
    m.flow(I, m.compartment("R", "age"), mean_days=m.array(days, "age"))
    for name, value in {
        "x": m.rt(strain="x"),
        "both": m.rt(),
        "r0": m.r0(strain="x"),
        "S": S,
    }.items():
        m.output(f"{name}_", value)
    m.output("K", m.next_generation_matrix("age", "strain").sel(**{"strain": "y", "strain'": "y"}))
    end = run(m).isel(date=-1)
    unit = (susceptibility * end.S_.values)[:, None] * CONTACTS * days / (PEOPLE + 2)
    np.testing.assert_allclose(end.K.transpose("age", "age'"), 0.06 * unit)
    assert (end.x_, end.both_) == pytest.approx((radius(0.04 * unit), radius(0.06 * unit)))
    assert end.r0_ == pytest.approx(radius(0.04 * susceptibility[:, None] * CONTACTS * days))


def moving_while_infected():
    m = model(120, age=["a", "b", "c"], place=["ward", "home"])
    S = m.compartment("S", "age", "place", initial=np.outer(PEOPLE, [0.2, 0.8]))
    I = m.compartment("I", "age", "place", stages=2, initial=np.full((3, 2), 1e-9))
    beta = m.parameter("beta") * m.array([1.5, 1], "place")
    m.infection(S, I, by={I: m.array([0.2, 1], "place")}, rate=beta, contacts=CONTACTS)
    m.move(I, "place", [[0, 0.3], [0.1, 0]], rate=m.parameter("travel"))
    m.move(I, "age", {"a": "b"}, rate=0.05)
    m.exit(I, mean_days=m.array([5, 3], "place"))
    m.output("r0", m.r0())
    return m, I


def test_the_epidemic_neither_grows_nor_shrinks_where_r0_is_one():
    m, I = moving_while_infected()
    m.output("ill", I.sum())
    critical = 1 / run(m, beta=1e-3, travel=1).r0.item() * 1e-3
    ill = run(m, beta=critical, travel=1).ill
    assert ill[-1] / ill[-20] == pytest.approx(1, abs=1e-6)


def test_r0_has_a_gradient():
    m, I = moving_while_infected()
    m.output("ill", I.sum())
    assert_gradient_is_right(m, {"beta": 0.02, "travel": 1.3})


def test_r0_cannot_be_used_in_the_flows_that_define_it():
    m = model(5)
    S, I = m.compartment("S", initial=9), m.compartment("I", initial=1)
    m.infection(S, I, by=I, rate=2 / m.r0())
    m.exit(I, rate=1)
    with pytest.raises(calib.ModelError, match="R0 is derived from the flows"):
        calib.Study(m)
