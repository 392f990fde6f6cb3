"""The solver against mathematics."""

import sys

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.linalg
import scipy.optimize
from small_models import assert_gradient_is_right, model, run, sir, value_and_gradient

import calib
from calib.compiler.function import Function
from calib.ode.equations import Equations, solve
from calib.ode.options import Control


def forced_logistic():
    """y' = r cos(t) y (1 - y) from y = 0.1, whose logit is logit(0.1) + r sin(t)."""
    t, y, r = (pt.tensor(dtype="float64", shape=()) for _ in range(3))
    control = pt.tensor(dtype="float64", shape=(len(Control._fields),))
    equations = Equations(t, {y: r * pt.cos(t) * y * (1 - y)}, np.array([0.0, 2.0]), closing=[y])
    end = solve(equations, [pt.constant(0.1, dtype="float64")], control).closing[0][0]
    return Function([r, control], [end, pytensor.grad(end, r)])


@pytest.mark.parametrize("order", [4, 5])
def test_the_error_of_value_and_gradient_shrinks_at_the_methods_order(order):
    function = forced_logistic()
    exact = 1 / (1 + 9 * np.exp(-3 * np.sin(2)))
    truth = np.array([exact, exact * (1 - exact) * np.sin(2)])
    errors = np.array([abs(function(3, Control(0, 2 / n, 1e6, order)) - truth) for n in (32, 64)])
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), order, atol=0.3)


@pytest.mark.parametrize("order", [4, 5])
def test_the_adjoint_is_exact_for_the_steps_taken_however_coarse(order):
    function, control = forced_logistic(), Control(0, 1, 1e6, order)
    difference = (function(3 + 1e-6, control)[0] - function(3 - 1e-6, control)[0]) / 2e-6
    assert function(3, control)[1] == pytest.approx(difference, rel=1e-8)


@pytest.mark.parametrize("tolerance", [3e-3, 1e-4, 1e-7, 1e-10])
def test_the_error_follows_the_tolerance(tolerance):
    end = forced_logistic()(3, Control(0, 2, 1e6).at(tolerance))[0]
    assert end == pytest.approx(1 / (1 + 9 * np.exp(-3 * np.sin(2))), rel=10 * tolerance)


@pytest.mark.parametrize("r0", [1.3, 2.0, 5.0, 18.0])
def test_the_attack_rate_solves_the_final_size_equation(r0):
    m = sir(days=900, population=1, seeds=1e-9)
    attack = calib.Study(m).simulate({"beta": r0 / 4, "gamma": 0.25}).attack[-1].item()
    assert attack == pytest.approx(1 - np.exp(-r0 * attack), abs=1e-6)
    assert attack > 0.1  # Zero solves the equation too.


def test_the_final_size_by_age_follows_from_the_contact_matrix():
    people, contacts = np.array([3e5, 6e5, 1e5]), np.array([[9, 4, 1], [2, 7, 1], [0.5, 3, 2]])
    m = model(700, age=["young", "middle", "old"])
    S = m.compartment("S", "age", initial=people)
    E = m.compartment("E", "age", stages=2)
    I = m.compartment("I", "age", stages=3, initial=[1e-3, 0, 0])
    m.infection(S, E, by=I, rate=0.05, contacts=contacts)
    m.flow(E, I, mean_days=3)
    m.flow(I, m.compartment("R", "age"), mean_days=4)
    m.output("attack", 1 - S / people)
    exact = scipy.optimize.fixed_point(lambda z: 1 - np.exp(-0.2 * contacts @ z), np.ones(3))
    np.testing.assert_allclose(run(m).attack[-1], exact, atol=1e-7)


def test_rates_ten_thousand_fold_apart_match_the_matrix_exponential():
    m = model(30)
    A, B, C = (m.compartment(name, initial=float(name == "A")) for name in "ABC")
    m.flow(A, B, rate=0.01)
    m.flow(B, C, rate=100)
    result = calib.Study(m).simulate()
    exact = scipy.linalg.expm(29 * np.array([[-0.01, 0, 0], [0.01, -100, 0], [0, 100, 0]]))[:, 0]
    np.testing.assert_allclose([result[name][-1] for name in "ABC"], exact, rtol=1e-6)


def test_a_solution_too_fast_to_follow_gets_a_message_with_the_date():
    m = model(30)
    m.imports(m.compartment("A", initial=1), 1 + np.sin(m.step("2020-01-11", 1, 1e5) * m.time))
    with pytest.raises(calib.SolverError, match=r"2020-01-11.*swings very fast"):
        calib.Study(m).simulate()


def test_a_rate_that_is_not_a_number_gets_a_message_with_the_date():
    m = model(30)
    m.exit(m.compartment("A", initial=1), rate=np.sqrt(5.5 - m.time))
    with pytest.raises(calib.SolverError, match=r"2020-01-06.*finite"):
        calib.Study(m).simulate()


@pytest.mark.parametrize("shape", ["box", "triangle"])
def test_a_short_pulse_is_not_stepped_over(shape):
    m = model(40)
    m.imports(m.compartment("X"), 7 * m.pulse(m.parameter("at"), days=1e-3, shape=shape))
    size = run(m, tolerance=1e-2, at=31.2345).X
    np.testing.assert_allclose(size[[31, 32, 39]], [0, 7, 7], atol=1e-8)


def everything():
    """One of each feature, with every number that can be fitted a parameter."""
    m = model(
        25,
        age=["a", "b", "c"],
        strain=["x", "y"],
        knot=["2020-01-01", "2020-01-12", "2020-01-19", "2020-01-30"],
    )
    p = m.parameter
    S = m.compartment("S", "age", initial=p("people") * np.array([300, 500, 200]))
    E = m.compartment("E", "strain", "age", stages=2)
    I = m.compartment("I", "strain", "age", stages=3, entry=[0.4, 0.6, 0])
    R = m.compartment("R", "age")
    m.imports(E, m.pulse(p("arrival", "strain"), p("width"), "triangle") * np.array([1, 2, 0.5]))
    m.imports(E.sel(strain="x", age="b"), m.pulse(p("box"), 2.5))
    rate = m.series(p("beta", "knot"), "knot", between="linear") * m.step(
        p("lockdown"), 1, p("cut")
    )
    contacts = m.matrix([[3, 1, 0.5], [1, 4, 1], [0.2, 1, 2]], "age") * m.ramp(
        p("ease"), p("easing"), 1, 1.5
    )
    caught = m.infection(
        S,
        E,
        by={I: 1, E: p("early")},
        rate=rate / (1 + p("fear") * I.sum()),
        contacts=contacts,
        carries="strain",
    )
    m.flow(E, I, mean_days=p("latent"))
    m.flow(
        I, R, mean_days=m.series({"2020-01-01": p("infectious"), "2020-01-15": 3}, outside="hold")
    )
    m.move([S, I], "age", {"a": "b", "b": "c"}, rate=p("ageing"))
    m.births(S.sel(age="a"), p("births"))
    m.output(
        "cases",
        caught.daily.by("age").delayed(calib.GammaDelay(p("mean"), p("sd"))).rolling_mean(3),
    )
    m.output("late", caught.daily.sum().delayed(calib.LogNormalDelay(p("mean"), 1.5)).cumulative())
    m.output("ill", (I.by("strain") * p("cut")).at_end_of_day + S.sum() ** 0.5)
    m.output("rt", 100 * m.rt())
    return m


VALUES = {
    "people": 2,
    "arrival": [1.3, 4.6],
    "width": 3.1,
    "box": 2.2,
    "beta": [0.2, 0.3, 0.25, 0.3],
    "lockdown": 12.4,
    "cut": 0.6,
    "ease": 14.3,
    "easing": 5.2,
    "early": 0.3,
    "fear": 0.002,
    "latent": 2,
    "infectious": 4,
    "ageing": 0.01,
    "births": 0.005,
    "mean": 4,
    "sd": 2,
}


def test_gradients_of_every_feature_match_finite_differences():
    assert_gradient_is_right(everything(), VALUES, calib.Solver(steps_per_day=16))


@pytest.mark.parametrize("first", [10.0, 10.5])
def test_timing_gradients_hold_where_moments_coincide_with_midnight_and_each_other(first):
    m = model(20)
    A = m.compartment("A", initial=100)
    m.imports(
        A, 40 * m.pulse(m.parameter("pulse"), days=4, shape="triangle") + m.step(m.parameter("one"))
    )
    m.exit(A, rate=m.step(m.parameter("two"), 0.05, 0.3) + m.ramp(m.parameter("ramp"), 3) / 10)
    m.output("total", A.daily.cumulative())
    values = dict.fromkeys(["pulse", "one", "two", "ramp"], first)
    assert_gradient_is_right(m, values, rtol=1e-4, step=1e-6)


@pytest.mark.thorough
def test_an_operation_that_the_lowering_lacks_falls_back_with_a_note():
    def build(smallest):
        m = model(8, age=["a", "b", "c"])
        X = m.compartment("X", "age", initial=[3.0, 1, 2])
        m.exit(X, rate=m.parameter("k") * smallest(X.values))
        return m

    expected = run(build(pt.min), k=0.2).X
    with pytest.warns(calib.CalibWarning, match="Sort.*Numba"):
        m = build(lambda x: pt.sort(x)[0])
        np.testing.assert_allclose(run(m, k=0.2).X, expected, rtol=1e-10)
        assert_gradient_is_right(m, {"k": 0.2})


def test_a_state_that_nothing_wanted_depends_on_is_not_solved():
    """x feeds y through z. The state w blows up at t = 1, and would stop the solve."""
    t, w, x, y, z, r = (pt.tensor(dtype="float64", shape=()) for _ in range(6))
    rates = {w: w**2 + y, x: -r * x, y: z, z: x}
    initial = [pt.constant(value, dtype="float64") for value in (1, 3, 0, 0)]

    def at_two_days(wanted):
        equations = Equations(t, rates, np.array([0.0, 2.0]), closing=[wanted])
        solution = solve(equations, initial, Control(0, 1, 1e4).at(1e-9))
        end = solution.closing[0][0]
        return Function([r], [end, pytensor.grad(end, r), solution.report[0]])(1.0)

    np.testing.assert_allclose(at_two_days(y), [3 + 3 * np.exp(-2), -12 * np.exp(-2), 0], 1e-7)
    assert at_two_days(w)[2] != 0


def test_python_is_not_called_at_each_step():
    counts = []
    for days in (10, 300):
        function = value_and_gradient(sir(days), {"beta": 0.5, "gamma": 0.2}, calib.Solver(1e-4))
        for beta in (0.3, 0.4):  # The first calls load the code and size the memory.
            function(beta, 0.2)
        calls = []
        sys.setprofile(lambda *event, calls=calls: calls.append(event))
        function(0.41, 0.2)
        sys.setprofile(None)
        counts.append(len(calls))
    assert counts[1] < counts[0] + 50
