"""Gamma noise, by the method of Marsaglia and Tsang (2000), in single precision.

A stored fit runs its trajectories again, so these numbers are part of the run folder's format.
"""

import math
from typing import Any

import numpy as np

from calib.compiler.routine import compiled
from calib.stochastic.streams import Streams, joined, salt_for
from calib.stochastic.vectors import (
    WIDTH,
    Place,
    Vector,
    exponential,
    in_vectors,
    logarithm,
    polynomial,
    while_any,
)

_NEXT = 0x61C88647  # From one of a draw's random numbers to the next.
_SINE = [(-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(6)]


@in_vectors
def _noise(sds: Any, length: Vector, drawn: Any, low: Any, high: Any, *salts: Vector) -> Vector:
    """Returns the lanes whose SD is impossible."""
    sd, other = sds.get().single, high.get() ^ salts[1]
    is_fit, state = (sd >= 0.0) & (sd < 1e15), Place.holding(low.get() ^ salts[0])
    shape = length.single / is_fit.where(sd * sd, 0.0)
    is_noisy, is_small = shape < 1e14, shape < 1.0

    def uniform() -> Vector:
        state.set(state.get() + _NEXT)
        return (joined(state.get(), other) >> 1).single.call("fma", 2.0**-31, 2.0**-32)

    shape = is_noisy.where(shape, 1.0)
    boost = is_small.where(exponential(logarithm(uniform()) / shape), 1.0)
    d = shape + is_small.where(2 / 3, shape.like(-1 / 3))
    scale, found = 1.0 / (9.0 * d).call("sqrt"), Place.holding(d.like(-1.0))
    with while_any(lambda: found.get() <= -1.0, sd.builder, 100):
        angle = uniform() - 0.5
        radius = abs(2.0 * logarithm(uniform())).call("sqrt")
        y = scale * radius * angle * polynomial(angle * angle, _SINE)
        # What log(1 + y) has beyond its first three terms.
        near = (y * y) * (y * y) * polynomial(y, [(-1) ** (n + 1) / n for n in range(4, 9)])
        far = logarithm(1.0 + y) - y * polynomial(y, [1, -1 / 2, 1 / 3])
        is_kept = (y > -1.0) & (logarithm(uniform()) <= 3.0 * d * (abs(y) < 0.1).where(near, far))
        found.set(((found.get() <= -1.0) & is_kept).where(y, found.get()))
    root = found.get().double + 1.0
    drawn.set(is_noisy.where(root * root * root * (d * boost / shape).double, 1.0))
    return ~is_fit


@compiled
def draw_noise(
    sds: Any, length: float, drawn: Any, streams: Streams, room: Any, count: int, counter: int
) -> int:
    """With a mean of 1 and a variance of SD² / ``length``. Not zero if an SD is impossible.

    Rows have one lane, or whole vectors of them. ``room`` is a vector for the first case.
    """
    salts, faults = salt_for(counter), np.int64(0)
    if count == 1:
        room[:] = sds[0]
    given, found = (room, room) if count == 1 else (sds, drawn)
    for first in range(0, count, WIDTH):
        unfit = _noise(first, (given, length, found, streams.low, streams.high, salts[0], salts[1]))
        faults += np.int64(unfit) & ((1 << min(count - first, WIDTH)) - 1)
    drawn[0] = found[0]
    return int(faults)
