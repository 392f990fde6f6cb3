"""``calib fit``"""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import calib
from calib.cli import compare, shared

_MOST_ROWS = 30


def command(
    study: shared.StudyName,
    variant: shared.Variant = None,
    option: shared.Options = None,
    sampler: Annotated[str, typer.Option(metavar="nuts|demetropolisz")] = "nuts",
    seed: Annotated[
        int | None, typer.Option(help="By default one is chosen, and recorded.")
    ] = None,
    chains: int = 4,
    draws: Annotated[
        int | None,
        typer.Option(help="In each chain. By default, until R-hat <= 1.01 and ESS >= 400."),
    ] = None,
    max_draws: Annotated[
        int, typer.Option(help="The budget of each chain, without --draws.")
    ] = 10_000,
    max_minutes: Annotated[float, typer.Option(help="The budget of time, without --draws.")] = 60,
    cores: Annotated[
        int | None, typer.Option(help="By default, one a chain if there are enough.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default, a new folder under runs/.")
    ] = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Calibrate a study, and write a run folder with a report.

    With --variant all, fit every candidate into a folder of its own, and compare them.
    """
    from calib import comparison
    from calib.inference import run_folder
    from calib.io.writing import check_folder
    from calib.loading import variants

    names: list[Any] = variants(study) if variant == "all" else [variant]
    several = len(names) > 1
    files = [f"{name}/{file}" for name in names for file in run_folder.FILES] + [*comparison.FILES]
    check_folder(
        out or Path("runs"), (files if several else run_folder.FILES) if out else (), overwrite
    )
    studies = [shared.load(study, name, option) for name in names]
    budget: dict[str, Any] = {"draws": draws, "max_draws": max_draws, "max_minutes": max_minutes}
    fits: dict[str, calib.Fit] = {}
    for loaded in studies:
        if several:
            print(f"Fitting {loaded.variant} ({len(fits) + 1} of {len(names)})", file=sys.stderr)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "NOT CONVERGED", calib.CalibWarning)  # Printed below.
            fit = loaded.fit(sampler, seed=seed, chains=chains, cores=cores, **budget)
        out = out or shared.new_folder(loaded.name, variant if several else loaded.variant)
        folder = fit.save(out / str(loaded.variant) if several else out, overwrite=overwrite)
        fits[str(loaded.variant)] = fit
        if not several:
            _print_parameters(fit)
        print(f"{fit._run.title}\n{fit.verdict}\nReport: {folder / 'report.html'}" + "\n" * several)
    if several and out:
        compare.write_and_print(fits, out, overwrite)
    raise typer.Exit(0 if all(fit.converged for fit in fits.values()) else 3)


def _print_parameters(fit: "calib.Fit") -> None:
    from calib.report.tables import parameter_table

    table = parameter_table(fit._run)
    shared.print_notes(fit.info["notes"])
    shared.print_table(table.head(_MOST_ROWS))
    hidden = len(table) - _MOST_ROWS
    print(f"... and {hidden} more in summary.csv\n" if hidden > 0 else "")
