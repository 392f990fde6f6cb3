"""``calib forecast``"""

from typing import Annotated

import calib
from calib.cli.options import Cores, Destination, RunFolder, Scheduler, flag
from calib.cli.printing import print_summary, without_warnings

_SCENARIO = (
    "Changes such as 'closure: r0 * 0.7 from 2021-01-04 until 2021-02-14; detected = 0.5', or "
    "the name of one that the study lists. Repeatable."
)


def command(
    run: RunFolder,
    until: Annotated[str, flag("The forecast's last day.", "DATE")],
    destination: Destination,
    scenario: Annotated[list[str] | None, flag(_SCENARIO, "CHANGES")] = None,
    draws: Annotated[
        int | None, flag("How many draws to run. By default, all that the run kept.")
    ] = None,
    seed: Annotated[int | None, flag("The random seed. By default, the fit's.")] = None,
    location: Annotated[str | None, flag("The location to write in hubverse.csv.", "CODE")] = None,
    study: Annotated[
        str | None,
        flag(
            "The study that was fitted, if the run does not hold its model. This runs its code.",
            "STUDY",
        ),
    ] = None,
    cores: Cores = None,
    scheduler: Scheduler = None,
) -> None:
    """Project a run's posterior past the data, with scenarios and their contrasts."""
    from calib.fit import trace_of
    from calib.forecasting.forecast import FILES, summary_of
    from calib.loading import bundled

    destination.check(FILES)
    fit = calib.open_run(run)
    record = fit.info
    if study is None and trace_of(fit).model is None and record["study"] in bundled():
        study = record["study"]
    loaded = None if study is None else calib.load(study, record["variant"], **record["options"])
    with without_warnings():
        forecast = fit.forecast(
            until, scenario, draws=draws, seed=seed, study=loaded, cores=cores, scheduler=scheduler
        )
    out = destination.save(forecast, run.resolve().name, "forecast", location=location)
    print_summary(summary_of(forecast), out / "report.html")
