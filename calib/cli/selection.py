"""The flags that select a series from a file, defined once for every command that takes them."""

import inspect
from typing import Annotated, Any

import typer

import calib
from calib.cli.options import Group

# Each is a keyword of `read_series`: its type on the command line, its placeholder and its help.
_FLAGS: dict[str, tuple[Any, str | None, str]] = {
    "date": (
        list[str],
        "COLUMN",
        "The column of dates. Give it twice for a year and a week, or a first and last day.",
    ),
    "value": (list[str], "COLUMN", "The column of values. Repeat it if each stratum has a column."),
    "total": (list[str], "COLUMN", "How many were tested, if --value is how many were positive."),
    "where": (list[str], "COLUMN=VALUE", "Keep these rows. Repeat a column for any of its values."),
    "by": (list[str], "COLUMN", "Keep these strata apart, such as age bands. Repeatable."),
    "sheet": (str, "NAME", "The sheet of a workbook."),
    "member": (str, "NAME", "The file in a zip archive."),
    "table": (str, "NAME|N", "The table in a JSON or RData file, or its number on a sheet."),
    "year": (int, "N", "The year of weeks or months that have none."),
    "season": (str, "start|end", "The year names a season, by the year of its start or its end."),
    "week": (str, "iso|mmwr", "How weeks are numbered: from Monday (iso) or Sunday (mmwr)."),
    "cumulative": (
        bool,
        None,
        "The values are a running total, so take differences; or state that they are not.",
    ),
    "sum": (bool, None, "Add rows that share a date, and several --value columns."),
    "count": (bool, None, "A line list: count the rows of each date."),
    "wide": (bool, None, "The dates are in the header."),
    "date_format": (str, "FORMAT", "How dates are written, such as %d/%m/%Y."),
    "since": (str, "DATE", "The first day to keep."),
    "until": (str, "DATE", "The last day to keep."),
    "as_of": (str, "DATE", "Read revised data as they were known on this day."),
    "vintage": (str, "COLUMN", "When each row was published. By default, a column called as_of."),
    "period": (
        str,
        "PERIOD",
        "What each value covers: day, week, week_ending, month, quarter, year, a number of days, "
        "since_previous or until_next.",
    ),
    "resample": (str, "week|month|quarter|year", "Add the values up into whole periods."),
    "absent": (str, "zero|missing", "What a date with no row means."),
    "missing": (list[str], "CODE", "A code that stands for a missing value, such as -99."),
    "zero": (list[str], "MARK", "A mark that stands for zero, such as a dash."),
    "negative": (str, "keep|missing|spread", "What to do with negative corrections."),
    "suppressed": (str, "missing|midpoint", "What to do with cells such as <5."),
    "decimal": (str, ".|,", "The decimal mark, where 1.234 leaves it in doubt."),
    "encoding": (str, "NAME", "The text's encoding, such as cp1250."),
}


def _parameter(word: str) -> inspect.Parameter:
    kind, placeholder, text = _FLAGS[word]
    flag = "--" + word.replace("_", "-") + ("/--no-cumulative" if word == "cumulative" else "")
    option = typer.Option(flag, metavar=placeholder, help=text, show_default=False)
    annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(
        word, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


class Selection(Group):
    """``keywords`` are those of `read_series` that the user gave, as plain values."""

    __signature__ = inspect.Signature([_parameter(word) for word in _FLAGS])

    def __init__(self, **flags: Any) -> None:
        self.keywords = {w: _plain(w, v) for w, v in flags.items() if v is not None and v != []}


def _plain(word: str, given: Any) -> Any:
    if word == "where":
        filters: dict[str, list[str]] = {}
        for text in given:
            column, equals, value = (part.strip() for part in text.partition("="))
            if not (column and equals):
                raise calib.DataError(
                    f"--where {text!r} is not a pair. Write --where COLUMN=VALUE."
                )
            column = next(
                (seen for seen in filters if seen.casefold() == column.casefold()), column
            )
            filters.setdefault(column, []).append(value)
        return {column: _plain("", values) for column, values in filters.items()}
    if word == "period" and given.isdecimal():
        return int(given)
    return given[0] if isinstance(given, list) and len(given) == 1 else given
