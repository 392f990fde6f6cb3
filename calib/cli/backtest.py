"""``calib backtest``"""

import warnings
from typing import Annotated, Any

import typer

import calib
from calib.cli import shared


def command(
    study: shared.StudyName,
    variant: shared.Variant = None,
    option: shared.Options = None,
    cutoff: Annotated[
        list[str] | None,
        typer.Option(metavar="DATE", help="The last day of data that a fit sees. Repeatable."),
    ] = None,
    cutoffs: Annotated[int, typer.Option(help="Without --cutoff, how many to choose.")] = 4,
    days: Annotated[int, typer.Option(help="How far each forecast goes.")] = 28,
    sampler: shared.Sampler = None,
    seed: shared.Seed = None,
    chains: int = 4,
    draws: shared.Draws = None,
    cores: shared.Cores = None,
    scheduler: shared.Scheduler = None,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Refit at earlier cut-offs, and score the forecasts against a flat baseline.

    With --variant all, do so for every candidate, and rank them.
    """
    from calib.loading import variants
    from calib.workflow.backtest.backtest import FILES

    shared.check_out(out, FILES, overwrite)
    names: list[Any] = variants(study) if variant == "all" else [variant]
    studies = [shared.load(study, name, option) for name in names]
    settings: dict[str, Any] = {
        "chains": chains,
        "draws": draws,
        "cores": cores,
        "scheduler": scheduler,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "NOT CONVERGED", calib.CalibWarning)  # Printed below.
        results = {
            str(one.variant): one.backtest(
                cutoff or cutoffs, days, sampler=sampler, seed=seed, **settings
            )
            for one in studies
        }
        result = calib.compare(results) if len(results) > 1 else next(iter(results.values()))
    out = result.save(
        out or shared.new_folder(studies[0].name, variant, "backtest"), overwrite=overwrite
    )
    shared.print_summary(result._summary())
    print(f"Report: {out / 'report.html'}")
    raise typer.Exit(0 if result._converged else 3)
