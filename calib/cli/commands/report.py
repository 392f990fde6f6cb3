"""``calib report``"""

import calib
from calib.cli.options import RunFolder


def command(run: RunFolder) -> None:
    """Write a run's report.html again."""
    from calib.support.files import alone_in

    fit = calib.open_run(run)
    with alone_in(run):
        fit.write_report(run / "report.html")
    print(f"Report: {run / 'report.html'}")
