"""``calib reproduce``"""

import importlib
import pkgutil
from pathlib import Path
from typing import Annotated

import typer

import calib
from calib import papers
from calib.cli import shared
from calib.errors import unknown


def command(
    study: Annotated[str, typer.Argument(metavar="STUDY", help="A bundled study.")],
    option: shared.Options = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default, a new folder under runs/.")
    ] = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Write the tables and figures of a bundled study's paper, where they need no fit."""
    from calib.io.writing import check_folder

    known = [module.name for module in pkgutil.iter_modules(papers.__path__)]
    if study not in known:
        raise calib.ModelError(f"{unknown('paper', study, known)} Others come from `calib fit`.")
    paper = importlib.import_module(f"calib.papers.{study}")
    out = out or shared.new_folder(study, "paper")
    check_folder(out, paper.FILES, overwrite)
    paper.write(out, shared.pairs(option, "--option"))
    for name in paper.FILES:
        print(out / name)
