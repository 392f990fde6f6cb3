"""``calib forecast``"""

from typing import Annotated, Any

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
    from calib.forecasting import forecast, quantiles
    from calib.workflow.locations.fits import holds_locations

    settings: dict[str, Any] = {
        "draws": draws,
        "seed": seed,
        "cores": cores,
        "scheduler": scheduler,
    }
    words = run.resolve().name, "forecast"
    if holds_locations(run):
        if location or study:
            raise calib.DataError(
                "--location and --study are for one fit. Name its folder, under locations/."
            )
        destination.check(quantiles.FILES)
        with without_warnings():
            of_all = calib.open_locations(run).forecast(until, scenario, **settings)
        out, summary = destination.save(of_all, *words), quantiles.summary_of(of_all)
    else:
        destination.check(forecast.FILES)
        fit = calib.open_run(run)
        loaded = _study_of(fit, study)
        with without_warnings():
            one = fit.forecast(until, scenario, study=loaded, **settings)
        out, summary = destination.save(one, *words, location=location), forecast.summary_of(one)
    print_summary(summary, out / "report.html")


def _study_of(fit: "calib.Fit", named: str | None) -> "calib.Study | None":
    from calib.definition import DataView
    from calib.fit import trace_of
    from calib.loading import bundled, load_view

    record = fit.info
    if named is None and trace_of(fit).model is None and record["study"] in bundled():
        named = record["study"]
    if named is None:
        return None
    return load_view(
        named, record["variant"], record["options"], DataView.stored(record.get("view", {}))
    )
