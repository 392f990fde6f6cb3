"""``calib report``"""

from pathlib import Path
from typing import Annotated

import typer

import calib


def command(run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]) -> None:
    """Write a run's report.html again."""
    from calib.support.files import alone_in

    fit = calib.open_run(run)
    with alone_in(run):
        fit.write_report(run / "report.html")
    print(f"Report: {run / 'report.html'}")
