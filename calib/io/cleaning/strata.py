"""Which of a file's strata make up each of the model's."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence

import pandas as pd

from calib.errors import DataError, listing, unknown
from calib.io.messages import Messages, fold, names_a_total
from calib.io.parsing.ages import Band, age_bands

_UNKNOWN = re.compile(
    r"(age[ _])?(unknown|unk|unbekannt|inconnu|desconocido|onbekend|ignoto|non noto|missing|"
    r"unassigned|unspecified|not (known|stated|specified|reported)|n/?a|nan)([ _]age)?"
)
_OLDEST = 100  # A band that reaches this age is taken to have no upper limit.
_OLDEST_YEAR = 80  # So is the last of a list of single years, from this age.


def assign(
    amounts: pd.Series,
    labels: Sequence[str],
    mapping: Mapping[str, str] | None,
    source: str,
    messages: Messages,
) -> dict[str, str]:
    """The model's label for each label in the index of ``amounts``, except those left out."""
    found = [str(label) for label in amounts.index]
    targets = {_key(label): label for label in labels}
    if len(targets) < len(labels) or not targets:
        raise DataError(f"The model's labels must all differ, but are {listing(labels)}.")
    assigned: dict[str, str] = {}
    for old, new in (mapping or {}).items():
        matches = [label for label in found if _key(label) == _key(old)]
        if _key(new) not in targets:
            raise DataError(f"In the mapping for {source}: {unknown('label', new, labels)}")
        if not matches:
            messages.warnings.append(f"The mapping names {old!r}, which {source} does not have.")
        assigned |= dict.fromkeys(matches, targets[_key(new)])

    rest = [label for label in found if label not in assigned]
    foreign = [label for label in rest if _key(label) not in targets]
    unknowns = [label for label in foreign if _UNKNOWN.fullmatch(fold(label))]
    totals = [label for label in foreign if names_a_total(label)]
    rest = [label for label in rest if label not in unknowns + totals]
    wanted, bands = age_bands(labels), age_bands(rest)
    if foreign and len(wanted) == len(labels):
        whole = [label for label, band in bands.items() if band == (0, math.inf)]
        if whole and len(bands) > len(whole):
            totals += whole
            rest = [label for label in rest if label not in whole]
            bands = age_bands(rest)
        nested = _nest(bands, wanted, set(assigned.values()), source, messages)
        rest = [label for label in rest if label not in bands]
        assigned |= nested
    for label in rest:
        if _key(label) not in targets:
            raise DataError(
                f"{source} has the stratum {label!r}, which is none of the model's: "
                f"{listing(labels)}. Give it one with a mapping, or leave it out with --where."
            )
        assigned[label] = targets[_key(label)]
    if not assigned:
        raise DataError(
            f"{source} has only the strata {listing(found)}, and the model has {listing(labels)}. "
            "Select rows that match the model's."
        )
    if totals:
        messages.notes.append(f"Left out {listing(totals)}, as the total of the other strata.")
    if unknowns and (lost := amounts[unknowns].sum()):
        messages.warnings.append(
            f"Left out the stratum {listing(unknowns)} of {source}: {lost:,.10g}, or "
            f"{lost / (lost + amounts[list(assigned)].sum()):.1%} of the whole."
        )
    return assigned


def _key(label: object) -> str:
    return fold(label).replace(" ", "")


def _nest(
    bands: dict[str, Band],
    wanted: dict[str, Band],
    mapped: set[str],
    source: str,
    messages: Messages,
) -> dict[str, str]:
    """Place each band inside one of the model's. Nothing is ever split."""
    names = sorted(bands, key=bands.__getitem__)
    for which, owner in ((wanted, "The model"), (bands, source)):
        for one, other in itertools.pairwise(sorted(which, key=which.__getitem__)):
            if which[one][1] > which[other][0]:
                raise DataError(
                    f"{owner} has the age bands {one!r} and {other!r}, which overlap. Keep one "
                    "set of bands, for example with --where."
                )
    assigned = {}
    for name in names:
        low, high = bands[name]
        touched = [label for label, (start, end) in wanted.items() if start < high and low < end]
        if touched and not wanted[touched[0]][0] <= low < high <= wanted[touched[0]][1]:
            raise DataError(
                f"{source} has the age band {name!r}, which does not fit inside one of the "
                f"model's: it reaches into {listing(touched)}. Give the model bands that share "
                "the data's limits, or place it with a mapping."
            )
        if touched:
            assigned[name] = touched[0]
    for label, (start, end) in wanted.items():
        parts = [bands[name] for name in names if assigned.get(name) == label]
        if not parts or label in mapped:
            continue
        low, high = parts[-1]
        if end == math.inf > high and (high >= _OLDEST or high - 1 == low >= _OLDEST_YEAR):
            messages.notes.append(f"Took the oldest ages, {names[-1]!r}, to include all above.")
            end = high
        limits = [start, *itertools.chain.from_iterable(parts), end]
        for reached, following in zip(limits[::2], limits[1::2], strict=True):
            if reached < following:
                gap = "up" if following == math.inf else f"to under {following:g}"
                raise DataError(
                    f"{source} has nothing for the ages from {reached:g} {gap}, which are part of "
                    f"the model's {label!r}. Add those rows, change the model's bands, or accept "
                    "the gap by placing the bands with a mapping."
                )
    if outside := [name for name in names if name not in assigned]:
        messages.warnings.append(f"Left out the ages {listing(outside)}, which the model lacks.")
    return assigned
