"""``calib fit``"""

import dataclasses
import itertools
import sys
import warnings
from functools import partial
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
    chains: Annotated[int | None, typer.Option(help="4 by default.")] = None,
    draws: shared.Draws = None,
    keep: Annotated[int | None, typer.Option(help="For ABC, how many draws to keep.")] = None,
    threshold: Annotated[
        float | None, typer.Option(help="For abc-smc, the distance at which to stop.")
    ] = None,
    max_draws: Annotated[
        int | None, typer.Option(help="The budget of each chain, without --draws: 10000.")
    ] = None,
    max_minutes: Annotated[
        float | None, typer.Option(help="The budget of time, without --draws: 60.")
    ] = None,
    cores: shared.Cores = None,
    scheduler: shared.Scheduler = None,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Continue the fit in --out, or extend it with --draws."),
    ] = False,
) -> None:
    """Calibrate a study, and write a run folder with a report.

    With --variant all, fit every candidate into a folder of its own, and compare them.
    """
    from calib.inference.config import CHAINS, workers_of_use
    from calib.loading import variants
    from calib.parallel.concurrent import run_concurrently
    from calib.parallel.executor import available
    from calib.results import store
    from calib.support.files import check_folder
    from calib.workflow.compare import comparison

    names: list[Any] = variants(study) if variant == "all" else [variant]
    several = len(names) > 1
    if several and out and not resume:
        files = [f"{shared.safe(name)}/{file}" for name in names for file in store.FILES]
        check_folder(out, [*files, *comparison.FILES], overwrite)
    studies = [shared.load(study, name, option) for name in names]
    words = (studies[0].name, variant if several else studies[0].variant)
    out = out or (_latest(*words) if resume else shared.new_folder(*words))
    settings: dict[str, Any] = {"seed": seed, "chains": chains, "draws": draws, "cores": cores}
    settings |= {"max_draws": max_draws, "max_minutes": max_minutes, "scheduler": scheduler}

    def fit_one(loaded: calib.Study, folder: Path) -> calib.Fit:
        if several:
            place = f"{studies.index(loaded) + 1} of {len(names)}"
            print(f"Fitting {loaded.variant} ({place})", file=sys.stderr)
        if resume and not (folder / store.CHECKPOINT[0]).exists():
            shared.print_notes([f"{folder} has no checkpoint, so the fit starts afresh."])
        chosen = _sampler(loaded, sampler, draws, keep=keep, threshold=threshold)
        fit = loaded.fit(chosen, out=folder, resume=resume, overwrite=overwrite, **settings)
        if not several:
            _print_parameters(fit)
        print(
            f"{fit._trace.title}\n{fit.verdict}\nReport: {folder / 'report.html'}" + "\n" * several
        )
        return fit

    jobs = {
        str(one.variant): partial(fit_one, one, out / shared.safe(name) if several else out)
        for name, one in zip(names, studies, strict=True)
    }
    each = max(workers_of_use(one._sampler(sampler), chains or CHAINS) for one in studies)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", calib.CalibWarning)  # Candidates may have the same.
            warnings.filterwarnings("ignore", "NOT CONVERGED", calib.CalibWarning)  # It is printed.
            fits = run_concurrently(jobs, available(cores, scheduler) if several else 1, each)
    except KeyboardInterrupt:
        print(f"\nStopped. To continue, add: --out {out} --resume", file=sys.stderr)
        raise typer.Exit(130) from None
    if several:
        compare.write_and_print(fits, out, overwrite or resume)
    raise typer.Exit(0 if all(fit.converged for fit in fits.values()) else 3)


def _latest(*words: str | None) -> Path:
    """The last of the folders that `shared.new_folder` has given for these words."""
    made = list(itertools.takewhile(Path.exists, shared.folders(*words)))
    if not made:
        raise calib.DataError(
            "There is no fit of this study under runs/. Name its folder with --out."
        )
    return made[-1]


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

    table = parameter_table(fit._trace)
    shown = table[~fit._trace.is_step(table.index)].head(_MOST_ROWS)
    shared.print_notes(fit.info["notes"])
    shared.print_table(shown)
    hidden = len(table) - len(shown)
    print(f"... and {hidden} more in summary.csv\n" if hidden > 0 else "")
