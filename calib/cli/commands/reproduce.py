"""``calib reproduce``"""

import importlib
import pkgutil
from typing import Annotated

import typer

import calib
from calib import papers
from calib.cli.options import (
    Destination,
    StudyOption,
    pairs,
)
from calib.errors import unknown


def command(
    study: Annotated[str, typer.Argument(metavar="STUDY", help="A bundled study.")],
    destination: Destination,
    options: StudyOption = None,
) -> None:
    """Write the tables and figures of a bundled study's paper, where they need no fit."""
    from calib.support.files import writing_to

    known = [module.name for module in pkgutil.iter_modules(papers.__path__)]
    if study not in known:
        raise calib.ModelError(f"{unknown('paper', study, known)} Others come from `calib fit`.")
    paper = importlib.import_module(f"calib.papers.{study}")
    out = destination.folder(study, "paper")
    with writing_to(out, paper.FILES, destination.overwrite):
        paper.write(out, pairs(options, "--option"))
    for name in paper.FILES:
        print(out / name)
