"""How doses, and the time since them, move the never infected between compartments."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from calib.data import nz_reinfection as facts
from calib.models.nz_ba5.inputs import DAYS_TO_PROTECTION

# The compartments that everyone passes in turn: each one's dose, and the days since it took effect.
_LADDER = {
    "S1": (1, 0),
    "S2a": (2, 0),
    "S2b": (2, 21),
    "S2c": (2, 56),
    "S2d": (2, 91),
    "S3a": (3, 0),
    "S3b": (3, 21),
    "S3c": (3, 56),
    "S3d": (3, 91),
    "S3e": (3, 161),
}
_STAGES = ("S0", *_LADDER)
_DAYS_IN_S2D = 70
_DAYS_TO_SECOND_DOSE = (70, 70, 70, *[35] * 13)  # By age, once the data have ended.


class Moves(NamedTuple):
    """On day d, ``shares[d, age, m]`` of compartment ``origins[m]`` go to ``destinations[m]``."""

    origins: np.ndarray
    destinations: np.ndarray
    shares: np.ndarray


def reached(doses: Sequence[pd.DataFrame], people: np.ndarray, days: int) -> np.ndarray:
    """By day, age and stage: the share who have come at least so far, if nobody is infected."""
    last = (facts.LAST_DOSES - facts.START).days + DAYS_TO_PROTECTION

    def in_effect(dose: int, day: np.ndarray) -> np.ndarray:
        """``day`` is by day and age."""
        totals = doses[dose - 1]
        given = (totals.index - pd.Timestamp(facts.START)).days.to_numpy() + DAYS_TO_PROTECTION
        rows = np.searchsorted(given, np.minimum(day, last), side="right")
        table = np.vstack([np.zeros(people.size), totals.to_numpy(float) / people])
        share = np.take_along_axis(table, rows, axis=0)
        if dose == 2:
            due = in_effect(1, day - np.array(_DAYS_TO_SECOND_DOSE))
            return np.where(day > last, np.maximum(share, due), share)
        return share

    day = np.repeat(np.arange(days)[:, None], people.size, axis=1)
    first, second, *later = (in_effect(dose, day - since) for dose, since in _LADDER.values())
    return np.stack([np.ones(day.shape), np.maximum(first, second), second, *later], axis=-1)


def schedule(
    doses: Sequence[pd.DataFrame], people: np.ndarray, days: int
) -> tuple[np.ndarray, Moves]:
    """The share of each age in each compartment at the start, and the moves of every day."""
    at_least = reached(doses, people, days + 1)
    held = -np.diff(at_least, axis=-1, append=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        onward = np.nan_to_num(np.diff(at_least, axis=0)[..., 1:] / held[:-1, :, :-1]).clip(0, 1)
    moves = {(a, b): onward[..., m] for m, (a, b) in enumerate(zip(_STAGES, _LADDER, strict=False))}
    boosted = moves["S2e", "S3a"] = moves["S2d", "S3a"]
    moves["S2d", "S2e"] = np.minimum(1 - boosted, 1 / _DAYS_IN_S2D)

    place = facts.COMPARTMENTS.index
    start = np.zeros((people.size, len(facts.COMPARTMENTS)))
    start[:, list(map(place, _STAGES))] = held[0].clip(0, 1)
    origins, destinations = (np.array(list(map(place, ends))) for ends in zip(*moves, strict=True))
    return start, Moves(origins, destinations, np.stack(list(moves.values()), axis=-1))
