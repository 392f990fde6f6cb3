"""Finds the moments at which equations jump or bend, so that the solver can step onto them.

A comparison, maximum, minimum, clip, absolute value or sign whose argument is linear in time
changes branch at a moment that depends on parameters alone. Each is rewritten to read a flag that
the solver raises at that moment. Between such moments the equations are smooth, even at the very
ends of a step, and the gradient with respect to a jump's timing is the jump itself. A comparison
may also be of several lines joined, as in ``abs(t - middle) < width``; each then has a flag.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from operator import and_
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from calib.compiler.arithmetic import scalar_name
from calib.compiler.translate import shape_of

Line = tuple[Any, Any]  # Intercept and slope in time. The slope of a constant is None.
Piece = tuple[Variable, Line]  # Where a line is the one that holds.
COMPARISONS = {"gt", "ge", "lt", "le"}
DISCONTINUOUS = {"sign", "mod", "intdiv", "floor", "ceil", "trunc"}
DISCONTINUOUS |= {"roundhalftoeven", "roundhalfawayfromzero"}
_MOST_PIECES = 16


@dataclass
class Events:
    """``outputs`` read ``flags[i]``, which is 1 from ``times[i]`` on.

    ``continuous`` is False if something else in them may jump as time passes. ``corners`` are
    comparisons that only choose between two lines where those meet, and so make no jump.
    """

    outputs: list[Variable] = field(default_factory=list)
    flags: list[Variable] = field(default_factory=list)
    times: list[Variable] = field(default_factory=list)
    continuous: bool = True
    corners: set[Variable] = field(default_factory=set)


def elementwise_name(node: Apply | None) -> str:
    """Empty for any other operation, or for none."""
    return scalar_name(node.op.scalar_op) if node and isinstance(node.op, Elemwise) else ""


def find_events(outputs: Sequence[Variable], time: Variable, varying: Sequence[Variable]) -> Events:
    """``varying`` are the other symbols that change during a solve."""
    events = Events()
    lines: dict[Variable, Line] = {
        time: (pt.constant(0.0, dtype="float64"), pt.ones((), "float64"))
    }
    changing, timed = {time, *varying}, {time}
    rewritten: dict[Variable, Variable] = {}
    for node in toposort(outputs, blockers=list(changing)):
        if not changing.intersection(node.inputs):
            continue
        changing.update(node.outputs)
        name = elementwise_name(node)
        if all(v in lines or v not in changing for v in node.inputs):
            operands = [lines.get(v, (v, None)) for v in node.inputs]
            line = _line(node, name, operands)
            branch = None if line else _branch(node, name, operands, events)
            if line:
                lines[node.outputs[0]] = line
            if branch is not None:
                result = node.outputs[0]
                rewritten[result] = result.type.filter_variable(branch.astype(result.dtype))
                if name in ("maximum", "minimum", "abs", "clip"):
                    timed.add(result)
                continue
        elif name in (*COMPARISONS, "sign"):
            pieces = _Pieces(lines, changing, rewritten, events.corners)
            branch = _piecewise_branch(node, name, pieces, events)
            if branch is not None:
                rewritten[node.out] = node.out.type.filter_variable(branch.astype(node.out.dtype))
                continue
        if timed.intersection(node.inputs) and type(node.op).__name__ != "Shape":
            timed.update(node.outputs)
            whole_numbers = getattr(node.outputs[0], "dtype", "") != "float64"
            events.continuous &= not (whole_numbers or name in DISCONTINUOUS)
        if any(v in rewritten for v in node.inputs):
            clone = node.clone_with_new_inputs([rewritten.get(v, v) for v in node.inputs])
            rewritten.update(zip(node.outputs, clone.outputs, strict=True))
    events.outputs = [rewritten.get(v, v) for v in outputs]
    return events


@dataclass
class _Pieces:
    """Reads an expression as lines in time, of which one holds at any moment."""

    lines: dict[Variable, Line]
    changing: set[Variable]
    rewritten: dict[Variable, Variable]
    corners: set[Variable]

    def of(self, variable: Variable) -> list[Piece]:
        """Empty if it has no such reading."""
        if variable in self.lines or variable not in self.changing:
            always = pt.constant(np.ones([1] * variable.ndim, bool))
            return [(always, self.lines.get(variable, (variable, None)))]
        node = variable.owner
        if node is None or not isinstance(node.op, Elemwise | DimShuffle):
            return []
        name = elementwise_name(node)
        if choices := self._choices(node, name):
            found = [(when & where, line) for when, own in choices for where, line in own]
            return found if all(own for _, own in choices) and len(found) <= _MOST_PIECES else []
        found = []
        for where, operands in self.together(node.inputs):
            is_flat = all(slope is None for _, slope in operands)
            line = (
                (node.op(*(a for a, _ in operands)), None)
                if is_flat
                else _line(node, name, operands)
            )
            if line is None:
                return []
            found.append((where if name else node.op(where), line))
        return found

    def together(self, variables: Sequence[Variable]) -> list[tuple[Variable, list[Line]]]:
        combinations = list(product(*map(self.of, variables)))
        return [
            (reduce(and_, [where for where, _ in pieces]), [line for _, line in pieces])
            for pieces in (combinations if len(combinations) <= _MOST_PIECES else [])
        ]

    def _choices(self, node: Apply, name: str) -> list[tuple[Variable, list[Piece]]]:
        x, *rest = (self.rewritten.get(v, v) for v in node.inputs)

        def at_least(upper: Any, lower: Any) -> Variable:
            self.corners.add(comparison := pt.ge(upper, lower))
            return comparison

        if name == "abs":
            own, rising = self.of(node.inputs[0]), at_least(x, 0)
            return [(rising, own), (~rising, [(where, _negative(line)) for where, line in own])]
        if name in ("maximum", "minimum"):
            first = at_least(x, rest[0]) if name == "maximum" else at_least(rest[0], x)
            whens = [first, ~first]
        elif name == "clip":
            above, below = at_least(x, rest[0]), at_least(rest[1], x)
            whens = [above & below, ~above, above & ~below]
        elif name == "switch":
            whens = [pt.neq(x, 0), pt.eq(x, 0)]
        else:
            return []
        return list(zip(whens, map(self.of, node.inputs[-len(whens) :]), strict=True))


def _piecewise_branch(node: Apply, name: str, pieces: _Pieces, events: Events) -> Variable | None:
    result = None
    for where, operands in pieces.together(node.inputs):
        branch = _branch(node, name, operands, events)
        result = branch if result is None else pt.switch(where, branch, result)
    return result


def _sum(terms: Sequence[Line]) -> Line:
    slopes = [slope for _, slope in terms if slope is not None]
    return sum(a for a, _ in terms), sum(slopes) if slopes else None


def _negative(line: Line) -> Line:
    return -line[0], None if line[1] is None else -line[1]


def _line(node: Apply, name: str, operands: list[Line]) -> Line | None:
    """The node's result as a line in time, if it is one."""
    first = operands[0]
    if isinstance(node.op, DimShuffle):
        return node.op(first[0]), node.op(first[1])
    if name == "identity" or (name == "cast" and node.outputs[0].dtype == "float64"):
        return first
    if name == "neg":
        return _negative(first)
    if name == "add":
        return _sum(operands)
    if name == "sub":
        return _sum([first, _negative(operands[1])])
    if name == "truediv" and operands[1][1] is None:
        return first[0] / operands[1][0], first[1] / operands[1][0]
    moving = [line for line in operands if line[1] is not None]
    if name == "mul" and len(moving) == 1:
        factors = [value for value, slope in operands if slope is None]
        return pt.mul(moving[0][0], *factors), pt.mul(moving[0][1], *factors)
    return None


def _branch(node: Apply, name: str, operands: list[Line], events: Events) -> Variable | None:
    """The node rewritten to take its branch from new flags, if it has branches."""

    def above(upper: Line, lower: Line, or_equal: bool = False) -> Variable:
        intercept, slope = _sum([upper, _negative(lower)])
        fixed = intercept >= 0 if or_equal else intercept > 0
        if slope is None:
            return fixed
        flat = pt.eq(slope, 0)
        moment = pt.switch(flat, np.inf, -intercept / pt.switch(flat, 1, slope))
        flag = pt.tensor("flag", dtype="float64", shape=shape_of(moment))
        events.flags.append(flag)
        events.times.append(moment)
        return pt.switch(flat, fixed, pt.eq(flag, slope > 0))

    x, *rest = node.inputs
    zero = (0.0, None)
    if name in ("gt", "ge"):
        return above(operands[0], operands[1], name == "ge")
    if name in ("lt", "le"):
        return above(operands[1], operands[0], name == "le")
    if name == "maximum":
        return pt.switch(above(operands[0], operands[1]), x, rest[0])
    if name == "minimum":
        return pt.switch(above(operands[0], operands[1]), rest[0], x)
    if name == "abs":
        return pt.switch(above(operands[0], zero), x, -x)
    if name == "sign":
        return above(operands[0], zero).astype("float64") - above(zero, operands[0])
    if name == "clip":
        capped = pt.switch(above(operands[0], operands[2]), rest[1], x)
        return pt.switch(above(operands[1], operands[0]), rest[0], capped)
    return None
