"""Whether each part of a target is added or averaged over the days that an observation covers."""

from collections.abc import Iterator
from typing import Any

from calib.errors import DataError
from calib.model.language.quantity import Quantity, scope_of, tensor_of
from calib.model.symbols.kinds import (
    COUNTS,
    OF_EVENTS,
    Kind,
    divides_counts,
    kind_of,
    looks_like_a_rate,
    may_be_a_level,
)
from calib.model.symbols.reporting import has_weekly_cycle
from calib.posterior.terms import Reading


def output_adds_up(target: Any, output: Quantity) -> bool:
    if "output" in target._aggregate:
        return target._aggregate["output"] == "sum"
    kind = kind_of(scope_of(output), tensor_of(output))
    if kind not in OF_EVENTS if target.is_survey else kind in COUNTS:
        return not target.is_survey
    doubt = (
        "comes from a daily flow, not a level"
        if target.is_survey
        else "is not plainly a daily flow, whose days add up; it may be a level, such as beds "
        "occupied"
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
    kind = kind_of(scope_of(argument), tensor_of(argument))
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


def doubts(target: Any, output: Quantity, reading: Reading, single: bool) -> Iterator[str]:
    """Where an output is read in a way that may not be meant."""
    scope, what, lag = scope_of(output), target._what, reading.lag
    if scope.calendar.is_daily and lag % 7 and has_weekly_cycle(scope, tensor_of(output)):
        yield (
            f"{what} has a lag, so its output's weekday effect is read {lag} days before each "
            "report. If it is an effect of reporting, write it as effect.by_report_date()."
        )
    if reading.ends.max() > scope.calendar.edges[-1]:
        yield (
            f"{what} reads a centred mean on days where the end of the run cuts its window short. "
            "Lengthen the run, or drop those observations."
        )
    if "output" in target._aggregate:
        return
    if reading.method == "instant" and looks_like_a_rate(scope, tensor_of(output)):
        yield (
            f"{what} reads a rate at single moments. If the data count events, give their period= "
            "and aggregate='sum'. If they are such rates, or levels, pass aggregate='mean'."
        )
    if single:
        return
    if reading.adds and may_be_a_level(scope, tensor_of(output)):
        yield (
            f"{what} adds up the days of a multiple of a compartment, as if it were a flow. Pass "
            "aggregate='sum' if it is one, or aggregate='mean' if it is a level."
        )
    if not reading.adds and divides_counts(scope, tensor_of(output)):
        yield (
            f"{what} averages a daily ratio of counts, so quiet days weigh as much as busy ones. "
            "Pass aggregate='mean' if that is meant. For the ratio of the totals, divide the "
            f"counts' .rolling_mean({reading.shares.shape[1] * scope.calendar.step:g}), and "
            " date each observation by its last day."
        )
