"""New PyTensor graphs from old: with parts replaced, or differentiated along a direction."""

from collections.abc import Mapping, Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from calib.compiler.translate import shape_of


def substitute(outputs: Sequence[Variable], values: Mapping[Any, Variable]) -> list[Variable]:
    """The outputs with some variables replaced, all at once. What does not change is shared."""
    new = {old: old.type.filter_variable(value) for old, value in values.items()}
    for node in toposort(outputs, blockers=list(new)):
        if any(variable in new for variable in node.inputs):
            inputs = [new.get(variable, variable) for variable in node.inputs]
            clone = node.clone_with_new_inputs(inputs, strict=False)
            for old, output in zip(node.outputs, clone.outputs, strict=True):
                new.setdefault(old, output)
    return [new.get(output, output) for output in outputs]


def pulled_back(
    outputs: Sequence[Variable], inputs: Sequence[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """A new symbol like each output, and their product with the Jacobian: a part for each input.

    Raises `NotImplementedError` if an operation has no derivative.
    """
    cotangents = [pt.tensor(dtype="float64", shape=shape_of(output)) for output in outputs]
    # A copy of each output, because one variable may be wanted twice or feed another output.
    copies = [pt.identity(output.astype("float64")) for output in outputs]
    try:
        return cotangents, pytensor.grad(
            None,
            list(inputs),
            known_grads=dict(zip(copies, cotangents, strict=True)),
            disconnected_inputs="ignore",
            return_disconnected="zero",
        )
    except NullTypeGradError as error:
        raise NotImplementedError(str(error)) from error


def pushed_forward(
    outputs: Sequence[Variable], inputs: Sequence[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """A new symbol like each input, and the outputs' derivatives along them."""
    cotangents, gradients = pulled_back(outputs, inputs)
    tangents, slopes = pulled_back(gradients, cotangents)
    return tangents, substitute(slopes, {c: pt.zeros(c.type.shape, "float64") for c in cotangents})
