"""From a path to the bytes of one table. A file's content decides its kind, not its name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from calib.errors import DataError, listing, unknown
from calib.io import limits
from calib.io.messages import Messages, option

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_STREAMS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TABLES = (
    ".csv",
    ".tsv",
    ".tab",
    ".xlsx",
    ".xls",
    ".ods",
    ".parquet",
    ".gz",
    ".json",
    ".rds",
    ".rdata",
    ".rda",
    ".dta",
)
_DEEPEST = 3


def read_bytes(path: Path) -> bytes:
    if "\0" in str(path):
        raise DataError(f"{str(path)!r} is not a path. Write its backslashes as /.")
    try:
        if path.is_dir():
            files = sorted(file.name for file in path.iterdir())
            raise DataError(f"{path} is a folder. Name one file in it: {listing(files)}.")
        limits.check_bytes(path.stat().st_size, path.name, "holds")
        with path.open("rb") as stream:
            return _bounded(stream, path.name)
    except FileNotFoundError:
        if re.match(r"(https?|ftp):", str(path)):
            raise DataError("calib reads files, not web addresses. Download it first.") from None
        raise DataError(f"There is no file {path}. Check its name and folder.") from None
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None


def _bounded(stream: IO[bytes], name: str) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(2**24):
        size += len(piece)
        limits.check_bytes(size, name)
        pieces.append(piece)
    return b"".join(pieces)


@contextmanager
def undamaged(name: str) -> Iterator[None]:
    """Turn the failures of decompression into one message."""
    try:
        yield
    except DataError:
        raise
    except (
        OSError,
        EOFError,
        RuntimeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise DataError(
            f"{name} cannot be unpacked: it is damaged, cut short or locked with a password "
            f"({error}). Download it again, or unpack it yourself."
        ) from None


def unpack(content: bytes, name: str, member: str | None, messages: Messages) -> bytes:
    """Remove compression and archives. A workbook is a zip file too, and stays whole."""
    for _ in range(_DEEPEST + 1):
        opener = next((o for start, o in _STREAMS.items() if re.match(start, content)), None)
        with undamaged(name):
            if opener:
                content = _bounded(opener(io.BytesIO(content)), name)
                continue
            if content.startswith(ZIP):
                archive = zipfile.ZipFile(io.BytesIO(content))
                if not _WORKBOOK_PARTS & set(archive.namelist()):
                    chosen = _member(archive.namelist(), member, name)
                    limits.check_bytes(archive.getinfo(chosen).file_size, name)
                    messages.notes.append(f"Read {chosen!r} from the archive.")
                    content, member = _bounded(archive.open(chosen), name), None
                    continue
        if member is not None:
            raise DataError(f"{name} is not a zip archive. Leave out {option('member', member)}.")
        return content
    raise DataError(f"{name} is packed more than {_DEEPEST} times over. Unpack it yourself.")


def _member(names: list[str], wanted: str | None, name: str) -> str:
    files = [n for n in names if not re.search(r"/$|^__MACOSX/|(^|/)\.[^./]", n)]
    if wanted is not None:
        found = [n for n in files if n == wanted] or [
            n for n in files if PurePosixPath(n).name.casefold() == wanted.casefold()
        ]
        if len(found) != 1:
            raise DataError(f"{name}: {unknown('member', wanted, files)}")
        return found[0]
    tables = [n for n in files if n.lower().endswith(_TABLES)] or files
    if not tables:
        raise DataError(f"{name} is an empty archive. Download it again.")
    if len(tables) > 1:
        raise DataError(
            f"{name} holds several files: {listing(tables)}. Choose one, as in "
            f"{option('member', tables[0])}."
        )
    return tables[0]
