"""A forecast: what ``Fit.forecast`` returns."""

import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from calib.display.summary import Caution, Section, Summary
from calib.display.tables import number
from calib.errors import ModelError, unknown
from calib.forecasting import chance, contrasts
from calib.forecasting.projection import Projection
from calib.forecasting.quantiles import STORED, QuantileForecast, Quantiles
from calib.support.files import (
    label_synthetic,
    remove,
    write_json,
    write_table,
    write_text,
    writing_to,
)
from calib.support.stamps import for_users, written

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES: tuple[str, ...] = (
    "forecast.csv",
    "contrasts.csv",
    "hubverse.csv",
    "forecast.json",
    STORED,
    "report.html",
)
FILES += ("extinction.csv",)
_MOST_UNFOLDED = 12  # Rows.


class Forecast:
    """A fit's projections beyond the data, for the ``baseline`` and for each scenario."""

    def __init__(self, projection: Projection) -> None:
        self._projection = projection

    def __repr__(self) -> str:
        return f"<{self._title}: {', '.join(self._projection.scenarios)}>"

    def _repr_html_(self) -> str:
        return summary_of(self).cell()

    @property
    def _title(self) -> str:
        until = written(self._projection.calendar.end)
        return f"Forecast of {self._projection.trace.title} to {until}"

    @property
    def outputs(self) -> xr.Dataset:
        """By ``scenario``, ``sample``, date and strata. A sample is the same draw throughout."""
        return for_users(self._projection.outputs)

    @property
    def predictions(self) -> dict[str, xr.DataArray]:
        """Each target's future observations, with noise, dated by their first days.

        ``attrs["days"]`` says how many days each covers. Months have a ``last_day`` instead.
        """
        return {name: for_users(own) for name, own in self._projection.predictions.items()}

    @property
    def notes(self) -> list[str]:
        """What the forecast assumes."""
        return list(self._projection.notes)

    def quantiles(self) -> pd.DataFrame:
        """The median and the 50% and 95% intervals, by scenario, output and date."""
        return contrasts.output_quantiles(self._projection)

    def contrasts(self, outputs: Sequence[str] | None = None) -> pd.DataFrame:
        """Totals, peaks and their days, and each scenario's difference from the baseline.

        All are worked out draw by draw, from the first change (or else from the end of the data)
        to the forecast's end, and days count from then. ``averted`` is the baseline's total less
        the scenario's. By default, for the outputs without strata.

        A model that is not daily is measured over whole periods, and has ``peak_time``, in its
        unit, in place of ``peak_day``.
        """
        from calib.report.panels import chosen_outputs

        chosen = chosen_outputs(self._projection.outputs, outputs, "scenario", "sample")
        return contrasts.contrasts(self._projection, chosen)

    def extinction(self) -> pd.DataFrame:
        """For a stochastic model, by scenario and date: the ``probability`` that nobody is left who
        could infect others, as that date ends; and its ``mc_error`` if the draws are independent.

        The `notes` name the compartments that count. `Model.declare_states` can choose them.
        """
        if self._projection.infected is None:
            raise ModelError(
                "Only a stochastic model's outbreak can die out, and calib must know who is "
                "infected in it. Use model.stochastic(), and model.infection() or declare_states()."
            )
        return for_users(chance.extinction(self._projection.infected))

    def observations(self) -> QuantileForecast:
        """The quantiles of the `predictions`, from which a hub's file is written."""
        return QuantileForecast(Quantiles.of(self._projection))

    def to_hubverse(self, location: str | None = None, scenario: str | None = None) -> pd.DataFrame:
        """The 23 quantiles of each future observation, as a hub's model output."""
        if scenario is not None and scenario not in self._projection.scenarios:
            raise ModelError(unknown("scenario", scenario, self._projection.scenarios))
        return contrasts.hubverse(self._projection, location, scenario)

    def plot(self, outputs: Sequence[str] | None = None, *, since: Any = None) -> "Figure":
        """The scenarios' bands; by default, of the future observations and the plain outputs."""
        from calib.forecasting.plots import forecast

        first = None if since is None else self._projection.calendar.stamp(since, "since")
        return forecast(self._projection, outputs, first)

    def save(
        self, folder: str | PathLike[str], *, location: str | None = None, overwrite: bool = False
    ) -> Path:
        """Write the tables and a report. ``location`` is for ``hubverse.csv``."""
        folder, projection = Path(folder), self._projection
        with writing_to(folder, FILES, overwrite):
            write_table(self.quantiles(), folder / "forecast.csv")
            write_table(self.contrasts().reset_index(), folder / "contrasts.csv")
            has_dates = projection.calendar.has_dates
            if projection.predictions and has_dates:
                write_table(self.to_hubverse(location), folder / "hubverse.csv")
            else:
                remove(folder / "hubverse.csv")
            if has_dates:
                Quantiles.of(projection).write(folder / STORED)
            else:
                remove(folder / STORED)
            if projection.infected is None:
                remove(folder / "extinction.csv")
            else:
                write_table(self.extinction(), folder / "extinction.csv")
            remove(folder / "predictions.csv")  # It would be of another forecast.
            first, last = contrasts.window(projection)
            record = {
                "run": projection.trace.title,
                "converged": projection.trace.record["converged"],
                "last_data": written(projection.origin),
                "contrasts_from": written(first),
                "until": written(last),
                "draws": self.outputs.sizes["sample"],
            }
            record |= {
                key: getattr(projection, key) for key in ("seed", "scenarios", "notes", "warnings")
            }
            write_json(record, folder / "forecast.json")
            label_synthetic(folder, projection.synthetic)
            write_text(summary_of(self, with_plots=True).page(), folder / "report.html")
        return folder


def _shown(table: pd.DataFrame, projection: Projection) -> pd.DataFrame:
    def text(row: pd.Series) -> str:
        values = row[["q50", "q2.5", "q97.5"]]
        is_date = row.name[-1] == contrasts.peak_measure(projection)
        median, low, high = (
            written(contrasts.date_after(projection, v)) if is_date else number(v) for v in values
        )
        return f"{median} ({low} to {high})"

    chance = table["p_above_zero"].map(lambda p: "" if math.isnan(p) else f"{p:.0%}")
    return pd.DataFrame({"median (95% interval)": table.apply(text, axis=1), "above zero": chance})


def summary_of(forecast: Forecast, *, with_plots: bool = False) -> Summary:
    from calib.forecasting.answers import answers
    from calib.report.answers import cautions_in_general, caveats

    projection, trace = forecast._projection, forecast._projection.trace
    first, last = contrasts.window(projection)
    changes = [f"{name}: {'; '.join(c)}" for name, c in projection.scenarios.items() if c]
    sections = [Section("Scenarios", changes)] if changes else []
    sections += [Section("Forecast", figure=forecast.plot())] if with_plots else []
    hint = (
        "Each figure is computed within each draw, and then summarised. A peak on the first or "
        "last day may lie outside these dates."
    )
    heading, table = (
        f"From {written(first)} to {written(last)}",
        _shown(forecast.contrasts(), projection),
    )
    sections.append(Section(heading, table=table, hint=hint, folded=len(table) > _MOST_UNFOLDED))
    meaning = "It affects the figures of that scenario, so check it before you quote one."
    own = [Caution(text, meaning) for text in projection.warnings if text != trace.verdict()]
    summary = Summary(
        forecast._title,
        sections,
        warnings=[*projection.warnings, *trace.record["warnings"]],
        notes=[*forecast.notes, *trace.record["notes"]],
        answers=answers(projection),
        caveats=list(caveats(trace)),
        meanings=[*own, *cautions_in_general(trace)],
    )
    if with_plots:
        from calib.forecasting import plots

        summary.verdict, summary.sound = trace.verdict(), trace.record["converged"]
        summary.warnings = [caution.text for caution in summary.meanings]
        summary.picture = plots.forecast(projection, None, None, at_a_glance=True)
    return summary
