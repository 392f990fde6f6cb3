"""Finds how a rate may rise and fall again between the times at which the solver looks at it.

The solver stops at the corners of a line in time, and its error shows any steady change. But a long
step could pass over a smooth bump, or a window that comes round every year.
"""

from collections.abc import Sequence
from enum import IntEnum

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from calib.ode.events import COMPARISONS, DISCONTINUOUS, elementwise_name

_BRANCHES = {*COMPARISONS, "sign", "maximum", "minimum", "clip", "abs"}
_KEEP_THE_COURSE = {"", "add", "sub", "neg", "identity", "cast", "second", "switch", "and", "or"}


class Bumpiness(IntEnum):
    NONE = 0
    LINE = 1
    STEADY = 2  # A curve that does not turn.
    TURNING = 3  # A polynomial.
    SMOOTH = 4
    SHARP = 5


def bumpiness(rates: Sequence[Variable], time: Variable, states: Sequence[Variable]) -> Bumpiness:
    found, of_people = {time: Bumpiness.LINE}, set(states)
    for node in toposort(rates):
        name = elementwise_name(node)
        if of_people.intersection(node.inputs):
            of_people.update(node.outputs)
        own = [found[variable] for variable in node.inputs if found.get(variable)]
        if own and type(node.op).__name__ != "Shape":
            is_sum = name in ("add", "sub") and node.outputs[0] in of_people
            result = max(own) if is_sum else _of_operation(name, own)
            found |= dict.fromkeys(node.outputs, result)
    return max(found.values())


def _of_operation(name: str, operands: list[Bumpiness]) -> Bumpiness:
    most = max(operands)
    if name in _BRANCHES:
        return Bumpiness.SHARP if most > Bumpiness.STEADY else most
    if name in DISCONTINUOUS:
        return Bumpiness.SHARP
    if name in ("sin", "cos", "tan") or sum(one >= Bumpiness.STEADY for one in operands) > 1:
        return max(most, Bumpiness.SMOOTH)
    if name in _KEEP_THE_COURSE or (name == "mul" and len(operands) == 1):
        return most
    if name in ("mul", "sqr", "pow") and most == Bumpiness.LINE:
        return Bumpiness.TURNING
    if name == "mul":
        return most
    if name == "truediv" and most == Bumpiness.LINE:
        return most
    return max(most, Bumpiness.SMOOTH if most >= Bumpiness.TURNING else Bumpiness.STEADY)
