"""Exact binomial and gamma draws for a block of particles at a time.

Each works in rows of one array, at distances that are known when it is compiled, which lets its
loops run in vectors. The lanes whose proposals are rejected are gathered, and tried again.

A stored fit runs its trajectories again from their keys. So which numbers these functions give is
part of the run folder's format.
"""

import math
from typing import Any

import numpy as np

from calib.compiler.routine import compiled
from calib.stochastic.elementary import (
    bits_of,
    exp,
    log_complement,
    log_ratio,
    normal,
    random_bits,
    two_uniforms,
    uniform,
)

LANES = 256  # Particles in a block.
ATTEMPTS = 256  # The counters that one draw may use.
_ROW = LANES + 8  # Rows that are a power of two apart would compete for the cache.
STREAM, TRIALS, CHANCE, DRAWN, _A, _B, _C, _D, _E, SCRATCH = range(0, 10 * _ROW, _ROW)
SHAPE = TRIALS
_MOST_INVERTED = 24.0  # With a greater mean, rejection is quicker.


@compiled
def _padded(count: int) -> int:
    return min((count + 3) & ~3, LANES)


@compiled
def _lesser(p: float) -> float:
    return p if p <= 0.5 else 1.0 - p


@compiled
def binomial(w: Any, lanes: Any, count: int, counter: int) -> None:
    """From the rows `TRIALS` and `CHANCE` to `DRAWN`. ``lanes`` is room for positions."""
    size, small, large = _padded(count), 0, 0
    for i in range(count, size):
        w[TRIALS + i] = w[CHANCE + i] = 0.0
    for i in range(size):
        mean = w[TRIALS + i] * _lesser(w[CHANCE + i])
        small += (mean > 0.0) & (mean < _MOST_INVERTED)
        large += mean >= _MOST_INVERTED
        w[DRAWN + i] = 0.0
    if small:
        _by_inversion(w, size, counter)
    if large:
        _by_rejection(w, lanes, size, counter)
    for i in range(size):
        k = w[DRAWN + i]
        w[DRAWN + i] = k if w[CHANCE + i] <= 0.5 else w[TRIALS + i] - k


@compiled
def _by_inversion(w: Any, size: int, counter: int) -> None:
    """Each probability in turn is taken from a uniform number, until nothing is left."""
    for i in range(size):
        n, p = w[TRIALS + i], _lesser(w[CHANCE + i])
        p = p if n * p < _MOST_INVERTED else 0.0
        w[_B + i], w[_C + i] = n * log_complement(p), p / (1.0 - p)
        # The probabilities must outlast it, in spite of rounding.
        w[_A + i] = uniform(random_bits(bits_of(w[STREAM + i]), counter)) * (1 - 1e-12)
    signs = ~np.uint64(0)
    for i in range(size):
        w[_B + i] = mass = exp(w[_B + i])
        w[_A + i] = left = w[_A + i] - mass
        signs &= bits_of(left)
    k = 0.0
    while not signs >> np.uint64(63) and k < 200:
        signs = ~np.uint64(0)
        for i in range(size):
            left, mass, odds, drawn = w[_A + i], w[_B + i], w[_C + i], w[DRAWN + i]
            rising = odds * (w[TRIALS + i] + 1.0)
            for j in range(4):
                drawn += 1.0 if left > 0.0 else 0.0
                mass *= rising * (1.0 / (k + j + 1)) - odds
                left -= mass
            w[_A + i], w[_B + i], w[DRAWN + i] = left, mass if left > 0.0 else 0.0, drawn
            signs &= bits_of(left)
        k += 4


@compiled
def _stirling_rest(x: float, y: float) -> float:
    """What Stirling's formula leaves out of log Γ(x) - log Γ(y)."""
    both = 1.0 / (x * y)
    a, b = y * both, x * both
    of_x = a * (1 / 12 - a * a * (1 / 360 - a * a * (1 / 1260)))
    return of_x - b * (1 / 12 - b * b * (1 / 360 - b * b * (1 / 1260)))


@compiled
def _by_rejection(w: Any, lanes: Any, size: int, counter: int) -> None:
    """Transformed rejection with a squeeze, BTRS (Hörmann 1993)."""
    pending = 0
    for i in range(size):
        lanes[pending] = i
        pending += w[TRIALS + i] * _lesser(w[CHANCE + i]) >= _MOST_INVERTED
    while pending:
        for j in range(pending):
            i = lanes[j]
            w[_A + j], w[_B + j], w[_C + j] = w[TRIALS + i], w[CHANCE + i], w[STREAM + i]
        for j in range(_padded(pending)):
            n, p = w[_A + j], _lesser(w[_B + j])
            u, v = two_uniforms(random_bits(bits_of(w[_C + j]), counter))
            sd, u = math.sqrt(n * p * (1.0 - p)), u - 0.5
            b, edge = 1.15 + 2.53 * sd, 0.5 - abs(u)
            a, both = -0.0873 + 0.0248 * b + 0.01 * p, 1.0 / (edge * b)
            over_edge, over_b = b * both, edge * both
            w[_D + j] = np.floor((2.0 * a * over_edge + b) * u + n * p + 0.5)
            height = v * (2.83 + 5.1 * over_b) * sd / (a * over_edge * over_edge + b)
            w[_E + j] = 0.0 if (edge >= 0.07) & (v <= 0.92 - 4.2 * over_b) else height
        open_ = 0
        for j in range(pending):
            i, k, height = lanes[j], w[_D + j], w[_E + j]
            w[DRAWN + i], lanes[open_], w[_D + open_], w[_E + open_] = k, i, k, height
            w[_A + open_], w[_B + open_] = w[_A + j], w[_B + j]
            open_ += height != 0.0
        for j in range(_padded(open_)):
            n, p, k = w[_A + j], _lesser(w[_B + j]), w[_D + j]
            mode = np.floor((n + 1.0) * p)
            most = (mode + 0.5) * log_ratio(mode + 1.0, k + 1.0)
            most += (n - mode + 0.5) * log_ratio(n - mode + 1.0, n - k + 1.0)
            most += (k - mode) * log_ratio((n - k + 1.0) * p, (k + 1.0) * (1.0 - p))
            most += _stirling_rest(mode + 1.0, k + 1.0)
            most += _stirling_rest(n - mode + 1.0, n - k + 1.0)
            is_kept = (k >= 0.0) & (k <= n) & (log_ratio(w[_E + j], 1.0) <= most)
            w[_E + j] = 0.0 if is_kept else 1.0
        pending, counter = _rejected(w, lanes, open_), counter + 1


@compiled
def _rejected(w: Any, lanes: Any, count: int) -> int:
    pending = 0
    for j in range(count):
        lanes[pending] = lanes[j]
        pending += w[_E + j] != 0.0
    return pending


@compiled
def gamma(w: Any, lanes: Any, count: int, counter: int) -> None:
    """From the row `SHAPE` to `DRAWN`, with a mean of 1 (Marsaglia and Tsang 2000)."""
    pending = count
    for i in range(count):
        lanes[i] = i
    while pending:
        for j in range(pending):
            w[_A + j], w[_C + j] = w[SHAPE + lanes[j]], w[STREAM + lanes[j]]
        for j in range(_padded(pending)):
            shape, stream = w[_A + j], bits_of(w[_C + j])
            angular, u = two_uniforms(random_bits(stream, counter))
            x = normal(uniform(random_bits(stream, counter + 1)), angular)
            d = shape + (2 / 3 if shape < 1.0 else -1 / 3)
            root = 1.0 + x / math.sqrt(9.0 * d)
            v = root * root * root
            most = 0.5 * x * x + d * (1.0 - v + log_ratio(v, 1.0))
            w[_E + j] = 0.0 if (root > 0.0) & (log_ratio(u, 1.0) < most) else 1.0
            w[_D + j] = d * v / shape
        for j in range(_padded(pending)):
            shape, u = w[_A + j], uniform(random_bits(bits_of(w[_C + j]), counter + 2))
            w[_D + j] *= exp(log_ratio(u, 1.0) / shape) if shape < 1.0 else 1.0
        for j in range(pending):
            w[DRAWN + lanes[j]] = w[_D + j]
        pending, counter = _rejected(w, lanes, pending), counter + 3
