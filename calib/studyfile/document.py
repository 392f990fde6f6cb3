"""A study file as tables that know where they stand, so that each mistake has a key and a line."""

import bisect
import datetime
import inspect
import json
import re
import sys
import tomllib
import typing
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import pydantic

from calib.errors import CalibError, ModelError, unknown
from calib.io.formats.decoding import as_text
from calib.io.messages import Messages
from calib.studyfile.spelling import as_meant, respelt, retyped

FORMAT = 1
_MOST_BYTES = 1_000_000
_MOST_SEARCHED = 2_000_000  # Characters parsed to find the lines of mistakes.
_DEEPEST = 30
_MOST_DOTS = 2000  # In one key, which `tomllib` reads in quadratic time and memory.
Keys = tuple[str, ...]


def _parsed(text: str) -> dict[str, Any]:
    """Raises `ValueError` too for what `tomllib` reads but later code could not hold."""
    if any(piece.count(".") > _MOST_DOTS for piece in re.split(r"[=,\n]", text)):
        raise ValueError("lists or tables are nested too deeply")
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise ValueError("lists or tables are nested too deeply") from None
    values: list[Any] = [content]
    for _ in range(_DEEPEST):
        if any(isinstance(v, int) and abs(v) > sys.float_info.max for v in values):
            raise ValueError("a whole number is too large")
        held = (
            v.values() if isinstance(v, dict) else v for v in values if isinstance(v, dict | list)
        )
        if not (values := [item for items in held for item in items]):
            return content
    raise ValueError("lists or tables are nested too deeply")


class Document:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("rb") as stream:
                self.bytes = stream.read(_MOST_BYTES + 1)
        except OSError as error:
            raise ModelError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        if len(self.bytes) > _MOST_BYTES:
            raise ModelError(f"{path} is over 1 MB. Keep data in files that the study names.")
        try:
            self.text = retyped(self._decoded())
            self.content = _parsed(self.text)
        except CalibError as error:
            raise ModelError(str(error)) from None
        except ValueError as error:
            raise ModelError(
                f"{path} is not valid TOML: {error}. Put text in quotes, use 'single quotes' for a "
                "path with backslashes, and give each key once."
            ) from None
        self._lines, self._searched = self.text.split("\n"), 0
        self._beginnings: dict[int, dict[str, Any] | None] = {len(self._lines): self.content}

    def _decoded(self) -> str:
        """A guessed code page could garble a label, but that is then refused where it is used."""
        if not self.bytes.strip():
            return ""
        return as_text(self.bytes, str(self.path), None, [], Messages())

    def line(self, keys: Keys) -> int | None:
        """Where a key is set: just after the longest beginning of the file that lacks it."""

        def is_set_by(count: int) -> bool:
            table: Any = self._beginning(count)[1]
            for key in keys:
                table = table.get(respelt(key, table)) if isinstance(table, dict) else None
            return table is not None

        with suppress(TimeoutError):
            if is_set_by(len(self._lines)):
                count = bisect.bisect_left(range(len(self._lines)), True, 1, key=is_set_by)
                return self._beginning(count - 1)[0] + 1
        return None

    def _beginning(self, count: int) -> tuple[int, dict[str, Any]]:
        """How many of the first ``count`` lines are TOML by themselves, and their content."""
        for length in range(count, 0, -1):
            if length not in self._beginnings:
                text = "\n".join(self._lines[:length]) + "\n"
                self._searched += len(text)
                if self._searched > _MOST_SEARCHED:
                    raise TimeoutError
                self._beginnings[length] = None
                with suppress(tomllib.TOMLDecodeError):
                    self._beginnings[length] = tomllib.loads(text)
            if (content := self._beginnings[length]) is not None:
                return length, content
        return 0, {}

    def place(self, keys: Keys) -> str:
        """The file, the line of the key or else of its table, and the key."""
        lines = (self.line(keys[:length]) for length in range(len(keys), 0, -1))
        line = next(filter(None, lines), None)
        parts = [str(self.path), f"line {line}" if line else "", ".".join(map(toml_key, keys))]
        return ", ".join(filter(None, parts))


@dataclass
class TomlTable:
    """``origins`` holds the keys of the entries that a variant or an option has put in."""

    document: Document
    keys: Keys
    entries: dict[str, Any]
    origins: dict[str, Keys | str] = field(default_factory=dict)

    def place(self, key: str | None = None) -> str:
        origin = self.origins.get(key or "", (*self.keys, key) if key else self.keys)
        return origin if isinstance(origin, str) else self.document.place(origin)

    def refuse(self, key: str | None, message: str) -> NoReturn:
        raise ModelError(f"{self.place(key)}: {message}")

    def table(self, key: str) -> "TomlTable":
        entries, origin = self.entries.get(key, {}), self.origins.get(key, (*self.keys, key))
        if not isinstance(entries, dict):
            self.refuse(key, f"{toml_value(entries)} is not a table. Write [{key}] above its keys.")
        return TomlTable(
            self.document, self.keys if isinstance(origin, str) else origin, dict(entries)
        )

    def updated(self, other: "TomlTable") -> "TomlTable":
        origins = {key: (*other.keys, key) for key in other.entries} | other.origins
        keys = self.keys if self.entries else other.keys
        return TomlTable(self.document, keys, self.entries | other.entries, self.origins | origins)

    def without(self, *keys: str) -> "TomlTable":
        entries = {key: value for key, value in self.entries.items() if key not in keys}
        return TomlTable(self.document, self.keys, entries, self.origins)

    def respell(self, kinds: Mapping[str, Any]) -> None:
        """Writes keys, choices and dates as calib does, wherever only one thing can be meant."""
        entries = {}
        for written, value in self.entries.items():
            key = respelt(written, kinds)
            if key != written and (key in self.entries or key in entries):
                self.refuse(written, f"This is the same key as {key!r}. Give it once.")
            if written in self.origins:
                self.origins[key] = self.origins[written]
            try:
                entries[key] = as_meant(value, kinds.get(key))
            except ModelError as error:
                self.refuse(written, str(error))
        self.entries = entries

    def mistakes(self, kinds: Mapping[str, Any], required: tuple[str, ...] = ()) -> list[str]:
        """Keys that are unknown, missing, or not of their kind. Respells those that are plain."""
        self.respell(kinds)
        found = []
        for key, value in self.entries.items():
            problem = _misfit(value, kinds[key]) if key in kinds else unknown("key", key, kinds)
            found += [f"{self.place(key)}: {problem}"] if problem else []
        missing = [key for key in required if key not in self.entries]
        return found + [f"{self.place()}: the key {key!r} is missing. Add it." for key in missing]

    @contextmanager
    def blamed(self, key: str | None = None) -> Iterator[None]:
        """Gives errors a place: this key's, or that of the first key that the message names."""
        try:
            yield
        except CalibError as error:
            text = str(error)
            if text.startswith((str(self.document.path), "The option ")):
                raise
            first = text.split(". ")[0].lower()
            named = (k for k in self.entries if re.search(rf"\b{re.escape(k)}\b", first))
            raise type(error)(f"{self.place(key or next(named, None))}: {text}") from None

    def path(self, key: str = "file") -> Path:
        """A file that the table names, relative to the study file."""
        text = self.entries[key].replace("\\", "/")
        if "\0" in text:
            self.refuse(key, f"{toml_value(text)} is not a path. Put it in 'single quotes'.")
        path = Path(text)
        with suppress(RuntimeError):  # A name such as ~$cases.xlsx is nobody's home folder.
            path = path.expanduser()
        return self.document.path.parent / path


def raise_all(mistakes: list[str]) -> None:
    if mistakes:
        raise ModelError("\n".join(mistakes))


def _misfit(value: Any, kind: Any) -> str | None:
    try:
        adapter = pydantic.TypeAdapter(
            kind, config=pydantic.ConfigDict(arbitrary_types_allowed=True)
        )
        adapter.validate_python(value, strict=True)
    except pydantic.ValidationError as error:
        needs = dict.fromkeys(e["msg"].removeprefix("Input should be ") for e in error.errors())
        need = " or ".join(needs).replace("a valid ", "a ").replace("dictionary", "table")
        need = need.replace("an instance of Sequence", "a list").replace("a integer", "an integer")
        need = re.sub(r"'\w+' instances are not allowed as a Sequence value", "a list", need)
        return f"{toml_value(value)} is not valid here. Give {need}."
    return None


def keywords_of(function: Callable[..., Any]) -> tuple[dict[str, Any], tuple[str, ...]]:
    """A function's keywords with their annotations, and those that have no default."""
    hints = typing.get_type_hints(function)
    named = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
    ]
    required = tuple(p.name for p in named if p.default is p.empty)
    return {p.name: hints.get(p.name, Any) for p in named}, required


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{toml_key(key)} = {toml_value(item)}" for key, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")


def typed(option: Any) -> Any:
    """Text from the command line as TOML would read it, or else as it is."""
    if isinstance(option, str):
        with suppress(ValueError):
            (value,) = _parsed(f"value = {option}").values()
            return value
    return option
