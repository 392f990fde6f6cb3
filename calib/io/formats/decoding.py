"""Which encoding a text file is in."""

import codecs
import itertools
import re

from calib.errors import DataError
from calib.io.messages import Messages, option

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN = ["cp1252", "cp1250", "mac_roman", "cp850"]
_OTHERS = ["cp1251", "cp1253", "cp1255", "cp1256", "koi8_r", "cp932", "gb18030", "cp949", "big5"]
_OTHER_KINDS = {
    r"\s*<(!doctype|html|head|body|table|meta|script|div|!--)": (
        "a web page (HTML), often a login or error page saved in place of the download"
    ),
    r"\s*<\?xml": "XML",
    r'\s*(\{\s*"|\[\s*[\[{])': "JSON",
    r"%PDF": "a PDF document",
    r"version https://git-lfs": "a Git LFS pointer to a file that was not downloaded",
    r"[^\x00-\x08]*[\x00-\x08]": "a binary file of a kind that calib does not read",
}


def as_utf8(content: bytes, name: str, encoding: str | None, messages: Messages) -> bytes:
    """The text in UTF-8, with no byte-order mark. Refuses text that is not a table."""
    encoding = encoding or _marked(content) or _guess(content, name, messages)
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a\x00")
    except LookupError:
        raise DataError(
            f"Unknown encoding {encoding!r}. Use a name such as utf-8, utf-16 or cp1252."
        ) from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"{name}, row {line} is not {encoding} text. Save the file as UTF-8, or name its "
            f"encoding, as in {option('encoding', 'cp1252')}."
        ) from None
    if not text or text.isspace():
        raise DataError(f"{name} is empty. Download or export it again.")
    _refuse_other_kinds(text[:4096], name)
    return text.encode()


def _refuse_other_kinds(start: str, name: str) -> None:
    for pattern, kind in _OTHER_KINDS.items():
        if re.match(pattern, start, re.IGNORECASE):
            raise DataError(f"{name} is {kind}. Give the table as CSV, xlsx, ods or Parquet.")


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:2000:2], content[1:2000:2]
    for zeros, other, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.4 * len(zeros) and other.count(0) < 0.05 * len(other):
            return encoding
    return None


def _guess(content: bytes, name: str, messages: Messages) -> str:
    try:
        content.decode()
    except UnicodeDecodeError:
        _refuse_other_kinds(content[:4096].decode("latin-1"), name)
    else:
        return "utf-8"
    # Digits say nothing of the code page, and would drown the few words that do.
    pieces = re.finditer(rb"[A-Za-z]{0,20}[\x80-\xff][\x40-\xff]{0,200}", content)
    words = list(dict.fromkeys(m[0] for m in itertools.islice(pieces, 50_000)))[:2000]
    sample = b" ".join(words)
    lenient = sample.decode(errors="replace")
    if sum(c > "\x7f" for c in lenient) >= 2 * lenient.count("\ufffd"):
        return "utf-8"  # With stray bytes: decoding will say where.
    latin = sum(bool(re.search(rb"[\x80-\xff]{3}", word)) for word in words) < len(words) / 3
    encoding = None
    if not latin:
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_OTHERS).best()
        encoding = best.encoding if best else None
    encoding = encoding or min(_LATIN, key=lambda page: _oddness(sample, page))
    messages.notes.append(
        f"The text is not UTF-8, and was read as {encoding}. If names look wrong, give --encoding."
    )
    return encoding


def _oddness(sample: bytes, encoding: str) -> int:
    """How many characters a word would not hold in that place."""
    text = sample.decode(encoding, errors="replace")
    symbols = sum(
        c > "\x7f" and not (c.isalpha() or c in "\xa0\u2013\u2014\u2019°€£©±µ") for c in text
    )
    capitals = sum(a.islower() and b.isupper() for a, b in itertools.pairwise(text))
    return symbols + capitals + 100 * text.count("\ufffd")
