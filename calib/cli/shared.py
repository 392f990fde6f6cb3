"""The arguments that several commands take."""

import itertools
import json
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import calib

if TYPE_CHECKING:
    import pandas as pd

    from calib.display.summary import Summary

StudyName = Annotated[
    str,
    typer.Argument(
        metavar="STUDY",
        help="A bundled study (see `calib list`), a .toml or .py file, or a study's folder.",
    ),
]
Variant = Annotated[str | None, typer.Option(metavar="NAME", help="One of the study's candidates.")]
Options = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="KEY=VALUE", help="A setting of the study. Repeatable."),
]
Params = Annotated[
    Path | None, typer.Option(metavar="FILE.json", help="A flat JSON object of parameters' values.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="One value, overriding --params. Repeatable."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier results in the folder.")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="By default, a new folder under runs/.")
]
Sampler = Annotated[
    str | None,
    typer.Option(metavar="nuts|demetropolisz|abc|abc-smc", help="By default the study's, or nuts."),
]
Seed = Annotated[int | None, typer.Option(help="By default one is chosen, and recorded.")]
Draws = Annotated[
    int | None,
    typer.Option(
        help="In each chain; by default, until R-hat <= 1.01 and ESS >= 400. "
        "For ABC, how many to try."
    ),
]
Cores = Annotated[int | None, typer.Option(help="By default, as many as are of use.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, whose workers do the work.")
]


def check_out(out: Path | None, files: Iterable[str], overwrite: bool) -> None:
    """Refuse a folder before the work is done."""
    from calib.support.files import check_own_folder

    check_own_folder(out or Path("runs"), files if out else (), overwrite)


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


def safe(name: str) -> str:
    """A user's text as the name of one folder."""
    return re.sub(r"[^\w.-]+|^\.+", "_", name)


def folders(*words: str | None) -> Iterator[Path]:
    name = safe("-".join(filter(None, words)))
    yield Path("runs", name)
    yield from (Path("runs", f"{name}-{i}") for i in itertools.count(2))


def new_folder(*words: str | None) -> Path:
    """A folder under runs/ that does not exist yet."""
    return next(folder for folder in folders(*words) if not folder.exists())


def print_table(table: "pd.DataFrame") -> None:
    print(table.rename_axis(index=None, columns=table.index.name).to_string())


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def print_summary(summary: "Summary") -> None:
    print_notes(summary.notes)
    print_warnings(summary.warnings)
    print(summary.text())


def values(params: Path | None, settings: list[str] | None) -> dict[str, Any]:
    """Parameter values from --params, overridden by --set."""
    found = _read(params) if params else {}
    return found | {name: _value(name, text) for name, text in pairs(settings, "--set").items()}


def _read(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())
    except OSError as error:
        raise calib.DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise calib.DataError(
            f'{path} is not JSON ({error}). Write it like {{"beta": 0.3}}.'
        ) from None
    if not isinstance(values, dict):
        raise calib.DataError(f'{path} must hold one JSON object, like {{"beta": 0.3}}.')
    return values


def _value(name: str, text: str) -> Any:
    for read in (float, json.loads):
        try:
            return read(text)
        except ValueError:
            continue
    raise calib.ModelError(
        f"--set {name}={text} is not a number. Write it like 0.25 or [0.1, 0.2]."
    )
