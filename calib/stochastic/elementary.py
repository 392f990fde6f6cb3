"""Random bits, logarithms and exponentials as plain arithmetic, so that loops run in vectors.

The functions are right to about 1e-14. A random number is a hash of a particle's key and a counter
(SplitMix64; Steele, Lea and Flood 2014). So one particle can be run again alone, and scenarios use
the same numbers for the same events.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from calib.compiler.routine import compiled

_GOLDEN, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_ONE = np.uint64(0x3FF << 52)
_LOG_2 = math.log(2)
_EXPM1 = tuple(1 / math.factorial(n) for n in range(1, 13))
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10))
_NEAR_ATANH, _ATANH = (tuple(2 / (2 * n + 1) for n in range(count)) for count in (9, 14))


@intrinsic
def bits_of(context: Any, x: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.IntType(64))

    return numba.uint64(numba.float64), generate


@intrinsic
def from_bits(context: Any, bits: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.DoubleType())

    return numba.float64(numba.uint64), generate


@compiled
def random_bits(stream: Any, counter: int) -> Any:
    z = stream + np.uint64(counter) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@compiled
def uniform(bits: Any) -> float:
    """Strictly between 0 and 1."""
    return from_bits(bits >> np.uint64(12) | _ONE | np.uint64(1)) - 1.0


@compiled
def two_uniforms(bits: Any) -> tuple[float, float]:
    """Each from 32 of the bits, in the middle of its interval."""
    high = bits >> np.uint64(32) << np.uint64(32)
    middle = np.uint64(1 << 31)
    return uniform(high | middle), uniform(bits << np.uint64(32) | middle)


@intrinsic
def _polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    """By Estrin's scheme, whose steps need not wait for each other. The constant comes first."""

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        power, fused = values[0], ["contract"]
        terms = [builder.extract_value(values[1], i) for i in range(len(signature.args[1]))]
        while terms[1:]:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            sums = [
                builder.fadd(a, builder.fmul(b, power, flags=fused), flags=fused) for a, b in pairs
            ]
            terms, power = sums + terms[2 * len(sums) :], builder.fmul(power, power)
        return terms[0]

    return numba.float64(numba.float64, coefficients), generate


@compiled
def _exp_parts(x: float) -> tuple[float, float]:
    """exp(x) is the first, a power of two, times one plus the second."""
    x = x if x > -700.0 else -700.0
    doublings = np.rint(x * (1 / _LOG_2))
    rest = x - doublings * _LOG_2
    power = from_bits(bits_of(doublings + (2.0**52 + 1023)) << np.uint64(52))
    return power, rest * _polynomial(rest, _EXPM1)


@compiled
def exp(x: float) -> float:
    """Of zero or less."""
    power, rest = _exp_parts(x)
    return power + power * rest if x > -700.0 else 0.0


@compiled
def chance_within(x: float) -> float:
    """1 - exp(-x), for zero or more."""
    power, rest = _exp_parts(-x)
    return -rest if power == 1.0 else 1.0 - power * (1.0 + rest)


@compiled
def log_ratio(a: float, b: float) -> float:
    """log(a / b) of positive numbers, with all its digits even if they are nearly equal."""
    doublings = np.int64(bits_of(a) - bits_of(b) + np.uint64(1 << 51)) >> 52
    near = from_bits(bits_of(b) + np.uint64(doublings << 52))
    s = (a - near) / (a + near)
    return s * _polynomial(s * s, _NEAR_ATANH) + np.float64(np.int32(doublings)) * _LOG_2


@compiled
def log_complement(p: float) -> float:
    """log(1 - p), for p up to a half."""
    s = p / (2.0 - p)
    return -s * _polynomial(s * s, _ATANH)


@compiled
def normal(radial: float, angular: float) -> float:
    """From two uniform numbers (Box and Muller 1958)."""
    angle = math.pi * (angular - 0.5)
    return math.sqrt(2.0 * log_ratio(1.0, radial)) * angle * _polynomial(angle * angle, _SINE)
