"""Models that several test files use."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

import calib
from calib.compiler.function import Function
from calib.likelihoods import NegativeBinomial

START = "2020-01-01"


def model(days, **dimensions):
    return calib.Model(START, pd.Timestamp(START) + pd.Timedelta(days=days - 1), **dimensions)


def run(m, tolerance=1e-9, **values):
    return calib.Study(m, solver=calib.Solver(tolerance)).simulate(values)


def sir(days=60, population=10_000, seeds=10):
    m = model(days)
    S = m.compartment("S", initial=population - seeds)
    I = m.compartment("I", initial=seeds)
    R = m.compartment("R")
    infection = m.infection(S, I, by=I, rate=m.parameter("beta"))
    m.flow(I, R, rate=m.parameter("gamma"))
    m.output("cases", infection.daily)
    m.output("I", I)
    m.output("R", R)
    m.output("attack", 1 - S / population)
    return m


def sir_study(**changes):
    """An SIR with simulated cases, from beta = 0.5, gamma = 0.25 and a dispersion of 20."""
    m = sir(40)
    mean = run(m, beta=0.5, gamma=0.25).cases.to_series()
    rng = np.random.default_rng(5)
    cases = pd.Series(rng.poisson(rng.gamma(20, mean / 20)), mean.index)
    priors = {"beta": pm.LogNormal.dist(-0.7, 0.5), "gamma": pm.LogNormal.dist(-1.4, 0.3)}
    settings = {"priors": priors, "targets": [NegativeBinomial("cases", cases, 20)]}
    return calib.Study(m, **(settings | changes))


def decay(days=10):
    """One compartment whose size is ``a`` throughout: a model with posteriors in closed form."""
    m = model(days)
    m.output("level", m.compartment("X", initial=m.parameter("a")))
    return m


def value_and_gradient(m, values, solver):
    """A fixed random sum of all of a model's outputs, as a function of its parameters."""
    problem = calib.Study(m, solver=solver)._problem
    symbols = {name: pt.tensor(dtype="float64", shape=np.shape(v)) for name, v in values.items()}
    quantities = [output.quantity for output in problem.outputs.values()]
    rng = np.random.default_rng(0)
    tables = problem.graph(symbols, problem.control(), quantities).values
    cost = sum((table * rng.uniform(0.5, 1.5, table.type.shape)).sum() for table in tables)
    inputs = list(symbols.values())
    return Function(inputs, [cost, *pytensor.grad(cost, inputs)])


def assert_gradient_is_right(m, values, solver=calib.Solver(1e-11), rtol=1e-6, step=1e-5):  # noqa: B008
    function = value_and_gradient(m, values, solver)
    point = [np.array(value, dtype=float) for value in values.values()]
    gradients = function(*point)[1:]
    for name, value, gradient in zip(values, point, gradients, strict=True):
        for index in np.ndindex(value.shape):
            centre, ends = value[index].item(), []
            h = step * max(abs(centre), 0.01)
            for moved in (centre + h, centre - h, centre):
                value[index] = moved
                ends.append(function(*point)[0])
            assert gradient[index] != 0, name
            np.testing.assert_allclose(
                gradient[index], (ends[0] - ends[1]) / (2 * h), rtol, err_msg=name
            )


def mapped(coordinates, z, gradient=0):
    """The point and log Jacobian at z, and the gradient by z of a density with this gradient."""
    point, slope, log_jacobian = np.zeros(z.size), np.zeros(z.size), np.zeros(1)
    for step in coordinates.bind(z.copy(), point, log_jacobian, gradient + 0 * z, slope):
        step()
    return point, log_jacobian[0], slope
