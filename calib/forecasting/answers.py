"""A forecast's main figures, as sentences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from calib.display.summary import Answer
from calib.display.tables import day, estimate, on, percent
from calib.forecasting import contrasts
from calib.forecasting.predictive import periods_of
from calib.forecasting.projection import Projection
from calib.forecasting.scenarios import BASELINE
from calib.report.answers import marked, peak_dates, period_of, subject, unit_of_total
from calib.report.panels import chosen_outputs
from calib.results.headlines import requests_of
from calib.support.stamps import as_stamp

_MOST_TARGETS, _MOST_SCENARIOS = 2, 4
_LEVELS = ["q2.5", "q50", "q97.5"]


def answers(projection: Projection) -> list[Answer]:
    found = list(_observations(projection))[:_MOST_TARGETS]
    found += _dying_out(projection)
    curves = [r.name for r in requests_of(projection.trace) if r.measure != "value"]
    known = [name for name in curves if name.partition("[")[0] in projection.outputs]
    outputs = chosen_outputs(projection.outputs, known[:1] or None, "scenario", "sample")
    for name, draws in list(outputs.items())[:1]:
        table = contrasts.contrasts(projection, {name: draws}).xs(name, level="output")
        found += _course(projection, name, table)
    return marked(found, projection.trace)


def _observations(projection: Projection) -> Iterator[Answer]:
    """The last that is forecast of each target that has no strata."""
    for name, predicted in projection.predictions.items():
        draws = predicted.sel(scenario=BASELINE).isel(date=-1).values
        if predicted.sizes["stratum"] == 1 and np.isfinite(draws).all():
            first, last = (as_stamp(days[-1]) for days in periods_of(predicted))
            stratum = str(predicted["stratum"].values[0])
            when = on(last) if first == last else f"for {day(first)} to {day(last)}"
            value, interval = estimate(np.quantile(draws, [0.025, 0.5, 0.975]))
            what = f"The observation of {name}{f'[{stratum}]' * bool(stratum)} {when}"
            yield Answer(f"{what} is forecast to be", value, f"{interval}, with no change.")


def _dying_out(projection: Projection) -> Iterator[Answer]:
    if projection.infected is not None:
        shares = (projection.infected.isel(date=-1) == 0).mean("sample").to_series()
        others = [
            f" That is so in {percent(p)} under {n!r}."
            for n, p in shares.iloc[1:][:_MOST_SCENARIOS].items()
        ]
        last = day(projection.calendar.last_before(projection.calendar.edges[-1]))
        before = f"The outbreak has died out by the end of {last} in"
        yield Answer(
            before, percent(shares.iloc[0]), "of the draws, with no change." + "".join(others)
        )


def _course(projection: Projection, name: str, table: pd.DataFrame) -> Iterator[Answer]:
    (first, last), (what, unit) = contrasts.window(projection), subject(projection.trace, name)
    span = f"from {day(first)} to {day(last)}"
    rows = {key: row for key, row in table.iterrows() if np.isfinite(list(row[_LEVELS])).all()}
    if (total := rows.get((BASELINE, "total"))) is not None:
        value, interval = estimate(total[_LEVELS], unit_of_total(unit))
        yield Answer(f"{what} would add up to", value, f"{interval} {span}, with no change.")
    if (peak := rows.get((BASELINE, "peak"))) is not None:
        value, interval = estimate(peak[_LEVELS], unit)
        days = rows[BASELINE, contrasts.peak_measure(projection)][_LEVELS]
        dates = [contrasts.date_after(projection, number) for number in days]
        edge = " The true peak may lie outside these dates." * (
            first in dates or projection.calendar.dates[-1] in dates
        )
        after = f"{interval} {peak_dates(dates, period_of(projection.trace, name))}.{edge}"
        yield Answer(f"With no change, the highest value of {name} {span} is", value, after)
    for scenario in list(projection.scenarios)[1 : _MOST_SCENARIOS + 1]:
        if (row := rows.get((scenario, "averted"))) is not None:
            verb, sign = ("raises", -1) if row["q50"] < 0 else ("lowers", 1)
            value, interval = _difference(sign * row[_LEVELS][::sign], unit_of_total(unit))
            sure = f"It lowers it in {percent(row['p_above_zero'])} of the draws."
            before = f"The scenario {scenario!r} {verb} the total of {name} by"
            yield Answer(before, value, f"{interval}. {sure}")
        elif (row := rows.get((scenario, "peak_change"))) is not None:
            value, interval = _difference(row[_LEVELS], unit)
            before = f"The scenario {scenario!r} changes the highest value of {name} by"
            yield Answer(before, value, f"{interval}.")


def _difference(figures: pd.Series, unit: str) -> tuple[str, str]:
    return (
        estimate(100 * figures, "percentage points") if unit == "share" else estimate(figures, unit)
    )
