"""The implicit method, its Jacobian, and the change to it and back."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.integrate
import scipy.linalg
from small_models import assert_gradient_is_right, model
from stiff_problems import PROBLEMS
from test_solver import everything, forced_logistic

import calib
from calib.compiler.function import Function
from calib.compiler.kernel import Block
from calib.compiler.routine import Routine
from calib.ode.equations import Equations, solve
from calib.ode.options import Control
from calib.ode.steppers import ALWAYS_IMPLICIT
from calib.ode.stiff.jacobian import evaluate, jacobian_of
from calib.ode.stiff.sparse_lu import layout_of
from calib.ode.stiff.sparsity import sparsity


def test_the_error_of_value_and_gradient_shrinks_at_the_fifth_order():
    function, exact = forced_logistic(), 1 / (1 + 9 * np.exp(-3 * np.sin(2)))
    truth = np.array([exact, exact * (1 - exact) * np.sin(2)])
    errors = [abs(function(3, Control(0, 2 / n, 1e6, ALWAYS_IMPLICIT)) - truth) for n in (32, 64)]
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), 5, atol=0.3)


def test_the_adjoint_is_exact_for_the_steps_taken_however_coarse():
    function, control = forced_logistic(), Control(0, 0.5, 1e6, ALWAYS_IMPLICIT)
    difference = (function(3 + 1e-6, control)[0] - function(3 - 1e-6, control)[0]) / 2e-6
    assert function(3, control)[1] == pytest.approx(difference, rel=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("name", PROBLEMS)
def test_values_and_gradients_match_scipys_radau_with_default_settings(name):
    problem = PROBLEMS[name]
    right = problem.by_scipy()
    weights = np.random.default_rng(0).uniform(0.5, 1.5, right.shape) / abs(right).max(axis=0)
    states, gradient = problem.by_calib(weights)(problem.theta)
    np.testing.assert_allclose(states, right, rtol=1e-4)
    for slope, step in zip(gradient, 1e-5 * np.diag(problem.theta), strict=True):
        rise = problem.by_scipy(problem.theta + step) - problem.by_scipy(problem.theta - step)
        assert slope == pytest.approx((rise * weights).sum() / (2 * step.sum()), rel=1e-3)


def test_a_model_that_turns_stiff_on_a_date_matches_the_matrix_exponential():
    m = model(30)
    A, B, C = (m.compartment(name, initial=float(name == "A")) for name in "ABC")
    fast = m.step("2020-01-11", 1, 1e7)
    m.flow(A, B, rate=fast)
    m.flow(B, A, rate=fast / 2)
    m.output("lost", m.flow(A, C, rate=0.1).daily)
    m.output("A", A)

    def generator(k):
        return np.array([[-k - 0.1, k / 2, 0], [k, -k / 2, 0], [0.1, 0, 0]])

    before = scipy.linalg.expm(10 * generator(1))[:, 0]
    exact = np.array([scipy.linalg.expm(t * generator(1e7)) @ before for t in range(21)])
    result = calib.Study(m).simulate()
    np.testing.assert_allclose(result["A"][10:], exact[:-1, 0], rtol=1e-6)
    np.testing.assert_allclose(result["lost"][10:], np.diff(exact[:, 2]), rtol=1e-6)


def test_steps_follow_the_solution_and_not_the_fastest_rate():
    """y' = -k (y - cos t) - sin t has the solution cos t for any k."""
    t, y, k = (pt.tensor(dtype="float64", shape=()) for _ in range(3))
    rates = {y: -k * (y - pt.cos(t)) - pt.sin(t)}
    solution = solve(
        Equations(t, rates, np.array([0.0, 1.0]), closing=[y]),
        [pt.ones((), "float64")],
        Control(0, 1, 1e6).at(1e-7),
    )
    function = Function([k], [solution.closing[0][0], solution.report[2]])
    for rate in (1e3, 1e6, 1e10):
        end, steps = function(rate)
        assert end == pytest.approx(np.cos(1), rel=1e-6) and steps < 100


def test_a_fast_rate_and_a_fitted_jump_have_exact_gradients():
    m = model(12, age=["young", "old"])
    S = m.compartment("S", "age", initial=[600, 400])
    E, I = m.compartment("E", "age", stages=2), m.compartment("I", "age", initial=[3, 1])
    rate = m.step(m.parameter("lockdown"), m.parameter("beta"), 0.2)
    m.infection(S, E, by=I, rate=rate, contacts=[[1.5, 0.4], [0.6, 1]])
    m.output("onsets", m.flow(E, I, mean_days=m.parameter("latent")).daily)
    m.exit(I, rate=0.25)
    m.output("latent people", 1e4 * E)
    assert_gradient_is_right(m, {"lockdown": 6.3, "beta": 0.7, "latent": 1e-4}, rtol=1e-5)


def many_strata(count):
    m = model(20, place=range(count))
    S = m.compartment("S", "place", initial=np.linspace(1e3, 2e3, count))
    E, I = m.compartment("E", "place"), m.compartment("I", "place", initial=np.ones(count))
    m.infection(S, E, by=I, rate=m.parameter("beta"))
    m.flow(E, I, rate=m.parameter("sigma"))
    m.exit(I, rate=0.2)
    m.births(S, np.full(count, 1e-5))
    m.output("ill", I.sum())
    return m


@Routine
def _entries(jacobian, y, context):
    evaluate(jacobian, y, context)
    return 0


def jacobian_and_truth(m):
    """At random values: the sparse form, what it amounts to, and PyTensor's own Jacobian."""
    system, rng = calib.Study(m)._problem.system, np.random.default_rng(1)
    states, rates = list(system.rates), list(system.rates.values())
    others = [system.time, *system.parameters.values(), *system.defined]
    values = [rng.uniform(1, 9, symbol.type.shape) for symbol in (*states, *others)]
    jacobian, size, _kept = jacobian_of({"state": Block(states), "context": Block(others)}, rates)
    flat, n = np.concatenate([value.ravel() for value in values]), Block(states).size
    _entries.bind(jacobian, flat[:n].copy(), flat[n:].copy())()
    whole = np.zeros((size, size))
    whole[jacobian.rows, jacobian.columns] = jacobian.entries
    sums = np.linalg.solve(np.eye(size - n) - whole[n:, n:], whole[n:, :n])
    weights = pt.tensor(dtype="float64", shape=(n,))
    slopes = pytensor.grad(pt.concatenate([r.ravel() for r in rates]) @ weights, states)
    row = Function([weights, *states, *others], [pt.concatenate([s.ravel() for s in slopes])])
    truth = np.array([row(unit, *values)[0] for unit in np.eye(n)])
    return jacobian, size, whole[:n, :n] + whole[:n, n:] @ sums, truth


def test_the_jacobian_of_every_feature_is_exact():
    *_, found, truth = jacobian_and_truth(everything())
    np.testing.assert_allclose(found, truth, rtol=1e-10, atol=1e-12)
    assert np.count_nonzero(truth) > 100


def test_a_large_model_whose_states_all_interact_has_sparse_factors():
    jacobian, size, found, truth = jacobian_and_truth(many_strata(200))
    np.testing.assert_allclose(found, truth, rtol=1e-10, atol=1e-12)
    assert np.count_nonzero(truth) > len(truth) ** 2 / 2
    assert layout_of(jacobian.rows, jacobian.columns, size).columns.size < 12 * size
    assert jacobian.firsts.size < 12


def test_a_large_stiff_model_gives_the_limit_of_no_latent_stage():
    study = calib.Study(many_strata(200))
    ill = study.simulate({"beta": 0.6, "sigma": 1e7})["ill"]

    def slope(t, y):
        caught = 0.6 * y[0] * y[1] / y.sum()
        return [2e-3 * y.sum() - caught, caught - 0.2 * y[1]]

    right = scipy.integrate.solve_ivp(slope, (0, 19), [3e5, 200], t_eval=range(20), rtol=1e-10)
    np.testing.assert_allclose(ill, right.y[1], rtol=1e-5)


def test_the_pattern_covers_every_branch_and_every_index():
    x, at = pt.tensor(dtype="float64", shape=(4,)), pt.tensor(dtype="float64", shape=())
    outputs = [
        pt.switch(x[0] > at, x[1], x[2]),
        x[at.astype("int64")],
        np.array([0.0, 2, 0, 1]) @ x,
        pt.zeros(2)[[1, 1, 0]].inc(x[:3]),
    ]
    rows = [[0, 1, 1, 0], [1, 1, 1, 1], [0, 1, 0, 1], [0, 0, 1, 0], [1, 1, 0, 0]]
    np.testing.assert_array_equal(sparsity(outputs, [x]).toarray(), rows)
