"""``calib fit``"""

import dataclasses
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
    StudyOfAllPlaces,
    flag,
)
from calib.cli.printing import (
    print_notes,
    print_summary,
    print_table,
    resumable,
    without_warnings,
)
from calib.inference.config import Config, configure
from calib.support.files import check_folder, safe

_MOST_ROWS = 30


def command(
    choice: StudyOfAllPlaces,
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

    With --variant all, fit every candidate into a folder of its own, and compare them. A study
    with [locations] gets a run folder for each, and one report of them all.
    """
    _start_workers(choice, fitting)
    from calib.fit import trace_of
    from calib.parallel.concurrent import run_concurrently
    from calib.parallel.executor import available
    from calib.results import store
    from calib.workflow.compare import comparison
    from calib.workflow.locations.fits import chosen_codes

    names, overwrite = choice.names(), destination.overwrite
    several = len(names) > 1
    if several and destination.out and not resume:
        files = [f"{safe(name)}/{file}" for name in names for file in store.FILES]
        check_folder(destination.out, [*files, *comparison.FILES], overwrite)
    studies = [choice.load(name) for name in names]
    words = (studies[0].name, choice.variant if several else studies[0].variant)
    out = destination.resumed(*words) if resume else destination.folder(*words)
    settings: dict[str, Any] = vars(fitting) | {"max_draws": max_draws, "max_minutes": max_minutes}
    settings |= {"resume": resume, "overwrite": overwrite}
    places = [out / safe(name) if several else out for name in names]

    def for_study(study: calib.Study) -> dict[str, Any]:
        return settings | {"sampler": _sampler(study, fitting, keep=keep, threshold=threshold)}

    if choice.location or any(study.locations for study in studies):
        for study in studies:
            chosen_codes(study, choice.location)
        with resumable(out):
            converged = [
                _fit_locations(study, choice.location, folder, for_study(study))
                for study, folder in zip(studies, places, strict=True)
            ]
        raise typer.Exit(0 if all(converged) else 3)

    def fit_one(study: calib.Study, folder: Path) -> calib.Fit:
        if resume and not (folder / store.CHECKPOINT[0]).exists():
            print_notes([f"{folder} has no checkpoint, so the fit starts afresh."])
        fit = study.fit(out=folder, **for_study(study))
        if not several:
            _print_parameters(trace_of(fit))
        print(
            f"{trace_of(fit).title}\n{fit.verdict}\nReport: {folder / 'report.html'}"
            + "\n" * several
        )
        return fit

    jobs = {
        str(one.variant): partial(fit_one, one, folder)
        for one, folder in zip(studies, places, strict=True)
    }
    each = max(_workers(one, fitting) for one in studies)
    with resumable(out), warnings.catch_warnings():
        warnings.simplefilter("always", calib.CalibWarning)  # Candidates may have the same.
        warnings.filterwarnings("ignore", "NOT CONVERGED", calib.CalibWarning)  # It is printed.
        workers = available(fitting.cores, fitting.scheduler) if several else 1
        fits = run_concurrently(jobs, workers, each, "Fitting" if several else None)
    if several:
        compare.write_and_print(fits, Destination(out, overwrite or resume))
    raise typer.Exit(0 if all(fit.converged for fit in fits.values()) else 3)


def _fit_locations(
    study: "calib.Study", codes: list[str] | None, out: Path, settings: dict[str, Any]
) -> bool:
    from calib.workflow.locations.fits import overview_of
    from calib.workflow.locations.overview import summary_of

    with without_warnings():
        fits = study.fit_locations(codes, out=out, **settings)
    print_summary(summary_of(overview_of(fits)), out / "report.html")
    return fits.converged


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
