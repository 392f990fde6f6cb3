"""Units of time, and the units that limit a parameter's values."""

import re

import numpy as np

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}

_LIMITS = {
    "share": (lambda value: (value >= 0) & (value <= 1), "a share, from 0 to 1"),
    **{unit: (lambda value: value > 0, f"a duration, in {unit} above zero") for unit in DAYS_IN},
    "people": (lambda value: value >= 0, "a number of people, zero or more"),
}


def time_unit(text: str) -> str:
    """As `DAYS_IN` spells it, if it is one of those."""
    plural = str(text).strip().lower().removesuffix("s") + "s"
    return plural if plural in DAYS_IN else str(text)


def time_unit_in(unit: str) -> str:
    """The one unit of time that a unit such as "per day" names, or else nothing."""
    found = set(map(time_unit, re.findall(r"[A-Za-z]+", unit))) & set(DAYS_IN)
    return found.pop() if len(found) == 1 else ""


def impossible(values: np.ndarray, unit: str) -> str | None:
    """What to say if one of these values cannot be in this unit."""
    if unit not in _LIMITS:
        return None
    is_possible, need = _LIMITS[unit]
    wrong = values[~is_possible(values)]
    return f"{wrong[np.abs(wrong).argmax()]:g} is not {need}." if wrong.size else None
