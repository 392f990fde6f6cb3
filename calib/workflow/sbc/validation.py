"""A simulation-based calibration: what ``Study.validate`` returns."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from calib.display.summary import Section, Summary
from calib.errors import ModelError, listing
from calib.support.files import write_json, write_table, write_text, writing_to
from calib.workflow.sbc import uniformity

if TYPE_CHECKING:
    from matplotlib.figure import Figure


FILES = ("validation.csv", "ranks.csv", "validation.json", "report.html")
_FALSE_ALARMS = 0.01  # How often a sound study fails, over all of its quantities.
_MOST_LOST = 0.05
_FEW = 100


class Validation:
    """Whether a study's intervals hold true values as often as they say."""

    def __init__(self, table: pd.DataFrame, record: dict[str, Any]) -> None:
        self._fits, self._record = table.drop_duplicates("replicate"), record
        self._ranks = table.dropna(subset="quantity")
        if self._ranks.empty:
            raise ModelError(f"No replicate could be fitted. {table['problem'].iloc[0]}")
        self._lost = self._fits[self._fits["quantity"].isna()]

    def __repr__(self) -> str:
        return f"<Validation of {self._record['study']}. {self.verdict}>"

    def _repr_html_(self) -> str:
        return summary_of(self, with_plots=True).cell()

    @property
    def ranks(self) -> pd.DataFrame:
        """For each replicate and quantity: the truth, its rank, and the fit's own verdict."""
        return self._ranks.set_index(["replicate", "quantity"])

    def summary(self) -> pd.DataFrame:
        """By quantity: how often the intervals held the truth, and the rank test's p-value."""
        groups = self._ranks.groupby("quantity", sort=False)
        table = groups[["inside_50", "inside_95"]].mean().astype(float)
        table.columns = pd.Index(["coverage_50", "coverage_95"])
        tests = [
            uniformity.p_value(own["rank"].to_numpy(int), int(own["of"].iloc[0]))
            for _, own in groups
        ]
        return table.assign(p_value=tests, uniform=[p > _FALSE_ALARMS / len(tests) for p in tests])

    @property
    def passed(self) -> bool:
        """Whether every quantity's ranks are uniform, and at most 5% of the fits failed."""
        return bool(self.summary()["uniform"].all()) and len(self._lost) <= _MOST_LOST * len(
            self._fits
        )

    @property
    def verdict(self) -> str:
        """Whether the study passed and, if not, which quantities failed."""
        table, count = self.summary(), len(self._fits)
        if self.passed:
            return (
                f"Passed: in {count} replicates, the true values ranked uniformly among the "
                f"posterior draws, for every quantity tested ({len(table)})."
            )
        uneven = table.index[~table["uniform"]]
        if uneven.empty:
            return f"FAILED: {len(self._lost)} of {count} replicates could not be fitted."
        return (
            f"FAILED: in {count} replicates, the ranks of {listing(uneven)} are "
            "not uniform. Ranks piled at both ends mean intervals that are too narrow, in the "
            "middle too wide, and at one end biased."
        )

    @property
    def warnings(self) -> list[str]:
        """What weakens the test, such as too few replicates or fits that did not converge."""
        found, count = list(self._record["warnings"]), len(self._fits)
        doubtful = self._fits[~self._fits["converged"] & self._fits["quantity"].notna()]
        for rows, what in (
            (doubtful, "did not converge, and are ranked all the same"),
            (self._lost, "could not be fitted, and are left out"),
        ):
            if len(rows):
                first = rows["problem"].iloc[0]
                found.append(f"{len(rows)} of {count} replicates {what}. The first: {first}")
        if count < _FEW:
            found.append(
                f"With {count} replicates, only a gross fault would show. Use 200 or more."
            )
        return found

    def plot(self) -> "Figure":
        """Each quantity's ranks, against what uniform ranks would give."""
        from calib.workflow.sbc.plots import ranks

        return ranks(self._ranks)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the summary (``validation.csv``), every rank (``ranks.csv``) and a report."""
        folder = Path(folder)
        with writing_to(folder, FILES, overwrite):
            write_table(self.summary().reset_index(), folder / "validation.csv")
            write_table(self.ranks.reset_index(), folder / "ranks.csv")
            outcome = {
                "replicates": len(self._fits),
                "passed": self.passed,
                "warnings": self.warnings,
            }
            write_json(self._record | outcome, folder / "validation.json")
            write_text(summary_of(self, with_plots=True).page(), folder / "report.html")
        return folder


def summary_of(validation: Validation, *, with_plots: bool = False) -> Summary:
    table, record = validation.summary(), validation._record
    shown = {
        "in 50% interval": table["coverage_50"].map("{:.1%}".format),
        "in 95% interval": table["coverage_95"].map("{:.1%}".format),
        "p of rank test": table["p_value"].map("{:.2g}".format),
    }
    least = _FALSE_ALARMS / len(table)
    hint = f"A quantity fails if p is below {least:.2g}, so a sound study fails 1 time in 100."
    sections = [Section("Coverage", table=pd.DataFrame(shown), hint=hint)]
    sections += [Section("Ranks", figure=validation.plot())] if with_plots else []
    title = f"Simulation-based calibration of {record['study']}, by {record['sampler']}"
    return Summary(
        title, sections, validation.verdict, validation.passed, validation.warnings, record["notes"]
    )
