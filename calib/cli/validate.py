"""``calib validate``"""

import warnings
from typing import Annotated

import typer

import calib
from calib.cli import shared


def command(
    study: shared.StudyName,
    variant: shared.Variant = None,
    option: shared.Options = None,
    replicates: Annotated[int, typer.Option(help="Each is a whole fit.")] = 200,
    simulate_from: Annotated[
        str | None,
        typer.Option(metavar="VARIANT", help="Simulate with another variant than is fitted."),
    ] = None,
    sampler: shared.Sampler = None,
    seed: shared.Seed = None,
    chains: int = 4,
    draws: shared.Draws = None,
    cores: shared.Cores = None,
    scheduler: shared.Scheduler = None,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Simulation-based calibration: do the intervals hold the truth as often as they say?

    The exit status is 3 if they do not.
    """
    from calib.workflow.sbc.validation import FILES

    shared.check_out(out, FILES, overwrite)
    loaded = shared.load(study, variant, option)
    truth = None if simulate_from is None else shared.load(study, simulate_from, option)
    settings = {"chains": chains, "draws": draws, "cores": cores, "scheduler": scheduler}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", calib.CalibWarning)  # Printed below.
        result = loaded.validate(replicates, truth=truth, sampler=sampler, seed=seed, **settings)
    out = result.save(
        out or shared.new_folder(loaded.name, loaded.variant, "validation"), overwrite=overwrite
    )
    shared.print_summary(result._summary())
    print(f"Report: {out / 'report.html'}")
    raise typer.Exit(0 if result.passed else 3)
