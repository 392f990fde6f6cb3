"""Whether ranks are uniform, by their empirical distribution function at every rank at once
(Säilynoja, Bürkner and Vehtari 2022)."""

from functools import cache

import numpy as np
from scipy import stats

_SIMULATIONS = 20_000


def _tails(below: np.ndarray, count: int) -> np.ndarray:
    """From how many ranks are at most 0, 1, ...: the least two-sided binomial tail among them."""
    places = below.shape[-1]
    shares, counts = np.arange(1, places + 1) / (places + 1), np.arange(count + 1)[:, None]
    table = 2 * np.minimum(
        stats.binom.cdf(counts, count, shares), stats.binom.sf(counts - 1, count, shares)
    )
    return table[below, np.arange(places)].min(axis=-1)


@cache
def _by_chance(count: int, most: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    counts = rng.multinomial(count, np.full(most + 1, 1 / (most + 1)), _SIMULATIONS)
    return np.sort(_tails(counts.cumsum(axis=1)[:, :-1], count))


def at_most(ranks: np.ndarray, most: int) -> np.ndarray:
    """How many of the ranks, which go from 0 to ``most``, are at most 0, 1, ..., most - 1."""
    return np.bincount(ranks, minlength=most + 1).cumsum()[:-1]


def p_value(ranks: np.ndarray, most: int) -> float:
    """How often uniform ranks stray as far. Beyond what is simulated, a union bound serves."""
    tail = float(_tails(at_most(ranks, most), ranks.size))
    as_far = np.searchsorted(_by_chance(ranks.size, most), tail * (1 + 1e-9), side="right")
    return float(min((as_far + 1) / (_SIMULATIONS + 1), most * tail))


def band(count: int, most: int) -> np.ndarray:
    """Limits for `at_most`, within which uniform ranks stay throughout 95% of the time."""
    tail = np.quantile(_by_chance(count, most), 0.05)
    return stats.binom.ppf([[tail / 2], [1 - tail / 2]], count, np.arange(1, most + 1) / (most + 1))
