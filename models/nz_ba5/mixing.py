"""Contacts between ages, and the constant that turns them into a reproduction number."""

from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev

from calib import DataError
from calib.data.nz_ba5 import EARLY_CONTACT_WEIGHTS

_ACCURACY = 1e-9


def contact_matrices(contacts: np.ndarray, people: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """M0 for the first wave, and M1 for normal times, in which both sides agree on each contact."""
    normal = (contacts + contacts.T * people / people[:, None]) / 2
    return normal * EARLY_CONTACT_WEIGHTS, normal


def inverse_radius(first: np.ndarray, last: np.ndarray, b: Any) -> Any:
    """1 / the spectral radius of ``(1 - b) * first + b * last``, for ``b`` from 0 to 1.

    It is a smooth function of one number, so a polynomial gives it to nine digits, with a gradient
    and without an eigenvalue problem at every step of the solver.
    """

    def exact(shares: np.ndarray) -> np.ndarray:
        blends = first + shares[:, None, None] * (last - first)
        return 1 / np.abs(np.linalg.eigvals(blends)).max(axis=1)

    grid = np.linspace(0, 1, 201)
    truth = exact(grid)
    for degree in range(4, 41, 2):
        series = Chebyshev.interpolate(exact, degree, domain=(0, 1))
        if np.abs(series(grid) / truth - 1).max() < _ACCURACY:
            break
    else:
        raise DataError("The contact matrix falls into groups that hardly mix. Check its entries.")
    x, value = 2 * b - 1, 0
    for coefficient in np.polynomial.chebyshev.cheb2poly(series.coef)[::-1]:
        value = value * x + coefficient
    return value
