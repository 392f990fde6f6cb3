"""Coordinates in which the posterior is close to a standard normal, learnt during warm-up.

They only change how fast a sampler moves. The priors and the posterior stay as stated, since the
Jacobian is part of the density, and the coordinates are fixed before any draw is kept.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calib.compiler.routine import Native, Routine, add_scaled, dot, in_turn, invoke
from calib.inference.reparam.neural import NeuralTransform, fit_neural
from calib.inference.reparam.spline import SplineTransform, fit_splines

_PRIOR_DRAWS = 5  # How many draws' worth of trust the previous coordinates keep.
MOST_TRANSFORMS = 4
_NORMAL_ENOUGH = 1.6  # The strain below which no bend is tried. A normal distribution has 1.
_WORTH_KEEPING = 0.9  # A bend must cut the strain on points it has not seen by this factor.
_GOOD_SPLINE = 0.5  # After a shear that cuts it by this factor, the slower bend is not tried.
_STRAIN_PER_PARAMETER = 0.1
_BLOCK = 30  # Neighbouring points are alike, so they are held out of a fit in blocks.


def matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values.max()) ** power) @ vectors.T


@Routine
def _through(
    origin: Any,
    units: Any,
    centre: Any,
    scale: Any,
    x: Any,
    log_jacobian: Any,
    bends: Native,
    z: Any,
    point: Any,
    back: int,
) -> int:
    """On the way ``back``, the gradients take the places of z and the point."""
    for i in range(x.size):
        if back:
            x[i], z[i] = units[i] * point[i], 0.0
        else:
            x[i] = centre[i] + dot(scale[i], z)
            log_jacobian[0] = 0.0
    invoke(bends)
    for i in range(x.size):
        if back:
            add_scaled(z, x[i], scale[i])
        else:
            point[i] = origin[i] + units[i] * x[i]
    return 0


@dataclass(frozen=True)
class Coordinates:
    """point = origin + units * bends(centre + scale @ z), with the priors' widths as units."""

    origin: np.ndarray
    units: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    transforms: tuple[NeuralTransform | SplineTransform, ...] = ()

    @classmethod
    def of_prior(cls, origin: np.ndarray, units: np.ndarray) -> "Coordinates":
        return cls(origin, units, np.zeros(origin.size), np.eye(origin.size))

    def bind(
        self,
        z: np.ndarray,
        point: np.ndarray,
        log_jacobian: np.ndarray,
        gradient: np.ndarray,
        slope: np.ndarray,
    ) -> tuple[Native, Native]:
        """Machine code from ``z`` to the point and the log Jacobian, up to a constant; and then
        from the point's ``gradient`` to z's, the ``slope``."""
        x = np.zeros(z.size)  # On the way back, the gradient by x.
        pairs = [transform.bind(x, log_jacobian) for transform in self.transforms]
        bend, unbend = in_turn([p[0] for p in pairs[::-1]]), in_turn([p[1] for p in pairs])
        frame = (self.origin, self.units, self.centre, self.scale)
        common = (*map(np.ascontiguousarray, frame), x, log_jacobian)
        return (
            _through.bind(*common, bend, z, point, False),
            _through.bind(*common, unbend, slope, gradient, True),
        )

    def points(self, zs: np.ndarray) -> np.ndarray:
        z, point, unused = np.zeros((3, self.origin.size))
        forward, found = self.bind(z, point, np.zeros(1), unused, unused)[0], np.zeros(zs.shape)
        for i, z[:] in enumerate(zs):
            forward()
            found[i] = point
        return found

    def _inverse(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        xs, gradients = (points - self.origin) / self.units, gradients * self.units
        for transform in self.transforms:
            xs, gradients = transform.inverse(xs, gradients)
        return xs, gradients

    def locate(self, points: np.ndarray) -> np.ndarray:
        xs, _ = self._inverse(points, np.zeros_like(points))
        return np.linalg.solve(self.scale, (xs - self.centre).T).T

    def refined(
        self,
        points: np.ndarray,
        gradients: np.ndarray | None,
        chains: np.ndarray,
        rng: np.random.Generator,
        most_transforms: int = MOST_TRANSFORMS,
        is_cheap: bool = False,
    ) -> "Coordinates":
        """New coordinates from points that these chains visited. ``is_cheap`` is of a gradient."""
        plain = replace(self, transforms=())
        xs, slopes = plain._inverse(points, 0 * points if gradients is None else gradients)
        transforms: tuple[NeuralTransform | SplineTransform, ...] = ()
        if gradients is not None:
            transforms, xs, slopes = _transforms(xs, slopes, rng, most_transforms, is_cheap)
        # Within chains, so that chains in different modes do not stretch the coordinates.
        means = np.array([xs[chains == chain].mean(axis=0) for chain in np.unique(chains)])
        centred = xs - means[np.unique(chains, return_inverse=True)[1]]
        guess = self.scale  # Trusted a little, where it still means the same.
        if transforms or self.transforms:
            guess = np.diag(np.sqrt((centred.std(axis=0) + 1e-12) / (slopes.std(axis=0) + 1e-12)))
        spread = _covariance(np.linalg.solve(guess, centred.T).T)
        if gradients is not None:
            spread = _geometric_mean(spread, _covariance((slopes - slopes.mean(axis=0)) @ guess))
        return replace(
            self,
            centre=xs.mean(axis=0),
            scale=guess @ matrix_power(spread, 0.5),
            transforms=transforms,
        )


def _covariance(centred: np.ndarray) -> np.ndarray:
    prior = _PRIOR_DRAWS * np.eye(centred.shape[1])
    return (centred.T @ centred + prior) / (len(centred) + _PRIOR_DRAWS)


def _geometric_mean(of_points: np.ndarray, of_gradients: np.ndarray) -> np.ndarray:
    """For a normal posterior, the inverse covariance of the gradients is also its covariance.

    The geometric mean of the two estimates is good even from few, correlated draws.
    """
    root = matrix_power(of_gradients, 0.5)
    inverse = np.linalg.inv(root)
    return inverse @ matrix_power(root @ of_points @ root, 0.5) @ inverse


def _mismatches(covariance: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Along each principal axis, how much wider the distribution is than its gradients suggest."""
    root = matrix_power(covariance, 0.5)
    return np.sqrt(np.maximum(np.linalg.eigvalsh(root @ np.cov(gradients.T) @ root), 1))


def _transforms(
    xs: np.ndarray, gradients: np.ndarray, rng: np.random.Generator, most: int, is_cheap: bool
) -> tuple[tuple[NeuralTransform | SplineTransform, ...], np.ndarray, np.ndarray]:
    """The bends and shears that are worth having, and the points and gradients after them."""
    transforms: list[NeuralTransform | SplineTransform] = []
    held = np.arange(len(xs)) // _BLOCK % 5 == 2

    def mismatch(xs: np.ndarray, gradients: np.ndarray) -> float:
        return float((_mismatches(np.cov(xs.T), gradients[held]) ** 2 - 1).sum())

    def strain(xs: np.ndarray, gradients: np.ndarray) -> float:
        return float(_mismatches(np.cov(xs.T), gradients).max())

    # A bend takes longer to fit with more parameters. Cheap gradients repay only a large gain.
    worth_a_bend = is_cheap * _STRAIN_PER_PARAMETER * xs.shape[1]
    while (
        len(transforms) < most and xs.shape[1] > 1 and len(xs) > max(5 * _BLOCK, 10 * xs.shape[1])
    ):
        if strain(xs, gradients) < _NORMAL_ENOUGH:
            break
        before = mismatch(xs, gradients)
        tried: list[NeuralTransform | SplineTransform] = [*fit_splines(xs[~held], gradients[~held])]
        sheared = [spline.inverse(xs, gradients) for spline in tried]
        after = [mismatch(*pair) for pair in sheared]
        left = min(strain(*pair) for pair in [(xs, gradients), *sheared])
        if not min(after, default=np.inf) < _GOOD_SPLINE * before and left > worth_a_bend:
            tried.append(fit_neural(xs[~held], gradients[~held], rng))
            after.append(mismatch(*tried[-1].inverse(xs, gradients)))
        if not min(after, default=np.inf) < _WORTH_KEEPING * before:
            break
        best = int(np.nanargmin(after))
        transforms.append(tried[best])
        xs, gradients = tried[best].inverse(xs, gradients)
    return tuple(transforms), xs, gradients
