"""``calib submission``"""

from pathlib import Path
from typing import Annotated

import typer

import calib
from calib.cli.options import flag, pairs


def command(
    forecast: Annotated[
        Path,
        typer.Argument(
            metavar="FORECAST", help="A folder that `calib forecast` or `calib ensemble` wrote."
        ),
    ],
    tasks: Annotated[Path, flag("The hub's tasks.json.", "FILE")],
    reference_date: Annotated[str, flag("The round's date.", "DATE")],
    out: Annotated[Path, flag("The CSV file to write.", "FILE")],
    target: Annotated[
        str | None, flag("The hub's name for what is forecast, if it has several.", "NAME")
    ] = None,
    series: Annotated[str | None, flag("The study's target, if it has several.", "NAME")] = None,
    location: Annotated[
        str | None, flag("The hub's code, for a forecast of one place.", "CODE")
    ] = None,
    horizon_zero: Annotated[
        str | None,
        flag("The last day of the period whose horizon is 0. By default the round's date.", "DATE"),
    ] = None,
    task_id: Annotated[
        list[str] | None,
        flag("Any other column that the hub asks for. Repeatable.", "COLUMN=VALUE"),
    ] = None,
    overwrite: Annotated[bool, flag("Replace the file if it exists.", None, "--overwrite")] = False,
) -> None:
    """Write a forecast as the file that a hub's tasks.json asks for."""
    from calib.support.files import check_folder, write_table

    if out.suffix.lower() != ".csv" or out.is_dir():
        raise calib.DataError(f"--out is {out}. Name a file that ends in .csv.")
    check_folder(out.parent, [out.name], overwrite)
    rows = calib.open_forecast(forecast).submission(
        tasks,
        reference_date,
        target,
        series=series,
        location=location,
        horizon_zero=horizon_zero,
        task_ids=pairs(task_id, "--task-id"),
    )
    write_table(rows, out)
    print(f"Wrote {len(rows):,} rows: {out}")
