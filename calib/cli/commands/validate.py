"""``calib validate``"""

from typing import Annotated

import typer

from calib.cli.options import (
    Destination,
    Fitting,
    StudyOfOnePlace,
    flag,
)
from calib.cli.printing import print_summary, without_warnings


def command(
    choice: StudyOfOnePlace,
    fitting: Fitting,
    destination: Destination,
    replicates: Annotated[int, flag("How many data sets to simulate and fit.")] = 200,
    simulate_from: Annotated[
        str | None, flag("Simulate with another variant than is fitted.", "VARIANT")
    ] = None,
) -> None:
    """Simulation-based calibration: do the intervals hold the truth as often as they say?

    The exit status is 3 if they do not.
    """
    from calib.workflow.sbc.validation import FILES, summary_of

    destination.check(FILES)
    study, truth = choice.load(), None if simulate_from is None else choice.load(simulate_from)
    with without_warnings():
        result = study.validate(replicates, truth=truth, **vars(fitting))
    out = destination.save(result, study.name, study.variant, "validation")
    print_summary(summary_of(result), out / "report.html")
    raise typer.Exit(0 if result.passed else 3)
