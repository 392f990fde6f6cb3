"""Learns which particles will go on to explain the data, so that a filter can favour them early.

Where the data need unusual luck, a plain filter finds it too late, and needs very many particles.
The ideal guide is the chance of the later data given a particle. It is fitted backwards in time to
filters at typical parameters, as in controlled SMC (Heng, Bishop, Deligiannidis and Doucet 2020).
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from calib.stochastic.particles import Trail
from calib.stochastic.resampling import AXES, FURTHEST, Guiding

_MOST_PARAMETERS = 8  # With more, a guide is the same for all their values.
_RIDGE, _LEAST_VARIANCE = 0.05, 0.02
_ITERATIONS = 10


@dataclass(frozen=True)
class Guide:
    """Its linear part moves by ``slopes`` with a point, once that is standardised."""

    guiding: Guiding
    slopes: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    def __repr__(self) -> str:
        """It stands for the guide in a checkpoint."""
        return hashlib.sha256(
            b"".join(a.tobytes() for a in (*self.guiding, self.slopes))
        ).hexdigest()

    def standardised(self, points: np.ndarray) -> np.ndarray:
        return ((points - self.centre) / self.scale).clip(-3, 3)[..., : self.slopes.shape[2]]

    def at(self, point: np.ndarray) -> Guiding:
        return self.guiding._replace(
            linear=self.guiding.linear + self.slopes @ self.standardised(point)
        )


def learnt(rows: np.ndarray, points: np.ndarray, trails: Sequence[Trail]) -> Guide:
    """From a filter at each point, none of which collapsed."""
    segments, size = len(trails[0].before), points.shape[1]
    slopes = np.zeros((segments, AXES, size * (size <= _MOST_PARAMETERS)))
    guide = Guide(
        Guiding.none(rows, segments), slopes, points.mean(axis=0), points.std(axis=0) + 1e-9
    )
    (_, axes, frames, linear, quadratic), given = guide.guiding, guide.standardised(points)
    wanted = np.array([trail.before[-1] / trail.before[-1].sum() for trail in trails])
    for s in range(segments - 2, -1, -1):
        roots = np.sqrt(np.abs([trail.rows[s].T for trail in trails]))
        roots = np.nan_to_num(np.dstack([roots, np.ones(wanted.shape)]), posinf=0)
        parents = np.array([trail.parents[s] for trail in trails])[..., None]
        with np.errstate(divide="ignore"):
            before, after = (
                np.log([getattr(t, key)[s] for t in trails]) for key in ("before", "after")
            )
        mixed = 0.2 * softmax(after, axis=1) + 0.8 * wanted
        frame = _frame(
            np.take_along_axis(roots, parents, 1).reshape(-1, rows.size + 1), mixed.ravel()
        )
        z, k = (roots @ frame).clip(-FURTHEST, FURTHEST), frame.shape[1]
        pairs, moving = np.triu_indices(k), z[..., None] * given[:, None, None]
        features = np.dstack(
            [z, z[..., pairs[0]] * z[..., pairs[1]], moving.reshape(*wanted.shape, -1)]
        )
        found = _fitted(np.take_along_axis(features, parents, 1), after, wanted)
        axes[s], frames[s, :, :k] = k, frame
        linear[s, :k], quadratic[s][pairs], rest = np.split(found, [k, k + pairs[0].size])
        slopes[s, :k] = rest.reshape(k, slopes.shape[2])
        wanted = softmax(before + features @ found, axis=1)
    return guide


def _frame(roots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The principal axes, scaled to a variance of about 1. The last column of ``roots`` is ones."""
    weights = weights / weights.sum()
    mean = weights @ roots[:, :-1]
    centred = roots[:, :-1] - mean
    variances, vectors = np.linalg.eigh(centred.T * weights @ centred)
    kept = np.flatnonzero(variances > _LEAST_VARIANCE)[::-1][:AXES]
    axes = vectors[:, kept] / np.sqrt(variances[kept] + _LEAST_VARIANCE)
    return np.vstack([axes, -mean @ axes])


def _fitted(features: np.ndarray, log_weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The tilt that brings each filter's weights nearest to those wanted, by Newton's method."""
    flat = features.reshape(wanted.size, features.shape[2])
    found, aim = np.zeros(flat.shape[1]), wanted.ravel() @ flat

    def height(tilt: np.ndarray) -> float:
        totals = logsumexp(log_weights + features @ tilt, axis=1)
        return float(aim @ tilt - totals.sum() - _RIDGE * tilt @ tilt / 2)

    best = height(found)
    for _ in range(_ITERATIONS):
        weights = softmax(log_weights + features @ found, axis=1)
        means, scaled = (
            np.einsum("rn,rnf->rf", weights, features),
            flat * np.sqrt(weights).reshape(-1, 1),
        )
        slope = aim - means.sum(axis=0) - _RIDGE * found
        step = np.linalg.solve(
            scaled.T @ scaled - means.T @ means + _RIDGE * np.eye(found.size), slope
        )
        if slope @ step < 0.01:
            break
        while (new := height(found + step)) < best and slope @ step > 1e-6:
            step /= 2
        found, best = found + step, new
    return found
