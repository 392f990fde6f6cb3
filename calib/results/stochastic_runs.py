"""Many runs of a stochastic model at the same parameter values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from calib.errors import ModelError, require_count, warn
from calib.parallel.executor import Broadcast, Executor
from calib.posterior.forward_model import ForwardModel, as_dataset, values_for
from calib.posterior.problem import Problem
from calib.results.postprocess import in_some_draws, outputs_of

_MOST_VALUES = 5e8


def simulate_runs(
    problem: Problem,
    given: Mapping[str, Any],
    seed: int,
    runs: int,
    cores: int | None,
    scheduler: Any,
) -> xr.Dataset:
    """The coordinate ``seed`` holds what gives each run by itself."""
    require_count("runs", runs, 1)
    if not problem.system.is_stochastic:
        raise ModelError("This model gives the same run every time. Leave out runs.")
    if runs * problem.values_per_run > _MOST_VALUES:
        raise ModelError(
            f"There is room for {_MOST_VALUES // problem.values_per_run:,.0f} runs in memory. Ask "
            "for fewer."
        )
    values, seeds = (
        values_for(problem, given),
        np.random.default_rng(seed).integers(2**52, size=runs),
    )
    with Executor(cores, runs, scheduler) as executor:
        draws = [(values, own) for own in seeds.tolist()]
        shared, control = Broadcast(ForwardModel.of(problem)), problem.control()
        *tables, _, doubts = executor.in_batches(outputs_of, draws, shared, control)
    warn([*problem.warnings, *in_some_draws(doubts)], stacklevel=3)
    outputs = as_dataset(problem, dict(zip(problem.outputs, tables, strict=True)), "run")
    return outputs.assign_coords(run=np.arange(runs), seed=("run", seeds))
