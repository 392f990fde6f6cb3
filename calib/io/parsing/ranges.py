"""Takes a range of dates apart, and gives each end what it leaves to the other."""

import calendar
import re

from calib.io.parsing import date_spellings as spellings
from calib.io.parsing.period_labels import label

_BETWEEN = re.compile(
    r" (?:to|through|thru|until|till?|bis|au?|al|até|tot|t/m|do) |\.\.+|"
    r"[-/~\u2013\u2014\u301c\uff5e至]",
    re.IGNORECASE,
)
_OPENING = re.compile(
    r"^(?:from|vom|von|du|del|dal|van) |^[^()]*\((?=[^()]*\)$)|\)$", re.IGNORECASE
)
_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905


def ends(text: str) -> tuple[str, str] | None:
    """The first and the last day of "Dec 18 - Dec 24, 2023" and the like, each written in full."""
    if len(text) > 80 or not re.search(r"\d{4}|(\d+\D+){4}\d", text):
        return None
    text = _OPENING.sub("", spellings.TIME.sub(" ", " ".join(text.split()))).strip()
    # A mark between spaces is likelier to part the two dates than one inside a date.
    marks = sorted(_BETWEEN.finditer(text), key=lambda m: " " not in text[m.start() - 1 : m.end()])
    halves = [(text[: mark.start()].strip(), text[mark.end() :].strip()) for mark in marks]
    for complete in (_both_whole, _in_words, _in_figures, _of_months):
        for left, right in halves:
            if found := complete(left, right):
                return found
    return None


def _both_whole(left: str, right: str) -> tuple[str, str] | None:
    return (left, right) if spellings.parts(left) and spellings.parts(right) else None


def _in_words(left: str, right: str) -> tuple[str, str] | None:
    """The year stands once, at the end. So may the month, at either end."""
    one, other = spellings.tokens(left), spellings.tokens(right.replace(",", " "))
    if not (one and other and (one[1] or other[1])):
        return None
    if [len(run) > 2 for run in one[0]] != [False] or [len(r) > 2 for r in other[0]] != [
        False,
        True,
    ]:
        return None
    months = one[1] or other[1] or 0, other[1] or one[1] or 0
    year = int(other[0][1])
    return (
        f"{one[0][0]} {_NAMES[months[0] - 1]} {year - (months[0] > months[1])}",
        f"{other[0][0]} {_NAMES[months[1] - 1]} {year}",
    )


def _in_figures(left: str, right: str) -> tuple[str, str] | None:
    """As in 28.12.-03.01.2024, 01.-07.01.2024 and 2023/12/28 ~ 01/03."""
    one, other = spellings.tokens(left), spellings.tokens(right)
    if not (one and other) or one[1] or other[1]:
        return None
    sizes = [[len(run) > 2 for run in runs] for runs in (one[0], other[0])]
    a, b = [int(run) for run in one[0]], [int(run) for run in other[0]]
    if sizes == [[True, False, False], [False, False]]:
        return left, f"{a[0] + (b[0] < a[1])}-{b[0]}-{b[1]}"
    if sizes == [[False, False], [False, False, True]]:
        # Whichever comes first, the month falls from 12 to 1 only across the new year.
        turns = (a[0] == 12 and b[0] == 1 and a[1] > 12) or (a[1] == 12 and b[1] == 1 and a[0] > 12)
        return f"{a[0]}/{a[1]}/{b[2] - turns}", right
    if sizes == [[False], [False, False, True]] and left.endswith("."):
        return f"{b[2]}-{b[1]}-{a[0]}", f"{b[2]}-{b[1]}-{b[0]}"
    return None


def _of_months(left: str, right: str) -> tuple[str, str] | None:
    one, other = label(left), label(right)
    if not (one and other and one.unit == other.unit == "month" and other.year):
        return None
    start, end = one.number or 0, other.number or 0
    if not (1 <= start <= 12 and 1 <= end <= 12):
        return None
    year = one.year or other.year - (start > end)
    return f"{year}-{start}-1", f"{other.year}-{end}-{calendar.monthrange(other.year, end)[1]}"
