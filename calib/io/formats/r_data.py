"""The data frames in R's .rds and .RData files. `rdata` parses them, and evaluates nothing."""

import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import DataError
from calib.io import limits

START = re.compile(
    rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"
)


def tables_in(content: bytes, name: str) -> dict[str, pd.DataFrame]:
    """By the names of R's objects."""
    import rdata

    classes: dict[Any, Any] = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
    shortened = {
        key: _bounded(expand, name) if b"compact" in key else expand
        for key, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of classes, such as tibbles, read as their parents.
            extension = ".rda" if content.startswith(b"RD") else ".rds"
            parsed = rdata.parser.parse_data(
                content, altrep_constructor_dict=shortened, extension=extension
            )
            objects = rdata.conversion.convert(parsed, classes, default_encoding="utf_8")
    except DataError:
        raise
    except Exception as error:  # The parser has no error of its own.
        raise DataError(
            f"{name} is an R file that cannot be read: it is damaged, or holds objects other than "
            f"data ({type(error).__name__}). Save the data frame alone, with saveRDS or write.csv."
        ) from None
    named = objects if isinstance(objects, Mapping) else {"top": objects}
    found = {
        str(key): _flat(value) for key, value in named.items() if isinstance(value, pd.DataFrame)
    }
    if not found:
        raise DataError(f"{name} holds no data frame. Save one, with saveRDS or write.csv.")
    return found


def _bounded(expand: Callable[[Any], Any], name: str) -> Callable[[Any], Any]:
    """R stores 1:n as three numbers, however large n is."""

    def checked(state: Any) -> Any:
        limits.check_shape(int(state.value[0]), 1, name)
        return expand(state)

    return checked


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    has_names = len(frame) and not str(frame.index[0]).isdecimal()
    return frame.rename_axis("row names").reset_index(drop=not has_names)


def _numbers(values: Any) -> np.ndarray:
    return np.asarray(np.ma.filled(np.ma.asarray(values).astype(float), np.nan))


def _dates(values: Any, _: Mapping[str, Any]) -> Any:
    return pd.to_datetime(np.floor(_numbers(values)), unit="D", errors="coerce").array


def _moments(values: Any, attributes: Mapping[str, Any]) -> Any:
    """With no zone of their own they stay in UTC, where a shifted midnight is noticed."""
    moments = pd.to_datetime(_numbers(values), unit="s", utc=True, errors="coerce")
    return moments.tz_convert(str(next(iter(attributes.get("tzone", [])), "")) or "UTC").array


def _factor(values: Any, attributes: Mapping[str, Any]) -> Any:
    levels = np.array([None, *attributes["levels"]], dtype=object)
    return levels[np.nan_to_num(_numbers(values)).astype(int)]


def _parts_of_a_year(parts: int, letter: str) -> Callable[[Any, Any], Any]:
    def labels(values: Any, _: Any) -> Any:
        counts = np.round(_numbers(values) * parts)
        return np.array(
            [f"{n // parts:.0f}-{letter}{n % parts + 1:.0f}" if n > 0 else None for n in counts]
        )

    return labels


_CLASSES: dict[Any, Any] = {
    "Date": _dates,
    "POSIXct": _moments,
    "factor": _factor,
    "ordered": _factor,
    "yearmon": _parts_of_a_year(12, "M"),
    "yearqtr": _parts_of_a_year(4, "Q"),
}
