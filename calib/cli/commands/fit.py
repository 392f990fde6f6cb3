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
from calib.cli.commands import compare
from calib.cli.options import (
    Destination,
    Fitting,
    StudyChoice,
    flag,
    folders,
    safe,
)
from calib.cli.printing import (
    print_notes,
    print_table,
)
from calib.inference.config import Config, configure

_MOST_ROWS = 30


def command(
    choice: StudyChoice,
    fitting: Fitting,
    destination: Destination,
    keep: Annotated[int | None, flag("For ABC, how many draws to keep.")] = None,
    threshold: Annotated[float | None, flag("For abc-smc, the distance at which to stop.")] = None,
    max_draws: Annotated[
        int | None,
        flag(f"Without --draws, stop at this many draws a chain. By default {Config.max_draws}."),
    ] = None,
    max_minutes: Annotated[
        float | None,
        flag(f"Without --draws, stop after this many minutes. By default {Config.max_minutes}."),
    ] = None,
    resume: Annotated[
        bool, flag("Continue the fit in --out, or extend it with --draws.", None, "--resume")
    ] = False,
) -> None:
    """Calibrate a study, and write a run folder with a report.

    With --variant all, fit every candidate into a folder of its own, and compare them.
    """
    _start_workers(choice, fitting)
    from calib.fit import trace_of
    from calib.parallel.concurrent import run_concurrently
    from calib.parallel.executor import available
    from calib.results import store
    from calib.support.files import check_folder
    from calib.workflow.compare import comparison

    names, overwrite = choice.names(), destination.overwrite
    several = len(names) > 1
    _require_distinct(names)
    if several and destination.out and not resume:
        files = [f"{safe(name)}/{file}" for name in names for file in store.FILES]
        check_folder(destination.out, [*files, *comparison.FILES], overwrite)
    studies = [choice.load(name) for name in names]
    words = (studies[0].name, choice.variant if several else studies[0].variant)
    out = _latest(*words) if resume and not destination.out else destination.folder(*words)
    settings: dict[str, Any] = vars(fitting) | {"max_draws": max_draws, "max_minutes": max_minutes}

    def fit_one(study: calib.Study, folder: Path) -> calib.Fit:
        if resume and not (folder / store.CHECKPOINT[0]).exists():
            print_notes([f"{folder} has no checkpoint, so the fit starts afresh."])
        chosen: dict[str, Any] = {
            "sampler": _sampler(study, fitting, keep=keep, threshold=threshold)
        }
        fit = study.fit(out=folder, resume=resume, overwrite=overwrite, **settings | chosen)
        if not several:
            _print_parameters(trace_of(fit))
        print(
            f"{trace_of(fit).title}\n{fit.verdict}\nReport: {folder / 'report.html'}"
            + "\n" * several
        )
        return fit

    jobs = {
        str(one.variant): partial(fit_one, one, out / safe(name) if several else out)
        for name, one in zip(names, studies, strict=True)
    }
    each = max(_workers(one, fitting) for one in studies)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", calib.CalibWarning)  # Candidates may have the same.
            warnings.filterwarnings("ignore", "NOT CONVERGED", calib.CalibWarning)  # It is printed.
            workers = available(fitting.cores, fitting.scheduler) if several else 1
            fits = run_concurrently(jobs, workers, each, "Fitting" if several else None)
    except KeyboardInterrupt:
        print(f"\nStopped. To continue, add: --out {out} --resume", file=sys.stderr)
        raise typer.Exit(130) from None
    if several:
        compare.write_and_print(fits, Destination(out, overwrite or resume))
    raise typer.Exit(0 if all(fit.converged for fit in fits.values()) else 3)


def _require_distinct(names: list[str]) -> None:
    """Windows and macOS take names that differ only in case for the same."""
    for one, other in itertools.combinations(names, 2):
        if safe(one).casefold() == safe(other).casefold():
            raise calib.ModelError(
                f"The variants {one!r} and {other!r} would share a folder. Rename one."
            )


def _start_workers(choice: StudyChoice, fitting: Fitting) -> None:
    """As many as most fits need, so that they import the library while this process does."""
    import loky

    from calib.parallel.workers import pool_of

    count = min(fitting.cores or loky.cpu_count(), fitting.chains or Config.chains)
    if count > 1 and fitting.scheduler is None and choice.variant != "all":
        pool_of(count).submit(int)


def _workers(study: "calib.Study", fitting: Fitting) -> int:
    from calib.definition import chosen_sampler
    from calib.inference.samplers import sampler_for

    config = configure(chosen_sampler(study, fitting.sampler), 0, chains=fitting.chains)
    return sampler_for(config.sampler).workers(config)


def _latest(*words: str | None) -> Path:
    """The last of the folders that `Destination.folder` has given for these words."""
    made = list(itertools.takewhile(Path.exists, folders(*words)))
    if not made:
        raise calib.DataError(
            "There is no fit of this study under runs/. Name its folder with --out."
        )
    return made[-1]


def _sampler(study: "calib.Study", fitting: Fitting, **settings: Any) -> Any:
    from calib.definition import chosen_sampler

    given = {key: value for key, value in settings.items() if value is not None}
    if not given:
        return fitting.sampler
    sampler: Any = chosen_sampler(study, fitting.sampler)
    for key in given:
        if not hasattr(sampler, key):
            raise calib.ModelError(
                f"The sampler {sampler.name!r} has no use for --{key}. Leave it out."
            )
    if fitting.draws is not None and hasattr(sampler, "draws"):  # It is checked against the rest.
        given["draws"] = fitting.draws
    return dataclasses.replace(sampler, **given)


def _print_parameters(trace: Any) -> None:
    from calib.report.summary import main_parameters, opening

    shown, others = main_parameters(trace, _MOST_ROWS)
    print_notes(trace.record["notes"])
    print_table(shown)
    print(f"... and {others} more in summary.csv\n" if others else "")
    print(*opening(trace).answers, "", sep="\n")
