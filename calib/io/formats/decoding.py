"""Which encoding a text file is in."""

import codecs
import re
from collections.abc import Sequence

from calib.errors import DataError
from calib.io.formats import code_pages
from calib.io.messages import Messages, option

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_KINDS = {
    r"\s*<(!doctype|html|head|body|table|meta|script|div|!--)": (
        "a web page (HTML), often a login or error page saved in place of the download"
    ),
    r"\s*<\?xml": "XML",
    r"%PDF": "a PDF document",
    r"version https://git-lfs": "a Git LFS pointer to a file that was not downloaded",
    r"[^\x00-\x08]*[\x00-\x08]": "a binary file of a kind that calib does not read",
}


def as_utf8(
    content: bytes, name: str, encoding: str | None, expected: Sequence[str], messages: Messages
) -> bytes:
    """The text in UTF-8, with no byte-order mark. Refuses text that is not a table."""
    if (
        not encoding
        and content.isascii()
        and b"\0" not in content
        and content[-1:] != b"\x1a"
        and content[:4096].strip()
    ):
        _refuse_other_kinds(content[:4096].decode(), name)
        return content
    text = as_text(content, name, encoding, expected, messages)
    if not text or text.isspace():
        raise DataError(f"{name} is empty. Download or export it again.")
    _refuse_other_kinds(text[:4096], name)
    return text.encode()


def as_text(
    content: bytes, name: str, encoding: str | None, expected: Sequence[str], messages: Messages
) -> str:
    encoding = encoding or _marked(content) or _guess(content, name, expected, messages)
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
    return text


def _refuse_other_kinds(start: str, name: str) -> None:
    for pattern, kind in _OTHER_KINDS.items():
        if re.match(pattern, start, re.IGNORECASE):
            raise DataError(f"{name} is {kind}. Give the table as CSV, xlsx, JSON or Parquet.")


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:2000:2], content[1:2000:2]
    for zeros, other, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.4 * len(zeros) and other.count(0) < 0.05 * len(other):
            return encoding
    return None


def _guess(content: bytes, name: str, expected: Sequence[str], messages: Messages) -> str:
    try:
        content.decode()
    except UnicodeDecodeError:
        _refuse_other_kinds(content[:4096].decode("latin-1"), name)
    else:
        return "utf-8"
    encoding = code_pages.likeliest(content, expected)
    if encoding != "utf-8":
        messages.notes.append(
            f"The text is not UTF-8, and was read as {encoding}. If names look wrong, give "
            "--encoding."
        )
    return encoding
