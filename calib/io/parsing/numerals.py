"""Numbers as people write them. The decimal mark is decided for a whole column."""

import math
import re
from collections.abc import Callable

import numpy as np

from calib.errors import DataError, counted
from calib.io.columns import Cells, Table
from calib.io.grid import Cell, matches
from calib.io.messages import Messages, option

_DASHES = {"-", "--", "\u2013", "\u2014"}
_MISSING = _DASHES | {
    *("", ".", "..", "...", "\u2026", ":", "?", "na", "n/a", "n.a.", "n.a", "#n/a", "#nv", "<na>"),
    *("nan", "nat", "null", "none", "\\n", "nd", "n.d.", "nr", "k.a.", "[x]", "[z]", "missing"),
    *("not available", "not reported", "no data", "unknown"),
}
_HIDDEN = {"*", "**", "***", "x", "c", "s", "[c]", "[s]", "supp", "suppressed", "redacted"}
_BOUND = re.compile(r"(<=|\u2264|<|>=|\u2265|>)\s*(\d+)|(\d{1,2}) ?(?:-|\u2013|to) ?(\d{1,2})")
_SIMPLE = re.compile(r"-?[0-9]{1,18}(\.(?:[0-9]{1,2}|[0-9]{4,30}))?")
_PLAIN = str.maketrans(
    dict.fromkeys("\xa0\u2009\u202f\u2007'\u2019", " ") | dict.fromkeys("\u2212\u2013", "-")
)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    # The second form of grouping is India's: 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[ {group}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    fraction = rf"[{decimal}]\d"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{fraction}+)?|{fraction}+)(?:[eE][+-]?\d{{1,3}})?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_OTHER = {".": ",", ",": "."}


def number(cell: Cell, decimal: str) -> float:
    """The number in a cell, or NaN if it is none with this decimal mark."""
    if isinstance(cell, str):
        text = cell.translate(_PLAIN).removesuffix("%").strip()
        if not _PATTERNS[decimal].fullmatch(text):
            return math.nan
        cell = float(text.replace(" ", "").replace(_OTHER[decimal], "").replace(",", "."))
    return cell if isinstance(cell, float) and math.isfinite(cell) else math.nan


def is_number(cell: Cell) -> bool:
    return not (math.isnan(number(cell, ".")) and math.isnan(number(cell, ",")))


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def suppressed_range(cell: Cell) -> tuple[float, float] | None:
    """The least and greatest count that a suppressed cell may hide."""
    if not isinstance(cell, str):
        return None
    if cell.casefold() in _HIDDEN:
        return 0, math.inf
    if not (found := _BOUND.fullmatch(cell)):
        return None
    sign, bound, low, high = found.groups()
    if not sign:
        return (int(low), int(high)) if int(low) < int(high) else None
    return (0, math.inf) if sign[0] in ">\u2265" else (0, max(0, int(bound) - (sign == "<")))


def read_numbers(
    cells: Cells,
    messages: Messages,
    *,
    decimal: str | None = None,
    suppressed: str | None = None,
    needed: np.ndarray | bool = True,
) -> np.ndarray:
    """Floats, with NaN where missing. Faults in cells that are not ``needed`` are let pass."""
    places = cells.distinct()[0]
    readings = {mark: found[places] for mark, found in _readings(cells).items()}
    try:
        mark = decimal or _decimal_mark(cells, readings, messages)
    except DataError:
        if np.all(needed):
            raise
        judged = {mark: np.where(needed, found, np.nan) for mark, found in readings.items()}
        mark = _decimal_mark(cells, judged, messages)
    values = readings[mark]
    odd = np.isnan(values) & needed
    if odd.any():
        values[odd] = _stand_ins(cells[odd], mark, suppressed, messages)
    percent = _marked(cells, lambda cell: str(cell).endswith("%"), "^[^%]*$") & needed
    if percent.any():
        messages.object(
            f"{cells.quote(percent)}. Percentages are read as written (5% is 5), and cannot be "
            "fitted as counts. For a fit, choose a column of counts, with --total if it has one."
        )
    return values


def _readings(cells: Cells) -> dict[str, np.ndarray]:
    """Of the distinct cells, by each decimal mark. Very many plain ones are read in bulk."""
    distinct = cells.distinct()[1]
    found = {mark: np.full(len(distinct), np.nan) for mark in _OTHER}
    is_plain = np.zeros(len(distinct), bool)
    if (texts := cells.in_bulk) is not None:
        import pyarrow.compute as pc

        is_plain = matches(texts, _SIMPLE)
        found["."][is_plain] = texts.filter(is_plain).cast("float64").to_numpy()
        has_point = pc.match_substring(texts, ".").to_numpy(zero_copy_only=False)
        found[","] = np.where(has_point, np.nan, found["."])
    for mark, numbers in found.items():
        numbers[~is_plain] = [number(cell, mark) for cell in distinct[~is_plain]]
    return found


def likeliest_decimal(cells: Cells) -> str:
    """With no message. If it is in doubt, `read_numbers` will ask."""
    readings = {mark: found[cells.distinct()[0]] for mark, found in _readings(cells).items()}
    try:
        return _decimal_mark(cells, readings, Messages())
    except DataError:
        return "."


def are_missing(cells: Cells) -> np.ndarray:
    return _marked(cells, is_missing, "^-?[0-9]")


def _marked(cells: Cells, test: Callable[[Cell], bool], unless: str) -> np.ndarray:
    """Which cells pass a test. Among very many, those that have a pattern are known to fail it."""
    if (texts := cells.in_bulk) is None:
        return cells.map(test)
    import pyarrow.compute as pc

    places, distinct = cells.distinct()
    found = ~pc.match_substring_regex(texts, unless).to_numpy(zero_copy_only=False)
    found[found] = [test(cell) for cell in distinct[found]]
    return np.asarray(found[places])


def read_amounts(cells: Cells, decimal: str | None, messages: Messages) -> np.ndarray:
    """Numbers that must all be there, and none negative."""
    if (bad := ~cells.map(is_number)).any():
        raise DataError(f"{cells.quote(bad)}, where a number is needed. Fill it in.")
    numbers = read_numbers(cells, messages, decimal=decimal)
    if (numbers < 0).any():
        raise DataError(f"{cells.quote(numbers < 0)}, which is negative. Correct it.")
    return numbers


def _stand_ins(cells: Cells, mark: str, suppressed: str | None, messages: Messages) -> np.ndarray:
    """What to use for cells that hold no number."""
    hidden = cells.map(lambda cell: suppressed_range(cell) is not None)
    if (bad := ~hidden & ~cells.map(is_missing)).any():
        cause = f" with the decimal mark {mark!r}" if cells[bad].map(is_number)[0] else ""
        raise DataError(
            f"{cells.quote(bad)}, which is not a number{cause}. Correct it, choose another column, "
            "or if it means a missing value give "
            f"{option('missing', cells.text(int(bad.argmax())))}."
        )
    if (dashes := cells.map(_DASHES.__contains__)).any():
        dash = cells.text(int(dashes.argmax()))
        messages.warnings.append(
            f"{cells.quote(dashes)}. Dashes ({dashes.sum():,} in all) were read as missing. Give "
            f"{option('zero', dash)} if the publisher means zero by a dash, or "
            f"{option('missing', dash)} if not."
        )
    values = np.full(len(hidden), np.nan)
    if not hidden.any():
        return values
    many = counted(hidden.sum(), "suppressed cell")
    has_range = cells[hidden].map(lambda cell: math.isfinite(sum(suppressed_range(cell) or ())))
    if suppressed is None:
        middle = f", or use the middle of each range with {option('suppressed', 'midpoint')}"
        raise DataError(
            f"{cells.quote(hidden)} in place of a count ({many} in all). Leave them out with "
            f"{option('suppressed', 'missing')}{middle * bool(has_range.all())}."
        )
    if suppressed == "missing":
        if has_range.any():
            bias = "They are the small counts, so what remains is biased upwards."
        else:
            bias = (
                "Check in the publisher's notes that the size of a count is not why it is hidden."
            )
        messages.warnings.append(f"Left out {many}. {bias}")
        return values
    values[hidden] = cells[hidden].map(lambda cell: sum(suppressed_range(cell) or ()) / 2, float)
    if np.isinf(values).any():
        raise DataError(
            f"{cells.quote(np.isinf(values))}, which gives no range to take the middle of. Use "
            f"{option('suppressed', 'missing')}."
        )
    first = int(hidden.argmax())
    messages.notes.append(
        f"Used midpoints for {many}, such as {values[first]:g} for {cells.text(first)!r}."
    )
    return values


def _decimal_mark(cells: Cells, readings: dict[str, np.ndarray], messages: Messages) -> str:
    point, comma = ~np.isnan(readings["."]), ~np.isnan(readings[","])
    only_point, only_comma = point & ~comma, comma & ~point
    if only_point.any() and only_comma.any():
        other = int(only_comma.argmax())
        raise DataError(
            f"{cells.quote(only_point)}, but row {cells.rows[other] + 1} has "
            f"{cells.text(other)!r}: points and commas are used in both ways. Write all numbers "
            "in one way."
        )
    if only_comma.any():
        messages.notes.append("Numbers have a decimal comma.")
        return ","
    doubtful = point & comma & (readings["."] != readings[","])
    if only_point.any() or not doubtful.any():
        return "."

    # Every mark is followed by three digits, as in 1.234.
    first = int(doubtful.argmax())
    written = "." if "." in cells.text(first) else ","
    mark, reason = _mark_elsewhere(cells.table), "as elsewhere in the file"
    if mark is None and cells.table.grid.separator == ",":
        mark, reason = ".", "as is usual in a comma-separated file"
    # Beside 987, 1.234 is likelier a thousand than a fraction, whatever other columns do.
    beside_whole = (point & ~doubtful & (np.abs(readings["."]) >= 10)).any()
    if mark is None or (mark == written and beside_whole):
        raise DataError(
            f"{cells.quote(doubtful)}, which could be {readings[written][first]:g} or "
            f"{readings[_OTHER[written]][first]:.0f}. Name the decimal mark with "
            f"{option('decimal', '.')} or {option('decimal', ',')}."
        )
    (messages.warnings if mark == written else messages.notes).append(
        f"Read {cells.text(first)!r} as {readings[mark][first]:g}: the decimal mark is "
        f"{mark!r}, {reason}. If it is not, give {option('decimal', _OTHER[mark])}."
    )
    return mark


def _mark_elsewhere(table: Table) -> str | None:
    """The decimal mark, if the file's columns of numbers show just one."""
    marks = set()
    for column in range(min(len(table.names), 200)):
        texts = [c for c in table.sample(column) if isinstance(c, str) and not is_missing(c)]
        valid = [m for m in _OTHER if not any(math.isnan(number(text, m)) for text in texts)]
        if len(valid) == 1:
            marks.add(valid[0])
    return marks.pop() if len(marks) == 1 else None
