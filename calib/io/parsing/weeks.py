"""Numbered weeks, ISO and MMWR."""

import datetime as dt
import re

from epiweeks import Week

from calib.io.messages import option

SYSTEMS = {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}
WHICH = (
    f"Say how weeks are numbered: {option('week', 'iso')} for Monday to Sunday, or "
    f"{option('week', 'mmwr')} for Sunday to Saturday."
)
_WORD = r"(?:w|wk|week|epi ?week|ew|kw|cw|woche|s|se|sem|semaine|semana|uke|vecka|v)\.?"
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_WEEK = r"(?P<week>\d\d?)"
_MARKED = (rf"{_YEAR}[-/_., ]*{_WORD}[-_ ]?{_WEEK}", rf"{_WORD} ?{_WEEK}[-/_., ]+(?:of )?{_YEAR}")
_BARE = (rf"{_YEAR}[-/_ ]{_WEEK}", rf"{_YEAR}\.?(?P<week>\d\d)", rf"{_WEEK}[-/_ ]{_YEAR}")
_PATTERNS = [re.compile(pattern, re.IGNORECASE) for pattern in (*_MARKED, *_BARE)]


def label(text: str) -> tuple[int, int] | None:
    """Year and week of "2020-W05", "KW 5/2020", "202005" and the like."""
    for pattern in _PATTERNS:
        if found := pattern.fullmatch(text):
            return int(found["year"]), int(found["week"])
    return None


def number(text: str) -> str:
    """A week's number without a leading "W" or "week"."""
    return re.sub(rf"(?i)^{_WORD} ?(?=\d)", "", text)


def is_iso_notation(text: str) -> bool:
    return bool(re.fullmatch(r"\d{4}-?W\d\d", text, re.IGNORECASE))


def first_day(year: int, week: int, system: str) -> dt.date | None:
    """None if the year has no such week."""
    try:
        return Week(year, week, "cdc" if system == "mmwr" else "iso").startdate()
    except ValueError:
        return None
