"""What PyTensor's operations do, for the parts of calib that read a model's formulas."""

from collections.abc import Iterable, Sequence

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from calib.compiler.arithmetic import scalar_name

# These move or repeat the values of their first input.
_REARRANGES = {"Alloc", "DimShuffle", "Reshape", "SpecifyShape", "Subtensor", "cast", "identity"}
_REARRANGES |= {"AdvancedSubtensor", "AdvancedSubtensor1"}
KEEPS_VALUES = {*_REARRANGES, "Sum", "CumOp"}
STACKS = {"Join", "MakeVector", "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


def operation(node: Apply) -> str:
    """An elementwise function's name in small letters, or else the operation's class."""
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    if isinstance(op, Elemwise):
        return scalar_name(op.scalar_op)
    if getattr(op, "mode", None) == "mul":
        return "CumProd"
    return "identity" if isinstance(op, ViewOp) else type(op).__name__


def stacked(node: Apply) -> list[Variable]:
    """The inputs whose values one of the `STACKS` puts together."""
    if operation(node) == "Join":
        return node.inputs[0 if hasattr(node.op, "axis") else 1 :]
    return node.inputs if operation(node) == "MakeVector" else node.inputs[:2]


def constant(variable: Variable) -> np.ndarray | None:
    """The numbers that a constant is made of, however they have been rearranged."""
    while variable.owner and operation(variable.owner) in _REARRANGES:
        variable = variable.owner.inputs[0]
    return np.asarray(variable.data) if isinstance(variable, Constant) else None


def is_linear(expressions: Sequence[Variable], within: Iterable[Variable]) -> bool:
    """Whether they are sums of multiples of these variables, and of other things."""
    reached = set(within)
    for node in toposort(expressions, blockers=list(reached)):
        places = [i for i, variable in enumerate(node.inputs) if variable in reached]
        name = operation(node)
        if places and name not in ("Shape", "Shape_i") and (name, places) != ("second", [0]):
            if not (
                name in ("add", "sub", "neg", "second", *STACKS)
                or (name in ("mul", "Dot") and len(places) == 1)
                or (name in ("truediv", *KEEPS_VALUES) and places == [0])
                or (name == "switch" and places[0])
            ):
                return False
            reached.update(node.outputs)
    return True
