"""``calib fit``"""

import itertools
import re
import warnings
from pathlib import Path
from typing import Annotated

import typer

import calib
from calib.cli import shared

_MOST_ROWS = 30


def command(
    study: shared.StudyName,
    variant: shared.Variant = None,
    option: shared.Options = None,
    sampler: Annotated[str, typer.Option(metavar="nuts|demetropolisz")] = "nuts",
    seed: Annotated[int | None, typer.Option(help="By default one is chosen, and recorded.")] = None,
    chains: int = 4,
    draws: Annotated[
        int | None,
        typer.Option(help="In each chain. By default, until R-hat <= 1.01 and ESS >= 400."),
    ] = None,
    max_draws: Annotated[int, typer.Option(help="The budget of each chain, without --draws.")] = 10_000,
    max_minutes: Annotated[float, typer.Option(help="The budget of time, without --draws.")] = 60,
    cores: Annotated[int | None, typer.Option(help="By default, one a chain if there are enough.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default, a new folder under runs/.")
    ] = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Calibrate a study, and write a run folder with a report."""
    from calib.inference.run_folder import FILES
    from calib.io.writing import check_folder
    from calib.report.tables import parameter_table

    check_folder(out or Path("runs"), FILES if out else (), overwrite)
    loaded = shared.load(study, variant, option)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "NOT CONVERGED", calib.CalibWarning)  # It is printed below.
        fit = loaded.fit(
            sampler,
            seed=seed,
            chains=chains,
            draws=draws,
            cores=cores,
            max_draws=max_draws,
            max_minutes=max_minutes,
        )
    folder = fit.save(out or _new_folder(loaded), overwrite=overwrite)
    table = parameter_table(fit._run)
    shared.print_notes(fit.info["notes"])
    shared.print_table(table.head(_MOST_ROWS))
    if len(table) > _MOST_ROWS:
        print(f"... and {len(table) - _MOST_ROWS} more in summary.csv")
    print(f"\n{fit.verdict}\nReport: {folder / 'report.html'}")
    raise typer.Exit(0 if fit.converged else 3)


def _new_folder(study: "calib.Study") -> Path:
    name = re.sub(r"[^\w.-]+", "_", "-".join(filter(None, [study.name, study.variant])))
    names = itertools.chain([name], (f"{name}-{i}" for i in itertools.count(2)))
    return next(folder for name in names if not (folder := Path("runs", name)).exists())
