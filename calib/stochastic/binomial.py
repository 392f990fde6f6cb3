"""Binomial and Poisson draws, as the exact quantile of each lane's uniform number.

A quantile is a whole number, so a rough calculation nearly always settles it. That is done for many
lanes at once in single precision, with a bound on its error. The few that it leaves in doubt are
done again with care. Small variances add up their probabilities. Larger ones use the expansion of
Giles and Beentjes (2024), whose error falls with the variance.
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from scipy.special import erfinv

from calib.compiler.routine import compiled
from calib.stochastic.streams import Streams, joined, lanes_uniform, salt_for
from calib.stochastic.vectors import (
    WIDTH,
    Place,
    Vector,
    exp_parts,
    exponential,
    if_any,
    in_vectors,
    logarithm,
    polynomial,
    while_any,
)

CROWD = 2.0**50  # A binomial with so many trials is a Poisson, to the precision of a double.
_MOST_ARRIVALS = 1e12
_EXPANDED_FROM, _ADDED_UP_TO = 4.0, 7.0  # Variances. Between them, either way will do.
_MOST_ADDED = 60
_DOUBT = 1e-5  # Of a sum of probabilities in single precision.
_ROUGH_TAIL, _FINE_TAIL = 7.0, 13.0  # The most of -log(4 u (1 - u)): 3.5 and 4.9 SDs.


def _normal_quantile(tail: float, degree: int) -> tuple[float, ...]:
    """The quantile over 2u - 1, as a polynomial in -log(4 u (1 - u)), scaled to lie from -1 to
    1."""

    def ratio(scaled: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(-(scaled + 1) * tail / 2))
        return np.sqrt(2) * erfinv(x) / x

    series = np.polynomial.Chebyshev.interpolate(ratio, degree)
    return tuple(np.polynomial.chebyshev.cheb2poly(series.coef).tolist())


_ROUGH, _FINE = _normal_quantile(_ROUGH_TAIL, 9), _normal_quantile(_FINE_TAIL, 21)


def _expansion(mean: Any, p: Any, sd: Any, over_sd: Any, w: Any) -> tuple[Any, Any]:
    """At the normal quantile ``w``: a number whose floor is the quantile, and its greatest
    error."""
    square, pq = w * w, p * (1.0 - p)
    third = ((14 / 72) * pq - (2 / 72) - square * ((2 / 72) * pq + (1 / 72))) * w * over_sd
    value = mean + (sd * w + ((1 / 3) * (1.0 + p) + square * ((1 / 6) - (1 / 3) * p)) + third)
    return value, (0.03 + 0.011 * square * square) * over_sd * over_sd


_fine_expansion = compiled(_expansion)


def _roughly(trials: Vector, p: Vector, q: Vector, drawn: Place, *random: Any) -> Vector:
    """Returns the lanes that are in doubt, as those are whose ``p`` is NaN. The rarer outcome is
    counted, from the other end if need be."""
    low, high, *salts = random
    bits, n, lead = joined(low.get() ^ salts[0], high.get() ^ salts[1]), trials.single, p - q
    is_turned = lead > 0.0
    p, q, bits = is_turned.where(q, p), is_turned.where(p, q), is_turned.where(bits ^ -1, bits)
    mean = n * p
    variance = mean * q
    # A count, or NaN. Lanes with a variance up to the limit are added up.
    found, limit = Place.holding(mean * 0.0), Place.holding(n.like(_ADDED_UP_TO))
    with if_any(variance > _ADDED_UP_TO):
        x = (bits ^ (1 << 31)).single * 2.0**-31
        tail = (bits >> 31 > 0).where(bits ^ -1, bits).single.call("fma", 2.0**-31, 2.0**-32)
        scaled = logarithm(tail * (2.0 - tail)).call("fma", -2 / _ROUGH_TAIL, -1.0)
        sd = variance.call("sqrt")
        value, error = _expansion(mean, p, sd, 1.0 / sd, x * polynomial(scaled, _ROUGH))
        whole = value.call("floor")
        margin = mean.call("fma", 1e-6, sd.call("fma", 2e-5, error))
        is_sure = (abs(value - whole - 0.5) + margin < 0.5) & (scaled < 1.0) & (whole >= 0.0)
        found.set((variance >= _EXPANDED_FROM).where(is_sure.where(whole, math.nan), found.get()))
        limit.set(n.like(_EXPANDED_FROM))
        with if_any((variance > 0.0) & (variance < _EXPANDED_FROM)):
            limit.set(n.like(_ADDED_UP_TO))
    added = (variance <= limit.get()).where(mean, 0.0)
    with if_any(added > 0.0):
        count = _added_up(added, p, q, (bits >> 1).single.call("fma", 2.0**-31, _DOUBT))
        found.set((count < 0.0).where(found.get(), count))
    count = found.get()
    drawn.set(count.double)
    with if_any(is_turned):
        drawn.set((lead.double > 0.0).where(trials - count.double, count.double))
    return ~(count >= 0.0)


def _added_up(mean: Vector, p: Vector, q: Vector, u: Vector) -> Vector:
    """Each probability in turn is taken from ``u``, which has had the doubt added. NaN where too
    little was left to tell, and negative where the mean is zero."""
    s, over_q = 1.0 / (1.0 + q), 1.0 / q
    series = polynomial((s * p) * (s * p), [-2 / (2 * i + 1) for i in range(7)])
    first, odds, rising = exponential(mean * s * series), p * over_q, (mean + p) * over_q
    left, mass = Place.holding((mean > 0.0).where(u - first, -math.inf)), Place.holding(first)
    # As bits, a negative number is greater than any positive one.
    least, negatives = Place.holding(left.get().recast), Place.holding(left.get().recast >> 31)
    k = Place.holding(u.like(1.0))
    with while_any(lambda: left.get() > 2 * _DOUBT, u.builder, _MOST_ADDED // 3):
        for _ in range(3):
            mass.set(mass.get() * rising.call("fma", k.reciprocal(), -odds))
            left.set(left.get() - mass.get())
            least.set(least.get().call("umin", left.get().recast))
            negatives.set(negatives.get() + (left.get().recast >> 31))
            k.set(k.get() + 1.0)
    is_near = (abs(least.get().recast - _DOUBT) <= _DOUBT) | (left.get() >= 0.0)
    return (mean > 0.0).where(is_near.where(math.nan, k.get() - negatives.get().single), -1.0)


@in_vectors
def _leaving(trials: Any, rates: Any, _: Any, length: Any, *rest: Any) -> Vector:
    x = (rates.get() * length).single
    power, series = exp_parts(-x)
    p, q = (-power).call("fma", series, 1.0 - power), power.call("fma", series, power)
    is_fit = (x >= 0.0) & (x < 80.0)
    return _roughly(trials.get(), is_fit.where(p, math.nan), q, *rest)


@in_vectors
def _choosing(trials: Any, weights: Any, sums: Any, _: Any, *rest: Any) -> Vector:
    over = 1.0 / (sums.get().single + 1e-37)
    p, q = weights.get().single * over, (sums.get() - weights.get()).single * over
    is_fit = (p >= 0.0) & (q >= 0.0) & (abs(p + q - 1.0) < 3e-7)
    people = trials.get()
    return _roughly(
        people, is_fit.where(p, (people.single > 0.0).where(math.nan, p * 0.0)), q, *rest
    )


@in_vectors
def _arriving(_: Any, rates: Any, __: Any, length: Any, *rest: Any) -> Vector:
    mean = (rates.get() * length).single
    p = ((mean >= 0.0) & (mean < 1e6)).where(mean * (1 / CROWD), math.nan)
    return _roughly(length.like(CROWD), p, mean.like(1.0), *rest)


@compiled
def _stirling_rest(x: float) -> float:
    return (1 / 12 - (1 / 360 - 1 / 1260 / (x * x)) / (x * x)) / x


@compiled
def quantile(n: float, p: float, q: float, u: float) -> float:
    """The least count whose cumulative probability reaches ``u``, for a ``p`` up to a half."""
    mean, odds, u = n * p, p / q, min(u, 1 - 1e-12)
    if mean < 40.0:
        k, mass = 0.0, math.exp(n * math.log1p(-p))
        below = mass
    else:
        scaled, sd = -math.log(4.0 * u * (1.0 - u)) * (2 / _FINE_TAIL) - 1.0, math.sqrt(mean * q)
        w = 0.0
        for i in range(len(_FINE) - 1, -1, -1):
            w = w * min(scaled, 1.0) + _FINE[i]
        value, error = _fine_expansion(mean, p, sd, 1.0 / sd, w * (2.0 * u - 1.0))
        k = np.floor(value)
        if scaled < 1.0 and abs(value - k - 0.5) + error + 1e-8 * sd < 0.5:
            return k
        log_mass = k * math.log1p((mean - k) / k) + (n - k) * math.log1p((k - mean) / (n - k))
        log_mass += _stirling_rest(n) - _stirling_rest(k) - _stirling_rest(n - k)
        below = term = mass = math.exp(log_mass) * math.sqrt(n / (2 * math.pi * k * (n - k)))
        j = k
        while term > 1e-17 * below:
            term *= j / (odds * (n - j + 1.0))
            below, j = below + term, j - 1.0
        while k > 0.0 and below - mass >= u:
            below, mass, k = below - mass, mass * k / (odds * (n - k + 1.0)), k - 1.0
    while below < u and k < n and (k < mean or mass > 1e-17):
        mass *= odds * (n - k) / (k + 1.0)
        below, k = below + mass, k + 1.0
    return k


LEAVING, CHOOSING, ARRIVING = range(3)


@compiled
def _carefully(how: int, n: float, a: float, b: float, length: float, u: float) -> float:
    """Negative if the rates are impossible."""
    if how != ARRIVING and not n > 0.0:
        return 0.0
    if not (0.0 <= a < 1e300 and (how != ARRIVING or a * length < _MOST_ARRIVALS)):
        return -1.0
    if how == LEAVING:
        p = -math.expm1(-a * length)
        q = 1.0 - p if p < 0.9 else math.exp(-a * length)
    elif how == ARRIVING:
        n, p, q = CROWD, a * length / CROWD, 1.0
    elif not a <= b < 1e300:
        return -1.0
    else:
        p, q = (a / b, (b - a) / b) if b > 0.0 else (0.0, 1.0)
    is_turned = p > q
    k = quantile(n, min(p, q), max(p, q), 1.0 - u if is_turned else u)
    return n - k if is_turned else k


@compiled
def draw(
    how: int,
    trials: Any,
    a: Any,
    b: Any,
    length: float,
    drawn: Any,
    streams: Streams,
    count: int,
    counter: int,
) -> int:
    """Of the ``trials``, those `LEAVING` at the rates ``a`` in a step of this length, or those
    `CHOOSING` a weight ``a`` out of ``b``; or people `ARRIVING` at the rates ``a``.

    Counts the lanes whose rates are impossible. Rows have one lane, or whole vectors of them.
    """
    salts, faults = salt_for(counter), 0
    arguments = (trials, a, b, length, drawn, streams.low, streams.high, salts[0], salts[1])
    for first in range(0, count, WIDTH):
        if count == 1:
            doubtful = np.uint64(1)
        elif how == LEAVING:
            doubtful = np.uint64(_leaving(first, arguments))
        elif how == CHOOSING:
            doubtful = np.uint64(_choosing(first, arguments))
        else:
            doubtful = np.uint64(_arriving(first, arguments))
        while doubtful:
            i = first + np.int64(trailing_zeros(doubtful))
            doubtful &= doubtful - np.uint64(1)
            if i < count:
                drawn[i] = _carefully(
                    how, trials[i], a[i], b[i], length, lanes_uniform(streams, i, counter)
                )
                faults += drawn[i] < 0.0
    return faults
