"""Tables of a projection: quantiles, contrasts between scenarios, and the hubverse format."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import ModelError
from calib.forecasting.predictive import periods_of
from calib.forecasting.projection import Projection
from calib.forecasting.scenarios import BASELINE
from calib.results.trace import PERCENTS, quantiles, quantiles_by_date

# The 23 levels that the forecast hubs ask for.
HUB_LEVELS = np.round([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99], 3)


def output_quantiles(projection: Projection) -> pd.DataFrame:
    tables = {
        name: quantiles_by_date(projection.outputs.sel(scenario=name), "sample")
        for name in projection.scenarios
    }
    return pd.concat(tables, names=["scenario"]).reset_index(0).reset_index(drop=True)


def _measures(projection: Projection, draws: np.ndarray, is_count: bool) -> dict[str, pd.DataFrame]:
    """By scenario, an output's measures for each draw.

    All scenarios are measured over the same days: from the first change, or else after the data.
    """
    calendar, begun = projection.calendar, _first_period(projection)
    values = draws[:, :, begun:].astype(float)
    measures = {"total": values.sum(axis=2)} if is_count else {"last": values[:, :, -1]}
    known = np.where(np.isnan(values), -np.inf, values)
    elapsed = calendar.edges[begun:] - calendar.edges[begun]
    measures |= {"peak": known.max(axis=2), peak_measure(projection): elapsed[known.argmax(axis=2)]}
    return {
        scenario: pd.DataFrame({key: measure[i] for key, measure in measures.items()})
        for i, scenario in enumerate(projection.scenarios)
    }


def peak_measure(projection: Projection) -> str:
    return "peak_day" if projection.calendar.is_daily else "peak_time"


def _first_period(projection: Projection) -> int:
    calendar = projection.calendar
    if projection.begins:
        return int(calendar.period_at(calendar.times(min(projection.begins.values()))))
    return min(
        int(calendar.period_before(calendar.after(projection.origin))) + 1, calendar.size - 1
    )


def window(projection: Projection) -> tuple[Any, Any]:
    """The first and last days of the whole periods that are measured."""
    calendar = projection.calendar
    return calendar.dates[_first_period(projection)], calendar.last_before(calendar.edges[-1])


def date_after(projection: Projection, elapsed: float) -> Any:
    """The date of the period that begins nearest to so long after the window does."""
    calendar, begun = projection.calendar, _first_period(projection)
    return calendar.dates[min(begun + round(elapsed / calendar.step), calendar.size - 1)]


def require_dates(projection: Projection) -> None:
    if not projection.calendar.has_dates:
        raise ModelError("A hub's format needs dates, and this model has none. Use predictions.")


def contrasts(projection: Projection, outputs: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Each output is by scenario, sample and date. Differences are taken draw by draw."""
    rows = {}
    for name, series in outputs.items():
        is_count = name.partition("[")[0] in projection.counts
        draws = _measures(projection, series, is_count)
        for scenario, table in draws.items():
            measures = {str(key): table[key] for key in table}
            if scenario != BASELINE:
                change = table - draws[BASELINE]
                measures |= {"averted": -change.pop("total")} if is_count else {}
                measures |= {f"{key}_change": change[key] for key in change}
            for measure, values in measures.items():
                row: dict[str, object] = {
                    k: float(v) for k, v in quantiles(values.to_numpy(), *PERCENTS).items()
                }
                if measure == peak_measure(projection):
                    row["median_date"] = date_after(projection, values.median())
                if measure == "averted" or measure.endswith("_change"):
                    row["p_above_zero"] = (values > 0).mean()
                rows[scenario, name, measure] = row
    columns = [*(f"q{p:g}" for p in PERCENTS), "p_above_zero", "median_date"]
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=columns)
    if projection.calendar.has_dates:
        table["median_date"] = pd.to_datetime(table["median_date"])
    return table.rename_axis(["scenario", "output", "measure"]).loc[list(projection.scenarios)]


def hubverse(projection: Projection, location: str | None, scenario: str | None) -> pd.DataFrame:
    """Quantiles of future observations. A horizon counts periods from the first that is not seen.

    With no ``scenario`` named, all are given, under a ``scenario_id`` if there are several.
    """
    require_dates(projection)
    tables = []
    for target, predicted in projection.predictions.items():
        chosen = predicted if scenario is None else predicted.sel(scenario=[scenario])
        values = chosen.quantile(HUB_LEVELS, "sample").transpose(..., "quantile")
        table = values.to_series().rename("value").reset_index()
        position = predicted.indexes["date"].get_indexer(table["date"])
        columns = {"scenario_id": table["scenario"]} if chosen.sizes["scenario"] > 1 else {}
        columns |= {
            "reference_date": predicted.indexes["date"][0] - pd.Timedelta(days=1),
            "target": target,
            "horizon": position + 1,
            "target_end_date": periods_of(predicted)[1][position].astype(table["date"].dtype),
        }
        columns |= {} if location is None else {"location": location}
        if any(p["stratum"].values[0] for p in projection.predictions.values()):
            columns["stratum"] = table["stratum"].replace("", "all")
        columns |= {
            "output_type": "quantile",
            "output_type_id": table["quantile"],
            "value": table["value"],
        }
        tables.append(pd.DataFrame(columns))
    if not tables:
        raise ModelError(
            "The forecast holds no future observation. It needs a series of counts, and "
            "must cover one whole period after the data. Use quantiles() for the model's outputs."
        )
    return pd.concat(tables, ignore_index=True)
