"""A comparison of maximum-likelihood estimates, by AIC."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.display.summary import Answer, Section, Summary
from calib.errors import listing
from calib.support.files import label_synthetic, stored_json, write_table, write_text, writing_to
from calib.workflow.compare.same_data import SameData
from calib.workflow.estimate.estimate import FORMAT, STORED, shown

FILES = ("comparison.csv", "report.html")
_CLOSE, _CLEAR = 2, 10  # Differences in AIC (Burnham and Anderson 2002).


def open_estimate(folder: Path) -> dict[str, Any]:
    with stored_json(folder / STORED, FORMAT, "Restore it, or estimate again.") as record:
        EstimateComparison(dict.fromkeys("ab", record)).parameters()  # So that damage shows here.
        return record


class EstimateComparison:
    """Candidates' greatest log-likelihoods, target by target, and their AIC."""

    def __init__(self, records: Mapping[str, dict[str, Any]]) -> None:
        def observed(name: str, target: str) -> pd.Series:
            return pd.Series(*records[name]["observed"][target][::-1])

        self._records, self._data = records, SameData(records, observed)
        parts = pd.DataFrame({n: r["contributions"] for n, r in records.items()}).T[
            self._data.targets
        ]
        self._parts = pd.concat([parts.sum(axis=1).rename(self._data.total), parts], axis=1).astype(
            float
        )
        self._counts = pd.Series({n: int(r["sampler"]["estimated"]) for n, r in records.items()})
        self._aic = 2 * (self._counts - self._parts[self._data.total])

    def __repr__(self) -> str:
        return f"<{self._data.title}. {self.verdict}>"

    def _repr_html_(self) -> str:
        return summary_of(self).cell()

    @property
    def verdict(self) -> str:
        """Which candidate has the lowest AIC, and how far the others are behind it."""
        if self._data.why_not_ranked:
            return self._data.why_not_ranked
        best = self._aic.idxmin()
        gaps = self._aic.drop(best) - self._aic[best]
        groups = {
            "It cannot be told apart from": gaps < _CLOSE,
            "It is somewhat ahead of": gaps.between(_CLOSE, _CLEAR),
            "It is clearly ahead of": gaps > _CLEAR,
        }
        parts = [f"{text} {listing(gaps.index[own])}." for text, own in groups.items() if own.any()]
        is_sound = all(record["converged"] for record in self._records.values())
        lead = "NOT CONVERGED: do not use this ranking. " * (not is_sound)
        return " ".join([f"{lead}{best!r} has the lowest AIC.", *parts])

    @property
    def warnings(self) -> list[str]:
        """Why AIC may not hold, and each candidate's own warnings."""
        own = [f"{n}: {text}" for n, record in self._records.items() for text in record["warnings"]]
        return self._data.warnings() + own

    def summary(self) -> pd.DataFrame:
        """By run and target: the log-likelihood, and its difference from the best run's.

        The row of a run's total also has its ``parameters``, ``aic`` and ``aic_diff``.
        """
        is_ranked, best = not self._data.why_not_ranked, self._aic.idxmin()
        gaps = (self._parts - self._parts.loc[best]) * (1 if is_ranked else np.nan)
        table = pd.DataFrame({"log_likelihood": self._parts.stack(), "difference": gaps.stack()})
        behind = self._aic - self._aic[best] if is_ranked else np.nan
        totals = pd.DataFrame({"parameters": self._counts, "aic": self._aic, "aic_diff": behind})
        totals = totals.set_axis(pd.MultiIndex.from_product([totals.index, [self._data.total]]))
        return pd.concat([table, totals], axis=1).rename_axis(["run", "target"])

    def parameters(self) -> pd.DataFrame:
        """By parameter and run: the estimate, any interval, and its status."""
        numbers = dict.fromkeys(("estimate", "lower", "upper"), float)
        parts = {n: pd.DataFrame(r["estimates"]).astype(numbers) for n, r in self._records.items()}
        table = pd.concat(parts, names=["run", "parameter"]).swaplevel()
        return table.loc[table.index.unique("parameter")]

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write ``comparison.csv`` and ``report.html``."""
        folder = Path(folder)
        with writing_to(folder, FILES, overwrite):
            write_table(self.summary().reset_index(), folder / FILES[0])
            write_text(summary_of(self).page(), folder / FILES[1])
            label_synthetic(folder, self._data.synthetic)
        return folder


def summary_of(comparison: EstimateComparison) -> Summary:
    data, table = comparison._data, comparison.summary()
    totals = table.xs(data.total, level="target")
    scores = (
        totals[["aic", "aic_diff"]]
        .map("{:,.2f}".format)
        .set_axis(["AIC", "above the lowest"], axis=1)
    )
    scores.insert(0, "parameters", totals["parameters"].map("{:.0f}".format))
    best, answers = totals["aic"].idxmin(), []
    for name, gap in totals["aic_diff"].drop(best).dropna().sort_values().items():
        gaps = table.loc[name, "difference"][data.targets]
        worst = f" Its log-likelihood falls most short for {gaps.idxmin()!r}: {-gaps.min():,.1f}."
        after = "in AIC." + worst * bool(len(gaps) > 1 and gaps.min() < 0)
        answers.append(Answer(f"{name!r} is behind {best!r} by", f"{gap:,.1f}", after))
    sections = [
        Section(
            "AIC", table=scores.iloc[:, : 2 if data.why_not_ranked else 3], hint="Lower is better."
        ),
        Section(
            "Log-likelihood",
            table=comparison._parts.map("{:,.2f}".format),
            hint="Each target's contribution at the estimate. Higher is a closer fit.",
        ),
        Section("Parameters", table=shown(comparison.parameters()), folded=True),
    ]
    is_sound = all(record["converged"] for record in comparison._records.values())
    return Summary(
        data.title,
        sections,
        comparison.verdict,
        is_sound,
        comparison.warnings,
        data.notes(),
        answers,
    )
