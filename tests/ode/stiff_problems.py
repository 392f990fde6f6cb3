"""Stiff equations with their Jacobians, written for both NumPy and PyTensor."""

from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy.integrate import solve_ivp

import calib
from calib.compiler.function import Function


class Stiff(NamedTuple):
    rates: Any
    y0: list
    theta: list
    times: np.ndarray
    atol: float

    def by_scipy(self, theta=None, rtol=1e-10):
        theta = self.theta if theta is None else theta

        def slope(t, y):
            return self.rates(y, t, theta)

        def jacobian(t, y):  # By a complex step, which is exact to rounding.
            return np.array(slope(t, y[:, None] + 1e-40j * np.eye(y.size))).imag / 1e-40

        span, atol = (0, self.times[-1]), self.atol * rtol
        return solve_ivp(
            slope, span, self.y0, "Radau", self.times, rtol=rtol, atol=atol, jac=jacobian
        ).y.T

    def by_calib(self, weights, with_gradient=True):
        """A function of theta: the states, and the gradient of their weighted sum."""
        sizes = {"n_states": len(self.y0), "n_theta": len(self.theta)}
        theta = pt.tensor(dtype="float64", shape=(len(self.theta),))
        states = calib.DifferentialEquation(self.rates, self.times, **sizes)(self.y0, theta)
        slopes = [pytensor.grad((states * weights).sum(), theta)] if with_gradient else []
        return Function([theta], [states, *slopes])


def _robertson(y, t, k):
    slow, mixed, fast = k[0] * y[0], k[2] * y[1] * y[2], k[1] * y[1] ** 2
    return [mixed - slow, slow - mixed - fast, fast]


def _van_der_pol(y, t, mu):
    return [y[1], mu[0] * (1 - y[0] ** 2) * y[1] - y[0]]


def _epidemic(y, t, theta):
    """SEIRS, in which the latent stage is left a million times faster than immunity is lost."""
    S, E, I, R = (y[i] for i in range(4))
    caught, onset, over, waned = theta[0] * S * I / 1e6, theta[1] * E, theta[2] * I, theta[3] * R
    return [waned - caught, caught - onset, onset - over, over - waned]


PROBLEMS = {
    "Robertson": Stiff(_robertson, [1.0, 0, 0], [0.04, 3e7, 1e4], np.logspace(-4, 7, 12), 1e-6),
    "Van der Pol": Stiff(_van_der_pol, [2.0, 0], [1000.0], np.linspace(250, 3000, 12), 1e-3),
    "epidemic": Stiff(
        _epidemic, [1e6 - 10, 0, 10, 0], [0.5, 1e4, 0.2, 0.01], np.arange(10.0, 366, 10), 1e-3
    ),
}
