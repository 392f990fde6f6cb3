"""The units that limit a parameter's values."""

import numpy as np

_LIMITS = {
    "share": (lambda value: (value >= 0) & (value <= 1), "a share, from 0 to 1"),
    "days": (lambda value: value > 0, "a duration, in days above zero"),
    "people": (lambda value: value >= 0, "a number of people, zero or more"),
}


def impossible(values: np.ndarray, unit: str) -> str | None:
    """What to say if one of these values cannot be in this unit."""
    if unit not in _LIMITS:
        return None
    is_possible, need = _LIMITS[unit]
    wrong = values[~is_possible(values)]
    return f"{wrong[np.abs(wrong).argmax()]:g} is not {need}." if wrong.size else None
