"""Weights and resampling, which a *guide* can steer towards the data that are still to come.

A guide is any positive function of a particle. Parents are chosen by their weight times it, and
their children's weights are divided by it, so the likelihood stays unbiased however poor the guide
is (Pitt and Shephard 1999).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from calib.compiler.routine import add_scaled, compiled, copy
from calib.stochastic.steps import LANES
from calib.stochastic.streams import bits_of, from_bits

AXES, FURTHEST = 6, 5.0  # Of a guide; and how far along each it goes on changing.
_LEAST_FAVOUR = -40.0  # As a logarithm, against the most.
_LOG_2 = math.log(2)
_IMPOSSIBLE = -1e10  # A broken bound is lower.


class Guiding(NamedTuple):
    """After each segment, a guide's logarithm is z @ (linear + quadratic @ z). That z is the root
    of a block's ``rows``, with a 1 after them, times the ``frames``, along so many ``axes``."""

    rows: np.ndarray
    axes: np.ndarray
    frames: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray

    @classmethod
    def none(cls, rows: np.ndarray, segments: int) -> "Guiding":
        shapes = [(rows.size + 1, AXES), (AXES,), (AXES, AXES)]
        return cls(rows, np.zeros(segments, np.int64), *(np.zeros((segments, *s)) for s in shapes))


@compiled
def exp(x: float) -> float:
    """Of zero or less, to 1e-14, as plain arithmetic that runs in vectors."""
    doublings = np.rint(max(x, -700.0) * (1 / _LOG_2))
    rest, series = x - doublings * _LOG_2, 1.0
    for n in range(11, 0, -1):
        series = 1.0 + series * rest * (1.0 / n)
    power = from_bits(bits_of(doublings + (2.0**52 + 1023)) << np.uint64(52))
    return power * series if x > -700.0 else 0.0


@compiled
def log_favour(guide: Guiding, segment: int, block: Any, z: Any, found: Any) -> None:
    """``z`` is room for a row for each axis, and two more."""
    axes, frame, root, part = guide.axes[segment], guide.frames[segment], z[AXES], z[AXES + 1]
    for axis in range(axes):
        z[axis] = frame[-1, axis]
    for j in range(guide.rows.size):
        row = block[guide.rows[j]]
        for i in range(LANES):
            root[i] = np.sqrt(abs(row[i]))
        for axis in range(axes):
            add_scaled(z[axis], frame[j, axis], root)
    for axis in range(axes):
        own = z[axis]
        for i in range(LANES):
            own[i] = min(own[i], FURTHEST) if own[i] > -FURTHEST else -FURTHEST
    found[:] = 0.0
    for axis in range(axes):
        own, part[:] = z[axis], guide.linear[segment, axis]
        for other in range(axis, axes):
            add_scaled(part, guide.quadratic[segment, axis, other], z[other])
        for i in range(found.size):
            found[i] += own[i] * part[i]


@compiled
def weigh(weights: Any, scores: Any, power: float) -> tuple[float, float]:
    """Returns an observation's term, and the effective particles. The weights then add up to 1,
    unless its ``power`` is zero, which leaves them as they are."""
    top = -np.inf
    for i in range(weights.size):
        score = scores[i] if (weights[i] > 0.0) & (scores[i] > _IMPOSSIBLE) else -np.inf
        scores[i], top = score, max(top, score)
    if not abs(top) < np.inf:
        return -np.inf, 0.0
    used, total, squares = power or 1.0, 0.0, 0.0
    for i in range(weights.size):
        scores[i] = weight = weights[i] * exp(used * (scores[i] - top))
        total, squares = total + weight, squares + weight * weight
    for i in range(weights.size if power else 0):
        weights[i] = scores[i] / total
    return top + np.log(total) / used, total * total / squares if squares else 1.0


@compiled
def chances_of(weights: Any, favour: Any, is_guided: bool, chances: Any) -> tuple[float, float]:
    """Of being a parent, up to their sum. Returns that, and the effective particles. The favour
    comes as a logarithm, and is left as a factor."""
    if is_guided:
        top = -np.inf
        for i in range(weights.size):
            top = max(top, favour[i] if weights[i] > 0.0 else -np.inf)
        for i in range(weights.size):
            favour[i] = exp(max(min(favour[i] - top, 0.0), _LEAST_FAVOUR))
            chances[i] = weights[i] * favour[i]
    else:
        copy(weights, chances)
    total = squares = 0.0
    for i in range(weights.size):
        total, squares = total + chances[i], squares + chances[i] * chances[i]
    return total, total * total / squares if squares else 1.0


@compiled
def choose(chances: Any, total: float, u: float, chosen: Any) -> None:
    """Systematic resampling: evenly spaced points on the chances' running sum."""
    count, passed, last = chosen.size, u, chances.size - 1
    chosen[:] = 0
    while last and not chances[last] > 0.0:
        last -= 1
    spacing = count / total
    for i in range(last):
        passed += chances[i] * spacing
        first = np.int64(passed)  # The first point that lies beyond this particle.
        if first < count:
            chosen[first] = i + 1
    latest = chosen[0]
    for i in range(count):
        latest = chosen[i] = max(chosen[i], latest)
