"""How observations at any times read a quantity, in a model that is not daily."""

from typing import Literal, NamedTuple

import numpy as np

from calib.model.symbols.calendar import Calendar

# The quantity is read at the observation's beginning; or is an integral, taken over all of it; or
# has one value a period, and is taken over each period, or each part of one, that is covered.
Method = Literal["instant", "integral", "periods"]


class Coverage(NamedTuple):
    """Observation ``i`` is ``sum(shares[i] * values[rows[i]])``, where the values are those over
    the ``spans``: a row for each, with its beginning and its end."""

    spans: np.ndarray
    rows: np.ndarray
    shares: np.ndarray


def coverage(
    calendar: Calendar, begins: np.ndarray, ends: np.ndarray, method: Method, adds: bool
) -> Coverage:
    begins, ends = (calendar.snapped(times)[:, None] for times in (begins, ends))
    if method == "periods":
        first, last = calendar.period_at(begins), calendar.period_before(ends)
        periods = first + np.arange((last - first).max() + 1)
        within, periods = periods <= last, np.minimum(periods, last)
        begins = np.maximum(calendar.edges[periods], begins)
        ends = np.minimum(calendar.edges[periods + 1], ends)
        shares = within / (1 if adds else within.sum(axis=1, keepdims=True))
    elif method == "integral":
        shares = np.ones(begins.shape) / (1 if adds else ends - begins)
    else:
        ends, shares = begins, np.ones(begins.shape)
    pairs = np.column_stack([begins.ravel(), ends.ravel()])
    spans, rows = np.unique(pairs, return_inverse=True, axis=0)
    return Coverage(spans, rows.reshape(shares.shape), shares)
