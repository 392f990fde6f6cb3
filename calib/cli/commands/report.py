"""``calib report``"""

import calib
from calib.cli.options import RunFolder


def command(run: RunFolder) -> None:
    """Write a run's report.html again."""
    from calib.support.files import alone_in
    from calib.workflow.locations.fits import holds_locations

    fit = calib.open_locations(run) if holds_locations(run) else calib.open_run(run)
    with alone_in(run):
        fit.write_report(run / "report.html")
    print(f"Report: {run / 'report.html'}")
