"""``calib init``"""

import filecmp
import os
import re
import shutil
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

import calib
from calib.cli.options import (
    Overwrite,
    flag,
)
from calib.cli.printing import (
    print_notes,
    print_warnings,
)
from calib.cli.selection import Selection
from calib.errors import unknown

_MOST_COPIED = 50_000_000  # Bytes. A larger file stays where it is.
_STARTERS = ("sir", "seir", "seirs")


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The study's folder.")],
    flags: Selection,
    data: Annotated[
        Path | None, flag("The data file. Without it, invented data are written.", "FILE")
    ] = None,
    population: Annotated[str | None, flag("How many people the data cover.", "N")] = None,
    country: Annotated[
        str | None, flag("Take the population, and contacts by age, from this country.", "NAME")
    ] = None,
    model: Annotated[str, typer.Option(metavar="sir|seir|seirs")] = "seir",
    output: Annotated[
        str | None,
        flag(
            "What the data count. By default cases, or with --total seroprevalence.",
            "cases|admissions|deaths|seroprevalence",
        ),
    ] = None,
    python: Annotated[
        bool, typer.Option("--python", help="Also write the model as model.py, to edit.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented study.toml, with defaults picked from your data, that fits as it stands."""
    from calib.studyfile.drafting import COUNTS, StarterRequest, draft, example
    from calib.support.files import check_folder, replacing, together, write_table, write_text

    selection = flags.keywords
    if model.lower() not in _STARTERS:
        raise calib.ModelError(unknown("starter model", model, _STARTERS))
    outputs = ["seroprevalence"] if "total" in selection else list(COUNTS)
    if output not in (None, *outputs):
        raise calib.DataError(
            f"{unknown('output', output, outputs)} --total goes with the output seroprevalence, "
            "and with no other."
        )
    written = ["study.toml", *["model.py"] * python]
    if data is None:
        if selection or output:
            raise calib.DataError("There is no file to select from. Name one with --data FILE.")
        name, selection = "example.csv", {"date": "date", "value": "cases"}
        written.append(name)
        series = calib.read_series(example(), **selection)
        population = population or (None if country else "500000")
    else:
        series, name = calib.read_series(data, **selection), data.name
        if data.resolve().is_relative_to(folder.resolve()) or data.stat().st_size > _MOST_COPIED:
            name = _path_from(folder.resolve(), data.resolve())
        elif not ((folder / name).is_file() and filecmp.cmp(data, folder / name, shallow=False)):
            written.append(name)
    check_folder(folder, written, overwrite)
    people = _people(population, country, series.values.index.get_level_values(0)[0].year)
    request = StarterRequest(
        series,
        name,
        selection,
        output or outputs[0],
        model.lower(),
        people,
        country,
        python,
        data is None,
    )
    text = draft(request)
    with together():
        if data is None:
            write_table(example(), folder / name)
        elif name in written:
            with replacing(folder / name) as copy:
                shutil.copyfile(data, copy)
        if python:
            source = (files(import_module("calib.models")) / "starter.py").read_text(
                encoding="utf-8"
            )
            write_text(source.replace("def starter(", "def model("), folder / "model.py")
        write_text(text, folder / "study.toml")
    print_notes(series.notes)
    print_warnings(series.warnings)
    if "total" in selection:
        print_notes(["The data are taken for a serosurvey: the share ever infected."])
    print(series if data else "The data are invented. Give --data FILE to use your own.")
    print(f"Wrote {', '.join(str(folder / name) for name in written)}")
    print(f"Read the values marked ASSUMED, then: calib check {folder}, and calib fit {folder}")


def _path_from(folder: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file, folder)).as_posix()
    except ValueError:  # On Windows, no relative path leads to another drive.
        return file.as_posix()


def _people(text: str | None, country: str | None, year: int) -> float:
    from calib.data import demography

    known = float(demography(country, [0], year)[0].sum()) if country else None
    if text is None:
        if known is None:
            raise calib.DataError(
                "Say how many people the data cover: --population N or --country."
            )
        return known
    try:
        grouped = re.fullmatch(r"\d{1,3}([,_ ]\d{3})+", text)
        people = float(re.sub("[,_ ]", "", text) if grouped else text)
    except ValueError:
        people = 0
    if not 10 <= people <= 2e10 or people % 1:
        raise calib.DataError(
            f"--population is {text}. Give a whole number, such as 8900000 or 8.9e6."
        )
    return people
