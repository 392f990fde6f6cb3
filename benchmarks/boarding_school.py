"""Log density and gradient of the boarding-school SIR: calib against pymc.ode, at equal accuracy.

    python benchmarks/boarding_school.py

The counts are read from calib_DATA if that is set, and are otherwise simulated.
"""

import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special
from scipy.integrate import solve_ivp
from timing import header, seconds, use_one_core

import calib
from calib.posterior.density import Density, DensityOptions

WANTED_RATIO = 50
DAYS = np.arange(1, 15)
# The logarithms of beta, gamma and 1 / phi, around the posterior.
POINTS = np.random.default_rng(0).normal(np.log([1.73, 0.54, 0.13]), [0.03, 0.08, 0.5], (12, 3))


def sir(y: Any, t: Any, p: Any) -> list[Any]:
    return [-p[0] * y[0] * y[1] / 763, p[0] * y[0] * y[1] / 763 - p[1] * y[1], p[1] * y[1]]


def infectious(rates: np.ndarray) -> np.ndarray:
    start = np.array([762, 1, 0], dtype=rates.dtype)
    tight = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13}
    return solve_ivp(lambda t, y: sir(y, t, rates), (0, 14), start, t_eval=DAYS, **tight).y[1]


def exact_gradient(point: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of the log posterior in the logarithms, by a complex step through SciPy's solver."""

    def logp(x: np.ndarray) -> complex:
        beta, gamma, inverse = np.exp(x)
        mean, n = infectious(np.array([beta, gamma])), 1 / inverse
        ways = special.loggamma(counts + n) - special.loggamma(n)
        likelihood = ways + n * np.log(n / (n + mean)) + counts * np.log(mean / (n + mean))
        return (
            likelihood.sum() - (beta - 2) ** 2 / 2 - 2 * (gamma - 0.4) ** 2 - 5 * inverse + x.sum()
        )

    return np.array([logp(point + 1e-20j * step).imag / 1e-20 for step in np.eye(3)])


def priors() -> dict[str, Any]:
    return {
        "beta": pm.TruncatedNormal.dist(2, 1, lower=0),
        "gamma": pm.TruncatedNormal.dist(0.4, 0.5, lower=0),
        "phi_inv": pm.Exponential.dist(5),
    }


def in_pymc(counts: np.ndarray, kind: Any, **options: Any) -> Callable[[np.ndarray], np.ndarray]:
    equation = kind(sir, DAYS, n_states=3, n_theta=2, t0=0, **options)
    with pm.Model() as model:
        beta, gamma, inverse = (model.register_rv(prior, name) for name, prior in priors().items())
        mean = equation([762, 1, 0], [beta, gamma])[:, 1]
        pm.NegativeBinomial("in_bed", mu=mean, alpha=1 / inverse, observed=counts)
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return lambda point: function(point)[1]


def as_study(counts: np.ndarray, tolerance: float) -> Callable[[np.ndarray], Any]:
    m = calib.Model("1978-01-21", "1978-02-04")
    S, I, R = m.compartment("S", initial=762), m.compartment("I", initial=1), m.compartment("R")
    m.infection(S, I, by=I, rate=m.parameter("beta"))
    m.flow(I, R, rate=m.parameter("gamma"))
    data = pd.Series(counts, m.dates[1:])
    target = calib.likelihoods.NegativeBinomial(I, data, 1 / m.parameter("phi_inv"), name="in_bed")
    problem = calib.Study(m, priors(), [target])._problem
    density, settings = Density(problem), DensityOptions(problem.control(tolerance), np.ones(0))
    return lambda point: density(point, settings, gradient=True).gradient


def main() -> int:
    use_one_core()
    warnings.filterwarnings("ignore", ".*DifferentialEquation")  # PyTensor on pymc.ode.
    if folder := os.environ.get("CALIB_DATA"):
        counts = pd.read_csv(Path(folder, "benchmarks/boarding_school_1978.csv")).in_bed.to_numpy()
    else:
        counts = np.random.default_rng(1).poisson(infectious(np.array([1.73, 0.54])))
    exact = np.array([exact_gradient(point, counts) for point in POINTS])

    def error(function: Callable[[np.ndarray], Any]) -> float:
        return np.abs([function(point) for point in POINTS] - exact).max() / np.abs(exact).max()

    peer = in_pymc(counts, pm.ode.DifferentialEquation)
    ours = {
        "calib.DifferentialEquation in PyMC": partial(in_pymc, counts, calib.DifferentialEquation),
        "calib's model language": partial(as_study, counts),
    }
    peer_error, peer_time, slowest = error(peer), seconds(peer, POINTS), np.inf
    print(f"{header()}\npymc.ode: {peer_time * 1e3:.2f} ms, gradient error {peer_error:.1e}")
    for name, make in ours.items():
        candidates = ((t, make(tolerance=t)) for t in (1e-7, 1e-8, 1e-9, 1e-10))
        tolerance, function = next((t, f) for t, f in candidates if error(f) <= peer_error)
        time = seconds(function, POINTS)
        slowest = min(slowest, peer_time / time)
        print(
            f"{name}, tolerance {tolerance:g}: {time * 1e3:.3f} ms, gradient error "
            f"{error(function):.1e}, {peer_time / time:.0f} times faster"
        )
    return int(slowest < WANTED_RATIO)


if __name__ == "__main__":
    sys.exit(main())
