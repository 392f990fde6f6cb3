"""Array expressions: a handful of node kinds that cover PyTensor's many operations.

Transposing and broadcasting cost nothing here: a `View` says which of a node's axes each logical
axis reads, and a node is computed only over the axes along which it varies. Equal expressions
are one node.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Shape = tuple[int, ...]
Kind = Literal["input", "constant", "map", "reduce", "window", "gather", "patch", "call", "result"]


@dataclass(eq=False)
class Node:
    """A C-ordered array with no axis of length one.

    ============  ==========================  =====================================
    kind          args                        detail
    ============  ==========================  =====================================
    ``input``                                 (pointer, offset)
    ``constant``                              the values
    ``map``       operands                    name of the scalar function
    ``reduce``    operand, reduced axes last  name of the scalar function
    ``window``    array                       (offset, strides) into it
    ``gather``    array, flat positions
    ``patch``     array, what the patches use  the `Patch` list, applied in order
    ``call``      operands                    a Python function of arrays
    ``result``    call                        which of the call's results
    ============  ==========================  =====================================
    """

    kind: Kind
    shape: Shape
    args: tuple["View", ...] = ()
    detail: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class View:
    """A node seen with a logical shape. ``axes[i]`` is None where axis ``i`` repeats a value."""

    node: Node
    axes: tuple[int | None, ...]
    shape: Shape

    def pick(self, order: Sequence[int | None]) -> "View":
        """Reorder axes; None adds one. Axes left out must be repeats."""
        return View(
            self.node,
            tuple(None if i is None else self.axes[i] for i in order),
            tuple(1 if i is None else self.shape[i] for i in order),
        )

    def broadcast(self, shape: Shape) -> "View":
        axes = (None,) * (len(shape) - len(self.shape)) + self.axes
        return View(self.node, axes, shape)

    def squeeze(self) -> "View":
        return self.pick([i for i, n in enumerate(self.shape) if n != 1])

    @property
    def is_whole(self) -> bool:
        """Whether the view lists the node's values once each, in their stored order."""
        return self.squeeze() == whole(self.node)

    @property
    def literal(self) -> float | None:
        """The one known number that fills the view, if there is one."""
        known = self.node.kind == "constant" and not self.node.shape
        return float(self.node.detail) if known else None

    def arrange(self, stored: np.ndarray) -> np.ndarray:
        """Lay out an array of the node's shape as this view does."""
        moved = stored.transpose([axis for axis in self.axes if axis is not None])
        kept = [1 if axis is None else n for axis, n in zip(self.axes, self.shape, strict=True)]
        return np.broadcast_to(moved.reshape(kept), self.shape)


@dataclass(frozen=True)
class Patch:
    """Set or add ``value`` at flat positions: (offset, strides), or a view that holds them."""

    add: bool
    value: View
    where: "tuple[int, Shape] | View"


def strides_of(shape: Shape) -> Shape:
    return tuple(math.prod(shape[i + 1 :]) for i in range(len(shape)))


def whole(node: Node, shape: Shape | None = None) -> View:
    """The node as it is stored, with any axes of length one that ``shape`` asks for."""
    shape = node.shape if shape is None else shape
    numbers = iter(range(len(node.shape)))
    return View(node, tuple(None if n == 1 else next(numbers) for n in shape), shape)


def _affine(positions: np.ndarray) -> tuple[int, Shape] | None:
    """The offset and strides that give ``positions``, if any do."""
    strides = []
    for axis, length in enumerate(positions.shape):
        steps = np.diff(positions, axis=axis)
        if length > 1 and (steps != steps.flat[0]).any():
            return None
        strides.append(int(steps.flat[0]) if length > 1 else 0)
    return int(positions.flat[0]), tuple(strides)


def _varying(views: Sequence[View]) -> list[int]:
    return [i for i in range(len(views[0].axes)) if any(v.axes[i] is not None for v in views)]


def _placed(node: Node, varying: list[int], shape: Shape) -> View:
    axes = tuple(varying.index(i) if i in varying else None for i in range(len(shape)))
    return View(node, axes, shape)


class Builder:
    """Makes nodes, simplifying as it goes. ``nodes`` lists them with operands first."""

    def __init__(self) -> None:
        self.nodes: dict[Hashable, Node] = {}

    def node(self, kind: Kind, shape: Shape, args: Sequence[View] = (), detail: Any = None) -> Node:
        shape = tuple(n for n in shape if n != 1)
        key = (kind, shape, tuple(args), detail.tobytes() if kind == "constant" else detail)
        return self.nodes.setdefault(key, Node(kind, shape, tuple(args), detail))

    def input(self, pointer: str, offset: int, shape: Shape) -> View:
        if 0 in shape:
            return self.constant(np.zeros(shape))
        return whole(self.node("input", shape, detail=(pointer, offset)), shape)

    def constant(self, values: Any) -> View:
        array = np.asarray(values, dtype=float)
        shape = array.shape
        if array.size == 0:
            return self.constant(0.0).broadcast(shape)
        for axis in range(array.ndim):
            first = array.take([0], axis)
            if (array == first).all():
                array = first
        stored = np.array(array.squeeze(), order="C")
        view = whole(self.node("constant", stored.shape, detail=stored), array.shape)
        return view.broadcast(shape)

    def map(self, function: str, *operands: View | float) -> View:
        views = [v if isinstance(v, View) else self.constant(v) for v in operands]
        shape = np.broadcast_shapes(*(v.shape for v in views))
        views = [v.broadcast(shape) for v in views]
        simpler = self._simplify(function, views)
        if simpler is not None:
            return simpler.broadcast(shape)
        varying = _varying(views)
        sizes = tuple(shape[i] for i in varying)
        node = self.node("map", sizes, [v.pick(varying) for v in views], function)
        return _placed(node, varying, shape)

    def _simplify(self, function: str, views: list[View]) -> View | None:
        first, last = views[0], views[-1]
        if function == "select" and first.literal is not None:
            return views[1] if first.literal else last
        if function == "neg" and first.node.kind == "map" and first.node.detail == "neg":
            return self._operands(first)[0]
        if (function == "sub" and last.literal == 0) or (function == "div" and last.literal == 1):
            return first
        if function == "neg" and first.literal is not None:
            return self.constant(0.0 - first.literal)
        pairs = [(first, last), (last, first)] if function in ("add", "mul") else [(first, last)]
        for this, other in pairs:
            if function == "add":
                if this.literal == 0:
                    return other
                if self._only_adds(this):
                    base = self.map("add", this.node.args[0], other.squeeze())
                    return whole(self._patched(base, this.node.detail), this.shape)
            elif function in ("mul", "div", "neg"):
                if this.literal == 0 and function == "mul":
                    return this
                if this.literal == 1 and function == "mul":
                    return other
                masked = self._mask_last(function, this, other)
                if masked is not None:
                    return masked
        return None

    def _mask_last(self, function: str, this: View, other: View) -> View | None:
        """Turn select(c, a, 0) * b into select(c, a * b, 0), as PyTensor's rewrites do.

        Without it, the gradient of ``switch(x > 0, log(x), 0)`` at zero is 0 * inf.
        """
        if this.node.kind != "map" or this.node.detail != "select":
            return None
        condition, *branches = self._operands(this)
        if all(branch.literal != 0 for branch in branches):
            return None
        rest = [] if function == "neg" else [other]
        branches = [b if b.literal == 0 else self.map(function, b, *rest) for b in branches]
        return self.map("select", condition, *branches)

    @staticmethod
    def _operands(view: View) -> list[View]:
        return [arg.pick(view.axes).broadcast(view.shape) for arg in view.node.args]

    @staticmethod
    def _only_adds(view: View) -> bool:
        return view.node.kind == "patch" and view.is_whole and all(p.add for p in view.node.detail)

    def reduce(self, function: str, view: View, axes: Sequence[int]) -> View:
        """Reduce with ``add``, ``mul``, ``max`` or ``min``, dropping the axes."""
        kept = [i for i in range(len(view.shape)) if i not in axes]
        reduced = [i for i in axes if view.axes[i] is not None]
        result = view.pick(kept)
        if reduced:
            varying = _varying([result])
            operand = view.pick([kept[i] for i in varying] + reduced)
            node = self.node("reduce", operand.shape[: len(varying)], [operand], function)
            result = _placed(node, varying, result.shape)
        repeats = math.prod(view.shape[i] for i in axes if i not in reduced)
        if repeats != 1 and function in ("add", "mul"):
            result = self.map("mul" if function == "add" else "pow", result, repeats)
        return result

    def positions(self, view: View) -> tuple[Node, np.ndarray]:
        """The stored node behind a view, and the flat position there of each of its values."""
        node = view.node
        if node.kind != "window":
            return node, view.arrange(np.arange(node.size).reshape(node.shape))
        offset, strides = node.detail
        grids = np.indices(node.shape, sparse=True)
        inner = np.asarray(offset + sum(g * s for g, s in zip(grids, strides, strict=True)))
        return node.args[0].node, view.arrange(inner)

    def take(self, node: Node, positions: np.ndarray | View) -> View:
        """The node's values at flat positions, which must be in range."""
        if isinstance(positions, np.ndarray):
            if node.kind == "constant" or positions.size == 0:
                known = node.detail.ravel()[positions] if positions.size else positions
                return self.constant(known)
            regular = _affine(positions)
            if regular is not None:
                return self._window(node, positions.shape, *regular)
            positions = self.constant(positions)
        if not node.shape:
            return whole(node).broadcast(positions.shape)
        varying = _varying([positions])
        index = positions.pick(varying)
        gather = self.node("gather", index.shape, [whole(node), index])
        return _placed(gather, varying, positions.shape)

    def _window(self, node: Node, shape: Shape, offset: int, strides: Shape) -> View:
        varying = [i for i, stride in enumerate(strides) if stride]
        layout = [(shape[i], strides[i]) for i in varying]
        own = list(zip(node.shape, strides_of(node.shape), strict=True))
        if offset == 0 and sorted(layout) == sorted(own):
            axes = [own.index((n, s)) if s else None for n, s in zip(shape, strides, strict=True)]
            return View(node, tuple(axes), shape)
        detail = (offset, tuple(stride for _, stride in layout))
        window = self.node("window", tuple(n for n, _ in layout), [whole(node)], detail)
        return _placed(window, varying, shape)

    def patch(self, base: View, where: np.ndarray | View, value: View, *, add: bool) -> View:
        """A copy of ``base`` with ``value`` set or added at flat positions, which are in range."""
        if 0 in where.shape or (add and value.literal == 0):
            return base
        value = value.broadcast(where.shape).squeeze()
        place: tuple[int, Shape] | View
        if isinstance(where, View):
            place = where.squeeze()
        else:
            regular = _affine(where.squeeze())
            distinct = np.unique(where).size == where.size
            place = regular if regular and distinct else self.constant(where.squeeze())
        return whole(self._patched(base.squeeze(), (Patch(add, value, place),)), base.shape)

    def _patched(self, base: View, patches: tuple[Patch, ...]) -> Node:
        if base.node.kind == "patch" and base.is_whole:
            base, patches = base.node.args[0], base.node.detail + patches
        used = [v for p in patches for v in (p.value, p.where) if isinstance(v, View)]
        return self.node("patch", base.shape, [base, *used], patches)
