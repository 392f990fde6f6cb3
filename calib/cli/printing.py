"""What commands print. Results go to standard output; notes and warnings to standard error."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from calib.errors import CalibWarning

if TYPE_CHECKING:
    import pandas as pd

    from calib.display.summary import Summary


def print_table(table: "pd.DataFrame") -> None:
    print(table.rename_axis(index=None, columns=table.index.name).to_string())


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def print_summary(summary: "Summary", page: Path, label: str = "Report") -> None:
    print_notes(summary.notes)
    print_warnings(summary.warnings)
    print(f"{summary.text()}\n{label}: {page}")


@contextmanager
def resumable(out: Path) -> Iterator[None]:
    """Says how to go on after Ctrl-C."""
    try:
        yield
    except KeyboardInterrupt:
        print(f"\nStopped. To continue, add: --out {out} --resume", file=sys.stderr)
        raise typer.Exit(130) from None


@contextmanager
def without_warnings(beginning: str = "") -> Iterator[None]:
    """For those that the command goes on to print with its result."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", beginning, CalibWarning)
        yield
