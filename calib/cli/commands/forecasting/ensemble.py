"""``calib ensemble``"""

from pathlib import Path
from typing import Annotated

import typer

import calib
from calib.cli.options import Destination, flag, named_folders
from calib.cli.printing import print_summary, without_warnings


def command(
    forecasts: Annotated[
        list[Path],
        typer.Argument(metavar="FORECAST FORECAST...", help="Folders that `calib forecast` wrote."),
    ],
    destination: Destination,
    backtest: Annotated[
        list[Path] | None,
        flag("A back-test's folder: one for each forecast, in the same order.", "DIR"),
    ] = None,
) -> None:
    """Combine forecasts of the same data, equally or by their back-tests."""
    from calib.forecasting.quantiles import FILES, summary_of

    members = named_folders(forecasts, "forecast")
    if backtest and len(backtest) != len(members):
        raise calib.DataError(f"Give --backtest {len(members)} times: once for each forecast.")
    if destination.out and destination.out.resolve() in [one.resolve() for one in forecasts]:
        raise calib.DataError(f"{destination.out} holds a member. Choose another folder.")
    destination.check(FILES)
    with without_warnings():
        result = calib.ensemble(
            members, dict(zip(members, backtest, strict=True)) if backtest else None
        )
    print_summary(summary_of(result), destination.save(result, "ensemble") / "report.html")
