"""A file to which records of arrays are only ever added. Reading it unpickles nothing.

Each record has its length and checksum before it. One that a crash cut short fails that check, and
is dropped with all after it, so a record is either whole or absent.
"""

import io
import os
import struct
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from calib.errors import Interrupted

_HEADER = struct.Struct("<QI32s")  # The content's length, a checksum, and the key.
Arrays = Mapping[str, np.ndarray]


class Journal:
    """Without a path, it keeps nothing. ``begin`` is called before the first record is added."""

    def __init__(self, path: Path | None = None, begin: Callable[[], None] = lambda: None) -> None:
        self.path, self._begin = path, begin
        self._places: dict[bytes, list[tuple[int, int]]] = defaultdict(list)
        self._end: int | None = None
        self.recalled = 0

    def load(self) -> None:
        """Find the records that are there, to recall them and to add after them."""
        assert self.path
        self._end = 0
        if not self.path.exists():
            return
        size = self.path.stat().st_size
        with self.path.open("rb") as stream:
            while len(header := stream.read(_HEADER.size)) == _HEADER.size:
                length, checksum, key = _HEADER.unpack(header)
                if length > size or zlib.crc32(key + stream.read(length)) != checksum:
                    break
                self._places[key].append((self._end + _HEADER.size, length))
                self._end = stream.tell()

    def recall(self, key: bytes) -> Iterator[Arrays]:
        """The loaded records with this key, of 32 bytes."""
        for start, length in self._places.get(key, []):
            assert self.path
            with self.path.open("rb") as stream:
                stream.seek(start)
                content = io.BytesIO(stream.read(length))
            with np.load(content, allow_pickle=False) as arrays:
                yield dict(arrays)

    def add(self, key: bytes, arrays: Callable[[], Arrays]) -> None:
        if self.path is None:
            return
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays())
        content = buffer.getvalue()
        try:
            if self._end is None:
                self._begin()
                self._end = 0
            with self.path.open("ab") as stream:
                stream.truncate(self._end)
                stream.write(_HEADER.pack(len(content), zlib.crc32(key + content), key) + content)
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise Interrupted(f"Cannot write to {self.path.parent}: {error.strerror}.") from None
        self._end += _HEADER.size + len(content)
