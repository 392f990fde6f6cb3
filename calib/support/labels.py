"""Keeps the labels of pandas and xarray objects that PyTensor or PyMC turn into constants.

``pt.switch(late, a, b)`` and ``pm.Normal.dist(a, 1)`` take a Series, and would leave only its
numbers. Importing this module makes each such constant remember its source. Its value is unchanged.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias, get_args

import pandas as pd
import pymc  # noqa: F401, since it registers its own conversions, which would replace these.
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

Labelled: TypeAlias = pd.Series | pd.DataFrame | xr.DataArray


def _as_constant(data: Labelled, name: str | None, ndim: int | None, **options: Any) -> Variable:
    constant = pt.as_tensor_variable(data.to_numpy().copy(), name, **options)
    constant.tag.labelled = data.copy()
    return constant if ndim is None else pt.as_tensor_variable(constant, ndim=ndim)


def _as_rows(rows: Sequence[Any], name: str | None, ndim: int | None, **options: Any) -> Variable:
    if any(isinstance(row, Labelled) for row in rows):
        rows = [pt.as_tensor_variable(row) for row in rows]
        return pt.as_tensor_variable(pt.stack(rows), ndim=ndim)
    return _as_plain_rows(rows, name, ndim, **options)


_as_plain_rows = pt._as_tensor_variable.dispatch(list)
for _kind in get_args(Labelled):
    pt._as_tensor_variable.register(_kind, _as_constant)
for _kind in (list, tuple):
    pt._as_tensor_variable.register(_kind, _as_rows)


def source_of(variable: Variable) -> Labelled | None:
    """The labelled object that a constant was made from, if it was."""
    return getattr(variable.tag, "labelled", None) if variable.owner is None else None
