"""``calib fit``"""

import dataclasses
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
    sampler: shared.Sampler = None,
    seed: shared.Seed = None,
    chains: int = 4,
    draws: shared.Draws = None,
    keep: Annotated[int | None, typer.Option(help="For ABC, how many draws to keep.")] = None,
    threshold: Annotated[
        float | None, typer.Option(help="For abc-smc, the distance at which to stop.")
    ] = None,
    max_draws: Annotated[
        int, typer.Option(help="The budget of each chain, without --draws.")
    ] = 10_000,
    max_minutes: Annotated[float, typer.Option(help="The budget of time, without --draws.")] = 60,
    cores: shared.Cores = None,
    scheduler: shared.Scheduler = None,
    out: shared.Out = None,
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
            chosen = _sampler(loaded, sampler, draws, keep=keep, threshold=threshold)
            fit = loaded.fit(
                chosen, seed=seed, chains=chains, cores=cores, scheduler=scheduler, **budget
            )
        out = out or shared.new_folder(loaded.name, variant if several else loaded.variant)
        folder = fit.save(out / str(loaded.variant) if several else out, overwrite=overwrite)
        fits[str(loaded.variant)] = fit
        if not several:
            _print_parameters(fit)
        print(f"{fit._run.title}\n{fit.verdict}\nReport: {folder / 'report.html'}" + "\n" * several)
    if several and out:
        compare.write_and_print(fits, out, overwrite)
    raise typer.Exit(0 if all(fit.converged for fit in fits.values()) else 3)


def _sampler(study: "calib.Study", name: str | None, draws: int | None, **settings: Any) -> Any:
    given = {key: value for key, value in settings.items() if value is not None}
    if not given:
        return name
    sampler: Any = study._sampler(name)
    for key in given:
        if not hasattr(sampler, key):
            raise calib.ModelError(f"The sampler {sampler.name!r} has no use for --{key}.")
    return dataclasses.replace(sampler, **given, **({} if draws is None else {"draws": draws}))


def _print_parameters(fit: "calib.Fit") -> None:
    from calib.report.tables import parameter_table

    table = parameter_table(fit._run)
    shown = table[~fit._run.is_step(table.index)].head(_MOST_ROWS)
    shared.print_notes(fit.info["notes"])
    shared.print_table(shown)
    hidden = len(table) - len(shown)
    print(f"... and {hidden} more in summary.csv\n" if hidden > 0 else "")
