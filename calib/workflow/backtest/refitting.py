"""Fits a problem as it was known at each cut-off, and scores the forecasts."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import DataError, ModelError, require_count
from calib.forecasting.projection import project
from calib.inference.config import Config
from calib.inference.runner import calibrate
from calib.inference.samplers import sampler_for
from calib.model.symbols.calendar import as_date
from calib.parallel.concurrent import run_concurrently
from calib.parallel.executor import available
from calib.posterior.problem import Problem
from calib.results.saved_model import ObservationSchedule, SavedModel
from calib.workflow.backtest import scoring
from calib.workflow.backtest.backtest import Backtest

_USUAL_DAYS = 28


def run_backtest(
    problem: Problem, config: Config, cutoffs: int | Sequence[Any], days: int | None
) -> Backtest:
    require_count("days", days, 1)
    schedules = SavedModel.of(problem).schedules
    terms = {term.name: term for term in problem.terms if term.name in schedules}
    if not terms:
        raise ModelError("A back-test needs a series to forecast, such as daily cases.")
    observed = scoring.observations(terms)
    longest = max(_most_days(schedule) for schedule in schedules.values())
    ahead = days or (_USUAL_DAYS if longest <= _USUAL_DAYS else 2 * longest)
    if ahead < longest:
        raise ModelError(f"An observation covers {longest} days. Forecast at least that far.")
    dates = _cutoffs(cutoffs, ahead, pd.DatetimeIndex(observed["last_day"]))
    of_the_model: dict[pd.Timestamp, list[str]] = {}
    samplers: list[str] = []

    def scored(cutoff: pd.Timestamp) -> pd.DataFrame:
        trace = calibrate(problem.until(cutoff, blind=True), config)
        of_the_model[cutoff], until = trace.record["slips"], cutoff + pd.Timedelta(days=ahead)
        samplers.append(trace.record["sampler"]["name"])
        periods = scoring.uneven_periods(observed, cutoff, until)
        forecast = project(
            trace, until, cores=config.cores, scheduler=config.scheduler, periods=periods
        )
        return scoring.score(forecast, observed, cutoff)

    tables = run_concurrently(
        {f"{cutoff:%Y-%m-%d}": partial(scored, cutoff) for cutoff in dates},
        available(config.cores, config.scheduler),
        sampler_for(config.sampler).workers(config),
        "Cut-off" if config.progress else None,
    )
    scores = pd.concat(tables.values(), ignore_index=True)
    if scores.empty:
        raise DataError(f"Nothing was observed within {ahead} days of a cut-off. Choose others.")
    scores.insert(0, "run", problem.metadata.title)
    record = {"seed": config.seed, "sampler": config.sampler.name, "days": ahead}
    record["slips"] = of_the_model[dates[-1]] + config.replaced(samplers, "fits")
    return Backtest(
        scores,
        observed,
        record | {"synthetic": problem.metadata.synthetic},
    )


def _most_days(schedule: ObservationSchedule) -> int:
    return math.ceil(366 / 12 * schedule.months) or schedule.length


def _cutoffs(given: int | Sequence[Any], days: int, ends: pd.DatetimeIndex) -> list[pd.Timestamp]:
    """``ends`` are the last days of the observations."""
    ends = ends.unique().sort_values()
    span = f"The data run from {ends[0]:%Y-%m-%d} to {ends[-1]:%Y-%m-%d}"
    if isinstance(given, int | np.integer):
        require_count("cutoffs", given, 1)
        room = ends[ends <= ends[-1] - pd.Timedelta(days=days)]
        room = room[max(len(room) // 2, 2) :]
        if len(room) < given:
            raise DataError(f"{span}: too short for {given} cut-offs {days} days before the end.")
        return list(room[np.linspace(len(room) - 1, 0, int(given)).round().astype(int)[::-1]])
    listed = given if isinstance(given, list | tuple | pd.Index) else [given]
    dates = sorted({as_date(date, "A cut-off") for date in listed})
    if not dates or len(ends) < 3 or dates[0] < ends[2] or dates[-1] >= ends[-1]:
        raise DataError(f"{span}. A cut-off needs three observations up to it, and one after.")
    return dates
