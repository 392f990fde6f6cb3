"""Random numbers that are a hash of a particle's key and a counter.

So one particle can be run again alone, and scenarios use the same numbers for the same events. Keys
and counters are each mixed by SplitMix64 (Steele, Lea and Flood 2014). Three rounds of multiplying
and shifting then join them, in 32 bits so that a vector holds many. A stored fit runs its
trajectories again from their keys, so these numbers are part of the run folder's format.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from calib.compiler.routine import compiled
from calib.stochastic.vectors import Vector

_GOLDEN, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_ROUNDS = ((0x21F0AAAD, 16), (0x735A2D97, 15), (0x7FEB352D, 16))


class Streams(NamedTuple):
    """The two halves of each lane's mixed key."""

    low: np.ndarray
    high: np.ndarray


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
def mixed(bits: Any, counter: int) -> Any:
    z = np.uint64(bits) + np.uint64(counter) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@compiled
def uniform(bits: Any) -> float:
    """Strictly between 0 and 1."""
    return from_bits(bits >> np.uint64(12) | np.uint64(0x3FF << 52 | 1)) - 1.0


@compiled
def begin(streams: Streams, keys: Any, count: int) -> None:
    for i in range(count):
        bits = mixed(bits_of(keys[i]), 1)
        streams.low[i], streams.high[i] = np.uint32(bits), np.uint32(bits >> np.uint64(32))


@compiled
def salt_for(counter: int) -> tuple[Any, Any]:
    """The two halves of a mixed counter."""
    bits = mixed(_FIRST, counter)
    return np.uint32(bits), np.uint32(bits >> np.uint64(32))


def joined(low: Vector, high: Vector) -> Vector:
    """32 random bits, from the halves of keys, each of which has been xor-ed with a counter's."""
    for i, (factor, shift) in enumerate(_ROUNDS):
        low = (low + high if i == 1 else low) * factor
        low = low ^ (low >> shift)
    return low


@compiled
def lanes_uniform(streams: Streams, lane: int, counter: int) -> float:
    """For one lane: its first 32 bits are those of `joined`."""
    salts, word = salt_for(counter), np.uint64(0xFFFFFFFF)
    low, high = np.uint64(streams.low[lane] ^ salts[0]), np.uint64(streams.high[lane] ^ salts[1])
    rest = mixed(high << np.uint64(32) | low, 1)
    for i in range(3):
        low = ((low + high if i == 1 else low) * np.uint64(_ROUNDS[i][0])) & word
        low ^= low >> np.uint64(_ROUNDS[i][1])
    return uniform(low << np.uint64(32) | rest & word)
