"""Warnings after a fit, on models built to deserve them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from small_models import model

import calib
from calib.likelihoods import Normal

pytestmark = pytest.mark.filterwarnings("ignore::calib.CalibWarning")


@pytest.fixture(scope="module")
def warnings():
    m = model(40)
    m.compartment("X", initial=1)
    p, noise = m.parameter, np.random.default_rng(0).normal(size=40)
    noise = (noise - noise.mean()) / noise.std()
    levels = {
        "sound": (p("sound_level") + 1e-9 * p("idle"), 3 + noise),
        "capped": (p("held_down"), 3 + noise),
        "small": (p("small_share", unit="share"), 0.01 + 0.002 * noise),
        "surprising": (p("far_out", unit="share"), 6 + noise),
        "product": (p("left") * p("right"), 2 + 0.02 * noise),
        "scattered": (p("scattered_level"), 3 * noise),
        "spiked": (p("spiked_level"), noise + 12 * (np.arange(40) == 20)),
    }
    sds = {"small": 0.002, "product": 0.02}
    targets = [
        Normal(
            m.output(name, value + 0 * m.time),
            pd.Series(data, m.dates),
            sds.get(name, 1),
            name=f"{name}_data",
        )
        for name, (value, data) in levels.items()
    ]
    priors = {
        name: pm.Normal.dist(0, 3)
        for name in ("sound_level", "idle", "scattered_level", "spiked_level")
    }
    priors |= {name: pm.LogNormal.dist(0, 0.5) for name in ("left", "right")}
    priors |= {
        "held_down": pm.Uniform.dist(0, 2.5),
        "small_share": pm.Uniform.dist(0, 1),
        "far_out": pm.Normal.dist(0, 1),
    }
    fit = calib.Study(m, priors, targets).fit(seed=1, cores=1, progress=False)
    assert fit.converged
    return fit.info["warnings"]


@pytest.mark.parametrize(
    "expected",
    [
        "only repeats the prior for 'idle':",
        "held_down piles up at its prior's upper bound, 2.5",
        "lies in the far upper tail",
        "The prior of 'far_out' allows impossible values",
        "'left', 'right' trade off",
        "observations of 'scattered_data' lie outside",
        "'spiked_data' lies far outside the predictive band on '2020-01-21'.",
    ],
)
def test_each_fault_is_named_once(warnings, expected):
    assert sum(expected in warning for warning in warnings) == 1


def test_what_is_sound_is_not_named(warnings):
    assert not [w for w in warnings if "sound" in w or "small" in w]
