"""The ``calib`` command. Commands import the library late, so that ``--help`` is instant.

Exit status: 0 done; 2 the input is at fault; 3 a fit is saved but did not converge; 1 otherwise.
"""

import atexit
import gc
import io
import sys
import warnings
from typing import Annotated, Any

import typer

import calib
from calib.cli.commands import (
    allocate,
    check,
    compare,
    data,
    estimate,
    fit,
    init,
    listing,
    priors,
    report,
    reproduce,
    simulate,
    validate,
)
from calib.cli.commands.forecasting import backtest, ensemble, forecast, submission
from calib.cli.options import with_groups
from calib.support.cache import collect_garbage_seldom

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("list")(listing.command)
for _module in (
    init,
    check,
    fit,
    estimate,
    simulate,
    compare,
    forecast,
    backtest,
    ensemble,
    submission,
    priors,
    validate,
    report,
    allocate,
    reproduce,
):
    app.command(_module.__name__.rpartition(".")[2])(with_groups(_module.command))
app.add_typer(data.app, name="data")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"calib {calib.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Bayesian calibration of epidemic models. Start with: calib fit beijing"""


def main() -> None:
    collect_garbage_seldom()
    atexit.register(gc.freeze)  # Or Python spends its last second looking for garbage.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A code page lacks most of the world's letters.
            stream.reconfigure(errors="backslashreplace")
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, calib.CalibWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *rest, **more)

    warnings.showwarning = show
    # ArviZ 0.23 announces its successor on import, and calib supports both.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    try:
        app(prog_name="calib")
    except calib.CalibError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except (calib.Interrupted, OSError, MemoryError) as error:
        print(f"Error: {str(error) or 'out of memory'}", file=sys.stderr)
        sys.exit(1)
