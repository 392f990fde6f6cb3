"""Tables as readers see them, on a page or in a terminal."""

import math

import pandas as pd

from calib.results.trace import Trace
from calib.workflow.compare.candidates import Candidates


def number(value: float) -> str:
    """Four significant figures, without an exponent in the everyday range."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else f"{value}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def parameter_table(trace: Trace) -> pd.DataFrame:
    summary = trace.summary
    columns = {"mean": "mean", "sd": "sd", "q2.5": "2.5%", "q50": "median", "q97.5": "97.5%"}
    table = summary[list(columns)].map(number).rename(columns=columns)
    if trace.approximate:
        return table
    for column, label in (("ess_bulk", "bulk ESS"), ("ess_tail", "tail ESS")):
        table[label] = summary[column].map(lambda n: "n/a" if math.isnan(n) else f"{int(n):,}")
    table["R-hat"] = summary["r_hat"].map(lambda r: "n/a" if math.isnan(r) else f"{r:.3f}")
    return table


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


def score_table(candidates: Candidates) -> pd.DataFrame:
    totals = candidates.table.xs(candidates.total, level="target")
    labels = {
        "elpd_loo": "elpd",
        "elpd_se": "SE",
        "elpd_diff": "difference",
        "elpd_diff_se": "its SE",
    }
    labels["max_pareto_k"] = "largest Pareto k"
    return totals[list(labels)].map("{:.2f}".format).rename(columns=labels)


def backtest_table(summary: pd.DataFrame) -> pd.DataFrame:
    """From `calib.workflow.backtest.scoring.summarise`."""
    forms = {
        "observations": ("n", str),
        "wis": ("WIS", number),
        "baseline_wis": ("baseline's", number),
        "relative_wis": ("ratio", "{:.2f}".format),
        "coverage_50": ("in 50%", "{:.0%}".format),
        "coverage_95": ("in 95%", "{:.0%}".format),
        "baseline_coverage_95": ("baseline in 95%", "{:.0%}".format),
    }
    table = pd.DataFrame({label: summary[key].map(form) for key, (label, form) in forms.items()})
    return table.rename(
        index=lambda key: f"{key:%Y-%m-%d}" if isinstance(key, pd.Timestamp) else key
    )


def contrast_table(contrasts: pd.DataFrame, since: pd.Timestamp) -> pd.DataFrame:
    """From `calib.forecasting.contrasts.contrasts`, whose days count from ``since``."""

    def text(row: pd.Series) -> str:
        values = row[["q50", "q2.5", "q97.5"]]
        is_date = row.name[-1] == "peak_day"
        median, low, high = (
            f"{since + pd.Timedelta(days=round(v)):%Y-%m-%d}" if is_date else number(v)
            for v in values
        )
        return f"{median} ({low} to {high})"

    chance = contrasts["p_above_zero"].map(lambda p: "" if math.isnan(p) else f"{p:.0%}")
    return pd.DataFrame(
        {"median (95% interval)": contrasts.apply(text, axis=1), "above zero": chance}
    )
