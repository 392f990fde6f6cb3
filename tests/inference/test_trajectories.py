"""The compiled NUTS leaves its target unchanged, however long its step."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from small_models import model

import calib
from calib.inference.mcmc.trajectory import Trajectories
from calib.inference.mcmc.walker import Walker
from calib.inference.reparam.coordinates import Coordinates
from calib.likelihoods import Normal
from calib.posterior.density import Density, DensityOptions


@pytest.mark.parametrize(("step", "depth"), [(0.15, 10), (0.7, 10), (0.4, 2)])
def test_exact_draws_stay_exact_and_each_move_is_as_likely_as_its_reverse(step, depth):
    """Independent starts need no effective sample size. Delayed acceptance needs reversibility."""
    m = model(1)
    m.compartment("X")
    m.output("sum", m.parameter("a") + m.parameter("b"))
    priors = {"a": pm.Gamma.dist(2, 1), "b": pm.Normal.dist(0, 3)}
    target = Normal("sum", {"2020-01-01": 0}, 1, name="y", weight=0)
    problem = calib.Study(m, priors, [target])._problem
    plain = Coordinates.of_prior(np.zeros(2), np.ones(2))
    walker = Walker(Density(problem), plain, DensityOptions(problem.control(), np.ones(0)), True)
    rng = np.random.default_rng(0)
    move = Trajectories(walker, rng, depth)
    starts = np.column_stack([np.log(rng.gamma(2, size=30_000)), rng.normal(0, 3, 30_000)])
    ends = np.zeros_like(starts)
    for start, end in zip(starts, ends, strict=True):
        walker.move_to(start)
        move(step)
        end[:] = walker.at.z
    assert stats.kstest(np.exp(ends[:, 0]), stats.gamma(2).cdf).pvalue > 1e-3
    assert stats.kstest(ends[:, 1], stats.norm(0, 3).cdf).pvalue > 1e-3
    assert (starts != ends).all(axis=1).mean() > 0.7
    one_way = starts[:, 0] ** 2 * ends[:, 0] - ends[:, 0] ** 2 * starts[:, 0]
    assert stats.ttest_1samp(one_way, 0).pvalue > 1e-3
