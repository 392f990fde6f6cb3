"""Runs a fit's draws past the data, under each scenario."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from calib.compiler.function import Function
from calib.errors import DataError, ModelError, SolverError, counted, listing, require_count
from calib.forecasting import chance
from calib.forecasting.predictive import Future, predicted
from calib.forecasting.same_model import require_same_outputs, require_same_study
from calib.forecasting.scenarios import BASELINE, Scenarios, as_scenarios
from calib.forecasting.side_effects import side_effects
from calib.model.language.shares import is_unbalanced
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.inputs import Knots
from calib.model.symbols.scope import days_ahead
from calib.model.symbols.units import impossible
from calib.model.system.assembly import assemble, control_for, keys_for
from calib.model.system.changes import lengthened
from calib.model.system.system import System
from calib.ode.options import Control
from calib.parallel.executor import Broadcast, Executor
from calib.posterior import step_priors
from calib.posterior.forward_model import failure
from calib.posterior.problem import Problem
from calib.results.postprocess import output_control
from calib.results.saved_model import SavedModel, model_for
from calib.results.trace import Trace, evenly
from calib.stochastic.trajectory import Path
from calib.support.seeds import chosen_seed
from calib.support.stamps import written

_MOST_VALUES = 1e8  # Of all scenarios, draws, dates and strata.
_SECONDS_WORTH_WORKERS = 10
_ROUNDING = 1e-6  # Relative, of outputs in single precision.


@dataclass
class Projection:
    """``outputs`` are by scenario, sample and date. So are the ``predictions`` of each target's
    future observations, dated by their first days, with its strata along ``stratum``."""

    trace: Trace
    outputs: xr.Dataset
    counts: list[str]  # The outputs whose days add up.
    predictions: dict[str, xr.DataArray]
    scenarios: dict[str, list[str]]
    begins: dict[str, Any]
    origin: Any  # The last day of data.
    calendar: Calendar
    seed: int
    notes: list[str]
    warnings: list[str]
    infected: xr.DataArray | None = None  # In a stochastic model, as each period ends.

    @property
    def synthetic(self) -> bool:
        return self.trace.synthetic

    @property
    def approximate(self) -> bool:
        return self.trace.approximate


def _solved(
    draws: Sequence[tuple[Any, ...]], function: Broadcast[Function], inputs: list[np.ndarray]
) -> list[np.ndarray]:
    steps, rows = len(function.value.load().inputs[1]), []
    for control, luck, *values in draws:
        keys = luck.by_step(steps) if isinstance(luck, Path) else luck
        with np.errstate(over="ignore"):
            rows.append(
                [v.astype(np.float32) for v in function.value(control, keys, *values, *inputs)]
            )
    return [np.array(column) for column in zip(*rows, strict=True)]


def project(
    trace: Trace,
    until: Any,
    asked: Any = None,
    *,
    draws: int | None = None,
    seed: int | None = None,
    problem: Problem | None = None,
    cores: int | None = None,
    scheduler: Any = None,
    periods: Mapping[str, tuple[np.ndarray, np.ndarray]] | None = None,
) -> Projection:
    """Under the scenarios ``asked`` for. The model is the trace's own, or that of a ``problem``.

    ``periods`` has the first and last days to predict, in place of a target's usual ones.
    """
    if problem is not None:
        require_same_study(trace, problem)
    saved_model = model_for(trace) if problem is None else SavedModel.of(problem)
    seed = chosen_seed(trace.record["seed"] if seed is None else seed)
    given = as_scenarios(asked, trace.record.get("scenarios", {}))
    require_count("draws", draws, 2)
    fitted, origin = saved_model.calendar, trace.last_day_of_data
    end = fitted.stamp(until, "The end of the forecast", last=True)
    if (end <= origin if fitted.has_dates else end < origin) and not given:
        raise ModelError(f"The data run to {written(origin)}. Forecast until a later date.")
    calendar = fitted.until(max(end, fitted.start))
    # The run goes on for as long as a centred mean, or a negative lag, looks ahead.
    ahead = days_ahead(saved_model.system.defined, saved_model.system.values)
    early = max([0, *(-schedule.lag for schedule in saved_model.schedules.values())])
    days, shown = (
        max(calendar.size + ahead + math.ceil(early / fitted.step), fitted.size),
        calendar.size,
    )
    run = fitted.resized(days)
    if given and saved_model.system.has_simulator:
        raise ModelError(
            "A simulator's parameters cannot change part-way through its run. Give it a parameter "
            "for the change, and use study.simulate(params, runs=...)."
        )
    system, walks = lengthened(saved_model.system, days)
    unseen = run.edges[run.period_before(run.after(origin)) + 1]
    scenarios = Scenarios(saved_model, system, run, unseen, given)
    futures = {
        name: Future(schedule, run, *spans)
        for name, schedule in saved_model.schedules.items()
        if len((spans := (periods or {}).get(name) or schedule.periods(calendar))[0])
    }
    wanted = {at: spans for future in futures.values() for at, spans in future.spans.items()}
    kept = _kept(trace, saved_model, days * len(scenarios.changes), draws)
    for_steps, for_noise, for_chance = np.random.default_rng(seed).spawn(3)
    values = _values(trace, kept, system, walks, _step_priors(trace, saved_model), for_steps)

    control = pt.tensor(dtype="float64", shape=(len(Control._fields),))
    keys, read_over = keys_for(system, run), list(map(wanted.get, range(len(system.values))))
    solve = assemble(chance.with_infected(scenarios.system), run, control, read_over, keys)
    symbols = [*system.parameters.values(), *(steps for steps, _ in walks.values())]
    function = Broadcast(
        Function(
            [control, keys, *symbols, *scenarios.symbols],
            [*solve.values, solve.report, solve.flags[0] if system.chance else pt.zeros(())],
        )
    )
    statistics = trace.sampled("sample_stats").isel(sample=kept)
    seeds = statistics["seed"].values if "seed" in statistics else np.zeros(kept.size, int)
    settings = output_control(control_for(saved_model.solver, system, run))
    controls = [settings._replace(seed=int(own)) for own in seeds]
    luck = chance.paths(trace, kept, saved_model, for_chance) if trace.is_filtered else seeds

    def arguments(scenario: str) -> tuple[list[tuple[Any, ...]], list[np.ndarray]]:
        inputs, maps = scenarios.linear_maps(scenario)
        by_name = dict(zip(system.parameters, values, strict=False))
        phases = {n: by_name[n][:, None] * factor + shift for n, (factor, shift) in maps.items()}
        _require_possible(trace, scenario, phases, by_name)
        return list(zip(controls, luck, *values, *phases.values(), strict=True)), inputs

    calls = {scenario: arguments(scenario) for scenario in scenarios.changes}
    rows, inputs = calls[BASELINE]
    _solved(rows[:1], function, inputs)
    began = time.monotonic()
    _solved(rows[1:2], function, inputs)
    seconds = (time.monotonic() - began) * len(rows) * len(scenarios.changes)
    with Executor(
        cores or (1 if seconds < _SECONDS_WORTH_WORKERS else None), len(rows), scheduler
    ) as executor:
        results = [
            executor.in_batches(_solved, rows, function, inputs) for rows, inputs in calls.values()
        ]
    *tables, reports, coarseness = (np.stack(column) for column in zip(*results, strict=True))
    if reports[..., 0].any():
        which, draw = np.argwhere(reports[..., 0])[0]
        raise SolverError(
            f"{int(reports[which, :, 0].astype(bool).sum())} draws of the scenario "
            f"{list(scenarios.changes)[which]!r} fail. {failure(reports[which, draw], calendar)}"
        )

    leading = {"scenario": list(scenarios.changes), "sample": kept, "date": run.dates}
    infected = None
    if len(tables) > len(system.values):
        infected = xr.DataArray(tables.pop(), leading).isel(date=slice(shown))
    arrays = [
        xr.DataArray(table, leading | rows | {dim: saved_model.labels[dim] for dim in dims})
        for at, (table, dims) in enumerate(zip(tables, saved_model.dims, strict=True))
        for rows in [{"date": wanted[at][:, 0]} if at in wanted else {}]
    ]
    outputs = xr.Dataset(
        {
            name: array.assign_attrs(attributes)
            for (name, attributes), array in zip(saved_model.outputs.items(), arrays, strict=False)
            if name in trace.outputs and "date" in trace.outputs[name].dims
        },
        leading,
        trace.outputs.attrs,
    )
    require_same_outputs(trace, outputs, min(saved_model.days, trace.outputs.sizes["date"]) - ahead)
    predictions = {}
    for name, future in futures.items():
        noiseless = trace.approximate and trace.record["targets"][name]["coverage"] is None
        predictions[name] = predicted(future, arrays, for_noise.integers(2**52), noiseless)
    outputs = outputs.isel(date=slice(shown))
    notes, warnings = (
        _assumptions(saved_model.system, calendar, bool(walks)),
        _doubts(trace, outputs),
    )
    notes += chance.assumptions(trace, scenarios)
    warnings += chance.doubts(scenarios, coarseness)
    notes += _about_periods(trace, saved_model, list(predictions))
    for what, table in zip(saved_model.totals[::-1], tables[::-1], strict=False):
        for name, changed in zip(scenarios.changes, table, strict=True):
            if is_unbalanced(table[0], changed):
                warnings.append(f"The scenario {name!r} unbalances the model. {what}")
    for name, changes in scenarios.placed.items() if "methods" in trace.record else ():
        firsts = {c.name: min(o.first for o in changes if o.name == c.name) for c in changes}
        later = {key: first > run.edges[0] or bool(system.endemic) for key, first in firsts.items()}
        more = side_effects(trace.record["methods"], name, later)
        warnings, notes = warnings + more[0], notes + more[1]
    return Projection(
        trace,
        outputs,
        saved_model.counts,
        predictions,
        {name: list(map(str, changes)) for name, changes in scenarios.changes.items()},
        {name: scenarios.begins(name) for name in map(str, given)},
        origin,
        calendar,
        seed,
        notes,
        warnings,
        infected,
    )


def _about_periods(trace: Trace, saved_model: SavedModel, predicted: list[str]) -> list[str]:
    notes = []
    for name, schedule in saved_model.schedules.items():
        if name not in predicted:
            notes.append(f"The forecast ends before the next observation of {name!r} is complete.")
        elif (
            np.ptp(trace.groups["constant_data"][f"{name}_days"].values.round(9))
            and not schedule.months
        ):
            each = (
                counted(schedule.length, "day")
                if trace.calendar.has_dates
                else f"{schedule.length:g}"
            )
            notes.append(
                f"The observations of {name!r} cover different numbers of days. Future ones are "
                f"taken to cover {each} each, as is usual in the latest."
            )
    return notes


def _kept(trace: Trace, saved_model: SavedModel, days: int, wanted: int | None) -> np.ndarray:
    """An even sample of the draws whose outputs the run has."""
    per_draw = days * sum(int(np.prod(value.type.shape)) for value in saved_model.system.values)
    have, room = trace.outputs.sizes["sample"], int(_MOST_VALUES / per_draw)
    if room < min(wanted or 100, have):
        raise ModelError(
            f"This forecast has room for {room:,} draws. Ask for that many or fewer, or for fewer "
            "days or scenarios."
        )
    return evenly(have, min(wanted or have, room))


def _step_priors(trace: Trace, saved_model: SavedModel) -> Mapping[str, Any]:
    """Version 1 stores none, but its run describes each prior."""
    if saved_model.step_priors is not None:
        return saved_model.step_priors
    about = trace.record.get("methods", {}).get("parameters", {})
    found: dict[str, None] = {}
    for name, own in about.items():
        if own["steps"] and own["prior"]:
            sd = name.removesuffix("_steps") + "_sd"
            usual = [
                ["number", 0],
                ["number", *about[sd]["value"]] if about[sd]["value"] else ["name", sd],
            ]
            if [own["prior"][1], *(part[-1] for part in own["prior"][2:])] != ["Normal", *usual]:
                found[name] = None
    return found


def _values(
    trace: Trace,
    kept: np.ndarray,
    system: System,
    walks: Mapping[str, Any],
    priors: Mapping[str, Any],
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """By draw: each parameter, and then each random walk's steps with new ones after them."""
    posterior, fixed = trace.sampled().isel(sample=kept), trace.record["fixed"]

    def drawn(name: str) -> np.ndarray:
        if name in fixed:
            return np.broadcast_to(fixed[name], (kept.size, *np.shape(fixed[name])))
        if name not in posterior:
            raise DataError(f"The run has no draws of {name!r}. Give the study that was fitted.")
        return posterior[name].transpose("sample", ...).values

    steps = {}
    for (name, (symbol, sd)), own in zip(walks.items(), rng.spawn(len(walks)), strict=True):
        (count, *rest), fitted = symbol.type.shape, drawn(name)
        # Step by step, so that a longer forecast begins as a shorter one does.
        shape = (count - fitted.shape[1], kept.size, *rest)
        if name not in priors or not shape[0]:
            fresh = own.standard_normal(shape) * drawn(sd).reshape(-1, *[1] * len(rest))
        elif priors[name]:
            fresh = step_priors.drawn(priors[name], drawn, shape, own)
        else:
            raise ModelError(
                f"{name!r} has a prior of its own, from which this run cannot draw further steps. "
                "Use one of PyMC's standard distributions, with the same arguments for every "
                "step. For a run from calib 0.1, also give the study, with --study (study= in "
                "Python)."
            )
        steps[name] = np.concatenate([fitted, fresh.swapaxes(0, 1)], 1)
    values = [
        steps[name][:, : symbol.type.shape[0]] if name in steps else drawn(name)
        for name, symbol in system.parameters.items()
    ]
    for (name, symbol), value in zip(system.parameters.items(), values, strict=True):
        if value.shape[1:] != symbol.type.shape:
            raise DataError(f"The run's {name!r} has other strata. Give the study that was fitted.")
    return [*values, *steps.values()]


def _require_possible(
    trace: Trace, scenario: str, changed: Mapping[str, np.ndarray], fitted: Mapping[str, np.ndarray]
) -> None:
    """A change may not take a parameter out of its unit's range, in any draw."""
    about = trace.record.get("methods", {}).get("parameters", {})
    for name, values in changed.items():
        unit = about.get(name, {}).get("unit", "")
        if (fault := impossible(values, unit)) and not impossible(fitted[name], unit):
            raise ModelError(f"The scenario {scenario!r} changes {name!r} too far: {fault}")


def _assumptions(system: System, calendar: Calendar, has_walk: bool) -> list[str]:
    found = []
    if has_walk:
        found.append("Each random walk goes on with new steps, whose SD is the fitted one.")
    for name, tensor in system.inputs.items():
        meanings = [meaning for _, meaning in system.roots([tensor]) if isinstance(meaning, Knots)]
        last = max((meaning.times.max() for meaning in meanings), default=np.inf)
        if last < calendar.edges[-2]:
            day = calendar.date_at(last)
            found.append(f"The input {name!r} ends on {day}, and keeps its last value.")
    if not has_walk:
        found.append(
            "The model has no random walk, so its intervals assume that behaviour does not "
            "change again."
        )
    return found


def _doubts(trace: Trace, outputs: xr.Dataset) -> list[str]:
    found = [] if trace.record["converged"] else [trace.verdict()]
    found += trace.record.get("inherited", [])
    for i, scenario in enumerate(outputs["scenario"].values[1:].tolist(), start=1):
        moved, negative = False, []
        for name, variable in outputs.data_vars.items():
            baseline, own = (np.nan_to_num(variable.values[j], posinf=0, neginf=0) for j in (0, i))
            rounding = _ROUNDING * np.abs(baseline).max()
            moved |= not np.allclose(own, baseline, rtol=_ROUNDING, atol=_ROUNDING * rounding)
            if baseline.min() >= -rounding and own.min() < -100 * rounding:
                negative.append(name)
        if not moved:
            found.append(
                f"The scenario {scenario!r} changes no output. What it changes acts only on the "
                f"model's first day, {written(outputs.indexes['date'][0])}, or only on the "
                "likelihood, or after the forecast's end."
            )
        if negative:
            found.append(
                f"The scenario {scenario!r} makes {listing(negative, 4)} negative, which the "
                "baseline never is. Check that its values are possible."
            )
    return found
