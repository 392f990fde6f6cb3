"""Decides whether a column's dates have the day, the month or the year first."""

import datetime as dt
import re

import numpy as np

from calib.errors import DataError
from calib.io.columns import Cells
from calib.io.messages import option
from calib.io.parsing import date_spellings as spellings
from calib.io.parsing.dated import DateEvidence, day_array
from calib.support.periods import MONTHS_IN

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def in_order(written: spellings.Parts, order: str) -> dt.date | None:
    orders, numbers = written
    return spellings.assemble(numbers, order if order in orders else orders[0])


def day_order(
    written: list[spellings.Parts | None], places: np.ndarray, cells: Cells, evidence: DateEvidence
) -> str:
    """The one order of day, month and year that suits every date that leaves it open.

    ``places`` has positions in ``written``: for each entry, its first and its last day.
    """
    try:
        return _order(written, places, cells, evidence)
    except DataError:
        used = set(np.unique(places[evidence.chosen]).tolist())
        if len(used) == len(written):
            raise
    chosen = [found if i in used else None for i, found in enumerate(written)]
    return _order(chosen, places, cells, evidence)


def _order(
    written: list[spellings.Parts | None], places: np.ndarray, cells: Cells, evidence: DateEvidence
) -> str:
    open_ = {i: found for i, found in enumerate(written) if found and len(found[0]) > 1}
    # A date with its month in words is no evidence about those in figures.
    open_ = {i: found for i, found in open_.items() if "mdy" in found[0]} or open_
    if not open_:
        return "ymd"
    orders = [order for order in _ORDERS if all(order in found[0] for found in open_.values())]
    read = {o: day_array([in_order(found, o) for found in open_.values()]) for o in orders}
    valid = {order: ~np.isnat(days) for order, days in read.items()}

    def marking(chosen: np.ndarray) -> np.ndarray:
        return np.asarray(np.isin(places, np.array(list(open_))[chosen]).any(axis=1))

    def span(order: str) -> float:
        days = read[order][valid[order]].astype(int)
        return float(np.ptp(days)) if len(days) else np.inf

    # 22/01/20 and 23/01/20 are also valid as years 22 and 23, but only by lying far apart.
    if "ymd" in orders and span("ymd") >= min(span(order) for order in orders if order != "ymd"):
        orders.remove("ymd")
    most = max(valid[order].sum() for order in orders)
    best = [order for order in orders if valid[order].sum() == most]
    if "mdy" in orders and not valid[best[0]].all():
        day_only, month_only = valid["dmy"] & ~valid["mdy"], valid["mdy"] & ~valid["dmy"]
        if day_only.any() and month_only.any():
            other = int(marking(month_only).argmax())
            raise DataError(
                f"{cells.quote(marking(day_only))}, with the day first, but row "
                f"{cells.rows[other] + 1} has {cells.text(other)!r}, with the month first. Write "
                "all dates in one way."
            )
    if evidence.query.period in MONTHS_IN:
        starts = [o for o in best if (read[o] == read[o].astype("datetime64[M]"))[valid[o]].all()]
        best = starts or best
    for rival in best[1:]:
        if (differs := (read[rival] != read[best[0]]) & valid[rival]).any():
            example = cells.text(int(marking(differs).argmax()))
            choices = " or ".join(
                f"{option('date_format', _format_of(example, order))} for {_ORDERS[order]}"
                for order in best
            )
            raise DataError(
                f"{cells.quote(marking(differs))}, and no date in the column settles the order "
                f"of day and month. State it with {choices}."
            )
    fixed = [found[1][2] for found in written if found and found[0] == ("ymd",)]
    if fixed and max(fixed) <= 12 and all(max(n[:2]) > 12 for _, n in open_.values()):
        raise DataError(
            f"{cells.quote(marking(valid[best[0]]))} as text, while only days up to the 12th are "
            "stored as dates. A spreadsheet has probably swapped their day and month. Use the "
            "file as it was downloaded, or state the text's format with --date-format."
        )
    evidence.messages.notes.append(f"Dates are written {_ORDERS[best[0]]}.")
    return best[0]


def _format_of(example: str, order: str) -> str:
    found = re.search(r"\d+(\W+)(\w+)(\W+)(\d+)", example)
    if not found:
        return "".join(f"%{letter}" for letter in order).replace("y", "Y")
    codes = {"d": "%d", "m": "%m" if found[2].isdigit() else "%b"}
    a, b, c = (codes.get(letter, "%Y" if len(found[4]) == 4 else "%y") for letter in order)
    return f"{a}{found[1]}{b}{found[3]}{c}"
