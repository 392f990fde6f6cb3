"""Array expressions to loops: what is fused, what is stored, and where."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from calib.compiler.ir import Builder, Node, Shape, View, strides_of, whole
from calib.compiler.python_call import PythonCall

WORK = "work"  # The pointer to constants and intermediate values.
ALIGNMENT = 8  # In doubles: one cache line.
_ARITHMETIC = ("add", "sub", "mul", "neg")
_MOST_REPEATS = 3  # How many loops may each redo a single cheap operation to save storing it.


class Access(NamedTuple):
    """The doubles at ``pointer[offset + sum(stride * loop counter)]``."""

    pointer: str
    offset: int
    strides: Shape = ()


class Instruction(NamedTuple):
    """``load``, ``literal``, ``gather`` or a scalar function; operands are earlier instructions."""

    function: str
    operands: tuple[int, ...] = ()
    access: Access | None = None
    literal: float = 0.0


@dataclass
class Loop:
    """Compute ``body[value]`` at each point of ``shape``, and write it to ``target``.

    Axes along which the target does not move are reduced with ``combine``. With ``position``,
    that instruction's value is added to the target's offset.
    """

    shape: Shape
    target: Access
    body: list[Instruction] = field(default_factory=list)
    value: int = 0
    position: int | None = None
    combine: str | None = None
    adds: bool = False


class Call(NamedTuple):
    """A pause in the machine code, for Python to fill ``results``."""

    function: PythonCall
    operands: list[tuple[Access, Shape]]
    results: list[tuple[Access, Shape]]


@dataclass
class Schedule:
    steps: list[Loop | Call]
    constants: list[tuple[int, np.ndarray]]
    work_size: int


def schedule(
    builder: Builder, outputs: Sequence[tuple[View, Access]], reserved: int, *, inline: bool = True
) -> Schedule:
    """Plan loops that write each view to its place. The first ``reserved`` of WORK is kept.

    Unless single numbers are ``inline``, they lie in memory as arrays do. Graphs that differ only
    in a population or a prior then have the same code, which is compiled once.
    """
    return _Scheduler(builder, outputs, reserved, inline).run()


def _aligned(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


def _fusable_uses(node: Node) -> Iterator[tuple[View, bool]]:
    """A node's operands, each with whether it could be computed inside the node's loop."""
    for i, arg in enumerate(node.args):
        yield arg, node.kind in ("map", "reduce", "patch") or (node.kind, i) == ("gather", 1)


class _Scheduler:
    def __init__(
        self, builder: Builder, outputs: Sequence[tuple[View, Access]], reserved: int, inline: bool
    ) -> None:
        self.inline = inline
        self.outputs = [(view.squeeze(), place) for view, place in outputs if 0 not in view.shape]
        self.nodes = self._needed(list(builder.nodes.values()))
        self.stored = self._choose_stored()
        self.homes: dict[Node, Access] = {}
        self.plan = Schedule([], [], _aligned(reserved))
        self.free: dict[int, list[int]] = defaultdict(list)

    def _needed(self, nodes: list[Node]) -> list[Node]:
        needed = {view.node for view, _ in self.outputs}
        for node in reversed(nodes):
            if node in needed:
                needed.update(arg.node for arg in node.args)
        return [node for node in nodes if node in needed]

    def _choose_stored(self) -> set[Node]:
        """Store a value unless computing it where it is used repeats little or no work."""
        loops: dict[Node, set[tuple[object, int]]] = defaultdict(set)
        stored = {view.node for view, _ in self.outputs if view.node.kind != "window"}
        # Gradients of maxima test for equality, and two loops may round one expression differently.
        tests = [node for node in self.nodes if node.kind == "map" and node.detail == "eq"]
        compared = {arg.node for node in tests for arg in node.args}
        for node in reversed(self.nodes):
            users = loops[node]
            spread = any(size != node.size for _, size in users)
            large = [arg for arg in node.args if arg.node.size == node.size]
            cheap = node.kind == "map" and node.detail in _ARITHMETIC and len(large) == 1
            cheap &= node not in compared
            repeated = len(users) > (_MOST_REPEATS if cheap else 1)
            if node.kind not in ("map", "gather", "window") or spread or repeated:
                stored.add(node)
            if node.kind == "window":
                stored.discard(node)
            for i, (arg, fusable) in enumerate(_fusable_uses(node)):
                if not fusable:
                    stored.add(arg.node)
                elif node in stored:
                    loop = (node, i) if node.kind == "patch" else node
                    loops[arg.node].add((loop, math.prod(arg.shape)))
                else:
                    loops[arg.node] |= users
        return {node for node in stored if node.kind != "window"}

    def _reads(self, views: Sequence[View]) -> list[Node]:
        """The stored nodes that computing these views reads."""
        found, seen, stack = [], set(), [view.node for view in views]
        while stack:
            node = stack.pop()
            if node not in seen:
                seen.add(node)
                if node in self.stored:
                    found.append(node)
                else:
                    stack.extend(arg.node for arg in node.args)
        return found

    def run(self) -> Schedule:
        order = [node for node in self.nodes if node in self.stored]
        for node in order:
            if node.kind == "input":
                self.homes[node] = Access(*node.detail)
            elif node.kind == "constant" and (node.shape or not self.inline):
                self.homes[node] = self._allocate(node.size)
                self.plan.constants.append((self.homes[node].offset, np.ravel(node.detail)))
        computed = [node for node in order if node.kind not in ("input", "constant", "result")]
        for view, place in self.outputs:
            if view.is_whole and view.node.kind not in ("input", "constant", "window"):
                self.homes.setdefault(view.node, place)
        lasting = {*self.homes, *self._reads([view for view, _ in self.outputs])}
        expiring: dict[Node, list[Node]] = defaultdict(list)
        last_reader = {read: node for node in computed for read in self._reads(node.args)}
        for read, reader in last_reader.items():
            if read not in lasting and read.kind != "constant":
                expiring[reader].append(read)
        for node in computed:
            self._compute(node)
            for done in expiring[node]:
                self.free[_aligned(done.size)].append(self.homes[done].offset)
        for view, place in self.outputs:
            self._copy(view, place)
        return self.plan

    def _allocate(self, size: int) -> Access:
        size = _aligned(size)
        if self.free[size]:
            return Access(WORK, self.free[size].pop())
        self.plan.work_size += size
        return Access(WORK, self.plan.work_size - size)

    def _home(self, node: Node) -> Access:
        if node not in self.homes:
            self.homes[node] = self._allocate(node.size)
        return self.homes[node]

    def _compute(self, node: Node) -> None:
        if node.kind == "call":
            self._call(node)
            return
        home = self._home(node)
        target = home._replace(strides=strides_of(node.shape))
        if node.kind == "reduce":
            (operand,) = node.args
            still = (0,) * (len(operand.shape) - len(node.shape))
            target = target._replace(strides=target.strides + still)
            self._add(Loop(operand.shape, target, combine=node.detail), operand)
        elif node.kind == "patch":
            self._copy(node.args[0], home)
            for patch in node.detail:
                if isinstance(patch.where, View):
                    still_home = home._replace(strides=(0,) * len(patch.value.shape))
                    loop = Loop(patch.value.shape, still_home, adds=patch.add)
                    self._add(loop, patch.value, patch.where)
                else:
                    part = Access(home.pointer, home.offset + patch.where[0], patch.where[1])
                    self._add(Loop(patch.value.shape, part, adds=patch.add), patch.value)
        else:
            self._add(Loop(node.shape, target), whole(node), computing=node)

    def _copy(self, view: View, place: Access) -> None:
        if not (view.is_whole and self.homes.get(view.node) == place):
            self._add(Loop(view.shape, place._replace(strides=strides_of(view.shape))), view)

    def _call(self, node: Node) -> None:
        operands, spare = [], []
        for arg in node.args:
            if arg.is_whole and arg.node in self.homes:
                operands.append((self.homes[arg.node], arg.shape))
            else:
                spare.append((self._allocate(math.prod(arg.shape)), math.prod(arg.shape)))
                self._copy(arg.squeeze(), spare[-1][0])
                operands.append((spare[-1][0], arg.shape))
        used = {n.detail: n for n in self.nodes if n.kind == "result" and n.args[0].node is node}
        results = [
            (self._home(used[i]) if i in used else self._allocate(math.prod(shape)), shape)
            for i, shape in enumerate(node.detail.shapes)
        ]
        self.plan.steps.append(Call(node.detail, operands, results))
        for place, size in spare:
            self.free[_aligned(size)].append(place.offset)

    def _add(
        self, loop: Loop, value: View, position: View | None = None, computing: Node | None = None
    ) -> None:
        """Fill in a loop's body. ``computing`` is stored by this loop, so it is not loaded."""
        numbers: dict[tuple[Node, tuple[int | None, ...]], int] = {}

        def access(home: Access, axes: Sequence[int | None], strides: Shape) -> Access:
            return home._replace(strides=tuple(0 if a is None else strides[a] for a in axes))

        def visit(view: View) -> int:
            node, key = view.node, (view.node, view.axes)
            if key in numbers:
                return numbers[key]
            if self.inline and view.literal is not None:
                instruction = Instruction("literal", literal=view.literal)
            elif node in self.stored and node is not computing:
                source = access(self.homes[node], view.axes, strides_of(node.shape))
                instruction = Instruction("load", access=source)
            elif node.kind == "window":
                home = self.homes[node.args[0].node]
                home = home._replace(offset=home.offset + node.detail[0])
                instruction = Instruction("load", access=access(home, view.axes, node.detail[1]))
            elif node.kind == "gather":
                index = visit(node.args[1].pick(view.axes))
                source = access(self.homes[node.args[0].node], [None] * len(view.axes), ())
                instruction = Instruction("gather", (index,), source)
            else:
                operands = tuple(visit(arg.pick(view.axes)) for arg in node.args)
                instruction = Instruction(node.detail, operands)
            loop.body.append(instruction)
            numbers[key] = len(loop.body) - 1
            return numbers[key]

        loop.value = visit(value)
        loop.position = None if position is None else visit(position)
        self.plan.steps.append(loop)
