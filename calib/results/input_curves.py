"""A model's matrices and functions of time, evaluated for plots."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from calib.compiler.function import Function
from calib.model.symbols.inputs import Drawn
from calib.model.symbols.scope import Input
from calib.model.system.assembly import assemble
from calib.posterior.forward_model import labels_of
from calib.posterior.problem import Problem

_QUANTILES = (0.025, 0.5, 0.975)
_MOST_VALUES = 5e6  # Of all draws together.
_MOST_DRAWS = 200


def input_curves(problem: Problem, rows: np.ndarray) -> xr.Dataset:
    """By quantile over these flat rows of parameters. What varies with time has a date."""
    system, scope = problem.system, problem.structure.scope
    known = {system.time, *system.parameters.values()}
    known |= {
        s for s, m in system.defined.items() if isinstance(m, Input) and not isinstance(m, Drawn)
    }
    labels = {
        tensor: label
        for tensor, label in scope.labels.items()
        if label.name in system.inputs
        and (label.kind != "array" or scope.varies(tensor))
        and not (label.kind == "matrix" and scope.varies(tensor))
        and all(symbol in known for symbol, _ in scope.roots([tensor]))
    }
    if not labels:
        return xr.Dataset()
    stored = {tensor: scope.dimensions.stored(label.dims) for tensor, label in labels.items()}
    orders = [tuple(map(stored[tensor].index, label.dims)) for tensor, label in labels.items()]
    alone = replace(system, initial={}, rates={}, values=list(labels), orders=orders, endemic=None)
    tables = assemble(alone, problem.calendar, problem.control()).values
    tables = [t if scope.varies(x) else t[0] for t, x in zip(tables, labels, strict=True)]
    row = pt.tensor(dtype="float64", shape=rows.shape[1:])
    function = Function([row], problem.at(problem.priors.unflatten(row), tables))
    size = sum(table.size for table in function(rows[0]))
    count = int(np.clip(_MOST_VALUES / size, 1, _MOST_DRAWS))
    columns = zip(*map(function, rows[:: -(-len(rows) // count)]), strict=True)
    variables = {
        label.name: (
            ("quantile", *["date"] * scope.varies(tensor), *label.dims),
            np.quantile(column, _QUANTILES, axis=0).astype(np.float32),
            {"kind": label.kind},
        )
        for (tensor, label), column in zip(labels.items(), columns, strict=True)
    }
    coords = {dim: labels_of(problem, dim) for label in labels.values() for dim in label.dims}
    return xr.Dataset(
        variables, {"quantile": list(_QUANTILES), "date": problem.calendar.dates, **coords}
    )
