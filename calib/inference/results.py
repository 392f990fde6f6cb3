"""From unconstrained draws to everything that a run holds."""

import hashlib
from typing import Any

import numpy as np
import xarray as xr

from calib.engine.solver import Control
from calib.inference.density import Density
from calib.inference.executor import Executor, Shared
from calib.inference.problem import Problem
from calib.inference.run import Run
from calib.inference.sampling import Sample
from calib.inference.simulation import (
    Simulator,
    as_dataset,
    derived,
    labels_of,
    negative_compartment,
)
from calib.inference.terms import Term

_OUTPUT_DRAWS = (200, 1000)  # The fewest and most draws whose outputs are kept.
_OUTPUT_VALUES = 2e7  # Between those, as many as hold this many values.
_OUTPUT_TOLERANCE = 1e-6
_BATCHES = 8


def _terms(points: np.ndarray, density: Shared[Density], control: Control) -> list[np.ndarray]:
    """Each term's pointwise values and then its modelled arguments, by point."""
    rows: list[list[np.ndarray]] = []
    for i, point in enumerate(points):
        if i and (point == points[i - 1]).all():
            rows.append(rows[-1])
        else:
            found = density.value.terms(point, control)
            rows.append([*found.pointwise, *(v for term in found.modelled for v in term.values())])
    return [np.array(column) for column in zip(*rows, strict=True)]


def _outputs(
    values: list[dict[str, np.ndarray]], simulator: Shared[Simulator], control: Control
) -> list[np.ndarray]:
    """Each output by draw, then each compartment's lowest values."""
    results = (simulator.value(one, control) for one in values)
    rows = [[v.astype(np.float32) for v in (*r.outputs.values(), r.lowest)] for r in results]
    return [np.array(column) for column in zip(*rows, strict=True)]


def _in_batches(executor: Executor, task: Any, items: Any, *common: Any) -> list[np.ndarray]:
    size = -(-len(items) // _BATCHES)
    batches = executor.map(task, [items[i : i + size] for i in range(0, len(items), size)], *common)
    return [np.concatenate(column) for column in zip(*batches, strict=True)]


def collect(
    problem: Problem,
    density: Shared[Density],
    simulator: Shared[Simulator],
    sample: Sample,
    prior_draws: np.ndarray,
    control: Control,
    executor: Executor,
    rng: np.random.Generator,
) -> Run:
    chains, draws, size = sample.columns["point"].shape
    points = sample.columns["point"].reshape(-1, size)
    parameters = density.value.constrain(points)
    steps = {"chain": np.arange(chains), "draw": np.arange(draws)}
    statistics = {k: (("chain", "draw"), v) for k, v in sample.columns.items() if k != "point"}
    groups = {
        "posterior": _parameters(problem, parameters, chains),
        "prior": _parameters(problem, prior_draws, 1),
        "sample_stats": xr.Dataset(statistics, steps),
    }

    per_draw = problem.calendar.days * sum(
        np.prod(problem.dimensions.shape(o.quantity.dims)) for o in problem.outputs.values()
    )
    count = min(int(np.clip(_OUTPUT_VALUES / per_draw, *_OUTPUT_DRAWS)), len(points))
    kept = np.linspace(0, len(points) - 1, count).round().astype(int)
    where = {"chain": ("sample", kept // draws), "draw": ("sample", kept % draws)}
    values = [{**problem.priors.fixed, **problem.priors.unflatten(row)} for row in parameters[kept]]
    careful = control.at(min(control.tolerance, _OUTPUT_TOLERANCE))._replace(
        most_steps=10 * control.most_steps
    )
    *tables, lowest = _in_batches(executor, _outputs, values, simulator, careful)
    outputs = as_dataset(problem, dict(zip(problem.outputs, tables, strict=True)), "sample")

    columns = iter(_in_batches(executor, _terms, points, density, control))
    pointwise = [next(columns) for _ in problem.terms]
    by_group: dict[str, dict[str, xr.DataArray]] = {
        name: {}
        for name in ("log_likelihood", "posterior_predictive", "observed_data", "constant_data")
    }
    expected = {}
    for term, terms in zip(problem.terms, pointwise, strict=True):
        arguments = term.arguments({key: next(columns) for key in term.readings})
        predicted = np.asarray(term.target.draw(rng, **arguments), dtype=float)
        for group, array in (("log_likelihood", terms), ("posterior_predictive", predicted)):
            by_draw = array.reshape(chains, draws, -1)
            by_group[group][term.name] = _by_observation(
                term, by_draw, "chain", "draw"
            ).assign_coords(steps)
        by_group["observed_data"][term.name] = _by_observation(term, term.observed)
        known = {"first_day": term.first_days.to_numpy(), "days": term.lengths, **term.known}
        for key, array in known.items():
            by_group["constant_data"][f"{term.name}_{key}"] = _by_observation(term, array)
        expected[term.name] = _by_observation(
            term, term.target.expected(**arguments)[kept], "sample"
        )
    groups |= {name: xr.Dataset(variables) for name, variables in by_group.items()}

    negative = negative_compartment(problem, np.fmin.reduce(lowest, axis=0))
    skipped = [(term.name, term.target.skipped) for term in problem.terms if term.target.skipped]
    record = {
        "parameters": {p.name: p.description for p in problem.priors.free},
        "fixed": {name: value.tolist() for name, value in problem.priors.fixed.items()},
        "targets": {term.name: _described(term) for term in problem.terms},
        "input_hashes": {"model": problem.inputs_hash}
        | {f"target:{term.name}": _digest(term) for term in problem.terms},
        "warnings": [f"In some draws: {negative}"] if negative else [],
        "notes": [
            f"Target {name!r} skips {n} missing value{'s' * (n > 1)}." for name, n in skipped
        ],
    }
    return Run(groups, outputs.assign_coords(where), xr.Dataset(expected, where), record)


def _parameters(problem: Problem, rows: np.ndarray, chains: int) -> xr.Dataset:
    dims = {p.name: p.dims for p in problem.priors.free}
    dims |= {name: output.quantity.dims for name, output in problem.outputs.items()}
    variables = {
        name: (("chain", "draw", *dims[name]), array.reshape(chains, -1, *array.shape[1:]))
        for name, array in {**problem.priors.unflatten(rows), **derived(problem, rows)}.items()
    }
    coords = {dim: labels_of(problem, dim) for name in variables for dim in dims[name]}
    return xr.Dataset(
        variables, {"chain": np.arange(chains), "draw": np.arange(len(rows) // chains), **coords}
    )


def _by_observation(term: Term, values: np.ndarray, *leading: str) -> xr.DataArray:
    coords: dict[str, Any] = {term.dim: term.dates.to_numpy()}
    coords |= {
        f"{term.name}_{dim}": (term.dim, labels.astype(str)) for dim, labels in term.strata.items()
    }
    return xr.DataArray(values, coords, (*leading, term.dim))


def _described(term: Term) -> dict[str, Any]:
    target, output = term.target, term.readings["model"].quantity
    return {
        "family": type(target).__name__,
        "output": target.output if isinstance(target.output, str) else None,
        "observations": term.observed.size,
        "skipped": target.skipped,
        "strata": list(term.strata),
        "weight": float(target.weight),
        "reduction": target.reduction,
        "pointwise_weight": float(term.weight),
        "smoothed": output._scope.is_smoothed(output._tensor),
        "constraint": term.is_constraint,
    }


def _digest(term: Term) -> str:
    """A hash of the observations, which does not depend on how they are modelled."""
    columns = [
        term.first_days.strftime("%Y-%m-%d"),
        term.lengths,
        term.observed,
        *term.strata.values(),
    ]
    columns += [term.known["tested"]] if "tested" in term.known else []
    return hashlib.sha256(repr([np.asarray(c).tolist() for c in columns]).encode()).hexdigest()
