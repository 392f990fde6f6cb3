"""``calib backtest``"""

from typing import Annotated

import typer

import calib
from calib.cli.options import Destination, Fitting, StudyChoice, flag
from calib.cli.printing import print_summary, without_warnings


def command(
    choice: StudyChoice,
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
) -> None:
    """Refit at earlier cut-offs, and score the forecasts against a flat baseline.

    With --variant all, do so for every candidate, and rank them.
    """
    from calib.workflow.backtest.backtest import FILES, summary_of

    destination.check(FILES)
    studies = [choice.load(name) for name in choice.names()]
    with without_warnings("NOT CONVERGED"):
        results = {
            str(s.variant): s.backtest(cutoff or cutoffs, days, **vars(fitting)) for s in studies
        }
        result = calib.compare(results) if len(results) > 1 else next(iter(results.values()))
    out, summary = (
        destination.save(result, studies[0].name, choice.variant, "backtest"),
        summary_of(result),
    )
    print_summary(summary, out / "report.html")
    raise typer.Exit(0 if summary.sound else 3)
