"""Numbers as readers see them, on a page or in a terminal."""

import math

import pandas as pd


def number(value: float) -> str:
    """Four significant figures, without an exponent in the everyday range."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else f"{value}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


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
