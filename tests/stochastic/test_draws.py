"""The random numbers against their distributions, and the arithmetic against NumPy's."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

from calib.compiler.function import Function
from calib.compiler.kernel import Block, Kernel
from calib.compiler.routine import Routine
from calib.ode.stepper import call_kernel
from calib.stochastic.binomial import ARRIVING, CHOOSING, LEAVING, draw
from calib.stochastic.gamma import draw_noise
from calib.stochastic.steps import LANES
from calib.stochastic.streams import Streams, begin, lanes_uniform

UNLIKELY, NOISE = 1e-4, -1


@Routine
def _many(how, given, streams, count, room, found, uniforms):
    begin(streams, given[3], count)
    for row in range(len(found)):
        if how == NOISE:
            draw_noise(given[1], 1.0, found[row], streams, room, count, row)
        else:
            draw(how, given[0], given[1], given[2], 1.0, found[row], streams, count, row)
        for i in range(count):
            uniforms[row, i] = lanes_uniform(streams, i, row)
    return 0


def drawn(how, trials, a, b=1, rows=1000, count=LANES):
    """With the uniform numbers behind them."""
    given = np.array(np.broadcast_arrays(trials, a, b, np.arange(LANES)), float)
    found, uniforms = np.zeros((2, rows, LANES))
    streams = Streams(*np.zeros((2, LANES), np.uint32))
    _many.bind(how, given, streams, count, np.zeros(LANES), found, uniforms)()
    return found[:, :count], uniforms[:, :count]


def assert_quantiles(found, uniforms, distribution):
    """SciPy's probabilities have rounding errors of their own."""
    assert (distribution.cdf(found - 1) < uniforms + 1e-10).all()
    assert (distribution.cdf(found) > uniforms - 1e-10).all()


def assert_follows(values, distribution):
    counts = np.bincount(values.astype(int).ravel())
    expected = distribution.pmf(np.arange(counts.size)) * values.size
    is_common = expected > 20
    seen, due = (
        np.append(x[is_common], values.size - x[is_common].sum()) for x in (counts, expected)
    )
    gaps = (seen - due) ** 2 / np.maximum(due, 1)
    assert stats.chi2.sf(gaps.sum(), is_common.sum()) > UNLIKELY


@pytest.mark.parametrize("variances", [(-4, 0), (0, 1.2), (0.6, 2), (2, 7), (-2, 4)])
def test_each_draw_is_the_exact_quantile_of_its_uniform_number(variances):
    rng = np.random.default_rng(1)
    variance = 10 ** rng.uniform(*variances, LANES)
    p = rng.choice([1e-7, 0.003, 0.1, 0.3, 0.5, 0.52, 0.8, 0.9999], LANES)
    n = np.ceil(variance / (p * (1 - p)))
    assert_quantiles(*drawn(LEAVING, n, -np.log1p(-p)), stats.binom(n, p))
    assert_quantiles(*drawn(CHOOSING, n, 3 * p, 3, rows=200), stats.binom(n, p))
    assert_quantiles(
        *drawn(ARRIVING, 0, variance.clip(0, 1e5)), stats.poisson(variance.clip(0, 1e5))
    )


def test_certain_outcomes_are_certain():
    n, rates = np.resize([0, 1, 7, 1e9], LANES), np.resize([0, 1e3, 1e200], LANES)
    assert (drawn(LEAVING, n, rates, rows=50)[0] == n * (rates > 0)).all()
    assert (drawn(CHOOSING, n, rates, rates, rows=50)[0] == n * (rates > 0)).all()


def test_the_uniform_numbers_are_independent_between_keys_and_between_counters():
    u = drawn(ARRIVING, 0, 0, rows=4000)[1]
    assert stats.kstest(u.ravel(), "uniform").pvalue > UNLIKELY
    for one, other in ((u[::2], u[1::2]), (u[:, ::2], u[:, 1::2])):
        counts = np.histogram2d(one.ravel(), other.ravel(), 64, [(0, 1)] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > UNLIKELY
    correlations = np.corrcoef(u.T)[np.triu_indices(LANES, 1)] * np.sqrt(len(u))
    assert stats.kstest(correlations, "norm").pvalue > UNLIKELY


@pytest.mark.parametrize("shape", [0.15, 0.35, 1, 7, 300, 1e9])
def test_gamma_draws_follow_their_distribution(shape):
    values = drawn(NOISE, 0, shape**-0.5, rows=4000)[0].ravel()
    assert stats.kstest(values, stats.gamma(shape, scale=1 / shape).cdf).pvalue > UNLIKELY


@pytest.mark.parametrize(
    ("how", "trials", "a"), [(LEAVING, 30, 0.3), (LEAVING, 5000, 2), (NOISE, 0, 2)]
)
def test_a_particle_alone_draws_what_it_does_among_others(how, trials, a):
    rates = a * np.append(1, np.random.default_rng(2).exponential(1, LANES - 1))
    alone, together = (drawn(how, trials, rates, count=count)[0][:, 0] for count in (1, LANES))
    np.testing.assert_array_equal(alone, together)


@Routine
def _call(kernels, state, context, result):
    call_kernel(kernels, 0, state, context, state, result, result)
    return 0


@pytest.mark.parametrize("lanes", [1, 20])
def test_a_kernel_in_lanes_gives_each_lanes_own_values(lanes):
    x, c = pt.tensor(dtype="float64", shape=(3, 2)), pt.tensor(dtype="float64", shape=(4,))
    place = (x[0] > 0).sum()
    results = [
        x ** c[:2] + (x * 0) ** c[2] + x ** pt.floor(c[3] * 5),
        pt.exp(800 * x) * pt.log(abs(x)),
        x.T @ x + x[[2, 0], 1].sum() + x.max(axis=0),
        c[place] + x[place] + pt.zeros(3)[place].set(x[1, 1])[:2],
        pt.concatenate([x.ravel()[::2], c])[[0, 0, 5]].inc(x[:, 0]),
        pt.sin(c).sum(),
    ]
    rng = np.random.default_rng(3)
    states, context = rng.normal(size=(lanes, 3, 2)), rng.uniform(0, 1, 4)
    one = Function([x, c], results)
    right = np.array([np.concatenate([r.ravel() for r in one(state, context)]) for state in states])
    kernel = Kernel({"state": Block([x]), "context": Block([c])}, results, lanes=lanes)
    found, addresses = np.zeros(right.T.shape), np.array([kernel.addresses()], np.int64)
    _call.bind(addresses, states.reshape(lanes, 6).T.copy(), context, found)()
    np.testing.assert_allclose(found.T, right, rtol=1e-11, atol=1e-300)
