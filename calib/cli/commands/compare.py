"""``calib compare``"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import calib
from calib.cli.options import (
    Destination,
)
from calib.cli.printing import (
    print_summary,
    without_warnings,
)


def command(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN RUN...", help="Run folders, or back-tests'.")
    ],
    destination: Destination,
) -> None:
    """Compare runs on the same data by likelihood contributions and predictive scores.

    Given back-tests, rank them by their forecasts.
    """
    if len({run.resolve() for run in runs}) < len(runs):
        raise calib.DataError("A run is named twice. Name each once.")
    names = [run.resolve().name for run in runs]
    if len(set(names)) < len(names):
        names = [run.as_posix() for run in runs]
    write_and_print(dict(zip(names, runs, strict=True)), destination)


def write_and_print(fits: Mapping[str, Any], destination: Destination) -> None:
    from calib.workflow.backtest import backtest
    from calib.workflow.compare import comparison

    with without_warnings():
        result: Any = calib.compare(fits)
    out = destination.save(result, "comparison")
    home = backtest if isinstance(result, calib.Backtest) else comparison
    print_summary(home.summary_of(result), out / "report.html")
