"""The random numbers against their distributions, and the arithmetic against NumPy's."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

from calib.compiler.function import Function
from calib.compiler.kernel import Block, Kernel
from calib.compiler.routine import Routine
from calib.ode.stepper import call_kernel
from calib.stochastic import draws
from calib.stochastic.draws import ATTEMPTS, CHANCE, DRAWN, LANES, SCRATCH, TRIALS, binomial, gamma

UNLIKELY = 1e-4


@Routine
def _many(w, lanes, found, is_gamma):
    for row in range(len(found)):
        if is_gamma:
            gamma(w, lanes, found.shape[1], row * ATTEMPTS)
        else:
            binomial(w, lanes, found.shape[1], row * ATTEMPTS)
        for i in range(found.shape[1]):
            found[row, i] = w[DRAWN + i]
    return 0


def drawn(first, chance=None, rows=4000, lanes=LANES):
    w, found = np.zeros(SCRATCH), np.zeros((rows, lanes))
    w[draws.STREAM : LANES] = np.random.default_rng(1).integers(2**62, size=LANES).view(float)
    w[TRIALS : TRIALS + lanes], w[CHANCE : CHANCE + lanes] = first, 0 if chance is None else chance
    _many.bind(w, np.zeros(SCRATCH, np.uint32), found, chance is None)()
    return found


def assert_follows(values, distribution):
    counts = np.bincount(values.astype(int).ravel())
    expected = distribution.pmf(np.arange(counts.size)) * values.size
    is_common = expected > 20
    seen, due = (
        np.append(x[is_common], values.size - x[is_common].sum()) for x in (counts, expected)
    )
    gaps = (seen - due) ** 2 / np.maximum(due, 1)
    assert stats.chi2.sf(gaps.sum(), is_common.sum()) > UNLIKELY


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (1000, 1e-5),
        (10, 0.25),
        (95, 0.25),
        (96, 0.25),
        (48, 0.5),
        (60, 0.9),
        (300, 0.9),
        (10**7, 0.01),
    ],
)
def test_binomial_draws_follow_their_distribution(n, p):
    assert_follows(drawn(n, p), stats.binom(n, p))


@pytest.mark.parametrize("mean", [0.01, 5, 30, 1e4])
def test_very_many_trials_give_a_poisson(mean):
    assert_follows(drawn(2.0**50, mean / 2**50), stats.poisson(mean))


@pytest.mark.parametrize("shape", [0.02, 0.35, 1, 7, 1e9])
def test_gamma_draws_follow_their_distribution(shape):
    values = drawn(shape, rows=1000).ravel()
    assert stats.kstest(values, stats.gamma(shape, scale=1 / shape).cdf).pvalue > UNLIKELY


def test_a_lane_draws_what_it_would_alone_whatever_its_neighbours_do():
    rng = np.random.default_rng(2)
    n, p = np.round(10 ** rng.uniform(-1, 5, LANES)), rng.choice([0, 1e-4, 0.3, 0.8, 1], LANES)
    n[:3], p[:3] = [500, 20, 70], [0.3, 0.3, 0.8]
    together = drawn(n, p, 200)
    np.testing.assert_array_equal(together[:, :3], drawn(n[:3], p[:3], 200, 3))
    assert ((together >= 0) & (together <= n)).all()
    assert (together[:, p == 1] == n[p == 1]).all() and not together[:, p == 0].any()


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
