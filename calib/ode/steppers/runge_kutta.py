"""Explicit Runge-Kutta pairs whose last stage is the next step's first."""

from typing import NamedTuple

import numpy as np


class Method(NamedTuple):
    """Row ``i`` of ``a`` makes stage ``i`` from the slopes before it; the last row is the step."""

    a: np.ndarray
    columns: np.ndarray  # The rows that make stages, transposed, for the adjoint.
    c: np.ndarray
    error: np.ndarray  # Weights of the slopes in the estimate of a step's error.
    order: int


def _method(rows: list[list[float]], error: list[float], order: int) -> Method:
    a = np.array([row + [0.0] * (len(rows) - len(row)) for row in [[], *rows]])
    return Method(a, a[:-1].T.copy(), a.sum(axis=1), np.array(error), order)


# The classical method, checked against the third-order one that uses the slope at the step's end.
# A step costs half of the other's, so it wins where a day's step is accurate enough.
CLASSICAL = _method(
    [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]], [0, 0, 0, 1 / 6, -1 / 6], 4
)
# Dormand and Prince (1980).
DORMAND_PRINCE = _method(
    [
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ],
    [-71 / 57600, 0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40],
    5,
)
BY_ORDER = {4: CLASSICAL, 5: DORMAND_PRINCE}
NAMES = {4: "Runge-Kutta 4(3)", 5: "Dormand-Prince 5(4)"}
