"""``calib data``"""

from typing import Annotated

import typer

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Work with input data.")


@app.command()
def fetch(study: Annotated[str, typer.Argument(metavar="STUDY", help="A bundled study.")]) -> None:
    """Download and verify a bundled study's inputs."""
    from calib import data
    from calib.data.inputs import DOWNLOADS

    paths = data.fetch(study)
    for file in DOWNLOADS[study]:
        print(f"{paths[file.name]} ({file.publisher})")
