"""Matches the arguments of a prior to its parameter's strata."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import Elemwise

from calib.errors import ModelError, listing
from calib.model.symbols.dimensions import Dimensions, Dims, twin
from calib.model.symbols.scope import Parameter
from calib.model.symbols.tensors import unpadded
from calib.support.labels import Labelled, source_of


def arguments_of(node: Apply) -> list[Variable]:
    """A distribution's arguments. A truncated one has its family's, and then its two limits."""
    with suppress(ValueError, AttributeError):  # Not every kind says which of its inputs they are.
        return list(node.op.dist_params(node))
    tensors = [x for x in node.inputs if isinstance(x, pt.TensorVariable)]
    size = pt.TensorType("int64", (node.default_output().ndim,))
    has_size = tensors and tensors[0].type == size and source_of(tensors[0]) is None
    return tensors[1:] if has_size else tensors


def aligned(
    prior: Variable, parameter: Parameter, dimensions: Dimensions, parents: Mapping[Variable, Dims]
) -> dict[Variable, Variable]:
    """Each labelled argument, put in the strata's order. PyMC lays each along the last dimensions,
    so one that is meant for others, or could be, is refused. ``parents`` are the other priors."""
    what, dims, node = f"The prior for {parameter.name!r}", parameter.dims, prior.owner
    arguments = arguments_of(node)
    ordered: dict[Variable, Variable] = {}
    for operand in _operands(arguments):
        source, last = source_of(operand), dims[-operand.ndim :]
        if source is not None and dims:
            ordered[operand] = pt.constant(
                _ordered(source, dims, dimensions, what), dtype=operand.dtype
            )
        elif own := parents.get(operand):
            same = (
                dimensions.labels[a].equals(dimensions.labels[b])
                for a, b in zip(own, last, strict=False)
            )
            if own != last and (set(own) & set(dims) or not all(same)):
                raise ModelError(
                    f"{what} is built on one by {listing(own)}, which would be laid along "
                    f"{listing(last)}. Index it, as in [:, None], or reorder the dimensions."
                )
        elif operand.ndim == 1 and operand.type.shape != (1,):
            fitting = [dim for dim in dims if dimensions.shape([dim]) == operand.type.shape]
            if fitting[1:]:
                raise ModelError(
                    f"{what} has a vector that could be by {' or by '.join(fitting)}. Give it an "
                    f"axis for each of {listing(dims)}, as with values[:, None] or values[None, :]."
                )
    for root in graph_inputs(arguments, parents):
        if root not in ordered and (source := source_of(root)) is not None:
            dimensions.require_in_order(source, what)
    return ordered


def _operands(arguments: list[Variable]) -> Iterator[Variable]:
    """The arrays that reach the arguments by broadcasting alone."""
    for argument in map(unpadded, arguments):
        if argument.owner and isinstance(argument.owner.op, Elemwise):
            yield from _operands(argument.owner.inputs)
        elif argument.ndim:
            yield argument


def _ordered(source: Labelled, dims: Dims, dimensions: Dimensions, what: str) -> np.ndarray:
    wanted = dims[-source.ndim :]
    if source.ndim == 2 and len(dims) == 1:  # A covariance.
        wanted = (dims[0], twin(dims[0]))
    elif isinstance(source, pd.Series) and dims[1:]:
        fitting = [dim for dim in dims if dimensions.could_be(source.index, dim)]
        if fitting != [dims[-1]] and (source.index.name != dims[-1] or not fitting):
            raise ModelError(
                f"{what} has a Series that is not plainly by {dims[-1]!r}, the last dimension. "
                f"Give a DataFrame, or an array with an axis for each of {listing(dims)}."
            )
    array, found = dimensions.read(source, wanted, what)
    array = array.transpose([found.index(dim) for dim in wanted])
    if array.shape != source.shape:
        raise ModelError(f"{what} is by {listing(found)}. Transpose it, to {listing(wanted)}.")
    return array
