"""``calib check``"""

from calib.cli.options import Destination, Sampling, StudyOfOnePlace
from calib.cli.printing import print_summary


def command(choice: StudyOfOnePlace, sampling: Sampling, destination: Destination) -> None:
    """Before fitting: the data as read, the priors' predictions, starts, accuracy and run time."""
    from calib.workflow.check.check import FILES, summary_of

    destination.check(FILES)
    study = choice.load()
    check = study.check(**vars(sampling))
    out = destination.save(check, study.name, study.variant, "check")
    print_summary(summary_of(check), out / FILES[0], "Plots")
