"""A model stored as data gives the results of the model itself."""

import json

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from small_models import model, sir

import calib
from calib.compiler.function import Function
from calib.model.system.assembly import assemble
from calib.model.system.serialise_graph import NotStorable
from calib.results.saved_model import VERSION, SavedModel


def solved(saved_model, values):
    system = saved_model.system
    run = assemble(system, saved_model.calendar, calib.Solver(1e-9).control(saved_model.days))
    return Function(list(system.parameters.values()), run.values)(
        *map(values.get, system.parameters)
    )


def everything():
    """Uses every part of the language, and the usual PyTensor operations."""
    m = model(30, age=["young", "middle", "old"], strain=["a", "b"])
    beta, wait = m.parameter("beta", "strain"), m.parameter("wait")
    S = m.compartment("S", "age", initial=[300, 500, 200])
    E = m.compartment("E", "age", "strain", stages=2, entry=[0.7, 0.3])
    I, R = m.compartment("I", "age", "strain"), m.compartment("R", "age")
    m.imports(E.sel(age="old"), m.pulse(m.array([0, wait], "strain"), 3, "triangle"))
    series = m.series(pd.Series([1, 0.6, 0.9], m.dates[[0, 10, 29]]), between="linear")
    rate = (
        beta * series * np.exp(m.random_walk("drift", every=10)) * m.ramp(5, 4, 1, 0.8, daily=True)
    )
    contacts = np.array([[4, 2, 1], [1, 3, 1], [1, 2, 2]])
    new = m.infection(S, E, by=I, rate=rate, contacts=contacts, carries="strain").daily
    m.flow(E, I, mean_days=wait)
    m.flow(I, R, rate=m.step("2020-01-15", 0.2, 0.3))
    m.move([S, R], "age", {"young": "middle"}, rate=0.01)
    m.flow(S, R, per_day=m.array([0, 1, 2], "age"))
    late = new.delayed(calib.GammaDelay(wait, sd=2)).delayed(calib.LogNormalDelay(2, 1))
    m.output("late", late.delayed([0.5, 0.5]).rolling_mean(3, centred=True).shifted(1).cumulative())
    m.output("rt", m.rt(strain="b").at_end_of_day)
    m.output("r0", m.r0())
    m.output("matrix", m.next_generation_matrix("age"))
    people = S.values
    pieces = pt.split(pt.cumsum(people), [1, 2], n_splits=2)
    odd = pt.concatenate([pieces[1], pieces[0]])[::-1].reshape((3, 1))[[2, 0, 1], 0]
    odd = (
        odd[1].set(pt.max(people))
        + pt.dot(contacts, people)
        + pt.prod(people)
        + pt.erf(people / 900)
    )
    m.output("odd", m.array(pt.switch(people > 250, odd, np.nan), "age") * (m.time % 7 >= 2))
    return m, {"beta": [0.2, 0.3], "wait": 2.5, "drift_steps": [0.1, -0.2, 0.3]}


def test_a_stored_model_gives_the_same_results():
    m, values = everything()
    saved_model = SavedModel.of(calib.Study(m)._problem)
    stored = SavedModel.from_data(json.loads(json.dumps(saved_model.to_data(), allow_nan=False)))
    for found, expected in zip(solved(stored, values), solved(saved_model, values), strict=True):
        assert np.nanmax(expected) > 0
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12)


def test_python_code_in_a_model_is_not_stored():
    m = sir(10)
    double = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: 2 * x)
    m.output("twice", double(m.parameter("beta").values))
    with pytest.raises(NotStorable):
        SavedModel.of(calib.Study(m)._problem).to_data()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data.update(version=VERSION + 1), "later calib"),
        (lambda data: data.pop("system"), "damaged"),
        (lambda data: data["system"]["nodes"].append(["eval", "float64", [], "1"]), "damaged"),
        (lambda data: data["system"]["nodes"].append(["map", "float64", [], "load", 1]), "damaged"),
    ],
)
def test_only_known_operations_are_read(damage, message):
    data = json.loads(json.dumps(SavedModel.of(calib.Study(sir(10))._problem).to_data()))
    damage(data)
    with pytest.raises(calib.DataError, match=message):
        SavedModel.from_data(data)
