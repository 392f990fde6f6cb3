"""The [model] table: a starter or the user's Python file, and the keywords to call it with."""

import datetime
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any, Literal

import pandas as pd

from calib.data.countries import age_labels
from calib.errors import unknown
from calib.io.arrays import read_matrix, read_population
from calib.io.observations import Observations, covered_days
from calib.io.series import read_series
from calib.model.model import Model
from calib.studyfile.document import TomlTable, keywords_of, raise_all, toml_value
from calib.studyfile.files import Files, is_by_location
from calib.support.usercode import defined_in

_RUN_IN_DAYS = 21  # Before the first observation, for delays to fill and the epidemic to settle.
MODEL_SOURCES = {"starter": Literal["sir", "seir", "seirs"], "file": str}
_DEMOGRAPHY = {"country": str, "ages": Sequence[int]}
_READERS: dict[str, Callable[..., Any]] = {"population": read_population, "contacts": read_matrix}


@dataclass
class WrittenModel:
    """``function`` builds the model. The notes and hashes are of what was read for it."""

    table: TomlTable
    function: Callable[..., Any]
    notes: list[str] = field(default_factory=list)
    hashes: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.kinds, self.required = keywords_of(self.function)
        if "starter" in self.table.entries:
            del self.kinds["structure"]

    @property
    def settings(self) -> dict[str, Any]:
        """The keys that the table may have, with their kinds."""
        return (_DEMOGRAPHY if "population" in self.kinds else {}) | self.kinds

    def mistakes(self, has_data: bool) -> list[str]:
        entries = self.table.entries
        read = [k for k, v in entries.items() if self._takes_a_file(k) and _names_a_file(v)]
        implied = (*read, *["start", "end"] * has_data, *["population"] * ("country" in entries))
        plain = self.table.without("starter", "file", *read)
        found = plain.mistakes(self.settings, tuple(k for k in self.required if k not in implied))
        if "starter" in entries:
            large = [k for k, v in plain.entries.items() if isinstance(v, int) and abs(v) >= 2**63]
            found += [f"{plain.place(key)}: the number is too large. Check it." for key in large]
        for key in read:
            kinds = keywords_of(_READERS.get(key, read_series))[0]
            kinds.pop("source")
            found += self.table.table(key).mistakes({"file": str} | kinds)
        return found

    def _takes_a_file(self, key: str) -> bool:
        """A starter's annotations say which keys hold data. Those of a user's function may not."""
        is_starter = "starter" in self.table.entries
        return key in self.kinds and (self.kinds[key] is Any or not is_starter)

    @property
    def outputs(self) -> list[str]:
        """A starter's. A model file's are known only once it is built."""
        is_starter = "starter" in self.table.entries
        return import_module("calib.models.starter").OUTPUTS if is_starter else []

    def lacking(self, output: str) -> str | None:
        """What to say if a starter has no such output."""
        is_known = not self.outputs or output.partition("_by_")[0] in self.outputs
        return None if is_known else unknown("output", output, self.outputs)

    def build(
        self, data: Sequence[Observations], outputs: Sequence[str], files: Files, span: Any = None
    ) -> Model:
        """``span`` has the first and last day of a run that this one is to keep step with."""
        given = {k: v for k, v in self.table.entries.items() if k in self.kinds}
        given = self._implied(data, outputs, span) | given
        labels = self._labels()
        for key in [key for key, value in given.items() if _names_a_file(value)]:
            given[key] = self._read(key, labels, files)
        if "population" in self.kinds:
            given |= self._demography(given, labels)
        with self.table.blamed():
            model = self.function(**given)
        if not isinstance(model, Model):
            self.table.refuse("file", f"`model` gives {model!r}. It must give a calib.Model.")
        return model

    def _implied(
        self, data: Sequence[Observations], outputs: Sequence[str], span: Any
    ) -> dict[str, Any]:
        """Keywords that follow from the targets, unless they are written."""
        implied: dict[str, Any] = {}
        if data:
            firsts, lasts = zip(*map(covered_days, data), strict=True)
            start = min(days.min() for days in firsts).date() - datetime.timedelta(_RUN_IN_DAYS)
            implied = {"start": start, "end": max(days.max() for days in lasts).date()}
            if span:
                implied = {"start": span[0].date(), "end": max(implied["end"], span[1].date())}
            implied["outputs"] = list(dict.fromkeys(name.partition("_by_")[0] for name in outputs))
        return {key: value for key, value in implied.items() if key in self.kinds}

    def _labels(self) -> list[str] | None:
        if "ages" not in self.table.entries or "ages" in self.kinds:
            return None
        with self.table.blamed("ages"):
            return age_labels(self.table.entries["ages"])

    def _read(self, key: str, labels: list[str] | None, files: Files) -> Any:
        table = self.table.table(key)
        reader = _READERS.get(key, read_series)
        table.respell(keywords_of(reader)[0])
        if len(files.locations) > 1 and is_by_location(table.entries):
            table.refuse(None, "It cannot be added up over locations. Name a total in [locations].")
        table = files.located(table)
        keywords = table.without("file").entries
        if reader is read_series:
            keywords = {"cumulative": False, "negative": "keep"} | keywords
        elif reader is read_population and labels:
            keywords = {"labels": labels} | keywords
        with table.blamed("file"):
            if reader is read_series:
                found: Any = replace(files, window={}).series(table.path(), keywords)
            else:
                found = reader(table.path(), **keywords)
        self.hashes[table.path().name] = hashlib.sha256(table.path().read_bytes()).hexdigest()
        is_series = isinstance(found, Observations)
        remarks = vars(found) if is_series else found.attrs
        self.notes += [
            f"{key}: {n}" for kind in ("notes", "warnings") for n in remarks.get(kind, [])
        ]
        return found.values if is_series else found

    def _demography(self, given: Mapping[str, Any], labels: list[str] | None) -> dict[str, Any]:
        """The population by age and the contacts, as far as they come from a list or a country."""
        table = self.table
        people: Any = given.get("population")
        if isinstance(people, dict):
            people = pd.Series(people)
        elif isinstance(people, list) and labels and len(people) == len(labels):
            people = pd.Series(people, labels)
        numbers = people if isinstance(people, pd.Series) else [] if people is None else [people]
        if not all(isinstance(n, int | float) and not isinstance(n, bool) for n in numbers):
            table.refuse(
                "population",
                f"{toml_value(given['population'])} is not valid here. Give a number like "
                "5_000_000, "
                'a list with one for each of ages, or { file = "people.csv" }.',
            )
        by_age = isinstance(people, pd.Series)
        if "country" not in table.entries or "country" in self.kinds:
            if labels and not by_age:
                table.refuse("ages", "Age bands need a country, or a population for each band.")
            return {} if people is None else {"population": people}
        if by_age and not labels:
            table.refuse("country", "Add ages, the first year of each of the population's bands.")
        with table.blamed("country"):
            known, contacts = import_module("calib.data").demography(
                table.entries["country"],
                table.entries.get("ages", [0]),
                pd.Timestamp(given.get("start", "2020")).year,
            )
        if not by_age:
            people = known * (1 if people is None else people / known.sum())
        if not labels:
            return {"population": float(people.sum())}
        mixes = "contacts" in self.kinds and "contacts" not in given
        return {"population": people} | ({"contacts": contacts} if mixes else {})


def _names_a_file(value: Any) -> bool:
    return isinstance(value, dict) and "file" in value


@contextmanager
def written_model(table: TomlTable) -> Iterator[WrittenModel]:
    """Runs the model's file, if the table names one. Nothing else in a study file runs code."""
    chosen: dict[str, Any] = {
        key: table.entries[key] for key in ("starter", "file") if key in table.entries
    }
    if len(chosen) != 1:
        table.refuse(None, 'Give one of starter = "seir" and file = "model.py".')
    raise_all(TomlTable(table.document, table.keys, chosen, table.origins).mistakes(MODEL_SOURCES))
    if "starter" in chosen:
        starter = import_module("calib.models.starter").starter

        def of_structure(**keywords: Any) -> Model:
            return starter(structure=chosen["starter"], **keywords)

        of_structure.__wrapped__ = starter  # type: ignore[attr-defined]
        of_structure.__annotations__ = starter.__annotations__
        yield WrittenModel(table, of_structure)
        return
    path = table.path()
    if path.suffix != ".py" or not path.is_file():
        table.refuse("file", f"There is no Python file {path}. Paths are relative to the study.")
    with defined_in(path, "model", Model) as build:
        written = WrittenModel(table, build)
        written.hashes[path.name] = hashlib.sha256(path.read_bytes()).hexdigest()
        yield written
