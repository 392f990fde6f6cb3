"""Splits text into cells, finding the separator."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from calib.errors import DataError
from calib.io import limits
from calib.io.grid import Grid, from_rows, from_texts
from calib.io.parsing.cell_types import VALUES, CellType, kind

_END = 2**15  # Bytes.
_ONE_COLUMN = "\x1f"
_SEPARATORS = ("\t", ";", ",", "|", _ONE_COLUMN, " ")


def read_delimited(text: bytes, name: str) -> Grid:
    if len(text) > limits.ROWS:
        limits.check_shape(text.count(b"\n") or text.count(b"\r"), 1, name)
    text = text.replace(b"\r\r\n", b"\n") if b"\r" in text else text
    if declared := re.match(rb'"?sep=([\t -~])"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = declared[1].decode(), text[declared.end() :]
    else:
        sample = text[: 2**17].decode(errors="ignore")
        separator = max(_SEPARATORS, key=lambda candidate: _fit(sample, candidate))
    try:
        return _in_bulk(text, separator, name) or from_rows(
            _rows(text, separator, strict=True), name, separator
        )
    except csv.Error:
        return from_rows(_single_lines(text, separator, name), name, separator)


def _in_bulk(text: bytes, separator: str, name: str) -> Grid | None:
    """Arrow splits the middle of a long file, if each of its lines is a row of the same length.

    Titles and notes lie at the ends, which are split row by row as a short file is.
    """
    start, stop = text.find(b"\n", _END) + 1, text.rfind(b"\n", 0, max(0, len(text) - _END)) + 1
    has_spaced_quotes = b'"' in text and f'{separator} "'.encode() in text
    if not 0 < start < stop or separator == " " or has_spaced_quotes:
        return None
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    try:
        head, tail = (list(_rows(end, separator, True)) for end in (text[:start], text[stop:]))
        names, count = [str(i) for i in range(len(head[-1]))], text.count(b"\n", start, stop)
        limits.check_shape(count, len(names), name)
        middle = arrow_csv.read_csv(
            pa.py_buffer(memoryview(text)[start:stop]),
            arrow_csv.ReadOptions(column_names=names or ["0"], use_threads=False),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except (pa.ArrowException, csv.Error):
        return None
    if middle.num_rows != count or not names:
        return None
    return from_texts(head, middle, tail, name, separator)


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
        # "2022,Jan,12" is a date only if no header has as many commas.
        lines = [(kind(row[0].strip()) is CellType.DATE, row[0]) for row in rows]
        commas = {line.count(",") for is_date, line in lines if not is_date} - {0}
        dates = [line for is_date, line in lines if is_date and not re.search("[;|\t]", line)]
        return 0.01 + 1.15 * sum(line.count(",") not in commas for line in dates)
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
