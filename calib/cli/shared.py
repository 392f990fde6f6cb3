"""The arguments that several commands take."""

import itertools
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import calib

if TYPE_CHECKING:
    import pandas as pd

StudyName = Annotated[
    str, typer.Argument(metavar="STUDY", help="A bundled study (see `calib list`) or a .py file.")
]
Variant = Annotated[str | None, typer.Option(metavar="NAME", help="One of the study's candidates.")]
Options = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="KEY=VALUE", help="A setting of the study. Repeatable."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier results in the folder.")
]


def pairs(texts: list[str] | None, flag: str) -> dict[str, str]:
    found = {}
    for text in texts or []:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals):
            raise calib.CalibError(f"{flag} {text!r} is not a pair. Write {flag} NAME=VALUE.")
        if key in found:
            raise calib.CalibError(f"{flag} sets {key!r} twice. Give it once.")
        found[key] = value
    return found


def load(study: str, variant: str | None, options: list[str] | None) -> "calib.Study":
    given = pairs(options, "--option")
    if "variant" in given:
        raise calib.CalibError("The variant is not an option. Use --variant NAME.")
    return calib.load(study, variant, **given)


def new_folder(*words: str | None) -> Path:
    """A folder under runs/ that does not exist yet."""
    name = re.sub(r"[^\w.-]+", "_", "-".join(filter(None, words)))
    names = itertools.chain([name], (f"{name}-{i}" for i in itertools.count(2)))
    return next(folder for name in names if not (folder := Path("runs", name)).exists())


def print_table(table: "pd.DataFrame") -> None:
    print(table.rename_axis(index=None, columns=table.index.name).to_string())


def print_notes(notes: list[str]) -> None:
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
