"""A back-test: forecasts from earlier cut-offs, scored against what was then observed."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from calib.display.summary import Section, Summary
from calib.display.tables import number
from calib.errors import DataError, ModelError, listing
from calib.support.files import (
    label_synthetic,
    stored_json,
    write_json,
    write_table,
    write_text,
    writing_to,
)
from calib.workflow.backtest import scoring

if TYPE_CHECKING:
    from matplotlib.figure import Figure


FORMAT = 1
FILES = ("comparison.csv", "backtest.csv", "backtest.json", "report.html")
_KEYS = ["cutoff", "target", "stratum", "date", "location"]
_GROUPS = ("cutoff", "horizon", "days_ahead", "stratum", "location")
_HINDSIGHT = (
    "The fits and forecasts saw no later observation, series value, step, ramp or pulse. They did "
    "see the data as revised since, and a model and priors that were chosen with hindsight."
)
_AS_KNOWN = (
    "Data that have versions were seen as published by each cut-off, and are scored as revised "
    "since. Any other data were cut off there. The model and priors were chosen with hindsight."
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
        return summary_of(self).cell()

    @property
    def _title(self) -> str:
        return f"Back-test of {', '.join(self._scores['run'].unique())}"

    def _name(self, code: str) -> str:
        return str(self._record.get("names", {}).get(code, code))

    @property
    def scores(self) -> pd.DataFrame:
        """For each observation forecast: quantiles, its score, and the baseline's."""
        return self._scores.copy()

    @property
    def variant(self) -> str | None:
        """Of the study, if this is the back-test of one candidate."""
        return self._record.get("variant")

    @property
    def verdict(self) -> str:
        """How the forecasts score against the flat baseline, and which candidate is ahead."""
        return scoring.verdict(self._scores)

    @property
    def warnings(self) -> list[str]:
        """Which fits did not converge, and what may be wrong with the model."""
        failed = self._scores.loc[~self._scores["converged"]]
        return [
            f"NOT CONVERGED: the fits of {name}{f' in {self._name(code)}' * bool(code)} up to "
            f"{listing(rows['cutoff'].dt.date.unique())}."
            for (name, code), rows in failed.groupby(["run", "location"], sort=False)
        ] + self._record.get("slips", [])

    def summary(self, by: str | None = None) -> pd.DataFrame:
        """By run and target, and perhaps ``by`` another column: scores and coverage.

        That is "cutoff", "horizon", "days_ahead", "stratum" or "location".
        """
        if by not in (None, *_GROUPS):
            raise ModelError(f"by is {by!r}. Give one of {listing(_GROUPS)}.")
        return scoring.summarise(self._scores, "run", "target", *filter(None, [by]))

    def plot(self) -> "Figure":
        """Each forecast, against the data."""
        from calib.workflow.backtest.plots import Scored, backtest

        names = self._record.get("names", {})
        return backtest(Scored(self._scores, self._observed, self._record["synthetic"], names))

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
            write_text(summary_of(self, with_plots=True).page(), folder / "report.html")
        return folder


def open_backtest(folder: Path) -> Backtest:
    path = folder / "backtest.json"
    with stored_json(path, FORMAT, "Restore it, or run the back-test again.") as record:
        scores, observed = (pd.DataFrame(record.pop(name)) for name in ("scores", "observed"))
        scores = scores.astype(dict.fromkeys(("cutoff", "date"), "datetime64[ns]"))
        # Earlier releases stored only the first days, of periods that were all alike.
        observed = pd.DataFrame({"last_day": observed["date"], "adds": True, **observed})
        dates = dict.fromkeys(("date", "last_day"), "datetime64[ns]")
        return Backtest(*_completed(scores, observed.astype(dates)), record)


def _completed(scores: pd.DataFrame, observed: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Earlier releases stored no locations, horizons or scores on the log scale."""
    if "horizon" not in scores:
        steps = observed.groupby("target")["date"].agg(
            lambda d: d.drop_duplicates().diff().median()
        )
        days = pd.to_timedelta(scores["target"].map(steps)).dt.days.fillna(1)
        horizon = scoring.horizons(scores["days_ahead"], days)
        scores = scores.assign(location="", horizon=horizon, log_wis=None, baseline_log_wis=None)
        observed = observed.assign(location="")
    return scores.astype(dict.fromkeys(("log_wis", "baseline_log_wis"), float)), observed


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
            cutoff, target, _, date, *_ = differing[0]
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
    record = {"synthetic": synthetic, "slips": slips, "names": reference._record.get("names", {})}
    record["as_known"] = all(one._record.get("as_known") for one in backtests.values())
    return Backtest(scores, reference._observed, record)


def _shown(summary: pd.DataFrame) -> pd.DataFrame:
    forms = {
        "observations": ("n", str),
        "wis": ("WIS", number),
        "baseline_wis": ("baseline's", number),
        "relative_wis": ("ratio", "{:.2f}".format),
        "relative_log_wis": ("log ratio", lambda ratio: "" if pd.isna(ratio) else f"{ratio:.2f}"),
        "coverage_50": ("in 50%", "{:.0%}".format),
        "coverage_95": ("in 95%", "{:.0%}".format),
        "baseline_coverage_95": ("baseline in 95%", "{:.0%}".format),
    }
    table = pd.DataFrame({label: summary[key].map(form) for key, (label, form) in forms.items()})
    return table.rename(
        index=lambda key: f"{key:%Y-%m-%d}" if isinstance(key, pd.Timestamp) else key
    )


def summary_of(backtest: Backtest, *, with_plots: bool = False) -> Summary:
    hint = (
        "The weighted interval score (WIS) is in the data's units, and lower is better. The "
        "baseline forecasts no change, with the spread of past changes. The log ratio is of scores "
        "on the log scale, where a miss by a factor counts the same at any size."
    )
    ahead = "In periods after the last observation known, or in weeks if periods are shorter."
    places = _shown(backtest.summary("location")).rename(index=backtest._name, level="location")
    sections = [
        Section("Scores", table=_shown(backtest.summary()), hint=hint),
        Section("By horizon", table=_shown(backtest.summary("horizon")), hint=ahead),
        Section("By cut-off", table=_shown(backtest.summary("cutoff"))),
        *[Section("By location", table=places)] * (backtest._scores["location"].nunique() > 1),
        *([Section("Forecasts", figure=backtest.plot())] if with_plots else []),
    ]
    return Summary(
        backtest._title,
        sections,
        backtest.verdict,
        bool(backtest._scores["converged"].all()),
        backtest.warnings,
        [_AS_KNOWN if backtest._record.get("as_known") else _HINDSIGHT],
    )
