"""Age bands, from the many ways of writing them."""

import itertools
import math
import re
from collections.abc import Sequence

from calib.io.messages import fold

Band = tuple[float, float]

_NOISE = re.compile(
    r"\b(aged?s?|groups?|years?|yrs?|yo|old|of age|jahren?|jahrige|alter|ans?|anos|años|anni|jaar"
    r"|år|de|from|von|[ayj])\b"
)
_N = r"(\d{1,3})(?:[.,]0+)?"
_MORE = r"(?:over|above|older|more|up|plus|älter|mehr|más|mas|ouder|oltre|più)"
# Each form, and what to add to its numbers for the lower and upper limits.
_RANGES = {
    rf"\[ ?{_N} ?[,;-] ?{_N} ?[)\[]|{_N} ?(?:bis unter|to under|to <|- ?<) ?{_N}": (0, 0),
    rf"\( ?{_N} ?[,;] ?{_N} ?\]": (1, 1),
    rf"\[ ?{_N} ?[,;-] ?{_N} ?\]|{_N} ?(?:-+|to|bis|à|al|tot|t/m| ) ?{_N}": (0, 1),
}
_OPEN = {
    rf"{_N} ?(?:\+|-|(?:and|or|und|oder|et|ou|y|o|en|e|&)? ?{_MORE})|(?:>=|\u2265|ge|ab) ?{_N}": 0,
    rf"\[ ?{_N} ?[,;] ?(?:inf|\+|\u221e) ?[)\]]": 0,
    rf"(?:>|gt|over|above|older than|über|plus) ?{_N}": 1,
}
_BELOW = {
    rf"(?:<|lt|u|under|below|less than|younger than|unter|moins|menos) ?{_N}": 0,
    rf"(?:<=|\u2264|le|up to|bis) ?{_N}|{_N} (?:and|or) (?:under|younger|less)": 1,
}


def age_band(label: object) -> Band | None:
    """The ages that a label covers, in years: from the first up to but not including the second.

    "5-9" is (5, 10), "<5" is (0, 5), "7" is (7, 8), "80+" is (80, inf) and ">80" is (81, inf).
    None if the label is not an age.
    """
    text = re.sub("[\u2010-\u2015\u2212]", "-", fold(label)).replace("_", " ")
    text = re.sub(r"(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d)", " ", text)
    text, months = re.subn(r"\b(months?|monate?|mois|mo)\b", " ", text)
    if months and re.search(r"\b(y|yrs?|years?|jahre?|ans?)\b", text):
        return None
    band = _limits(" ".join(_NOISE.sub(" ", text).split()).strip(": "))
    if band is None or not band[0] < band[1] or band[0] > 130:
        return None
    unit = 12 if months else 1
    return band[0] / unit, band[1] / unit


def _limits(text: str) -> Band | None:
    def numbers(pattern: str) -> list[int]:
        found = re.fullmatch(pattern, text)
        return [int(group) for group in found.groups() if group] if found else []

    for pattern, (low, high) in _RANGES.items():
        if found := numbers(pattern):
            return found[0] + low, found[1] + high
    for pattern, low in _OPEN.items():
        if found := numbers(pattern):
            return found[0] + low, math.inf
    for pattern, high in _BELOW.items():
        if found := numbers(pattern):
            return 0, found[0] + high
    return (found[0], found[0] + 1) if (found := numbers(_N)) else None


def age_bands(labels: Sequence[str]) -> dict[str, Band]:
    """The bands of those labels that are ages, each read in the light of its neighbours."""
    bands = {label: band for label in labels if (band := age_band(label))}
    if not bands:  # Column names such as cases_0_14 and cases_15_64.
        ends = {label: re.split(r"(?=[\d<>])", label, maxsplit=1) for label in labels}
        ends = {label: parts for label, parts in ends.items() if len(parts) == 2}
        if len({stem for stem, _ in ends.values()}) == 1:
            bands = {label: band for label, (_, end) in ends.items() if (band := age_band(end))}
        if all(high - low == 1 for low, high in bands.values()):
            return {}  # Region 1 and Region 2 are no ages.
    names = sorted(bands, key=bands.__getitem__)
    lows = [bands[name][0] for name in names]
    pairs = [(bands[one], bands[other]) for one, other in itertools.pairwise(names)]
    # 0, 5, 10 are where bands start, and 0-5, 5-10 share their limits.
    starts = (
        lows[:1] == [0]
        and len(lows) > 2
        and all(
            one[1] - one[0] == 1 and (other[0] - one[0] >= 4 or other[0] == 1)
            for one, other in pairs
        )
    )
    if starts:
        return dict(zip(names, itertools.pairwise([*lows, math.inf]), strict=True))
    if len(pairs) > 1 and all(one[1] - 1 == other[0] > one[0] for one, other in pairs):
        return {name: (low, high - 1) for name, (low, high) in bands.items()}
    # After 45-64, ">65" can only mean 65 and over.
    if pairs and re.search(r">(?!=)|^over", fold(names[-1])) and pairs[-1][0][1] == lows[-1] - 1:
        bands[names[-1]] = (lows[-1] - 1, math.inf)
    return bands
