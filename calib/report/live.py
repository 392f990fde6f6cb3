"""The data behind a report's live charts, which ``templates/live.js`` draws with Plotly."""

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from markupsafe import Markup

from calib.display import style
from calib.display.tables import number
from calib.report import parameters
from calib.report.panels import Panel
from calib.results.trace import Trace, by_element, evenly
from calib.support.stamps import is_plain

_MOST_VALUES = 300_000  # In all charts, which keeps a report under 10 MB.
_RUNS, _MOST_DATES, _MOST_PARAMETERS = 30, 1500, 80
_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


@cache
def scripts() -> Markup:
    sources = (
        files("plotly") / "package_data/plotly.min.js",
        files("calib.report") / "templates/live.js",
    )
    return Markup(
        "".join(f"<script>{path.read_text(encoding='utf-8')}</script>" for path in sources)
    )


def _short(values: np.ndarray, figures: int = 4) -> list[Any]:
    """So many significant figures; None where there is no number."""
    if values.ndim > 1:
        return [_short(row) for row in values]
    return [
        float(f"{value:.{figures}g}") if np.isfinite(value) else None for value in values.tolist()
    ]


def _dates(dates: Any) -> list[Any]:
    if is_plain(dates) or not len(dates):
        return list(dates.tolist())
    return [text.removesuffix("T00:00") for text in np.datetime_as_string(dates, "m")]


def charts(trace: Trace, groups: dict[str, list[Panel]]) -> dict[str, Any]:
    """For each group its charts, and the parameters of the sampled runs that they all show."""
    sizes = sum(min(panel.dates.size, _MOST_DATES) for group in groups.values() for panel in group)
    count = int(np.clip(_MOST_VALUES / max(sizes, 1) - 10, 3, _RUNS))
    rows = evenly(trace.outputs.sizes["sample"], count)
    draws = by_element(trace.sampled().isel(sample=rows), "sample")
    names = sorted(draws, key=lambda name: "[" in name)[:_MOST_PARAMETERS]
    return {
        "parameters": [parameters.labels(trace, name)[1] for name in names],
        "runs": [[number(draws[name][i]) for name in names] for i in range(rows.size)],
        "colours": {"model": style.BLUE, "noise": style.ORANGE, "picked": style.RED},
        "groups": {key: [_chart(panel, rows) for panel in group] for key, group in groups.items()},
    }


def _chart(panel: Panel, rows: np.ndarray) -> dict[str, Any]:
    shown = slice(None, None, panel.dates.size // (_MOST_DATES + 1) + 1)
    predicted = panel.predicted
    return {
        "title": panel.title,
        "unit": panel.unit,
        "sparse": panel.is_sparse,
        "dates": _dates(panel.dates[shown]),
        "model": _short(style.spread(panel.model[:, shown], *_LEVELS)),
        "predicted": None
        if predicted is None
        else _short(style.spread(predicted[:, shown], 0.025, 0.975)),
        "runs": _short(panel.model[rows, shown]),
        "data": {"x": _dates(panel.data_dates), "y": _short(panel.data, 10)},
    }
