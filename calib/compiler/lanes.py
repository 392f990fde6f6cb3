"""The same array expressions for many particles at once, along a last axis of lanes."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from calib.compiler.ir import Builder, Node, View, whole
from calib.compiler.rough import ElementaryBuilder


class Lanes:
    """Inputs behind the ``varying`` pointers have a value in each lane. What depends on none of
    them has a last axis of one, and is computed once."""

    def __init__(self, single: Builder, count: int, varying: Collection[str]) -> None:
        self.single, self.count, self.varying = single, count, varying
        self.b = ElementaryBuilder()
        self._widened: dict[Node, View] = {}

    def views(self, views: Sequence[View]) -> list[View]:
        for node in list(self.single.nodes.values()):
            self._widened[node] = self._node(node)
        return [self._view(view).broadcast((*view.shape, self.count)) for view in views]

    def _view(self, view: View) -> View:
        wide = self._widened[view.node]
        return wide.pick([*view.axes, len(view.node.shape)]).broadcast(
            (*view.shape, wide.shape[-1])
        )

    def _node(self, node: Node) -> View:
        b, args = self.b, [self._view(arg) for arg in node.args]
        match node.kind:
            case "input":
                pointer, offset = node.detail
                width = self.count if pointer in self.varying else 1
                return b.input(pointer, offset * width, (*node.shape, width))
            case "constant":
                return b.constant(node.detail[..., None])
            case "map":
                return b.map(node.detail, *args)
            case "reduce":
                return b.reduce(
                    node.detail, args[0], range(len(node.shape), len(args[0].shape) - 1)
                )
            case "window":
                return self._taken(args[0], self.single.positions(whole(node))[1])
            case "gather":
                return self._taken(args[0], self._places(node.args[1]))
        assert node.kind == "patch"
        width = max(arg.shape[-1] for arg in args)
        patched = args[0].broadcast((*node.shape, width))
        for patch in node.detail:
            if isinstance(patch.where, View):
                places = self._places(patch.where)
            else:
                offset, strides = patch.where
                grids = np.indices(patch.value.shape, sparse=True)
                places = np.asarray(offset + sum(map(np.multiply, grids, strides)))
            where = self._in_lanes(places, width)
            patched = b.patch(patched, where, self._view(patch.value), add=patch.add)
        return patched

    def _places(self, view: View) -> np.ndarray | View:
        is_known = view.node.kind == "constant"
        return view.arrange(view.node.detail).astype(int) if is_known else self._view(view)

    def _in_lanes(self, places: np.ndarray | View, width: int) -> np.ndarray | View:
        if isinstance(places, np.ndarray):
            return places[..., None] * width + np.arange(width)
        return self.b.map("add", self.b.map("mul", places, width), self.b.constant(range(width)))

    def _taken(self, array: View, places: np.ndarray | View) -> View:
        b, width = self.b, array.shape[-1]
        node, stored = b.positions(array)
        where = self._in_lanes(places, width)
        if isinstance(where, np.ndarray):
            return b.take(node, stored.ravel()[where])
        return b.take(node, b.take(b.constant(stored.reshape(math.prod(array.shape))).node, where))
