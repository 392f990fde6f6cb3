"""The drop-in for pymc.ode.DifferentialEquation."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.exceptions import ShapeError
from scipy.integrate import solve_ivp

import calib
from calib.compiler.function import Function

TIMES = np.array([0.0, 0.3, 1.0, 1.0, 2.7, 8.1, 14.0])


def sir(y, t, p):
    return [-p[0] * y[0] * y[1] / 763, p[0] * y[0] * y[1] / 763 - p[1] * y[1]]


def compiled(equation, **options):
    y0, theta = pt.tensor(shape=(equation.n_states,)), pt.tensor(shape=(equation.n_theta,))
    results = equation(y0=y0, theta=theta, **options)
    return Function([y0, theta], list(results) if isinstance(results, tuple) else [results])


def test_it_is_accurate_over_the_whole_range_of_a_wide_prior():
    solve = compiled(calib.DifferentialEquation(sir, TIMES, n_states=2, n_theta=2))
    for theta in np.exp(np.random.default_rng(1).uniform(np.log(1e-3), np.log(60), (40, 2))):
        # In logarithms, the reference keeps its relative accuracy however small a state gets.
        def logs(t, x, p=theta):
            return [-p[0] * np.exp(x[1]) / 763, p[0] * np.exp(x[0]) / 763 - p[1]]

        reference = solve_ivp(
            logs, (0, 14), np.log([762, 1]), "DOP853", dense_output=True, rtol=1e-13, atol=1e-13
        )
        np.testing.assert_allclose(
            solve([762, 1], theta)[0], np.exp(reference.sol(TIMES).T), rtol=1e-6, atol=1e-11
        )


@pytest.mark.thorough
def test_states_and_sensitivities_match_a_closed_form():
    equation = calib.DifferentialEquation(
        lambda y, t, p: np.exp(-t) - p[0] * y[0], TIMES[1:], n_states=1, n_theta=1
    )
    states, sensitivities = compiled(equation, return_sens=True)([2.0], [0.4])

    def exact(y0, a, t=TIMES[1:]):
        return y0 * np.exp(-a * t) + (np.exp(-t) - np.exp(-a * t)) / (a - 1)

    np.testing.assert_allclose(states[:, 0], exact(2, 0.4), rtol=1e-8)
    by_rate = exact(2, 0.4 + 1e-20j).imag / 1e-20
    np.testing.assert_allclose(
        sensitivities[:, 0], np.c_[np.exp(-0.4 * TIMES[1:]), by_rate], rtol=1e-7
    )


@pytest.mark.thorough
def test_in_a_pymc_model_it_gives_pymcs_own_density_and_gradient():
    results = []
    for kind in (calib.DifferentialEquation, pm.ode.DifferentialEquation):
        equation = kind(func=sir, times=[1.5, 3, 4.2, 9], n_states=2, n_theta=2, t0=0.5)
        with pm.Model() as m:
            rates, seeds = pm.LogNormal("rates", [0.5, -0.7], 0.3), pm.HalfNormal("seeds", 2)
            infectious = equation(y0=[763 - seeds, seeds], theta=[rates[0], rates[1]])[:, 1]
            pm.Normal("seen", infectious, 20, observed=[4, 30, 95, 140])
        function = m.logp_dlogp_function(ravel_inputs=True)
        function.set_extra_values({})
        results.append(np.hstack(function(np.array([0.5, -0.6, 0.2]))))
    np.testing.assert_allclose(*results, rtol=1e-5)


def test_one_equation_serves_several_calls_and_survives_pickling():
    equation = calib.DifferentialEquation(lambda y, t, p: -p * y, [1, 2], n_states=1, n_theta=1)
    equation = cloudpickle.loads(cloudpickle.dumps(equation))
    a, b = pt.dscalar(), pt.dscalar()
    cost = equation([1], [a])[-1, 0] + equation([3], [b])[0, 0]
    function = cloudpickle.loads(cloudpickle.dumps(Function([a, b], pytensor.grad(cost, [a, b]))))
    for _ in range(2):
        np.testing.assert_allclose(
            function(0.5, 0.2), [-2 * np.exp(-1), -3 * np.exp(-0.2)], rtol=1e-7
        )


def test_it_steps_onto_a_short_pulse_and_knows_its_timing_gradient():
    def dose(y, t, p):
        return [pt.switch((t > p[0]) & (t < p[0] + 0.01), 100, 0) - 0.1 * y[0]]

    at = pt.dscalar()
    end = calib.DifferentialEquation(dose, [50], n_states=1, n_theta=1)([0], [at])[0, 0]
    exact = 1000 * (1 - np.exp(-0.001)) * np.exp(-0.1 * (50 - 33.31))
    np.testing.assert_allclose(
        Function([at], [end, pytensor.grad(end, at)])(33.3), [exact, 0.1 * exact], rtol=1e-6
    )


def test_it_runs_backwards_and_reads_variables_that_the_function_closes_over():
    scale = pytensor.shared(2.0)
    equation = calib.DifferentialEquation(
        lambda y, t, p: [scale * p[0] * t], [2, -1], n_states=1, n_theta=1, t0=3
    )
    scale.set_value(4.0)
    np.testing.assert_allclose(compiled(equation)([0], [0.5])[0][:, 0], [4 - 9, 1 - 9])


def test_a_solve_that_fails_gives_nan_and_says_so():
    equation = calib.DifferentialEquation(lambda y, t, p: p * y**2, [0.5, 2], n_states=1, n_theta=1)
    with pytest.warns(calib.CalibWarning, match="failed at t = 1"):
        assert np.isnan(compiled(equation)([1], [1])[0]).all()
    assert equation.failures == 1


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="in order"):
        calib.DifferentialEquation(sir, [2, 1, 3], n_states=2, n_theta=2)
    with pytest.raises(ValueError, match="n_states is 3"):
        calib.DifferentialEquation(sir, [1], n_states=3, n_theta=2)
    with pytest.raises(ShapeError, match="theta"):
        calib.DifferentialEquation(sir, [1], n_states=2, n_theta=2)([1, 2], [1])


def fading(y, t, p):
    return -p[0] * y[0]


def one_state(func=fading, times=(1, 2), **changes):
    return calib.DifferentialEquation(func, times, **{"n_states": 1, "n_theta": 1} | changes)


@pytest.mark.parametrize(
    ("times", "t0"),
    [
        (np.array([[2], [3], [4]]), 1),
        ([[2.0], [3.0], [4.0]], np.array([1.0])),
        (pd.DataFrame({"day": [2, 3, 4]}), np.float32(1)),
        (pd.Series([2, 3, 4], [7, 8, 9]), [1]),
        (range(2, 5), np.array(1)),
        (dict.fromkeys([2, 3, 4]).keys(), 1),
    ],
    ids=["column", "nested", "frame", "series", "range", "keys"],
)
def test_times_may_come_in_any_container(times, t0):
    equation = one_state(times=times, t0=t0, n_states=np.int64(1))
    (states,) = Function([], [equation(np.array([5]), pd.Series([0.3]))])()
    np.testing.assert_allclose(states, 5 * np.exp(-0.3 * np.c_[1:4]), rtol=1e-7)
    assert equation.times == (2, 3, 4)


def test_whole_times_do_not_round_the_start():
    (states,) = Function([], [one_state(times=np.array([1, 2]), t0=0.5)([1], [1])])()
    np.testing.assert_allclose(states[:, 0], np.exp([-0.5, -1.5]), rtol=1e-7)


@pytest.mark.parametrize("times", [3, [[1, 2], [3, 4]], [[1], [2, 3]], ["soon"], None])
def test_other_times_are_refused(times):
    with pytest.raises(calib.ModelError, match="one column"):
        one_state(times=times)


@pytest.mark.thorough
def test_it_has_every_public_attribute_that_pymcs_class_sets():
    ours, theirs = (
        kind(sir, [1.0, 2.0, 4.0], n_states=2, n_theta=2, t0=0.5)
        for kind in (calib.DifferentialEquation, pm.ode.DifferentialEquation)
    )
    public = {name: value for name, value in vars(theirs).items() if name[0] != "_"}
    assert "n_p" in public
    assert {name: getattr(ours, name) for name in public} == public
    for found, expected in zip(
        *(e._simulate([700, 5], [1, 0.4]) for e in (ours, theirs)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.thorough
def test_simulating_again_follows_the_arguments_and_shared_variables():
    scale = pytensor.shared(1.0)
    plain, scaled = one_state(), one_state(lambda y, t, p: -scale * p * y)
    for rate in (0.2, 0.7):
        scale.set_value(rate)
        for states, _ in (plain._simulate([1], [rate]), scaled._simulate([1], [1])):
            np.testing.assert_allclose(states, np.exp(-rate * np.c_[1:3]), rtol=1e-7)


def test_equations_from_the_same_arguments_are_equal():
    first, same = one_state(), one_state(times=np.array([1.0, 2.0]))
    others = [one_state(times=[1, 3]), one_state(t0=1), one_state(lambda y, t, p: p * y)]
    assert first == same and first not in others
    assert len({first, same, *others}) == 4


@pytest.mark.parametrize(
    ("mistake", "kind", "words"),
    [
        (lambda kind: kind("f", [1], n_states=1, n_theta=1), ValueError, "func must be callable"),
        (lambda kind: kind(sir, [1], n_states=0, n_theta=2), ValueError, "must be at least 1"),
        (lambda kind: kind(sir, [1], n_states=2, n_theta=0), ValueError, "must be positive"),
        (
            lambda kind: kind(lambda y, t, p: [y, p], [1], n_states=1, n_theta=1),
            ValueError,
            "returned a 2-dimensional tensor",
        ),
        (lambda kind: kind(lambda *_: None, [1], n_states=1, n_theta=1), TypeError, "Unexpected"),
    ],
)
def test_a_mistake_raises_what_pymc_would_and_a_model_error(mistake, kind, words):
    with pytest.raises(kind, match=words):
        mistake(pm.ode.DifferentialEquation)
    with pytest.raises(kind, match=words) as raised:
        mistake(calib.DifferentialEquation)
    assert isinstance(raised.value, calib.ModelError)


@pytest.mark.parametrize("y0", [[], [1, 2], np.ones(2), [[1], [2]]])
def test_a_wrong_length_is_a_shape_error_and_a_model_error(y0):
    with pytest.raises(ShapeError, match=rf"y0 is wrong. \(actual \({len(y0)},\)") as raised:
        one_state()(y0, [1])
    assert isinstance(raised.value, calib.ModelError)


def test_a_weekly_schedule_warns_and_is_right_with_its_jumps_among_the_times():
    def one_day_a_week(y, t, p):
        return p[0] * ((t % 7 >= 1) & (t % 7 < 2))

    with pytest.warns(calib.CalibWarning, match="Include the time of every jump"):
        equation = calib.DifferentialEquation(one_day_a_week, range(365), n_states=1, n_theta=1)
    assert compiled(equation)([0.0], [1000.0])[0][-1, 0] == pytest.approx(52_000, rel=1e-4)
