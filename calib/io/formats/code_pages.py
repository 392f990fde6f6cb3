"""Guesses the legacy code page of a text that is not UTF-8."""

import itertools
import re
from collections.abc import Sequence

_LATIN = ["cp1252", "cp1250", "mac_roman", "cp850", "cp1254", "cp1257"]
_ALPHABETS = ["cp1251", "cp1253", "cp1255", "cp1256", "koi8_r", "cp874"]
# For each East Asian page, a pattern for the two bytes of its everyday characters.
_EAST_ASIAN = {
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "euc_jp": rb"[\xa1\xa3-\xa5\xb0-\xcf][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6].",
}
# Characters that nearly every East Asian table of dates and counts has some of.
_OF_TABLES = set("年月日週周数數件例病期付人者県縣县市区區名계년월일주수자명건환확진날짜")


def likeliest(content: bytes, expected: Sequence[str]) -> str:
    """``expected`` are words that the user has named, and so should be in the text."""
    # Digits say nothing of the code page, and would drown the few words that do.
    pieces = re.finditer(rb"[A-Za-z]{0,20}[\x80-\xff][\x40-\xff]{0,200}", content)
    words = list(dict.fromkeys(m[0] for m in itertools.islice(pieces, 50_000)))[:2000]
    sample = b" ".join(words)
    lenient = sample.decode(errors="replace")
    if sum(c > "\x7f" for c in lenient) >= 2 * lenient.count("\ufffd") and not _telling(sample):
        return "utf-8"  # With stray bytes: decoding will say where.
    texts = {page: _decoded(sample, page) for page in (*_LATIN, *_EAST_ASIAN, *_ALPHABETS)}
    named = [run.casefold() for word in expected for run in re.findall(r"[^\0-\x7f]+", word)]
    hits = {
        page: sum(run in text.casefold() for run in named) for page, text in texts.items() if text
    }
    pages = [page for page in hits if hits[page] == max(hits.values())]
    if (telling := _telling(sample)) in pages:
        return str(telling)
    is_latin = sum(bool(re.search(rb"[\x80-\xff]{3}", word)) for word in words) < len(words) / 3
    latin, others = [p for p in pages if p in _LATIN], [p for p in pages if p not in _LATIN]
    if others and not (latin and is_latin):
        from charset_normalizer import from_bytes

        everyday = [p for p in others if p in _EAST_ASIAN and _is_everyday(texts[p], p)]
        others = everyday if everyday and len(sample) > 20 else others
        if best := from_bytes(sample, cp_isolation=others).best():
            return best.encoding
        if everyday or not latin:
            return (everyday or others)[0]
    return min(latin or _LATIN, key=lambda page: _oddness(sample, page))


def _decoded(sample: bytes, page: str) -> str:
    """Empty if the bytes cannot be of this page."""
    try:
        return sample.decode(page)
    except UnicodeDecodeError:
        return ""


def _telling(sample: bytes) -> str | None:
    """The East Asian page in which the text has everyday characters, and most words of tables."""
    texts = {page: _decoded(sample, page) for page in _EAST_ASIAN}
    scores = {p: len(_OF_TABLES & set(t)) for p, t in texts.items() if t and _is_everyday(t, p)}
    best = max(scores, key=scores.__getitem__, default=None)
    return best if best and scores[best] > (len(set(texts[best])) > 20) else None


def _is_everyday(text: str, page: str) -> bool:
    wide = [c.encode(page, "replace") for c in text if c > "\x7f"]
    return sum(bool(re.fullmatch(_EAST_ASIAN[page], c, re.DOTALL)) for c in wide) >= 0.9 * len(wide)


def _oddness(sample: bytes, encoding: str) -> int:
    """How many characters a word would not hold in that place."""
    text = sample.decode(encoding, errors="replace")
    symbols = sum(
        c > "\x7f" and not (c.isalpha() or c in "\xa0\u2013\u2014\u2019°€£©±µ") for c in text
    )
    capitals = sum(a.islower() and b.isupper() for a, b in itertools.pairwise(text))
    return symbols + capitals + 100 * text.count("\ufffd")
