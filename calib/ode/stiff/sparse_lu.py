"""LU factors of a sparse matrix whose pattern never changes, in real or complex numbers.

Pivots stay on the diagonal, so the fill-in is known beforehand and nothing is allocated. That is
stable for flows between compartments. For other equations a poor pivot only slows Newton's method,
which then asks for a shorter step.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from calib.compiler.routine import compiled


class Layout(NamedTuple):
    """The factors' pattern by rows, in the ``order`` of elimination. ``slots`` has the place
    there of each of the matrix's entries."""

    order: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    diagonal: np.ndarray
    slots: np.ndarray


class Factors(NamedTuple):
    """The diagonal of ``values`` holds the pivots' reciprocals."""

    values: np.ndarray
    vector: np.ndarray  # The right side, and then the solution.
    work: np.ndarray


def layout_of(rows: np.ndarray, columns: np.ndarray, size: int) -> Layout:
    """SuperLU finds the order and the fill-in, from a matrix in which nothing can cancel."""
    links = csc_array((np.ones(rows.size), (rows, columns)), (size, size))
    model = csc_array(diags_array(links.sum(axis=0) + 1e-3) - links)
    done = splu(model, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    place = done.perm_c.astype(np.int64)
    moved = csr_array((np.ones(rows.size), (place[rows], place[columns])), (size, size))
    filled = csr_array(abs(done.L) + abs(done.U) + moved)
    filled.sort_indices()
    starts, own = filled.indptr.astype(np.int64), filled.indices.astype(np.int64)
    keys = np.repeat(np.arange(size), np.diff(starts)) * size + own
    diagonal, slots = (
        np.searchsorted(keys, i * size + j).astype(np.int64)
        for i, j in ((np.arange(size),) * 2, (place[rows], place[columns]))
    )
    return Layout(np.argsort(place).astype(np.int64), starts, own, diagonal, slots)


def factors_for(layout: Layout, kind: type) -> Factors:
    size = layout.order.size
    return Factors(np.zeros(layout.columns.size, kind), np.zeros(size, kind), np.zeros(size, kind))


@compiled
def factorise(layout: Layout, factors: Factors, entries: Any, shift: Any, shifted: int) -> None:
    """Of D minus the entries. D is diagonal: ``shift`` in the first ``shifted`` rows, then 1."""
    order, starts, columns, diagonal, slots = layout
    values, _, work = factors
    for at in range(values.size):
        values[at] = 0.0
    for e in range(entries.size):
        values[slots[e]] = -entries[e]
    for i in range(order.size):
        for at in range(starts[i], starts[i + 1]):
            work[columns[at]] = values[at]
        work[i] += shift if order[i] < shifted else 1.0
        for at in range(starts[i], diagonal[i]):
            k = columns[at]
            work[k] = multiple = work[k] * values[diagonal[k]]
            for above in range(diagonal[k] + 1, starts[k + 1]):
                work[columns[above]] -= multiple * values[above]
        pivot = work[i]
        work[i] = pivot.conjugate() * (1 / (pivot.real * pivot.real + pivot.imag * pivot.imag))
        for at in range(starts[i], starts[i + 1]):
            values[at] = work[columns[at]]


@compiled
def solve_with(layout: Layout, factors: Factors, transposed: bool) -> None:
    order, starts, columns, diagonal, _ = layout
    values, vector, work = factors
    for i in range(order.size):
        work[i] = vector[order[i]]
    if transposed:
        for i in range(order.size):
            work[i] = known = work[i] * values[diagonal[i]]
            for at in range(diagonal[i] + 1, starts[i + 1]):
                work[columns[at]] -= values[at] * known
        for i in range(order.size - 1, -1, -1):
            known = work[i]
            for at in range(starts[i], diagonal[i]):
                work[columns[at]] -= values[at] * known
    else:
        for i in range(order.size):
            rest = work[i]
            for at in range(starts[i], diagonal[i]):
                rest -= values[at] * work[columns[at]]
            work[i] = rest
        for i in range(order.size - 1, -1, -1):
            rest = work[i]
            for at in range(diagonal[i] + 1, starts[i + 1]):
                rest -= values[at] * work[columns[at]]
            work[i] = rest * values[diagonal[i]]
    for i in range(order.size):
        vector[order[i]] = work[i]
