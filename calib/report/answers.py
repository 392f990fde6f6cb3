"""A fit's headline figures as sentences, and what each of its warnings means for them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calib.display.summary import Answer, Caution
from calib.display.tables import day, estimate, on, percent
from calib.errors import listing
from calib.results.headlines import Headline, headlines, is_reproduction_number
from calib.results.trace import Trace, by_element

_NOTABLE = 0.025  # A share of the draws.
_DEPENDS = 0.1  # A share of a figure's variance.
_MOST_ASSUMED = 8
_OF_ALL = ("study", "misfit", "prior")  # The kinds of warning that touch every figure.
_MEANINGS = {
    "sampler": "This concerns how the draws were made. It can affect the ends of the intervals.",
    "replaced": "This changed how the draws were made, but not the figures.",
    "misfit": "Treat every interval above as too narrow. The figures may also be biased.",
    "prior": "The figures rest on that prior, and may move if it is changed.",
    "study": "It may affect any figure above, so check it before you quote one.",
}


def subject(trace: Trace, element: str) -> tuple[str, str]:
    """A quantity's name for a sentence, and its unit."""
    description, unit = trace.meaning(element.partition("[")[0])
    if element.casefold() in description.casefold().split():
        return description, unit
    return f"{description} ({element})" if description else element, unit


def period_of(trace: Trace, element: str) -> str:
    """What an output's value covers, as `on` takes it."""
    return (
        trace.calendar.period
        if element.partition("[")[0] in trace.record.get("counts", [])
        else "day"
    )


def peak_dates(dates: Sequence[Any], period: str) -> str:
    low, median, high = dates
    return on(median, period) + f" ({day(low)} to {day(high)})" * bool(low != high)


def unit_of_total(unit: str) -> str:
    """Daily shares add up to a share. Any other unit is one of a day's value."""
    return unit if unit == "share" else ""


def _answer(trace: Trace, headline: Headline) -> Answer:
    request, first, last = headline.request, headline.first, headline.last
    name, unit = subject(trace, request.name)
    if not np.isfinite(headline.figures).all():
        return Answer(f"{request} is", "not defined", "in any draw.")
    value, interval = estimate(
        headline.figures, unit_of_total(unit) if request.measure == "total" else unit
    )
    if first is None or last is None:
        return Answer(f"{name} is", value, f"{interval}.")
    end, remarks = trace.last_day_informed, list[str]()
    is_last = "of data" if end == trace.last_day_of_data else "that the data inform"
    period = period_of(trace, request.name)
    remark = f", the last {'day' if trace.calendar.has_dates else 'time'} {is_last}" * bool(
        last == end
    )
    until = day(last) + remark
    span, typical, latest = f"from {day(first)} to {until}", last, last
    if request.measure == "total":
        verbs, when = ("added up to", "would add up to"), span
    elif headline.days is not None:
        remarks, has_no_peak = _about_the_peak(headline, remark, period)
        verbs = ("reached", "would reach") if has_no_peak else ("peaked at", "would peak at")
        when = span
        if pd.notna((dates := headline.dates)[1]):
            when, typical, latest = peak_dates(dates, period), dates[1], dates[2]
    else:
        verbs, when = ("was", "would be"), on(last, period) + remark
        if is_reproduction_number(trace, request.name):
            above = np.mean(headline.draws[np.isfinite(headline.draws)] > 1)
            side = "above" if above > 0.5 else "below"
            remarks.append(f"It is {side} 1 in {percent(max(above, 1 - above))} of the draws.")
    if any(request.name.partition("[")[0] == t["output"] for t in trace.record["targets"].values()):
        remarks.append("This is the model's value, and not the data's.")
    if latest > end:
        remarks.append(f"After {day(end)} this is a projection.")
    if (missing := np.mean(~np.isfinite(headline.draws))) > 0:
        remarks.append(f"It is not defined in {percent(missing)} of the draws, which are left out.")
    after = " ".join([f"{interval} {when}.", *remarks])
    return Answer(f"{name} {verbs[int(typical > end)]}", value, after)


def _about_the_peak(headline: Headline, remark: str, period: str) -> tuple[list[str], bool]:
    """Remarks on the draws that have no peak within the dates, and whether those are most."""
    assert headline.days is not None
    days, final = headline.days[np.isfinite(headline.draws)], headline.among[-1]
    at_the_end = on(final, period) + remark * bool(final == headline.last)
    found = {
        f"it is highest {at_the_end}, so it may rise further": days == len(headline.among) - 1,
        f"it is highest {on(headline.first, period)}, so it may have been higher before": days == 0,
        "it never changes, so they give no date": np.isnan(days),
    }
    shares = {text: is_so.mean() for text, is_so in found.items()}
    remarks = [
        f"In {percent(s)} of the draws {text}." for text, s in shares.items() if s >= _NOTABLE
    ]
    return remarks, sum(shares.values()) > 0.5


def _explained(figure: np.ndarray, parameters: np.ndarray) -> float:
    """The share of a figure's variance that a quartic in each parameter explains, by ranks."""
    ranks = pd.DataFrame(np.column_stack([figure, parameters])).dropna().rank(pct=True).to_numpy()
    curves = np.hstack([(2 * ranks[:, 1:] - 1) ** power for power in range(1, 5)])
    if len(ranks) <= curves.shape[1] + 1 or not np.ptp(ranks[:, 0]):
        return 0.0
    y, x = ranks[:, 0] - ranks[:, 0].mean(), curves - curves.mean(axis=0)
    left = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    return float(1 - (left @ left) / (y @ y) * (len(y) - 1) / (len(y) - x.shape[1] - 1))


def _meaning(
    concern: Mapping[str, Any], figures: Sequence[Headline], sampled: Mapping[str, np.ndarray]
) -> tuple[str, list[int]]:
    """What a warning means, and which figures it singles out."""
    kind, names = concern["kind"], concern.get("names", [])
    if kind in _MEANINGS:
        named = [i for i, figure in enumerate(figures) if figure.request.name in names]
        return _MEANINGS[kind], named
    # Those that trade off would explain any figure together, through what the data do fix.
    groups = [[name] for name in names] if kind == "traded" else [names]
    tables = [np.column_stack([sampled[name] for name in group]) for group in groups]
    parts = [[part for part in (one.draws, one.days) if part is not None] for one in figures]
    shares = [max(_explained(part, table) for part in own for table in tables) for own in parts]
    touched = [i for i, share in enumerate(shares) if share > _DEPENDS]
    if not touched:
        return "None of the figures above varies much with those parameters.", []
    which = listing(str(figures[i].request) for i in touched)
    so = "check them under other priors" if kind == "traded" else "they rest partly on the priors"
    return f"These figures vary with those parameters, so {so}: {which}.", touched


def marked(answers: list[Answer], trace: Trace) -> list[Answer]:
    """So that no sentence from an unconverged fit can be quoted without saying so."""
    mark = " NOT CONVERGED." * (not trace.record["converged"])
    return [replace(answer, after=answer.after + mark) for answer in answers]


def cautions_in_general(trace: Trace) -> list[Caution]:
    """For figures other than the fit's own headlines."""
    found = []
    for text in trace.record["warnings"]:
        kind = _concern(trace, text)["kind"]
        meaning = _MEANINGS.get(kind, "A figure that depends on them rests partly on the priors.")
        found.append(Caution(text, meaning, kind in _OF_ALL))
    return found


def _concern(trace: Trace, warning: str) -> Mapping[str, Any]:
    return trace.record.get("concerns", {}).get(warning, {"kind": "study"})


def answers_and_cautions(trace: Trace) -> tuple[list[Answer], list[Caution]]:
    figures, record = headlines(trace), trace.record
    answers, cautions = [_answer(trace, figure) for figure in figures], []
    sampled = by_element(trace.sampled(), "sample")
    for number, text in enumerate(record["warnings"], start=1):
        concern = _concern(trace, text)
        meaning, touched = _meaning(concern, figures, sampled)
        cautions.append(Caution(text, meaning, concern["kind"] in _OF_ALL))
        for i in touched:
            answers[i].warnings.append(number)
    return marked(answers, trace), cautions


def caveats(trace: Trace) -> Iterator[str]:
    """What holds for all the figures, though it is no fault."""
    fixed, methods = trace.record["fixed"], trace.record.get("methods", {})
    if fixed:
        shown = [f"{n} = {v:g}" if np.ndim(v) == 0 else n for n, v in fixed.items()]
        rest = f", and {len(shown) - _MOST_ASSUMED} more" * (len(shown) > _MOST_ASSUMED)
        yield f"The intervals take these as known: {', '.join(shown[:_MOST_ASSUMED])}{rest}."
    if any(about["steps"] for about in methods.get("parameters", {}).values()):
        yield (
            "Data lag behind infections, so figures for the last days rest largely on the random "
            "walk's prior."
        )
