"""A mistake is reported where it is made, by name."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from small_models import decay, model, sir

import calib
from calib.likelihoods import Normal, Poisson

WEEK = pd.Series(1.0, pd.date_range("2020-01-01", periods=7))


@pytest.fixture
def c():
    m = model(30, age=["young", "middle", "old"], strain=["x", "y"])
    S, I = m.compartment("S", "age", initial=[1, 2, 3]), m.compartment("I", "age", "strain")
    return SimpleNamespace(m=m, S=S, I=I)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (
            lambda c: c.m.compartment("E", "agee"),
            "'E'.*Unknown dimension 'agee'. Did you mean 'age'",
        ),
        (lambda c: c.m.parameter("p", "sex"), "'p'.*Unknown dimension 'sex'"),
        (lambda c: c.m.compartment("S"), "'S' is taken"),
        (
            lambda c: c.m.compartment("E", "age", initial=[1, 2]),
            r"'E' has shape \(2,\), but needs \(3,\)",
        ),
        (lambda c: c.m.compartment("E", "age", initial=10), "'E'.*number for every stratum"),
        (lambda c: c.m.compartment("E", initial=-1), "'E' is -1"),
        (lambda c: c.m.compartment("E", initial=np.nan), "'E' holds missing"),
        (lambda c: c.m.compartment("E", initial=c.S.sum()), "'E' changes with time"),
        (lambda c: c.m.compartment("E", stages=0), "'E' has 0 stages"),
        (lambda c: c.m.compartment("E", stages=2, entry=[1, 1]), "'E': entry"),
        (lambda c: c.m.array(pd.Series({"young": 1, "old": 2, "odd": 3}), "age"), "labels.*'odd'"),
        (lambda c: c.S.sel(age="olde"), "Did you mean 'old'"),
        (lambda c: c.S.sum("strain"), "sum over 'strain'"),
        (lambda c: c.S * np.ones(4), r"shape \(4,\)"),
        (lambda c: c.S.rename(age="strain"), "labels differ"),
        (lambda c: max(c.S.sum(), 1), "numpy.maximum"),
        (
            lambda c: c.m.flow(c.S, c.I, rate=1),
            "from S to I does not say how people divide by 'strain'",
        ),
        (lambda c: c.m.flow(c.I, c.S), "exactly one of"),
        (lambda c: c.m.flow(c.I, "S", rate=1), "destination of a flow is 'S'"),
        (lambda c: c.m.flow(c.I, c.S, rate="gamma"), "model.parameter"),
        (lambda c: c.m.flow(c.I, c.S, mean_days=0), "mean_days is 0"),
        (lambda c: c.m.flow(c.I, c.S, rate=1, to=np.ones((3, 3))), "add up to 1"),
        (
            lambda c: c.m.exit(c.S, rate=c.m.array([1, 2], "strain")),
            "exit from S varies by 'strain'",
        ),
        (lambda c: c.m.exit(c.S, rate=c.I.daily.sum()), "only after the solve"),
        (lambda c: c.m.exit(c.S, rate=pt.dscalar("k")), "k, which is not part of this model"),
        (lambda c: c.m.exit(c.S, rate=pm.HalfNormal.dist()), "not part of this model"),
        (lambda c: c.m.exit(c.S, rate=model(3).parameter("k")), "another model"),
        (lambda c: c.m.exit(c.S, per_day=5), "divide by 'age'"),
        (lambda c: c.m.imports(c.I, 5), "import into I does not say"),
        (
            lambda c: c.m.infection(
                c.S, c.I, by=c.I, rate=1, contacts=np.ones((4, 4)), carries="strain"
            ),
            r"contacts has shape \(4, 4\)",
        ),
        (lambda c: c.m.infection(c.S, c.I, by=c.I, rate=1), "carries='strain'"),
        (
            lambda c: c.m.infection(c.I, c.I, by=c.I, rate=1, carries="strain"),
            "dimension of its own",
        ),
        (lambda c: np.eye(3) @ c.S, "model.matrix"),
        (lambda c: 1 if c.m.time == 3 else 0, "no value until"),
        (lambda c: c.m.move(c.S, "age", -np.eye(3), rate=1), "zero or more"),
        (lambda c: c.m.series(WEEK), "covers 2020-01-01 to 2020-01-07.*outside='hold'"),
        (lambda c: c.m.series(WEEK.shift(1), outside="hold"), "no value on 2020-01-01"),
        (lambda c: c.m.series(pd.concat([WEEK, WEEK])), "2020-01-01 twice"),
        (lambda c: c.m.series(pd.Series([1.0, 2.0])), "not a date"),
        (lambda c: c.S * WEEK, "model.series"),
        (lambda c: c.m.step("01/02/2020"), "not a date"),
        (lambda c: c.m.ramp(3, days=0), "ramp lasts 0"),
        (lambda c: c.m.pulse(c.S.sum(), 2), "pulse changes with time"),
        (lambda c: c.S.delayed([0.5, 0.2]), "add up to 0.7"),
        (lambda c: c.S.delayed(calib.GammaDelay(c.m.time + 1, 2)), "delay changes with time"),
        (lambda c: c.S.rolling_mean(4, centred=True), "no centre"),
        (lambda c: calib.Model("2020-02-01", "2020-01-01"), "end must be on or after"),
        (lambda c: model(3, age="abc"), "list of distinct labels"),
        (
            lambda c: model(3, a=range(2000), b=range(2000)).compartment("X", "a", "b"),
            "above the limit",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_mistake_in_a_model(c, mistake, message):
    with pytest.raises(calib.ModelError, match=message):
        mistake(c)


def test_stages_that_nobody_passes_through_are_refused():
    m = model(5)
    m.exit(m.compartment("E", stages=3, initial=1), rate=0.5)
    with pytest.raises(calib.ModelError, match=r"'E' has 3 stages.*mean_days"):
        calib.Study(m)


PRIOR = pm.HalfNormal.dist()


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"beta": PRIOR}, "No prior for 'gamma'"),
        ({"beta": PRIOR, "gamma": PRIOR, "gama": 1}, "not a param.*'gama'. Did you mean 'gamma'"),
        ({"beta": PRIOR, "gamma": pm.Poisson.dist(3)}, "'gamma' is discrete"),
        ({"beta": PRIOR, "gamma": pm.HalfNormal}, "'gamma' is not a PyMC distribution"),
        ({"beta": PRIOR, "gamma": pm.HalfNormal.dist([1, 2])}, r"'gamma' has shape \(2,\)"),
        ({"beta": PRIOR, "gamma": pm.LogNormal.dist(pm.Normal.dist())}, "'gamma' is built on"),
        ({"beta": PRIOR, "gamma": "0.2"}, "'gamma' is '0.2'"),
    ],
)
def test_a_mistake_in_the_priors(priors, message):
    with pytest.raises(calib.ModelError, match=message):
        calib.Study(sir(), priors)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (Poisson("levle", WEEK), "Unknown output 'levle'. Did you mean 'level'"),
        (
            Poisson("level", WEEK.shift(7, "D")),
            "'level' needs the model from 2020-01-08 to 2020-01-14",
        ),
        (Poisson("level", WEEK, lag=2), "from 2019-12-30"),
        (Normal("level", WEEK, sd="noise"), "No prior for 'noise'"),
        (Poisson("level", WEEK, name="a"), "'a' belongs to a target and to something else"),
    ],
)
def test_a_mistake_in_a_target(target, message):
    with pytest.raises(calib.CalibError, match=message):
        calib.Study(decay(), {"a": PRIOR}, [target])


def test_a_mistake_in_parameter_values():
    study = calib.Study(sir())
    for values, message in [
        ({"beta": 1}, "No value for 'gamma'"),
        ({"beta": 1, "gamma": 1, "delta": 1}, "Unknown parameter 'delta'"),
        ({"beta": [1, 2], "gamma": 1}, "'beta' has shape"),
    ]:
        with pytest.raises(calib.ModelError, match=message):
            study.simulate(values)
