"""The rates' exact Jacobian, from a few calls of compiled directional derivatives.

A force of infection or a population ties every state to every other, through one sum. So in a large
model each long sum becomes an unknown of its own, after the states and the totals. The larger
matrix is sparse, and eliminating those unknowns gives back the Jacobian.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Dot, Sum
from scipy.sparse import csr_array

from calib.compiler.graphs import pulled_back, pushed_forward, substitute
from calib.compiler.jit import aligned_zeros
from calib.compiler.kernel import Block, Kernel
from calib.compiler.routine import compiled
from calib.compiler.translate import NotLowerable, shape_of
from calib.ode.stepper import call_kernel
from calib.ode.stiff.sparsity import sparsity

_SMALL, _LONG_SUM = 40, 4  # In states, and in terms.
_MOST_DENSE = 3000


class Jacobian(NamedTuple):
    """Each call of a kernel, with ones where ``colours`` has that call's number, gives the entries
    from ``firsts[call]`` on. Entry ``e`` is at ``picks[e]`` in its result.

    The first kernel gives columns of the rates, and the second gives the rows of the sums.
    """

    kernels: np.ndarray
    colours: np.ndarray  # A row for each kernel.
    forward_calls: int
    firsts: np.ndarray
    picks: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    vectors: np.ndarray


@compiled
def evaluate(jacobian: Jacobian, y: Any, context: Any) -> float:
    """Fills in the entries, and returns the fastest rate on the diagonal."""
    seed, result, fastest = jacobian.vectors[0], jacobian.vectors[1], 0.0
    for call in range(jacobian.firsts.size - 1):
        kernel = int(call >= jacobian.forward_calls)
        for i in range(jacobian.colours.shape[1]):
            seed[i] = jacobian.colours[kernel, i] == call
        call_kernel(jacobian.kernels, kernel, y, context, seed, result, result)
        for e in range(jacobian.firsts[call], jacobian.firsts[call + 1]):
            entry = result[jacobian.picks[e]]
            # A root of an empty compartment has no slope. Newton's method can do without one.
            jacobian.entries[e] = entry = entry if np.isfinite(entry) else 0.0
            if jacobian.rows[e] == jacobian.columns[e]:
                fastest = max(fastest, abs(entry))
    return fastest


def jacobian_of(
    inputs: dict[str, Block], rates: Sequence[Variable], *, lifted: bool = True
) -> tuple[Jacobian, int, list[Kernel]]:
    """With the matrix's size, and the kernels that must be kept alive.

    ``rates`` are of the states and then of the totals. Unless it is ``lifted``, no sum becomes an
    unknown. Raises `NotImplementedError` if they have no derivative, or if it would be too large.
    """
    states, n_states = inputs["state"].symbols, inputs["state"].size
    rates = [rate.astype("float64") for rate in rates]
    sums = _long_sums(rates, states) if lifted and n_states > _SMALL else []
    unknowns = {n.out: pt.tensor(dtype=n.out.dtype, shape=shape_of(n.out)) for n in sums}
    operands = substitute([x for node in sums for x in node.inputs] + rates, unknowns)
    remaining = iter(operands)
    definitions = [node.op(*(next(remaining) for _ in node.inputs)) for node in sums]
    rates, variables = list(remaining), [*states, *unknowns.values()]
    n_rates = sum(math.prod(shape_of(rate)) for rate in rates)
    n_sums = Block(list(unknowns.values())).size
    size = n_rates + n_sums
    try:
        pattern = sparsity([*rates, *definitions], variables)
    except NotLowerable as lacking:
        if size > _MOST_DENSE:
            raise NotImplementedError(lacking) from None
        pattern = csr_array(np.ones((size, n_states + n_sums), bool))

    written_out = {symbol: value for value, symbol in unknowns.items()}
    seeds, results = pushed_forward(rates, variables)
    derivatives = [(seeds, results)] + ([pulled_back(definitions, variables)] if sums else [])
    kernels = [
        Kernel({**inputs, "cotangent": Block(seeds)}, substitute(results, written_out))
        for seeds, results in derivatives
    ]

    of_columns, of_rows = _coloured(pattern[:n_rates]), _coloured(csr_array(pattern[n_rates:].T))
    forward_calls = int(of_columns.max(initial=0)) + 1
    colours = np.full((2, size), -1, np.int64)
    colours[0, : of_columns.size], colours[1, : of_rows.size] = of_columns, forward_calls + of_rows
    rows, columns = (index.astype(np.int64) for index in pattern.nonzero())
    is_sum = rows >= n_rates
    calls = np.where(is_sum, colours[1, (rows - n_rates).clip(0)], colours[0, columns])
    order = np.argsort(calls, kind="stable")
    jacobian = Jacobian(
        np.array([kernel.addresses() for kernel in kernels], np.int64),
        colours,
        forward_calls,
        np.searchsorted(calls[order], np.arange(calls.max(initial=0) + 2)).astype(np.int64),
        np.where(is_sum, columns, rows)[order],
        rows[order],
        np.where(columns < n_states, columns, columns + n_rates - n_states)[order],
        np.zeros(rows.size),
        aligned_zeros(2, size),
    )
    return jacobian, size, kernels


def _long_sums(rates: Sequence[Variable], states: Sequence[Variable]) -> list[Apply]:
    moving, found = set(states), []
    for node in toposort(rates):
        if moving.intersection(node.inputs) and type(node.op).__name__ != "Shape":
            moving.update(node.outputs)
            op = getattr(node.op, "core_op", node.op)
            if isinstance(op, Sum | Dot) and node.out.dtype == "float64":
                shape = shape_of(node.inputs[0])
                terms = math.prod(shape) // (math.prod(shape_of(node.out)) or 1)
                found += [node] * ((shape[-1] if isinstance(op, Dot) else terms) >= _LONG_SUM)
    return found


def _coloured(pattern: csr_array) -> np.ndarray:
    """A number for each column, which no other that shares a row with it has."""
    clashes = csr_array(pattern.T @ pattern)
    colours = np.full(pattern.shape[1], -1)
    for column in range(colours.size):
        taken = colours[clashes.indices[clashes.indptr[column] : clashes.indptr[column + 1]]]
        colours[column] = np.setdiff1d(np.arange(taken.size + 1), taken)[0]
    return colours
