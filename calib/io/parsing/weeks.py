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


def is_iso_notation(text: str) -> bool:
    return bool(re.fullmatch(r"\d{4}-?W\d\d", text, re.IGNORECASE))


def first_day(year: int, week: int, system: str) -> dt.date | None:
    """None if the year has no such week."""
    try:
        return Week(year, week, "cdc" if system == "mmwr" else "iso").startdate()
    except ValueError:
        return None


def why_not(year: int, week: int, system: str) -> str:
    """Ends a sentence that quotes a week which does not exist."""
    other = "iso" if system == "mmwr" else "mmwr"
    hint = f" It exists with {option('week', other)}." if first_day(year, week, other) else ""
    return (
        f"but {year} has no {system.upper()} week {week}.{hint} Check how the publisher numbers "
        "weeks, and that the year is the week's own."
    )
