"""``calib forecast``"""

import warnings
from pathlib import Path
from typing import Annotated

import typer

import calib
from calib.cli import shared

_SCENARIO = (
    "Such as 'closure: r0 * 0.7 from 2021-01-04 until 2021-02-14; detected = 0.5', or the name of "
    "one that the study lists. Repeatable."
)


def command(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")],
    until: Annotated[str, typer.Option(metavar="DATE", help="The forecast's last day.")],
    scenario: Annotated[list[str] | None, typer.Option(metavar="CHANGES", help=_SCENARIO)] = None,
    draws: Annotated[int | None, typer.Option(help="By default, all that the run kept.")] = None,
    seed: Annotated[int | None, typer.Option(help="By default, the fit's.")] = None,
    location: Annotated[str | None, typer.Option(metavar="CODE", help="For hubverse.csv.")] = None,
    study: Annotated[
        str | None,
        typer.Option(
            metavar="STUDY", help="For a run that does not hold its model. Runs its code."
        ),
    ] = None,
    cores: shared.Cores = None,
    scheduler: shared.Scheduler = None,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Project a run's posterior past the data, with scenarios and their contrasts."""
    from calib.forecasting.forecast import FILES
    from calib.loading import bundled

    shared.check_out(out, FILES, overwrite)
    fit = calib.open_run(run)
    record = fit._trace.record
    if study is None and fit._trace.model is None and record["study"] in bundled():
        study = record["study"]
    loaded = None if study is None else calib.load(study, record["variant"], **record["options"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", calib.CalibWarning)  # Printed below.
        forecast = fit.forecast(
            until, scenario, draws=draws, seed=seed, study=loaded, cores=cores, scheduler=scheduler
        )
    out = out or shared.new_folder(run.resolve().name, "forecast")
    forecast.save(out, location=location, overwrite=overwrite)
    shared.print_summary(forecast._summary())
    print(f"Report: {out / 'report.html'}")
