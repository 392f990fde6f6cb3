"""The tables in a JSON document: lists of records, or columns of equal length."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from calib.errors import DataError
from calib.io import limits

START = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[{\]])')
_DEEPEST = 8
_TIME_NAME = re.compile(r"date|time|datum|fecha|day|week|month|^index|^data$", re.IGNORECASE)


def tables_in(text: bytes, name: str) -> dict[str, pd.DataFrame]:
    """By the keys that lead to each, joined with dots."""
    try:
        found = {
            ".".join(path) or "top": _with_times(frame)
            for path, frame in _tables(_parsed(text), (), name)
        }
    except (ValueError, RecursionError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(
            f"{name} is JSON, but is damaged or cut short ({error}). Download it again."
        ) from None
    if not found:
        raise DataError(
            f"{name} is JSON, but holds no table. It needs a list of records, such as "
            '[{"date": "2024-03-04", "cases": 6}, ...].'
        )
    return found


def _parsed(text: bytes) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    return [
        json.loads(line, object_pairs_hook=_unique) for line in text.splitlines() if line.strip()
    ]


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        key = next(key for key, times in Counter(key for key, _ in pairs).items() if times > 1)
        raise ValueError(f"the key {key!r} is given twice")
    return found


def _is_plain(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _tables(node: Any, path: tuple[str, ...], name: str) -> Iterator[tuple[tuple[str, ...], Any]]:
    if len(path) > _DEEPEST or not node or _is_plain(node):
        return
    if isinstance(node, list):
        if all(isinstance(item, dict) for item in node):
            rows = [row for record in node for row in _rows(record, "", name)]
            limits.check_shape(len(rows), len({key for row in rows for key in row}), name)
            yield path, _shortened(pd.DataFrame(rows, dtype=object))
        elif len(node) > 1 and all(isinstance(r, list) and len(r) == len(node[0]) for r in node):
            if all(isinstance(cell, str) for cell in node[0]):
                yield path, pd.DataFrame(node[1:], columns=node[0], dtype=object)
        else:  # Such as a page's description, and then its records.
            for place, item in enumerate(node[:100]):
                yield from _tables(item, (*path, str(place + 1)), name)
    elif (frame := _of_columns(node)) is not None:
        yield path, frame
    else:
        for key, value in node.items():
            yield from _tables(value, (*path, key), name)


def _rows(record: dict[str, Any], prefix: str, name: str) -> list[dict[str, Any]]:
    """One row; or one for each of the records that it lists, each with the outer one's values."""
    if not prefix and not any(isinstance(value, dict | list) for value in record.values()):
        return [record]
    own: dict[str, Any] = {}
    inner: list[dict[str, Any]] = [{}]
    for key, value in record.items():
        listed = value if isinstance(value, list) else [value]
        if not (listed and all(isinstance(item, dict) for item in listed)):
            own[prefix + key] = value if _is_plain(value) else ""
            continue
        rows = [row for item in listed for row in _rows(item, f"{prefix}{key}.", name)]
        if len(rows) > 1 and len(inner) > 1:
            raise DataError(
                f"{name} has records that each hold several lists, such as {key!r}. Export the one "
                "that you need as a table."
            )
        inner = [one | other for one in inner for other in rows]
    return [own | row for row in inner]


def _shortened(frame: pd.DataFrame) -> pd.DataFrame:
    """Without a prefix that every column shares, as "attributes." in ArcGIS's exports."""
    prefixes = {str(column).partition(".")[0] for column in frame}
    if len(prefixes) == 1 and all("." in column for column in frame):
        return frame.rename(columns=lambda column: column.partition(".")[2])
    return frame


def _of_columns(node: dict[str, Any]) -> pd.DataFrame | None:
    """The forms that R and pandas write by column, and a plain map from dates to numbers."""
    values = list(node.values())
    if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
        if all(map(_is_plain, node["columns"])) and all(isinstance(r, list) for r in node["data"]):
            frame = pd.DataFrame(node["data"], node.get("index"), node["columns"], dtype=object)
            return _with_its_index(frame)
    elif all(_is_plain(value) for value in values):
        if len(node) > 1 and all(key[:1].isdigit() for key in node):
            return pd.DataFrame({"date": list(node), "value": values}, dtype=object)
    elif len(node) > 1 and all(isinstance(v, list) and all(map(_is_plain, v)) for v in values):
        return pd.DataFrame(node, dtype=object) if len(set(map(len, values))) == 1 else None
    elif all(isinstance(v, dict) and v and all(map(_is_plain, v.values())) for v in values):
        by_row = all(key[:1].isdigit() for key in node)
        if by_row or all(key[:1].isdigit() for column in values for key in column):
            limits.check_shape(len(node), len({key for v in values for key in v}), "The JSON file")
            frame = pd.DataFrame(node, dtype=object)
            return _with_its_index(frame.T if by_row else frame)
    return None


def _with_its_index(frame: pd.DataFrame) -> pd.DataFrame:
    is_counter = all(
        str(label).isdecimal() and int(label) < 1800 + len(frame) for label in frame.index
    )
    is_counter &= str(frame.index[0]) in ("0", "1") if len(frame) else True
    return frame.reset_index(drop=is_counter)


def _with_times(frame: pd.DataFrame) -> pd.DataFrame:
    """JSON has no dates, so pandas and ArcGIS write milliseconds since 1970, in UTC."""
    for place, column in enumerate(frame.columns):
        sample = frame.iloc[:100, place].dropna().astype(str)
        if (
            len(sample)
            and _TIME_NAME.search(str(column))
            and sample.str.fullmatch(r"-?\d{11,13}").all()
        ):
            numbers = pd.to_numeric(frame.iloc[:, place], errors="coerce")
            frame.isetitem(place, pd.to_datetime(numbers, unit="ms", utc=True, errors="coerce"))
    return frame
