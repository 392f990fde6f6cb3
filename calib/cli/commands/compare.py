"""``calib compare``"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import calib
from calib.cli.options import Destination, named_folders
from calib.cli.printing import (
    print_summary,
    without_warnings,
)


def command(
    runs: Annotated[
        list[Path],
        typer.Argument(
            metavar="RUN RUN...", help="Run folders, or those of back-tests or estimates."
        ),
    ],
    destination: Destination,
) -> None:
    """Compare runs on the same data by likelihood contributions and predictive scores.

    Given back-tests, rank them by their forecasts. Given estimates, rank them by AIC.
    """
    write_and_print(named_folders(runs, "run"), destination)


def write_and_print(fits: Mapping[str, Any], destination: Destination) -> None:
    from calib.workflow.backtest import backtest
    from calib.workflow.compare import comparison, estimates

    with without_warnings():
        result: Any = calib.compare(fits)
    out = destination.save(result, "comparison")
    homes = {calib.Backtest: backtest, calib.Comparison: comparison}
    home = homes.get(type(result), estimates)
    print_summary(home.summary_of(result), out / "report.html")
