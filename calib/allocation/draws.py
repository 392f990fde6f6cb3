"""The parameter values over which an allocation is judged."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from pytensor.graph.traversal import ancestors

from calib.errors import ModelError, listing
from calib.posterior.problem import Problem
from calib.results.trace import Trace, evenly

T = TypeVar("T")
Values = Mapping[str, np.ndarray]


def thinned(items: Sequence[T], most: int) -> list[T]:
    """An even sample."""
    return [items[place] for place in evenly(len(items), most)]


def described(values: Values) -> str:
    return ", ".join(f"{name}={np.round(value, 6).tolist()}" for name, value in values.items())


def completed(
    problem: Problem, draws: Sequence[Mapping[str, Any]], params: Mapping[str, Any]
) -> list[Values]:
    """Each draw with ``params`` laid over it, and the study's fixed values under it."""
    used = [parameter.name for parameter in problem.used]
    full = [
        problem.priors.values({name: draw[name] for name in used if name in draw} | dict(params))
        for draw in draws
    ]
    if missing := [name for name in used if np.isnan(full[0].get(name, np.nan)).any()]:
        raise ModelError(
            f"No value for {listing(missing)}. Set one, give a prior, or give a fit that holds it."
        )
    if unused := [name for name in params if name in full[0] and name not in used]:
        raise ModelError(
            f"Setting {listing(unused)} would change nothing, as only other priors use it. Set "
            "the model's own parameters, or replace their priors."
        )
    return [{name: values[name] for name in used} for values in full]


def from_priors(
    problem: Problem, names: Sequence[str], settled: Sequence[str], count: int, seed: int
) -> list[dict[str, np.ndarray]]:
    """Draws of these parameters. The ``settled`` ones get their values elsewhere."""
    priors = problem.priors
    beneath = set(ancestors([priors.distributions[name] for name in names]))
    if parents := [name for name in settled if priors.distributions.get(name) in beneath]:
        raise ModelError(
            f"Other priors are built on that of {listing(parents)}, and would not follow its new "
            "value. Give those parameters values or priors of their own too."
        )
    rows = map(priors.unflatten, priors.draw(count, np.random.default_rng(seed)))
    return [{name: row[name] for name in names} for row in rows]


def from_run(
    trace: Trace, problem: Problem, names: Sequence[str], count: int
) -> list[dict[str, Any]]:
    """An even sample of the posterior of these parameters, with strata matched by label."""
    posterior = trace.groups["posterior"]
    columns = {}
    for parameter in problem.used:
        if parameter.name not in names:
            continue
        drawn = posterior[parameter.name]
        strata = {dim: list(map(str, problem.dimensions.labels[dim])) for dim in parameter.dims}
        own = {str(d): list(drawn.indexes[d].astype(str)) for d in drawn.dims[2:]}
        if {d: sorted(v) for d, v in own.items()} != {d: sorted(v) for d, v in strata.items()}:
            raise ModelError(
                f"In the fit, {parameter.name!r} has the strata {own or 'none'}, and in the study "
                f"{strata or 'none'}. Give a fit of this study, or set the parameter."
            )
        values = drawn.assign_coords(own).sel(strata).transpose("chain", "draw", *strata).values
        columns[parameter.name] = values.reshape(-1, *values.shape[2:])
    kept = thinned(range(posterior.sizes["chain"] * posterior.sizes["draw"]), count)
    return [{name: column[i] for name, column in columns.items()} for i in kept]
