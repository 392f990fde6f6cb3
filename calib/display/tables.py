"""Numbers as readers see them, on a page or in a terminal."""

import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from calib.support.stamps import is_plain, written


def number(value: float) -> str:
    """Four significant figures, without an exponent in the everyday range."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else f"{value}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def _rounded(value: float, figures: int) -> str:
    if not math.isfinite(value):
        return str(value)
    is_whole, value = value % 1 == 0, float(f"{value:.{figures}g}")
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{figures}g}"
    decimals = 0 if is_whole else max(figures - 1 - math.floor(math.log10(abs(value))), 0)
    return f"{value:,.{decimals}f}"


def estimate(quantiles: Iterable[float], unit: str = "") -> tuple[str, str]:
    """A median and its 95% interval, for a sentence. They have three significant figures, or as
    many as keep them apart."""
    values = [100 * value if unit == "share" else value for value in quantiles]
    distinct = len({_rounded(value, 7) for value in values})
    figures = next(n for n in range(3, 8) if len({_rounded(v, n) for v in values}) >= distinct)
    low, median, high = (_rounded(value, figures) + "%" * (unit == "share") for value in values)
    return median + f" {unit}" * (unit not in ("", "share")), f"(95% interval {low} to {high})"


def percent(share: float) -> str:
    """To go before "of the draws"."""
    if share in (0, 1):
        return "all" if share else "none"
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def day(date: Any) -> str:
    """In English whatever the locale, like the sentence around it."""
    if is_plain(date):
        return f"time\N{NO-BREAK SPACE}{written(date)}"
    return f"{date.day}\N{NO-BREAK SPACE}{date.month_name()[:3]}\N{NO-BREAK SPACE}{date.year}"


def on(date: Any, period: str = "day") -> str:
    """When a value holds, which may be that of a ``period`` from the date."""
    if period != "day":
        return f"in the {period} from {day(date)}"
    return f"{'at' if is_plain(date) else 'on'} {day(date)}"


def intervals(
    table: pd.DataFrame, rows: str, columns: str, decimals: int | None = None
) -> pd.DataFrame:
    """Medians with 95% intervals, from a table of quantiles that has these two index levels."""

    def text(row: pd.Series) -> str:
        values = row[["q50", "q2.5", "q97.5"]]
        median, low, high = (number(v) if decimals is None else f"{v:.{decimals}f}" for v in values)
        return f"{median} ({low} to {high})"

    wide = table.apply(text, axis=1).unstack(columns, fill_value="")
    return wide.loc[table.index.unique(rows), table.index.unique(columns)].rename_axis(columns=None)
