"""``calib backtest``"""

from typing import Annotated, Any

import typer

import calib
from calib.cli.options import Destination, Fitting, StudyOfAllPlaces, flag
from calib.cli.printing import print_summary, resumable, without_warnings
from calib.support.files import safe


def command(
    choice: StudyOfAllPlaces,
    fitting: Fitting,
    destination: Destination,
    cutoff: Annotated[
        list[str] | None, flag("The last day of data that a fit sees. Repeatable.", "DATE")
    ] = None,
    cutoffs: Annotated[int, flag("Without --cutoff, how many cut-offs to choose.")] = 4,
    days: Annotated[
        int | None,
        flag(
            "How many days each forecast covers. By default 28, or two periods of monthly or "
            "longer data."
        ),
    ] = None,
    resume: Annotated[
        bool, flag("Use the fits that --out already holds.", None, "--resume")
    ] = False,
) -> None:
    """Refit at earlier cut-offs, and score the forecasts against a flat baseline.

    With --variant all, do so for every candidate, and rank them.
    """
    from calib.workflow.backtest.backtest import FILES, summary_of

    if not resume:
        destination.check(FILES)
    names = choice.names()
    studies = [choice.load(name) for name in names]
    words = studies[0].name, choice.variant, "backtest"
    out = destination.resumed(*words) if resume else destination.folder(*words)
    settings: dict[str, Any] = vars(fitting) | {
        "resume": resume,
        "overwrite": destination.overwrite,
    }
    with resumable(out), without_warnings("NOT CONVERGED"):
        results = {
            str(study.variant): study.backtest(
                cutoff or cutoffs,
                days,
                locations=choice.location,
                out=out / safe(name) if names[1:] else out,
                **settings,
            )
            for name, study in zip(names, studies, strict=True)
        }
        result = calib.compare(results) if names[1:] else next(iter(results.values()))
    if names[1:]:
        result.save(out, overwrite=destination.overwrite or resume)
    summary = summary_of(result)
    print_summary(summary, out / "report.html")
    raise typer.Exit(0 if summary.sound else 3)
