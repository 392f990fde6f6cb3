"""Finds, from the numbers alone, a part of a sum that is itself a sum of other parts.

The functions take a matrix with a row for each part, and a column for each date.
"""

from collections.abc import Iterator

import numpy as np

_SURE = np.log(100)  # How much likelier than chance a match must be, given how many were tried.
_ALL_SUBSETS = 12  # Among so few parts, every subset is tried.
_LARGEST = 30  # How many of the largest parts are tried against subsets of any shape.
_LONGEST_RUN = 400


def total_of_the_rest(parts: np.ndarray) -> int | None:
    """The largest part, if it is nearly what the others add up to. Some cases may be unassigned."""
    largest = int(parts.sum(axis=1).argmax())
    own, rest = parts[largest], parts.sum(axis=0) - parts[largest]
    telling = (own > 0) & (rest > 0)
    if telling.sum() < min(3, len(own)) or not telling.any():
        return None
    # The rest is twice the total where a file has two levels of parts. Two equal halves, as of
    # men and women, agree only roughly.
    slack = 0.02 if len(parts) > 2 else 0.001
    for levels in (1, 2) if len(parts) > 3 else (1,):
        if np.mean(np.abs(rest - levels * own)[telling] <= slack * rest[telling]) >= 0.8:
            return largest
    return None


def total_among(parts: np.ndarray, groupings: list[np.ndarray]) -> tuple[int, np.ndarray] | None:
    """A part that is exactly the sum of some others, and those others.

    Each of ``groupings`` numbers the parts that share a label, or sorts them by their labels.
    """
    parts = np.unique(parts, axis=1)  # A date that repeats another is no new evidence.
    # Counts match by chance about once in the width of their Poisson noise.
    evidence = np.log1p(2.5 * np.sqrt(2 * np.abs(parts))).sum(axis=1)
    evidence[np.count_nonzero(parts, axis=1) < 2] = 0
    found = None
    for total, members, tried in _guesses(parts, groupings, evidence):
        members = members[parts[members].any(axis=1)]
        misses = np.abs(parts[members].sum(axis=0) - parts[total]) > 1e-9 * np.abs(parts[total])
        is_close = misses.sum() <= 0.1 * np.count_nonzero(parts[total])
        weight = evidence[total] * (1 - 3 * misses.mean())
        if len(members) and is_close and weight > _SURE + np.log(tried * len(parts)):
            found = total, members
            break
    return found


def _guesses(
    parts: np.ndarray, groupings: list[np.ndarray], evidence: np.ndarray
) -> Iterator[tuple[int, np.ndarray, float]]:
    """A total, its members, and how many such guesses there could have been."""
    sizes, everyone = parts.sum(axis=1), np.arange(len(parts))
    totals = [int(i) for i in np.argsort(-sizes, kind="stable") if evidence[i] > _SURE]
    for labels in groupings:
        shared = np.bincount(labels, sizes)[labels]
        for total in (i for i in totals if abs(shared[i] - 2 * sizes[i]) <= 0.02 * sizes[i]):
            yield total, everyone[(labels == labels[total]) & (everyone != total)], len(groupings)
    for order in (everyone, *(np.argsort(labels, kind="stable") for labels in groupings)):
        place = np.argsort(order)
        for total in totals[:500]:
            for run in (order[place[total] + 1 :], order[: place[total]][::-1]):
                reached = np.abs(np.cumsum(sizes[run[:_LONGEST_RUN]]) - sizes[total])
                if len(reached) and reached.min() <= 0.02 * sizes[total]:
                    yield total, run[: reached.argmin() + 1], 10 * (1 + len(groupings))
    for total in totals[:_LARGEST]:
        fits = np.mean(parts <= parts[total] * (1 + 1e-9), axis=1) >= 0.9
        if len(others := everyone[fits & (sizes > 0) & (everyone != total)]):
            chosen = _best_subset(parts[others], parts[total])
            # Those of a large set that are picked are few of the subsets that there are.
            yield total, others[chosen], 2.0 ** min(len(others), 1000)


def _best_subset(parts: np.ndarray, total: np.ndarray) -> np.ndarray:
    if len(parts) <= _ALL_SUBSETS:
        subsets = (np.arange(1, 2 ** len(parts))[:, None] >> np.arange(len(parts))) & 1
        return np.asarray(subsets[np.abs(subsets @ parts - total).sum(axis=1).argmin()] > 0)
    if len(parts) > min(2 * len(total), 300):
        return np.zeros(len(parts), bool)
    from scipy.optimize import nnls

    try:
        return np.asarray(nnls(parts.T, total, maxiter=10 * len(parts))[0] > 0.5)
    except RuntimeError:
        return np.zeros(len(parts), bool)
