"""Which entries of a Jacobian can be other than zero, whatever the values."""

import math
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from scipy.sparse import csr_array, vstack

from calib.compiler.ir import Builder, Node, View, whole
from calib.compiler.kernel import Block
from calib.compiler.translate import Translator

_FLAT = {"lt", "le", "eq", "neq", "floor", "ceil", "trunc"}  # Their slope is zero.


def sparsity(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> csr_array:
    """A row for each value of the outputs, and a column for each of the inputs'.

    Raises `NotLowerable` for an operation that the compiler lacks.
    """
    builder, block = Builder(), Block(list(inputs))
    given = {
        root: builder.input("other", i, root.type.shape)
        for i, root in enumerate(graph_inputs(outputs))
        if not (isinstance(root, Constant) or hasattr(root, "get_value"))
    }
    for symbol, offset in zip(inputs, block.offsets, strict=False):
        given[symbol] = builder.input("own", offset, symbol.type.shape)
    views = Translator(builder, python_calls=False).views(outputs, given)
    found = _Dependence(builder, block.size)
    return csr_array(vstack([found.of(view) for view in views]))


def _links(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(rows.size, bool), (rows.ravel(), columns.ravel())), shape)


def _known(view: View) -> np.ndarray | None:
    return view.arrange(view.node.detail).ravel() if view.node.kind == "constant" else None


class _Dependence:
    """For each value of each node, the inputs that it depends on."""

    def __init__(self, builder: Builder, size: int) -> None:
        self.builder, self.size = builder, size
        self.found: dict[Node, csr_array] = {}
        for node in list(builder.nodes.values()):
            is_reached = node.kind == "input" and node.detail[0] == "own"
            if is_reached or any(arg.node in self.found for arg in node.args):
                self.found[node] = getattr(self, f"_{node.kind}")(node)

    def _none(self, rows: int) -> csr_array:
        return csr_array((rows, self.size), dtype=bool)

    def of(self, view: View) -> csr_array:
        node, positions = self.builder.positions(view)
        if node not in self.found:
            return self._none(math.prod(view.shape))
        return self.found[node][positions.ravel()]

    def _anywhere(self, view: View, rows: int) -> csr_array:
        """For values that go to places which are known only at run time."""
        own = self.of(view)
        return csr_array(np.ones((rows, 1), bool)) @ (
            csr_array(np.ones((1, own.shape[0]), bool)) @ own
        )

    def _input(self, node: Node) -> csr_array:
        rows = np.arange(node.size)
        return _links(rows, node.detail[1] + rows, (node.size, self.size))

    def _window(self, node: Node) -> csr_array:
        return self.of(whole(node))

    def _map(self, node: Node) -> csr_array:
        operands = () if node.detail in _FLAT else node.args[node.detail == "select" :]
        found = sum(map(self.of, operands), self._none(node.size))
        for factor in map(_known, node.args if node.detail == "mul" else ()):
            if factor is not None:
                kept = np.flatnonzero(factor)
                found = _links(kept, kept, (node.size, node.size)) @ found
        return found

    def _reduce(self, node: Node) -> csr_array:
        terms = np.arange(math.prod(node.args[0].shape))
        sums = _links(terms // (terms.size // node.size), terms, (node.size, terms.size))
        return sums @ self.of(node.args[0])

    def _gather(self, node: Node) -> csr_array:
        array, where = node.args[0], _known(node.args[1])
        return (
            self._anywhere(array, node.size) if where is None else self.of(array)[where.astype(int)]
        )

    def _patch(self, node: Node) -> csr_array:
        found = self.of(node.args[0])
        for patch in node.detail:
            if isinstance(patch.where, View):
                where = _known(patch.where)
            else:
                offset, strides = patch.where
                grids = np.indices(patch.value.shape)
                where = np.ravel(offset + sum(g * s for g, s in zip(grids, strides, strict=True)))
            if where is None:
                found = found + self._anywhere(patch.value, node.size)
            else:
                moved = _links(where.astype(int), np.arange(where.size), (node.size, where.size))
                found = found + moved @ self.of(patch.value)
        return found
