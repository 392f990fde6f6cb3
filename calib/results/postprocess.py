"""From unconstrained draws to everything that a run holds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from calib.ode.options import Control
from calib.parallel.executor import Broadcast, Executor
from calib.posterior.density import Density
from calib.posterior.forward_model import (
    ForwardModel,
    as_dataset,
    derived,
    labels_of,
    negative_compartment,
)
from calib.posterior.particle_filter import ParticleFilter
from calib.posterior.problem import Problem
from calib.posterior.terms import Term
from calib.results.input_curves import input_curves
from calib.results.trace import Trace, evenly
from calib.stochastic.trajectory import Path

_OUTPUT_DRAWS = (200, 1000)  # The fewest and most draws whose outputs are kept.
_OUTPUT_VALUES = 2e7  # Between those, as many as hold this many values.
_OUTPUT_TOLERANCE = 1e-6


def output_control(control: Control) -> Control:
    """Settings for outputs, which must be right where the likelihood does not look."""
    tight = control.at(min(control.tolerance, _OUTPUT_TOLERANCE))
    return tight._replace(most_steps=10 * control.most_steps)


def _terms(
    draws: Sequence[tuple[np.ndarray, int]], density: Broadcast[Density], control: Control
) -> list[np.ndarray]:
    """Each term's pointwise values and then its modelled arguments, by point and its seed."""
    rows: list[list[np.ndarray]] = []
    for i, (point, seed) in enumerate(draws):
        if i and (point == draws[i - 1][0]).all() and seed == draws[i - 1][1]:
            rows.append(rows[-1])
        else:
            found = density.value.terms(point, control._replace(seed=seed))
            rows.append([*found.pointwise, *(v for term in found.modelled for v in term.values())])
    return [np.array(column) for column in zip(*rows, strict=True)]


def _along_paths(
    draws: Sequence[tuple[Mapping[str, np.ndarray], Path]],
    forward_model: Broadcast[ForwardModel],
    control: Control,
) -> list[np.ndarray]:
    """Each term's modelled arguments, by values and their path."""
    rows: list[list[np.ndarray]] = []
    for i, (values, path) in enumerate(draws):
        if i and (path.keys[:-1] == draws[i - 1][1].keys[:-1]).all():
            rows.append(rows[-1])
        else:
            found = forward_model.value(values, control, path)
            rows.append([v for term in found.modelled for v in term.values()])
    return [np.array(column) for column in zip(*rows, strict=True)]


def outputs_of(
    draws: Sequence[tuple[Mapping[str, np.ndarray], int | Path]],
    forward_model: Broadcast[ForwardModel],
    control: Control,
) -> list[np.ndarray]:
    """By values and their seed or path: each output, each compartment's lowest values, and the
    doubts."""
    rows = []
    for values, luck in draws:
        result = (
            forward_model.value(values, control, luck)
            if isinstance(luck, Path)
            else forward_model.value(values, control._replace(seed=luck))
        )
        with np.errstate(over="ignore"):
            tables = [v.astype(np.float32) for v in (*result.outputs.values(), result.lowest)]
        rows.append([*tables, np.array(result.doubts, dtype=object)])
    return [np.array(column) for column in zip(*rows, strict=True)]


def in_some_draws(doubts: np.ndarray) -> list[str]:
    """From each check's warning, by draw and check."""
    found = []
    for said in doubts.T:
        if (share := np.mean(said != "")) > 0:
            where = "" if share == 1 else f"In {max(share, 0.01):.0%} of the draws: "
            found.append(where + said[said != ""][0])
    return found


def collect(
    problem: Problem,
    density: Broadcast[Density],
    control: Control,
    columns: Mapping[str, np.ndarray],
    prior_draws: np.ndarray,
    record: dict[str, Any],
    executor: Executor,
    rng: np.random.Generator,
    noiseless: Sequence[str] = (),
) -> Trace:
    """``columns`` are by chain and draw: ``point``, perhaps a ``seed``, and statistics. Draws by
    a particle filter have its ``pointwise`` terms and a ``path`` in place of a seed.

    The predictions of the ``noiseless`` targets are the model's own values.
    """
    forward_model = Broadcast(ForwardModel.of(problem))
    chains, draws, size = columns["point"].shape
    points = columns["point"].reshape(-1, size)
    seeds = columns.get("seed", np.zeros(len(points), int)).ravel().tolist()
    parameters = density.value.constrain(points)
    steps = {"chain": np.arange(chains), "draw": np.arange(draws)}
    statistics = {k: (("chain", "draw"), v) for k, v in columns.items() if v.ndim == 2}
    particle_filter = ParticleFilter.of(problem, guided=True) if "path" in columns else None
    if particle_filter:
        keys = columns["path"].reshape(len(points), -1)
        seeds = [Path(particle_filter.begins, own) for own in keys]
    posterior = _parameters(problem, parameters, chains)
    log_prior = _log_prior(posterior, problem.priors.stated, density.value.stated_priors(points))
    totals = (v.values.reshape(chains, draws, -1).sum(axis=-1) for v in log_prior.values())
    statistics["log_prior"] = (("chain", "draw"), sum(totals, np.zeros((chains, draws))))
    groups = {
        "posterior": posterior,
        "log_prior": log_prior,
        "prior": _parameters(problem, prior_draws, 1),
        "sample_stats": xr.Dataset(statistics, steps),
    }

    most = int(np.clip(_OUTPUT_VALUES / problem.values_per_run, *_OUTPUT_DRAWS))
    kept = evenly(len(points), most)
    where = {"chain": ("sample", kept // draws), "draw": ("sample", kept % draws)}
    fixed, unflatten = problem.priors.fixed, problem.priors.unflatten
    values = [({**fixed, **unflatten(parameters[i])}, seeds[i]) for i in kept]
    *tables, lowest, doubts = executor.in_batches(
        outputs_of, values, forward_model, output_control(control)
    )
    outputs = as_dataset(problem, dict(zip(problem.outputs, tables, strict=True)), "sample")

    if particle_filter:
        every = [
            ({**fixed, **unflatten(row)}, path) for row, path in zip(parameters, seeds, strict=True)
        ]
        found = iter(executor.in_batches(_along_paths, every, forward_model, control))
        pointwise = particle_filter.by_term(columns["pointwise"].reshape(len(points), -1))
        paths = xr.Dataset(
            {"keys": (("sample", "begins"), keys[kept])}, {"begins": particle_filter.begins}
        )
    else:
        seeded, paths = list(zip(points, seeds, strict=True)), xr.Dataset()
        found = iter(executor.in_batches(_terms, seeded, density, control))
        pointwise = [next(found) for _ in problem.terms]
    by_group: dict[str, dict[str, xr.DataArray]] = {
        name: {}
        for name in ("log_likelihood", "posterior_predictive", "observed_data", "constant_data")
    }
    expected = {}
    for term, terms in zip(problem.terms, pointwise, strict=True):
        arguments = term.arguments({key: next(found) for key in term.readings})
        means = term.target.expected(**arguments)
        predicted = means if term.name in noiseless else term.target.draw(rng, **arguments)
        predicted = np.asarray(predicted, dtype=float)
        for group, array in (("log_likelihood", terms), ("posterior_predictive", predicted)):
            by_draw = array.reshape(chains, draws, -1)
            by_group[group][term.name] = _by_observation(
                term, by_draw, "chain", "draw"
            ).assign_coords(steps)
        by_group["observed_data"][term.name] = _by_observation(term, term.observed)
        known = {"first_day": term.first_days.to_numpy(), "days": term.lengths, **term.known}
        for key, array in known.items():
            by_group["constant_data"][f"{term.name}_{key}"] = _by_observation(term, array)
        expected[term.name] = _by_observation(term, means[kept], "sample")
        has_band = not (term.is_constraint or term.name in noiseless)
        record["targets"][term.name]["coverage"] = _coverage(term, predicted) if has_band else None
    groups |= {name: xr.Dataset(variables) for name, variables in by_group.items()}

    said = in_some_draws(doubts)
    record["warnings"] += said
    record["slips"] = [*problem.warnings, *said]  # Of the model as it is written.
    if negative := negative_compartment(problem, np.fmin.reduce(lowest, axis=0)):
        record["warnings"].append(f"In some draws: {negative}")
    return Trace(
        groups,
        outputs.assign_coords(where),
        xr.Dataset(expected, where),
        record,
        input_curves(problem, parameters[kept]),
        paths=paths,
    )


def _coverage(term: Term, predicted: np.ndarray) -> float | None:
    """The share of observations inside the 95% predictive band."""
    predicted = predicted[~np.isnan(predicted).any(axis=1)]
    if not len(predicted):
        return None
    low, high = np.quantile(predicted, [0.025, 0.975], axis=0)
    return float(np.mean((term.observed >= low) & (term.observed <= high)))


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


def _log_prior(posterior: xr.Dataset, names: list[str], values: list[np.ndarray]) -> xr.Dataset:
    """By stratum, where the prior treats each on its own."""
    found = {}
    for name, logps in zip(names, values, strict=False):
        like = posterior[name]
        if logps.shape[1:] != like.shape[2:]:
            like = like.isel(dict.fromkeys(like.dims[2:], 0), drop=True)
            logps = logps.reshape(len(logps), -1).sum(axis=1)
        found[name] = like.copy(data=logps.reshape(like.shape))
    return xr.Dataset(found)


def _by_observation(term: Term, values: np.ndarray, *leading: str) -> xr.DataArray:
    coords: dict[str, Any] = {term.dim: term.dates.to_numpy()}
    coords |= {
        f"{term.name}_{dim}": (term.dim, labels.astype(str)) for dim, labels in term.strata.items()
    }
    return xr.DataArray(values, coords, (*leading, term.dim))
