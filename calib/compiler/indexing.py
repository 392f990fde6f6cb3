"""Indexing, joining and reshaping.

An operation that only moves values is run once on their positions, by NumPy, so its rules about
negative steps and mixed indices are never written down here.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from calib.compiler.ir import Builder, View, whole


def is_supported(index: tuple[Any, ...]) -> bool:
    """Known indices always are. One found at run time may stand only among known slices."""
    slices = [entry for entry in index if isinstance(entry, slice)]
    if any(isinstance(part, View) for s in slices for part in (s.start, s.stop, s.step)):
        return False
    return len(index) - len(slices) == 1 or not any(isinstance(entry, View) for entry in index)


def _locate(
    b: Builder, positions: np.ndarray, index: tuple[Any, ...]
) -> tuple[np.ndarray | View, View | None]:
    """The flat positions that ``index`` selects and, for a run-time index, where it is valid."""
    axis = next((i for i, entry in enumerate(index) if isinstance(entry, View)), None)
    if axis is None:
        return np.asarray(positions[index]), None
    chosen, length = index[axis], positions.shape[axis]
    sliced = positions[(*index[:axis], slice(None), *index[axis + 1 :])]
    origin = sliced.take(0, axis)
    stride = sliced.take(min(1, length - 1), axis).flat[0] - origin.flat[0]
    rank = len(chosen.shape)
    origin = np.expand_dims(origin, tuple(range(axis, axis + rank)))
    chosen = chosen.pick([*range(rank), *[None] * (sliced.ndim - axis - 1)])
    chosen = b.map("select", b.map("lt", chosen, 0), b.map("add", chosen, length), chosen)
    valid = b.map("min", b.map("le", 0, chosen), b.map("lt", chosen, length))
    step = b.map("mul", b.map("select", valid, chosen, 0), stride)
    return b.map("add", b.constant(origin), step), valid


def read(b: Builder, array: View, index: tuple[Any, ...]) -> View:
    """``array[index]``. A run-time index that is out of range reads NaN."""
    node, positions = b.positions(array)
    where, valid = _locate(b, positions, index)
    values = b.take(node, where)
    return values if valid is None else b.map("select", valid, values, np.nan)


def write(b: Builder, array: View, index: tuple[Any, ...], value: View, *, add: bool) -> View:
    """``array`` with ``value`` set or added at ``index``."""
    where, valid = _locate(b, np.arange(math.prod(array.shape)).reshape(array.shape), index)
    if valid is not None:
        value = b.map("select", valid, value, np.nan)
    return b.patch(array, where, value, add=add)


def reshape(b: Builder, array: View, shape: Sequence[int]) -> View:
    node, positions = b.positions(array)
    return b.take(node, positions.reshape(shape))


def join(b: Builder, pieces: Sequence[View], axis: int) -> View:
    shape = list(pieces[0].shape)
    shape[axis] = sum(piece.shape[axis] for piece in pieces)
    result = b.constant(0).broadcast(tuple(shape))
    if 0 in shape:
        return result
    positions = np.arange(math.prod(shape)).reshape(shape)
    ends = np.cumsum([piece.shape[axis] for piece in pieces])
    for piece, where in zip(pieces, np.split(positions, ends[:-1], axis), strict=True):
        result = b.patch(result, where, piece, add=False)
    return whole(result.node, tuple(shape))


def split(b: Builder, array: View, sizes: np.ndarray, axis: int) -> list[View]:
    node, positions = b.positions(array)
    return [b.take(node, part) for part in np.split(positions, np.cumsum(sizes)[:-1], axis)]
