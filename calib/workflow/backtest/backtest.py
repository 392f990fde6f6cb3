"""A back-test: forecasts from earlier cut-offs, scored against what was then observed."""

import json
import sys
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calib.display.summary import Section, Summary
from calib.errors import CalibWarning, DataError, ModelError, listing, require_count
from calib.inference.config import Config, workers_of_use
from calib.model.symbols.calendar import as_date
from calib.parallel.concurrent import run_concurrently
from calib.parallel.executor import available
from calib.posterior.forward_model import ForwardModel
from calib.posterior.problem import Problem
from calib.results.saved_model import SavedModel
from calib.support.files import label_synthetic, write_json, write_table, write_text, writing_to
from calib.workflow.backtest import scoring

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from calib.study import Study

FORMAT = 1
FILES = ("comparison.csv", "backtest.csv", "backtest.json", "report.html")
_KEYS = ["cutoff", "target", "stratum", "date"]
_HINDSIGHT = (
    "The fits and forecasts saw no later observation, series value, step, ramp or pulse. They did "
    "see the data as revised since, and a model and priors that were chosen with hindsight."
)


class Backtest:
    """The scores of one study's forecasts or, from `compare`, of several candidates'."""

    def __init__(
        self, scores: pd.DataFrame, observed: pd.DataFrame, record: dict[str, Any]
    ) -> None:
        self._scores, self._observed, self._record = scores, observed, record

    def __repr__(self) -> str:
        return f"<{self._title}. {self.verdict}>"

    def _repr_html_(self) -> str:
        return self._summary().cell()

    @property
    def _title(self) -> str:
        return f"Back-test of {', '.join(self._scores['run'].unique())}"

    @property
    def scores(self) -> pd.DataFrame:
        """For each observation forecast: quantiles, its score, and the baseline's."""
        return self._scores.copy()

    @property
    def verdict(self) -> str:
        return scoring.verdict(self._scores)

    @property
    def warnings(self) -> list[str]:
        failed = self._scores.loc[~self._scores["converged"]]
        return [
            f"NOT CONVERGED: the fits of {name} up to {listing(rows['cutoff'].dt.date.unique())}."
            for name, rows in failed.groupby("run", sort=False)
        ] + self._record.get("slips", [])

    @property
    def _converged(self) -> bool:
        return bool(self._scores["converged"].all())

    def summary(self, by: str | None = None) -> pd.DataFrame:
        """By run and target, and perhaps ``by`` "cutoff" or "days_ahead": scores and coverage."""
        if by not in (None, "cutoff", "days_ahead", "stratum"):
            raise ModelError(f"by is {by!r}. Give 'cutoff', 'days_ahead' or 'stratum'.")
        return scoring.summarise(self._scores, "run", "target", *filter(None, [by]))

    def plot(self) -> "Figure":
        """Each forecast, against the data."""
        from calib.forecasting.plots import Scored, backtest

        return backtest(Scored(self._scores, self._observed, self._record["synthetic"]))

    def _summary(self, *, with_plot: bool = False) -> Summary:
        from calib.report.tables import backtest_table

        hint = (
            "The weighted interval score (WIS) is in the data's units, and lower is better. The "
            "baseline forecasts no change, with the spread of past changes."
        )
        sections = [
            Section("Scores", table=backtest_table(self.summary()), hint=hint),
            Section("By cut-off", table=backtest_table(self.summary("cutoff"))),
            *([Section("Forecasts", figure=self.plot())] if with_plot else []),
        ]
        return Summary(
            self._title, sections, self.verdict, self._converged, self.warnings, [_HINDSIGHT]
        )

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the summary (``comparison.csv``), every score (``backtest.csv``) and a report."""
        folder = Path(folder)
        with writing_to(folder, FILES, overwrite):
            write_table(self.summary().reset_index(), folder / "comparison.csv")
            write_table(self._scores, folder / "backtest.csv")
            tables = {"scores": self._scores, "observed": self._observed}
            columns = {name: table.to_dict("list") for name, table in tables.items()}
            write_json({"format": FORMAT, **self._record, **columns}, folder / "backtest.json")
            label_synthetic(folder, self._record["synthetic"])
            write_text(self._summary(with_plot=True).page(), folder / "report.html")
        return folder


def open_backtest(folder: Path) -> Backtest:
    path = folder / "backtest.json"
    try:
        record = json.loads(path.read_bytes())
        if record.pop("format") <= FORMAT:
            scores, observed = (pd.DataFrame(record.pop(name)) for name in ("scores", "observed"))
            scores = scores.astype(dict.fromkeys(("cutoff", "date"), "datetime64[ns]"))
            return Backtest(scores, observed.astype({"date": "datetime64[ns]"}), record)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise DataError(f"{path} is damaged. Restore it, or run the back-test again.") from None
    raise DataError(f"{path} comes from a later calib. Upgrade calib.")


def ranked(backtests: Mapping[str, Backtest]) -> Backtest:
    if len(backtests) < 2 or any(b._scores["run"].nunique() > 1 for b in backtests.values()):
        raise DataError("A comparison needs two or more back-tests, each of one study.")
    (first, reference), *others = backtests.items()
    rows = {
        name: set(one._scores[[*_KEYS, "observed"]].itertuples(index=False))
        for name, one in backtests.items()
    }
    for name, _ in others:
        if differing := sorted(rows[first] ^ rows[name]):
            cutoff, target, _, date, _ = differing[0]
            raise DataError(
                f"{first!r} and {name!r} are not scored on the same observations: {target!r} on "
                f"{date:%Y-%m-%d} from the cut-off {cutoff:%Y-%m-%d} differs. Back-test both on "
                "the same data, cut-offs and days."
            )
    scores = pd.concat(
        [one._scores.assign(run=name) for name, one in backtests.items()], ignore_index=True
    )
    synthetic = any(one._record["synthetic"] for one in backtests.values())
    slips = [
        f"{n}: {text}" for n, one in backtests.items() for text in one._record.get("slips", [])
    ]
    return Backtest(scores, reference._observed, {"synthetic": synthetic, "slips": slips})


def run_backtest(
    study: "Study", config: Config, cutoffs: int | Sequence[Any], days: int
) -> Backtest:
    require_count("days", days, 1)
    problem = study._problem
    schedules = SavedModel.of(problem).schedules
    terms = {term.name: term for term in problem.terms if term.name in schedules}
    if not terms:
        raise ModelError("A back-test needs a regular series to forecast, such as daily cases.")
    observed = scoring.observations(terms)
    longest = max(schedule.length for schedule in schedules.values())
    if days < longest:
        raise ModelError(f"An observation covers {longest} days. Forecast at least that far.")
    dates = _cutoffs(cutoffs, days, pd.DatetimeIndex(observed["last_day"]))
    slips: dict[pd.Timestamp, list[str]] = {}

    def scored(cutoff: pd.Timestamp) -> pd.DataFrame:
        if config.progress:
            place = f"{dates.index(cutoff) + 1} of {len(dates)}"
            print(f"Cut-off {cutoff:%Y-%m-%d} ({place})", file=sys.stderr)
        earlier = Problem(
            study.model, study.priors, study.targets, study.solver, cutoff, blind=True
        )
        fit = study._fitted(earlier, partial(ForwardModel, earlier), config)
        slips[cutoff] = fit._trace.record["slips"]
        until = cutoff + pd.Timedelta(days=days)
        forecast = fit.forecast(until, cores=config.cores, scheduler=config.scheduler)
        return scoring.score(forecast._projection, observed, cutoff)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "NOT CONVERGED", CalibWarning)  # Given together, later.
        tables = run_concurrently(
            {f"{cutoff:%Y-%m-%d}": partial(scored, cutoff) for cutoff in dates},
            available(config.cores, config.scheduler),
            workers_of_use(config.sampler, config.chains),
        )
    scores = pd.concat(tables.values(), ignore_index=True)
    if scores.empty:
        raise DataError(f"Nothing was observed within {days} days of a cut-off. Choose others.")
    scores.insert(0, "run", study._title)
    record = {"seed": config.seed, "sampler": config.sampler.name, "days": days}
    record["slips"] = slips[dates[-1]]
    return Backtest(
        scores, observed.drop(columns="last_day"), record | {"synthetic": study.synthetic}
    )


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
