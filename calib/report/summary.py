"""What is said of a fit first, and its parameters as a table of text."""

import math
from collections.abc import Sequence

import pandas as pd

from calib.display.summary import Section, Summary
from calib.display.tables import number
from calib.report.answers import answers_and_cautions, caveats
from calib.results.trace import Trace


def opening(trace: Trace, sections: Sequence[Section] = ()) -> Summary:
    record, (answers, meanings) = trace.record, answers_and_cautions(trace)
    return Summary(
        trace.title,
        sections,
        trace.verdict(),
        record["converged"],
        record["warnings"],
        record["notes"],
        answers,
        list(caveats(trace)),
        meanings=meanings,
    )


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


def main_parameters(trace: Trace, most: int) -> tuple[pd.DataFrame, int]:
    """The first rows that are not steps of random walks, and how many others there are."""
    table = parameter_table(trace)
    shown = table[~trace.is_step(table.index)].head(most)
    return shown, len(table) - len(shown)
