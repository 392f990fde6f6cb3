"""``calib compare``"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import calib
from calib.cli import shared


def command(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN RUN...", help="Run folders, or back-tests'.")
    ],
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Compare runs on the same data by likelihood contributions and predictive scores.

    Given back-tests, rank them by their forecasts.
    """
    if len({run.resolve() for run in runs}) < len(runs):
        raise calib.DataError("A run is named twice. Name each once.")
    names = [run.resolve().name for run in runs]
    if len(set(names)) < len(names):
        names = [run.as_posix() for run in runs]
    write_and_print(
        dict(zip(names, runs, strict=True)), out or shared.new_folder("comparison"), overwrite
    )


def write_and_print(fits: Mapping[str, Any], folder: Path, overwrite: bool) -> None:
    from calib.report.tables import intervals, score_table

    comparison = calib.compare(fits)
    comparison.save(folder, overwrite=overwrite)
    if isinstance(comparison, calib.Backtest):
        shared.print_summary(comparison._summary())
        print(f"Report: {folder / 'report.html'}")
        return
    candidates = comparison._candidates
    shared.print_notes(candidates.notes())
    print(f"{'SYNTHETIC: ' * candidates.synthetic}Log-likelihood, median (95% interval)")
    shared.print_table(intervals(candidates.table, "run", "target", 2))
    print(f"\nLeave-one-out{'' if candidates.loo_is_valid else ' (not valid here)'}")
    shared.print_table(score_table(candidates))
    print(f"\n{comparison.verdict}\nReport: {folder / 'report.html'}")
