"""The figures that a study names for the top of its report, such as "peak of infections"."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from calib.errors import ModelError, listing, unknown
from calib.model.language.quantity import tensor_of
from calib.posterior.priors import element_names
from calib.posterior.problem import Problem
from calib.support.stamps import written

MOST_HEADLINES = 8
_FORM = re.compile(
    r"(?:(?P<measure>peak|total) of )?(?P<name>.+?)"
    r"(?: on (?P<on>\d[\d./-]*))?(?: from (?P<first>\d[\d./-]*))?(?: to (?P<last>\d[\d./-]*))?",
    re.DOTALL,
)


class HeadlineRequest(NamedTuple):
    """Dates are text. Left out, they are the model's first day and the last one informed."""

    measure: str  # "value", on the last day if it has dates; "peak"; or "total".
    name: str  # With its stratum, as in ``cases[0-4]``.
    first: str | None = None
    last: str | None = None

    def __str__(self) -> str:
        if self.measure == "value":
            return self.name + f" on {self.last}" * bool(self.last)
        span = f" from {self.first}" * bool(self.first) + f" to {self.last}" * bool(self.last)
        return f"{self.measure} of {self.name}{span}"


def read_requests(texts: Sequence[str], problem: Problem) -> list[HeadlineRequest]:
    if len(texts) > MOST_HEADLINES:
        raise ModelError(f"There are {len(texts)} headlines. Give at most {MOST_HEADLINES}.")
    requests = []
    for text in texts:
        try:
            requests.append(_request(text, problem))
        except ModelError as error:
            raise ModelError(f"The headline {text!r} cannot be given. {error}") from None
    return requests


def _request(text: str, problem: Problem) -> HeadlineRequest:
    dims = {parameter.name: parameter.dims for parameter in problem.priors.free}
    dims |= {name: output.quantity.dims for name, output in problem.outputs.items()}
    owners = {e: name for name in dims for e in element_names(name, dims[name], problem.dimensions)}
    found = isinstance(text, str) and _FORM.fullmatch(text.strip())
    if not found:
        raise ModelError("Write it as text, such as 'rt' or 'peak of infections'.")
    parts = {"name": text} if text in owners else found.groupdict()
    name, measure = parts["name"], parts.get("measure") or "value"
    if name in problem.priors.fixed and name not in owners:
        raise ModelError(f"{name!r} is fixed, so it is an assumption and not a result.")
    if name in dims and name not in owners:
        strata = [element for element in owners if owners[element] == name]
        raise ModelError(f"Name one stratum, such as {listing(strata[:1])}, or an output for all.")
    if name not in owners:
        raise ModelError(unknown("parameter or output", name, owners if "[" in name else dims))
    output = problem.outputs.get(owners[name])
    on, first, last = (parts.get(key) for key in ("on", "first", "last"))
    if not (output and problem.structure.scope.varies(tensor_of(output.quantity))):
        if measure != "value" or on or first or last:
            raise ModelError(f"{name!r} does not change with time. Give its name alone.")
    elif measure == "total" and output.quantity.kind != "count":
        raise ModelError(
            f"{name!r} is not a count of events a day, so its days do not add up. Ask for its "
            "peak, or for its value on a date."
        )
    if on if measure != "value" else first or last:
        raise ModelError("A value is 'on' a date. A peak or a total runs 'from' one 'to' another.")
    calendar = problem.calendar
    first, last = _day(first, problem), _day(on or last, problem, ends=not on)
    observed = [term for term in problem.terms if not term.is_constraint] or problem.terms
    weighted = [term for term in observed if term.weight] or observed
    ends = [term.readings["model"].ends.max() for term in weighted]
    until = calendar.last_before(max(ends, default=calendar.edges[-1])) if last is None else last
    if first is not None and first > until:
        raise ModelError(
            f"It would begin after its end, {written(until)}. Give a later end, with 'to'."
        )
    return HeadlineRequest(measure, name, *(d if d is None else written(d) for d in (first, last)))


def _day(text: str | None, problem: Problem, *, ends: bool = False) -> Any:
    if text is None:
        return None
    calendar = problem.calendar
    date = calendar.stamp(text, "Its date", last=ends)
    time = calendar.after(date) if ends else calendar.times(date)
    if (
        not calendar.start
        <= date
        <= (calendar.last_before(calendar.edges[-1]) if ends else calendar.end)
    ):
        raise ModelError(
            f"The fit runs the model from {calendar}. Give a date within that, or make a forecast."
        )
    if not calendar.are_edges(time):
        begun = calendar.dates[int(calendar.period_at(time))]
        raise ModelError(
            f"The model has one value each {calendar.period}, and {text} lies within that from "
            f"{written(begun)}. Begin and end with whole periods."
        )
    return date
