"""Coordinates in which the posterior is close to a standard normal, learnt during warm-up."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_PRIOR_DRAWS = 5  # How many draws' worth of trust the previous coordinates keep.


def matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values.max()) ** power) @ vectors.T


@dataclass(frozen=True)
class Coordinates:
    """point = centre + scale @ z."""

    centre: np.ndarray
    scale: np.ndarray

    def point(self, z: np.ndarray) -> tuple[np.ndarray, float, Callable[[np.ndarray], np.ndarray]]:
        """The point, the log Jacobian up to a constant, and the map from its gradient to z's."""
        return self.centre + self.scale @ z, 0.0, lambda gradient: gradient @ self.scale

    def locate(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.scale, (points - self.centre).T).T

    def refined(self, points: np.ndarray, gradients: np.ndarray | None) -> "Coordinates":
        """New coordinates from draws by chain and draw.

        For a normal posterior, the inverse covariance of the gradients is also its covariance.
        The geometric mean of the two estimates is good even from few, correlated draws
        (Seyboldt, Carlson and Carpenter's Fisher-divergence metric).
        """

        def covariance(values: np.ndarray) -> np.ndarray:
            # Within chains, so that chains in different modes do not stretch the coordinates.
            centred = (values - values.mean(axis=1, keepdims=True)).reshape(-1, values.shape[-1])
            prior = _PRIOR_DRAWS * np.eye(values.shape[-1])
            return (centred.T @ centred + prior) / (len(centred) + _PRIOR_DRAWS)

        spread = covariance(np.array([self.locate(chain) for chain in points]))
        if gradients is not None:
            root = matrix_power(covariance(gradients @ self.scale), 0.5)
            inverse = np.linalg.inv(root)
            spread = inverse @ matrix_power(root @ spread @ root, 0.5) @ inverse
        return Coordinates(points.mean(axis=(0, 1)), self.scale @ matrix_power(spread, 0.5))
