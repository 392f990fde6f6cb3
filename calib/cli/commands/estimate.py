"""``calib estimate``"""

from typing import Annotated, Any

import typer

from calib.cli.commands import compare
from calib.cli.options import Cores, Destination, Scheduler, StudyOfOnePlace, flag
from calib.cli.printing import print_summary, without_warnings
from calib.support.files import safe

_PROFILE = "A parameter, or an output such as R0, to give a 95% interval; or all. Repeatable."


def command(
    choice: StudyOfOnePlace,
    destination: Destination,
    profile: Annotated[list[str] | None, flag(_PROFILE, "NAME")] = None,
    starts: Annotated[
        int | None, flag("How many starts. By default 24, or 12 if solves are costly.")
    ] = None,
    seed: Annotated[
        int | None, flag("The random seed. By default one is chosen, and recorded.")
    ] = None,
    cores: Cores = None,
    scheduler: Scheduler = None,
) -> None:
    """Maximum likelihood, within the priors' support.

    With --variant all, estimate every candidate into a folder of its own, and compare them.
    """
    from calib.workflow.compare import estimates
    from calib.workflow.estimate.estimate import FILES, summary_of

    names = choice.names()
    several = len(names) > 1
    destination.check(
        [*estimates.FILES, *(f"{safe(n)}/{f}" for n in names for f in FILES)] if several else FILES
    )
    studies = [choice.load(name) for name in names]
    out = destination.folder(
        studies[0].name, choice.variant if several else studies[0].variant, "estimate"
    )
    settings: dict[str, Any] = {
        "starts": starts,
        "seed": seed,
        "cores": cores,
        "scheduler": scheduler,
    }
    found = {}
    for name, study in zip(names, studies, strict=True):
        with without_warnings():
            found[name] = study.estimate(profile, **settings)
        folder = found[name].save(
            out / safe(name) if several else out, overwrite=destination.overwrite
        )
        print_summary(summary_of(found[name]), folder / "report.html")
    if several:
        compare.write_and_print(found, Destination(out, destination.overwrite))
    raise typer.Exit(0 if all(one.converged for one in found.values()) else 3)
