"""Checks that a model is the one that a run was fitted with."""

import json
from typing import NoReturn

import numpy as np
import xarray as xr

from calib.errors import DataError
from calib.posterior.forward_model import ForwardModel
from calib.posterior.problem import Problem
from calib.posterior.solver_error import AT_DRAWS
from calib.results.postprocess import output_control
from calib.results.record import data_digest, describe
from calib.results.trace import Trace, evenly
from calib.support.stamps import written

# Both runs are solved to a relative tolerance of 1e-6, whose errors add up over the steps.
_OF_THE_VALUE, _OF_THE_PEAK = 1e-3, 1e-5
_ON_A_THRESHOLD = 0.1  # The share of a day's draws that an output's own jump may set apart.


def _refuse(difference: str) -> NoReturn:
    raise DataError(
        f"{difference}, so it is not the one that was fitted. Restore the model, its inputs and "
        "its data, or fit again. To ask what a change would do, write it as a scenario."
    )


def require_same_outputs(trace: Trace, outputs: xr.Dataset, settled_days: int) -> None:
    """The baseline must reproduce the fit's own outputs, on every day that a longer run leaves."""
    days = slice(max(settled_days, 0))
    for name, variable in outputs.data_vars.items():
        now = variable.isel(scenario=0, date=days)
        then = trace.outputs[name].isel(sample=outputs["sample"].values, date=days)
        if now.shape != then.shape or not now.indexes["date"].equals(then.indexes["date"]):
            _refuse(f"The model's {name!r} has other dates or strata than the run's")
        size = np.abs(np.nan_to_num(then.values, posinf=0, neginf=0))
        allowed = _OF_THE_VALUE * size + _OF_THE_PEAK * size.max(initial=0) + 1e-9
        with np.errstate(invalid="ignore"):
            apart = (np.abs(now.values - then.values) > allowed).mean(axis=0) > _ON_A_THRESHOLD
        if apart.any():
            date = now.indexes["date"][np.argwhere(apart)[0, 0]]
            _refuse(f"The model does not reproduce the run's stored {name!r}, from {written(date)}")


def require_same_study(trace: Trace, problem: Problem) -> None:
    """Its fixed values, data and likelihoods must be the run's too."""
    record, fixed = trace.record, problem.priors.fixed
    for name in {*fixed, *record["fixed"]}:
        if name in problem.priors.parameters and not np.array_equal(
            fixed.get(name, np.nan), record["fixed"].get(name)
        ):
            _refuse(f"The study fixes {name!r} at another value than the run did")
    if {term.name for term in problem.terms} != set(record["targets"]):
        _refuse("The study has other targets than the run")
    for term in problem.terms:
        if data_digest(term) != record["input_hashes"][f"target:{term.name}"]:
            _refuse(f"The study has other data for {term.name!r} than the run")
    if "methods" in record:
        keys = ["family", "lag", "days", "adds"]
        keys += ["arguments"] * ("slips" in record)  # Release 0.1 wrote some of them otherwise.
        for name, now in describe(problem)["targets"].items():
            then, now = record["methods"]["targets"][name], json.loads(json.dumps(now))
            if any(now.get(key) != then.get(key) for key in keys):
                _refuse(f"The study gives {name!r} another likelihood, period or lag than the run")
    posterior, statistics = trace.sampled(), trace.sampled("sample_stats")
    names = [parameter.name for parameter in problem.used if parameter.name not in fixed]
    for parameter in problem.used:
        if parameter.name in names and (
            parameter.name not in posterior
            or posterior[parameter.name].shape[1:] != parameter.symbol.type.shape
        ):
            _refuse(
                f"The study has a parameter {parameter.name!r} that the run lacks, or has with "
                "other strata"
            )
    if record.get("methods", {}).get("chance") != json.loads(
        json.dumps(describe(problem).get("chance"))
    ):
        _refuse("The study has other stochastic steps or noise than the run")
    for i in () if trace.is_filtered else evenly(posterior.sizes["sample"], 3):
        values = fixed | {name: posterior[name].values[i] for name in names}
        seed = int(statistics["seed"][i]) if "seed" in statistics else 0
        result = ForwardModel.of(problem)(
            values, output_control(problem.control())._replace(seed=seed)
        )
        for term, now in zip(problem.terms, result.pointwise, strict=True):
            then = trace.sampled("log_likelihood")[term.name].values[i]
            # The fit holds the solver's error in the weighted total to AT_DRAWS; ABC to 1%.
            is_checked = record["converged"] and not trace.approximate
            with np.errstate(invalid="ignore"):
                allowed = 2 * AT_DRAWS / min(term.weight or 1e-9, 1) + 0.05 * np.abs(then) * (
                    not is_checked
                )
                if (np.abs(now - then) > allowed).any():
                    _refuse(f"The study gives {term.name!r} another likelihood than the run holds")
