"""Forecasts of observations as quantiles, which can be stored, combined and sent to a hub."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calib.display.summary import Section, Summary
from calib.display.tables import number
from calib.errors import DataError, counted, listing, warn
from calib.forecasting.contrasts import HUB_LEVELS, require_dates
from calib.forecasting.predictive import periods_of
from calib.forecasting.projection import Projection
from calib.forecasting.scenarios import BASELINE
from calib.forecasting.submission import submission
from calib.results.trace import Trace
from calib.support.files import (
    label_synthetic,
    stored_json,
    write_json,
    write_table,
    write_text,
    writing_to,
)
from calib.support.periods import DAY

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
STORED = "predictions.json"
FILES = ("predictions.csv", STORED, "report.html")
SERIES = ["location", "target", "stratum"]
KEYS = ["location", "scenario", "target", "stratum", "date", "last_day"]
LEVELS = [f"q{100 * level:g}" for level in HUB_LEVELS]
_DATES = dict.fromkeys(("date", "last_day"), "datetime64[us]")
_RECENT = 60  # Observations of each series that are kept for plots.
_MOST_ROWS = 600


@dataclass
class Quantiles:
    """``table`` has the `KEYS` and the `LEVELS`. ``observed`` has the latest data of each series.

    A forecast that is of no named location has the code "". ``failures`` are by location.
    """

    table: pd.DataFrame
    observed: pd.DataFrame
    title: str
    variant: str | None = None
    synthetic: bool = False
    as_of: str | None = None
    names: dict[str, str] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    unconverged: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    weights: dict[str, float] = field(default_factory=dict)
    scenarios: dict[str, list[str]] = field(default_factory=dict)  # Each one's changes.

    @classmethod
    def of(cls, projection: Projection, code: str | None = None) -> "Quantiles":
        require_dates(projection)
        trace, tables = projection.trace, []
        view = trace.record.get("view", {})
        code = view.get("location", "") if code is None else code
        for target, predicted in projection.predictions.items():
            found = predicted.quantile(HUB_LEVELS, "sample")
            found = found.transpose("scenario", "stratum", "date", "quantile")
            rows = pd.MultiIndex.from_product([found.indexes[dim] for dim in found.dims[:3]])
            table = pd.DataFrame(found.values.reshape(len(rows), -1), rows, LEVELS).reset_index()
            last = np.resize(periods_of(predicted)[1], len(table))
            tables.append(table.assign(location=code, target=target, last_day=last))
        table = pd.concat(tables or [pd.DataFrame(columns=KEYS + LEVELS)], ignore_index=True)
        return cls(
            table[KEYS + LEVELS].astype(_DATES),
            _observed(trace, list(projection.predictions), code),
            trace.title,
            trace.record["variant"],
            trace.synthetic,
            view.get("as_of"),
            unconverged=[] if trace.record["converged"] else [code],
            warnings=[text for text in projection.warnings if text != trace.verdict()],
            notes=projection.notes,
            scenarios=projection.scenarios,
        )

    def named(self, codes: Sequence[str]) -> str:
        return listing(self.names.get(code, code) for code in codes)

    @property
    def doubts(self) -> list[str]:
        """All that a reader must be told."""
        where = f" for {self.named(self.unconverged)}" if any(self.unconverged) else ""
        found = [f"NOT CONVERGED: do not rely on the forecast{where}."] * bool(self.unconverged)
        found += [f"{self.named([c])} has no forecast. {why}" for c, why in self.failures.items()]
        return found + self.warnings

    def write(self, path: Path) -> None:
        stored = {f.name: getattr(self, f.name) for f in fields(self)}
        for name in ("table", "observed"):
            dates = {key: stored[name][key].dt.strftime("%Y-%m-%d") for key in _DATES}
            stored[name] = stored[name].assign(**dates).to_dict("list")
        write_json({"format": FORMAT, **stored}, path)


def _observed(trace: Trace, targets: Sequence[str], code: str) -> pd.DataFrame:
    known, tables = trace.groups["constant_data"], []
    for name in targets:
        first = known[f"{name}_first_day"].values
        columns = {"location": code, "target": name, "stratum": trace.strata(name), "date": first}
        columns["last_day"] = first + (known[f"{name}_days"].values - 1) * DAY
        table = pd.DataFrame(columns | {"observed": trace.groups["observed_data"][name].values})
        tables.append(table.sort_values("date", kind="stable").groupby("stratum").tail(_RECENT))
    empty = pd.DataFrame(columns=[*SERIES, *_DATES, "observed"])
    return pd.concat(tables or [empty], ignore_index=True).astype(_DATES)


class QuantileForecast:
    """Future observations as the hubs' 23 quantiles: of many locations, or of an ensemble."""

    def __init__(self, quantiles: Quantiles) -> None:
        self._quantiles = quantiles

    def __repr__(self) -> str:
        return f"<{summary_of(self).title}>"

    def _repr_html_(self) -> str:
        return summary_of(self).cell()

    @property
    def table(self) -> pd.DataFrame:
        """A row for each location, scenario, target, stratum and period; a column a quantile."""
        return self._quantiles.table.copy()

    @property
    def warnings(self) -> list[str]:
        """Which fits failed or did not converge, and what else may be wrong."""
        return self._quantiles.doubts

    @property
    def weights(self) -> dict[str, float]:
        """Of an ensemble's members."""
        return dict(self._quantiles.weights)

    def plot(self, locations: Sequence[str] | None = None) -> "Figure":
        """The latest data of each series, and its forecast."""
        from calib.forecasting.plots import small_multiples

        return small_multiples(self._quantiles, locations)

    def submission(
        self,
        tasks: str | PathLike[str] | Mapping[str, Any],
        reference_date: Any,
        target: str | None = None,
        *,
        series: str | None = None,
        location: str | None = None,
        horizon_zero: Any = None,
        task_ids: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The baseline scenario's rows for one round of a hub, as its ``tasks.json`` asks.

        Parameters
        ----------
        target, series
            The hub's name for what is forecast, and the name of the study's target. Each is needed
            only if there are several.
        location
            The hub's code, for a forecast of one place.
        horizon_zero
            The last day of the period whose horizon is 0. By default, the reference date.
        task_ids
            The value of any other column that the hub asks for, such as ``age_group``.
        """
        own = self._quantiles
        rows = own.table[own.table["scenario"] == BASELINE]
        found, doubts = submission(
            rows.rename(columns=dict(zip(LEVELS, HUB_LEVELS, strict=True))),
            tasks,
            reference_date,
            {"target": target, "location": location, **(task_ids or {})},
            series,
            horizon_zero,
            max([own.observed["last_day"].max(), *pd.DatetimeIndex([own.as_of]).dropna()]),
        )
        warn(["The forecast comes from synthetic data."] * own.synthetic + own.doubts + doubts)
        return found

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the quantiles (``predictions.csv``) and a report. `open_forecast` reads them."""
        folder = Path(folder)
        with writing_to(folder, FILES, overwrite):
            if (folder / "forecast.json").exists():
                raise DataError(f"{folder} holds another kind of forecast. Choose another folder.")
            write_table(self.table, folder / "predictions.csv")
            self._quantiles.write(folder / STORED)
            label_synthetic(folder, self._quantiles.synthetic)
            write_text(summary_of(self, with_plots=True).page(), folder / "report.html")
        return folder


def quantiles_of(forecast: QuantileForecast) -> Quantiles:
    return forecast._quantiles


def open_forecast(folder: str | PathLike[str]) -> QuantileForecast:
    """The future observations of any forecast that was saved in a folder."""
    path = Path(folder, STORED)
    if not path.is_file():
        raise DataError(
            f"{folder} has no {STORED}. Name a folder that `calib forecast` or `calib ensemble` "
            "wrote. If an earlier release wrote it, forecast again."
        )
    with stored_json(path, FORMAT, "Restore it, or forecast again.") as stored:
        table = pd.DataFrame(stored.pop("table"))[KEYS + LEVELS]
        table = table.astype(_DATES | dict.fromkeys(LEVELS, float))
        observed = pd.DataFrame(stored.pop("observed")).astype(_DATES)
        return QuantileForecast(Quantiles(table, observed, **stored))


def _shown(own: Quantiles) -> pd.DataFrame:
    """Each series in a row, and its first and last periods in the columns."""
    table = own.table.assign(location=own.table["location"].map(lambda c: own.names.get(c, c)))
    keys = [key for key in KEYS[:4] if table[key].nunique() > 1] or ["target"]

    def text(rows: pd.DataFrame) -> list[str]:
        return [
            f"{number(median)} ({number(low)} to {number(high)})"
            for median, low, high in rows[["q50", "q2.5", "q97.5"]].to_numpy()
        ]

    first, last = (table.drop_duplicates(KEYS[:4], keep=end) for end in ("first", "last"))
    columns = {}
    for name, rows in (("first", first), ("last", last)):
        columns[f"{name} period ends"] = rows["last_day"].dt.strftime("%Y-%m-%d").tolist()
        columns[f"{name} forecast"] = text(rows)
    return pd.DataFrame(columns, first.set_index(keys).index).head(_MOST_ROWS)


def summary_of(forecast: QuantileForecast, *, with_plots: bool = False) -> Summary:
    own = forecast._quantiles
    if own.table.empty:
        return Summary(f"Forecast of {own.title}", [], "It holds no future observation.", False)
    sections = [Section("Forecasts", figure=forecast.plot())] if with_plots else []
    hint = "Medians and 95% intervals of the observations. predictions.csv has every period."
    sections.append(Section("Figures", table=_shown(own), hint=hint))
    if own.weights:
        weights = pd.DataFrame({"weight": own.weights}).map("{:.0%}".format)
        sections.append(Section("Members", table=weights))
    count, lacking = own.table["location"].nunique(), len(own.failures)
    is_sound = not (own.unconverged or lacking)
    verdict = f"There are forecasts for {count} of {counted(count + lacking, 'location')}. "
    verdict *= count + lacking > 1
    verdict += "NOT CONVERGED: see the warnings." if own.unconverged else "Every fit converged."
    title = f"Forecast of {own.title} to {own.table['last_day'].max():%Y-%m-%d}"
    return Summary(title, sections, verdict, is_sound, own.doubts, own.notes)
