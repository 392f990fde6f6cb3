"""A change of variables for many parameters that all follow a curve in one.

If fewer infections are detected, more people are immune, and every step of a random walk must
shift to keep the same cases. The posterior is then a thin curved tube. A shear measures the other
parameters from the tube's middle, which is a spline in the one that leads:

    others = straight + middle(leader)

Its Jacobian is 1. Within the tube the gradient is linear in the distance from the middle, so a
regression of the gradients finds the spline.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.compiler.routine import Native, Routine, add_scaled, dot

_KNOTS = (0.005, 0.04, 0.15, 0.5, 0.85, 0.96, 0.995)  # As quantiles of the leader.
_CANDIDATES = 3


def _basis(x: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A natural cubic spline's curved terms, and their slopes. They go on as straight lines."""
    beyond = np.maximum(np.subtract.outer(x, knots), 0) / (knots[-1] - knots[0])
    widths = (knots[-1] - knots[:-1]) / (knots[-1] - knots[0])
    found = []
    for power in (beyond**3, 3 * beyond**2 / (knots[-1] - knots[0])):
        terms = (power[..., :-1] - power[..., -1:]) / widths
        found.append(terms[..., :-1] - terms[..., -1:])
    return found[0], found[1]


@Routine
def _shear(leader: int, knots: Any, middle: Any, slopes: Any, x: Any, back: int) -> int:
    """With the terms of `_basis`, whose slopes are kept for the way back."""
    span = knots[-1] - knots[0]
    last, next_to_last = (
        max(x[leader] - knots[-1], 0) / span,
        max(x[leader] - knots[-2], 0) / span,
    )
    for i in range(slopes.size):
        if back:
            x[leader] += slopes[i] * dot(middle[i], x)
            continue
        beyond = max(x[leader] - knots[i], 0) / span
        own, other = 1 / (knots[-1] - knots[i]), 1 / (knots[-1] - knots[-2])
        slopes[i] = 3 * (own * (beyond**2 - last**2) - other * (next_to_last**2 - last**2))
        term = span * (own * (beyond**3 - last**3) - other * (next_to_last**3 - last**3))
        add_scaled(x, term, middle[i])
    return 0


@dataclass(frozen=True)
class SplineTransform:
    leader: int
    knots: np.ndarray
    middle: np.ndarray  # By spline term and parameter; zero for the leader.

    def bind(self, x: np.ndarray, log_jacobian: np.ndarray) -> tuple[Native, Native]:
        """Machine code that shears ``x`` in place; and that then pulls back a gradient there."""
        arrays = (*map(np.ascontiguousarray, (self.knots, self.middle)), np.zeros(len(self.middle)))
        return _shear.bind(self.leader, *arrays, x, False), _shear.bind(
            self.leader, *arrays, x, True
        )

    def inverse(self, xs: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms, slopes = _basis(xs[:, self.leader], self.knots)
        pulled = gradients.copy()
        pulled[:, self.leader] += (slopes * (gradients @ self.middle.T)).sum(axis=-1)
        return xs - terms @ self.middle, pulled


def fit_splines(xs: np.ndarray, gradients: np.ndarray) -> list[SplineTransform]:
    """A shear for each of the few leaders whose splines explain the most of the gradients."""
    plane = np.linalg.qr(np.column_stack([np.ones(len(xs)), xs]))[0]

    def curved(columns: np.ndarray) -> np.ndarray:
        return columns - plane @ (plane.T @ columns)

    unexplained, covariance = curved(gradients), np.cov(xs.T)
    found = []
    for leader, knots in enumerate(np.quantile(xs, _KNOTS, axis=0).T):
        if np.diff(knots).min() > 0:
            terms = curved(_basis(xs[:, leader], knots)[0])
            pulls = np.linalg.qr(terms)[0].T @ unexplained
            pulls[:, leader] = 0
            found.append((np.sum(pulls @ covariance * pulls), leader, knots))
    found.sort(key=lambda candidate: -candidate[0])
    return [_fit(xs, gradients, leader, knots) for _, leader, knots in found[:_CANDIDATES]]


def _fit(xs: np.ndarray, gradients: np.ndarray, leader: int, knots: np.ndarray) -> SplineTransform:
    size = xs.shape[1]
    others = np.arange(size) != leader
    columns = np.column_stack([xs, _basis(xs[:, leader], knots)[0]])
    slopes = np.linalg.lstsq(columns - columns.mean(axis=0), gradients[:, others])[0]
    middle = np.zeros((len(slopes) - size, size))
    middle[:, others] = -np.linalg.lstsq(slopes[:size][others].T, slopes[size:].T)[0].T
    return SplineTransform(leader, knots, middle)
