"""Splits text into cells, finding the separator."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from calib.errors import DataError
from calib.io import limits
from calib.io.grid import Grid, from_rows
from calib.io.parsing.cell_types import VALUES, CellType, kind

_ONE_COLUMN = "\x1f"
_SEPARATORS = ("\t", ";", ",", "|", _ONE_COLUMN, " ")


def read_delimited(text: bytes, name: str) -> Grid:
    limits.check_shape(text.count(b"\n") or text.count(b"\r"), 1, name)
    text = text.replace(b"\r\r\n", b"\n")
    if declared := re.match(rb'"?sep=([\t -~])"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = declared[1].decode(), text[declared.end() :]
    else:
        sample = text[: 2**17].decode(errors="ignore")
        separator = max(_SEPARATORS, key=lambda candidate: _fit(sample, candidate))
    try:
        return from_rows(_rows(text, separator, strict=True), name, separator)
    except csv.Error:
        return from_rows(_single_lines(text, separator, name), name, separator)


def _rows(text: bytes, separator: str, strict: bool) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="")
    source = map(str.strip, lines) if separator == " " else lines
    return csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)


def _single_lines(text: bytes, separator: str, name: str) -> Iterator[list[str]]:
    """Rows of a file with stray quotes, which are harmless unless one swallows the next rows."""
    done = 0
    try:
        for row in _rows(text, separator, strict=False):
            if any("\n" in cell or "\r" in cell for cell in row):
                break
            done += 1
            yield row
        else:
            return
    except csv.Error:
        pass
    raise DataError(
        f"{name}, row {done + 1} opens a quotation mark that is not closed, or has a cell of more "
        f"than {csv.field_size_limit():,} characters. Correct the row, or export the file again."
    )


def _fit(sample: str, separator: str) -> float:
    """How well a separator cuts the text into equal rows of dates and numbers."""
    if separator != _ONE_COLUMN and separator not in sample:
        return 0.0
    try:
        rows = list(itertools.islice(filter(any, _rows(sample.encode(), separator, False)), 300))
    except csv.Error:
        return 0.0
    if separator == _ONE_COLUMN:
        return 0.01 + 1.15 * sum(kind(row[0].strip()) is CellType.DATE for row in rows)
    scores: Counter[int] = Counter()
    for row in rows:
        if len(row) > 1:
            cells = [cell.strip() for cell in row[:12]]
            values = sum(not cell or kind(cell) in VALUES for cell in cells)
            # A wide table may have fewer rows than it has titles, so a long row counts for more.
            weight = 5 if values >= 10 else 1
            scores[len(row)] += weight * (0.2 + values / len(cells))  # type: ignore[assignment]
    # Spaces are common inside cells, so they are the last resort.
    return max(scores.values(), default=0) * (0.2 if separator == " " else 1)
