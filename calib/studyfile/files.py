"""The series that a study file names, as one location, season or day of publication has them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from calib.errors import DataError
from calib.io.observations import Observations, vintages_of
from calib.io.series import OpenedOnce, read_series
from calib.io.tables.vintages import NoVintages
from calib.studyfile.document import TomlTable

LOCATION = "{location}"


def is_by_location(entries: Mapping[str, Any]) -> bool:
    where = entries.get("where")
    texts = [entries.get("file"), *(where.values() if isinstance(where, dict) else ())]
    return any(isinstance(text, str) and LOCATION in text for text in texts)


@dataclass(frozen=True)
class Files:
    """Reads for these locations, added up; as known ``as_of`` a day; and within a ``window``.

    ``revised`` collects the files that were found to have versions.
    """

    opened: dict[Path, OpenedOnce] = field(default_factory=dict)
    locations: Sequence[str] = ()
    as_of: pd.Timestamp | None = None
    window: Mapping[str, Any] = field(default_factory=dict)
    revised: set[Path] = field(default_factory=set)

    def located(self, table: TomlTable) -> TomlTable:
        """With the location's code in its place."""
        entries = dict(table.entries)
        if not is_by_location(entries):
            return table
        if not self.locations:
            table.refuse(None, f"{LOCATION} needs a [locations] table. Add one.")
        (code,) = self.locations
        entries["file"] = entries["file"].replace(LOCATION, code)
        if "where" in entries:
            entries["where"] = {
                column: text.replace(LOCATION, code) if isinstance(text, str) else text
                for column, text in entries["where"].items()
            }
        return TomlTable(table.document, table.keys, entries, table.origins)

    def series(self, path: Path, keywords: Mapping[str, Any]) -> Observations:
        found = self._read(path, keywords)
        if vintages_of(found):
            self.revised.add(path)
        return found

    def _read(self, path: Path, keywords: Mapping[str, Any]) -> Observations:
        source, given = self.opened.setdefault(path, OpenedOnce(path)), {**keywords, **self.window}
        days = [pd.Timestamp(day) for day in (given.pop("as_of", None), self.as_of) if day]
        is_stated = "as_of" in keywords or "vintage" in keywords
        has_versions = not (given.get("count") or given.get("wide"))
        if days and (is_stated or has_versions):
            try:
                if keywords.get("sum") and not is_stated:
                    _refuse_if_versions(source, given, min(days))
                return read_series(source, as_of=min(days), **given)
            except NoVintages:
                if is_stated:
                    raise
        if self.as_of is not None:
            given["until"] = min(self.as_of, pd.Timestamp(given.get("until") or self.as_of))
            source = source.blind()
        return read_series(source, **given)


def _refuse_if_versions(source: OpenedOnce, given: Mapping[str, Any], day: pd.Timestamp) -> None:
    if vintages_of(read_series(source, as_of=day, **given)):
        raise DataError(
            "With sum, the rows under as_of could be versions of a value or additions to it. If "
            'they are versions, add vintage = "as_of".'
        )
