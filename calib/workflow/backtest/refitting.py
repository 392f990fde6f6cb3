"""Fits a study as it was known at each cut-off, and scores the forecasts."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from calib.definition import StudyDefinition, origin_of, problem_to_fit, viewed
from calib.errors import CalibError, DataError, ModelError, require_count
from calib.forecasting.projection import project
from calib.forecasting.quantiles import Quantiles
from calib.inference.samplers import sampler_for
from calib.model.symbols.calendar import Calendar
from calib.parallel.concurrent import run_concurrently
from calib.parallel.executor import available
from calib.posterior.problem import Problem
from calib.results.saved_model import ObservationSchedule, SavedModel
from calib.workflow.backtest import scoring
from calib.workflow.backtest.backtest import Backtest
from calib.workflow.backtest.cutoffs import given_cutoffs, require_data_around, spread_cutoffs
from calib.workflow.learning.batch import Batch, loaded
from calib.workflow.learning.stages import Stages, title_of
from calib.workflow.locations.forecasts import forecast_each

_USUAL_DAYS = 28


class Round(NamedTuple):
    """What one cut-off gives. ``slips`` are of the model, and ``doubts`` of these fits alone."""

    scores: pd.DataFrame
    slips: list[str]
    doubts: list[str]
    samplers: list[str]


def run_backtest(
    study: StudyDefinition,
    batch: Batch,
    cutoffs: int | Sequence[Any],
    days: int | None,
    codes: Sequence[str] = (),
) -> Backtest:
    """Of the locations with these ``codes``, or else of the study's own data."""
    require_count("days", days, 1)
    origin, config = origin_of(study), batch.config
    problem = problem_to_fit(study, config.sampler)
    if not problem.calendar.has_dates:
        raise ModelError("A back-test needs dates. Make the model with Model.in_weeks or the like.")
    schedules = SavedModel.of(problem).schedules
    if not schedules:
        raise ModelError("A back-test needs a series to forecast, such as daily cases.")
    longest = max(_most_days(schedule, problem.calendar) for schedule in schedules.values())
    ahead = days or (_USUAL_DAYS if longest <= _USUAL_DAYS else 2 * longest)
    if ahead < longest:
        raise ModelError(f"An observation covers {longest} days. Forecast at least that far.")
    replay = Replay(study, problem, batch, list(schedules), ahead, codes)
    dates = replay.cutoffs(cutoffs)
    batch.begin()
    jobs = {f"{cutoff:%Y-%m-%d}": partial(replay.round, cutoff) for cutoff in dates}
    is_staged = codes or origin.learns  # One cut-off then keeps the workers busy.
    rounds = run_concurrently(
        jobs,
        1 if is_staged else available(config.cores, config.scheduler),
        sampler_for(config.sampler).workers(config),
        "Cut-off" if config.progress else None,
    )
    scores = pd.concat([one.scores for one in rounds.values()], ignore_index=True)
    if scores.empty:
        raise DataError(f"Nothing was observed within {ahead} days of a cut-off. Choose others.")
    scores.insert(0, "run", title_of(study) if codes else problem.metadata.title)
    slips = list(rounds.values())[-1].slips
    slips += [f"At {name}: {text}" for name, one in rounds.items() for text in one.doubts]
    slips += config.replaced([name for one in rounds.values() for name in one.samplers], "fits")
    record = {"seed": config.seed, "sampler": config.sampler.name, "days": ahead, "slips": slips}
    record |= {"synthetic": problem.metadata.synthetic, "variant": study.variant}
    record |= {"as_known": origin.is_revised, "names": {c: origin.locations[c] for c in codes}}
    return Backtest(scores, replay.observed, record)


def _most_days(schedule: ObservationSchedule, calendar: Calendar) -> int:
    if schedule.methods.get("model") == "instant":
        return math.ceil(calendar.step / (calendar.day or 1))
    return math.ceil(366 / 12 * schedule.months) or schedule.length


def _blind(cutoff: pd.Timestamp, problem: Problem) -> Problem:
    return problem.until(min(cutoff, problem.calendar.end), blind=True)


class Replay:
    """A study with versions, seasons or locations is read again from its file for each cut-off."""

    def __init__(
        self,
        study: StudyDefinition,
        problem: Problem,
        batch: Batch,
        targets: Sequence[str],
        ahead: int,
        codes: Sequence[str],
    ) -> None:
        self.study, self.problem, self.batch = study, problem, batch
        self.targets, self.ahead, self.codes = targets, ahead, codes
        self.origin = origin = origin_of(study)
        self.is_reread = bool(origin.is_revised or origin.season_begins or codes or origin.learns)
        self._truths: dict[int | None, pd.DataFrame] = {}

    @property
    def observed(self) -> pd.DataFrame:
        """The latest data of every season that has a cut-off."""
        tables = [self._truths[season] for season in sorted(self._truths, key=str)]
        return pd.concat(tables, ignore_index=True)

    def _season(self, cutoff: pd.Timestamp) -> int | None:
        if self.origin.season_begins is None:
            return None
        first = origin_of(viewed(self.study, as_of=cutoff, season=None)).season_begins
        assert first
        return first.year

    def _observations(self, study: StudyDefinition, *, settled: bool) -> pd.DataFrame:
        """A location whose data cannot be read has none, and its fit says why."""
        tables, errors = [], []
        for code in self.codes or [""]:
            try:
                own = viewed(study, location=code) if code else study
                terms = problem_to_fit(own, self.batch.config.sampler).terms
            except CalibError as error:
                errors.append(error)
                continue
            chosen = {term.name: term for term in terms if term.name in self.targets}
            tables.append(scoring.observations(chosen, settled=settled).assign(location=code))
        if not tables:
            raise errors[0]
        return pd.concat(tables, ignore_index=True)

    def _truth(self, season: int | None) -> pd.DataFrame:
        if season not in self._truths:
            study = viewed(self.study, season=season) if season else self.study
            self._truths[season] = self._observations(study, settled=True)
        return self._truths[season]

    def cutoffs(self, given: int | Sequence[Any]) -> list[pd.Timestamp]:
        if (dates := given_cutoffs(given, self.problem.calendar)) is None:
            first = self.origin.season_begins
            ends = pd.DatetimeIndex(self._truth(first and first.year)["last_day"])
            return spread_cutoffs(given, self.ahead, ends, self.origin.vintages)
        for cutoff in dates:
            ends = pd.DatetimeIndex(self._truth(self._season(cutoff))["last_day"])
            require_data_around(cutoff, ends)
        return dates

    def round(self, cutoff: pd.Timestamp) -> Round:
        name, config = f"cutoffs/{cutoff:%Y-%m-%d}", self.batch.config
        until, truth = cutoff + pd.Timedelta(days=self.ahead), self._truth(self._season(cutoff))
        if self.is_reread:
            then = viewed(self.study, as_of=cutoff, season=None)
            known = self._observations(then, settled=False)
            within = self.batch.within(name if self.codes else f"{name}/earlier")
            stages = Stages(then, within, partial(_blind, cutoff))
        else:
            known = truth[truth["last_day"] <= cutoff]
        is_any = not self.problem.calendar.is_daily
        periods = {
            str(code): scoring.uneven_periods(
                truth[truth["location"] == code], own, until, always=is_any
            )
            for code, own in known.groupby("location")
        }
        workers: dict[str, Any] = {"cores": config.cores, "scheduler": config.scheduler}
        if self.codes:
            kept, about = stages.locations(self.codes)
            forecast = forecast_each(kept, about, until, None, periods=periods, **workers)
            records = [loaded(one).record for one in kept.values()]
        else:
            problem = stages.problem() if self.is_reread else self.problem.until(cutoff, blind=True)
            trace = self.batch.one(name, problem)
            forecast = Quantiles.of(project(trace, until, periods=periods[""], **workers), "")
            records = [trace.record]
        doubts = [f"{forecast.named([c])} is not scored. {w}" for c, w in forecast.failures.items()]
        return Round(
            scoring.score(forecast, truth, known, cutoff),
            list(records[0]["slips"]),
            doubts + records[0].get("inherited", []),
            [record["sampler"]["name"] for record in records],
        )
