"""``calib data``"""

import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import calib
from calib.cli.options import (
    flag,
    with_groups,
)
from calib.cli.printing import (
    print_notes,
    print_warnings,
)
from calib.cli.selection import Selection

if TYPE_CHECKING:
    from calib.io.observations import Observations

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Work with input data.")


@app.command()
@with_groups
def show(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="CSV, a workbook, JSON, Parquet, R or Stata.")
    ],
    selection: Selection,
    out: Annotated[Path | None, flag("Write the series here.", "FILE.csv")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file.")] = False,
    days: Annotated[
        bool, typer.Option("--days", help="Add each value's first and last day.")
    ] = False,
) -> None:
    """Print a series exactly as a fit would read it, as CSV."""
    from calib.io.series import read_series
    from calib.support import files

    if out is not None:
        _check_destination(out, Path(file).expanduser(), overwrite)
    series = read_series(file, **selection.keywords)
    if out is None:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")  # These are data, so no letter may be lost.
        sys.stdout.write(_as_csv(series, days))
    else:
        files.write_text(_as_csv(series, days), out)
    print(f"{series}.", file=sys.stderr)
    print_notes(series.notes)
    print_warnings(series.warnings)


def _check_destination(out: Path, file: Path, overwrite: bool) -> None:
    from calib.support.files import check_folder

    if out.exists():
        if not out.is_file():
            raise calib.DataError(f"--out {out} is not a file. Name one, such as series.csv.")
        if file.exists() and out.samefile(file):
            raise calib.DataError(f"--out {out} is the file being read. Choose another name.")
        if not overwrite:
            raise calib.DataError(f"{out} exists. Choose another name, or give --overwrite.")
    check_folder(out.parent, [], overwrite)


def _as_csv(series: "Observations", with_days: bool) -> str:
    """Unlike a table of results, with every digit of every number."""
    import pandas as pd

    from calib.io.grid import text_of
    from calib.support.files import as_text

    strata = series.values.index.to_frame(index=False)
    columns = [strata.iloc[:, 0].dt.strftime("%Y-%m-%d")]
    for numbers in (series.values, series.totals):
        if numbers is not None:
            columns.append(pd.Series(map(text_of, numbers.tolist()), name=numbers.name))
    if with_days and (periods := series.periods) is not None:
        columns += [periods[end].reset_index(drop=True).dt.strftime("%Y-%m-%d") for end in periods]
    table = pd.concat([*columns, strata.iloc[:, 1:].map(as_text)], axis=1)
    return table.rename(columns=as_text).to_csv(index=False, lineterminator="\n")


@app.command()
def fetch(study: Annotated[str, typer.Argument(metavar="STUDY", help="A bundled study.")]) -> None:
    """Download and verify a bundled study's inputs."""
    from calib import data
    from calib.data.inputs import DOWNLOADS

    paths = data.fetch(study)
    for file in DOWNLOADS[study]:
        print(f"{paths[file.name]} ({file.publisher})")
