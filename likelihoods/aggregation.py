"""Whether each part of a target is added or averaged over the days that an observation covers."""

from typing import Any

from calib.errors import DataError
from calib.model.kinds import COUNTS, OF_EVENTS, Kind
from calib.model.quantity import Quantity


def output_adds_up(target: Any, output: Quantity) -> bool:
    if "output" in target._aggregate:
        return target._aggregate["output"] == "sum"
    kind = output._kind
    if kind not in OF_EVENTS if target.is_survey else kind in COUNTS:
        return not target.is_survey
    doubt = (
        "comes from a daily flow, not a level"
        if target.is_survey
        else "is not plainly a daily flow"
    )
    raise DataError(
        f"{target._what} covers several days at a time, and its output {doubt}. Pass "
        "aggregate='sum' to add the days, or aggregate='mean' to average them."
    )


def argument_adds_up(
    target: Any, key: str, argument: Quantity, output_adds: bool, of_reports: bool
) -> bool:
    """An SD that is a tenth of the output must be a tenth of the output's total, too."""
    if key in target._aggregate:
        return target._aggregate[key] == "sum"
    kind = argument._kind
    if kind == Kind.CONSTANT:
        return False
    if key in target.counted_arguments:
        if kind in COUNTS:
            return True
    elif not output_adds or kind == Kind.RATIO or of_reports:
        return False
    elif key in target.ranges and target.ranges[key].high == 1:
        if kind not in COUNTS:
            return False
    elif kind == Kind.COUNT:
        return True
    raise DataError(
        f"{target._what} covers several days at a time, and its {key} changes from day to day. "
        f"Pass aggregate={{{key!r}: 'sum'}} to add the days, or {{{key!r}: 'mean'}} to average "
        "them; the key 'output' says the same of the output."
    )
