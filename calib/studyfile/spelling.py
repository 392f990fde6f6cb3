"""Reads a study file as people type it: in any letter case, and from any editor."""

import datetime
import re
import typing
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

from calib.errors import ModelError
from calib.io.messages import fold
from calib.io.parsing import date_spellings

_STRINGS = (
    r'"""(?:\\.|[^\\])*?"{3,5}|'
    r"'''.*?'{3,5}|"
    r""""(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*"""
)
_PIECE = re.compile(
    rf"(?P<kept>{_STRINGS})"
    r"|[\u201c\u201d\u201e](?P<curly>[^\u201c\u201d\n\"]*)[\u201c\u201d]"
    r"|(?P<space>[\xa0\u2007\u2009\u202f\u3000])|(?P<minus>\u2212)|(?P<hidden>[\u200b\ufeff])"
    r"|(?<![\w.-])(?P<truth>True|TRUE|False|FALSE)\b(?! *[=.\w-])"
    r"|(?<![\w.-])(?!\d{4}-\d\d-\d\d)"
    r"(?P<date>\d{1,4}(?P<mark>[-/.])\w{1,9}(?P=mark)\d{1,4})\b(?! *[=.\w-])",
    re.DOTALL,
)


def retyped(text: str) -> str:
    """Outside its strings and comments, with what a word processor or habit has put in undone."""

    def plainly(found: re.Match[str]) -> str:
        line = text[text.rfind("\n", 0, found.start()) + 1 : found.start()]
        if found["kept"] or ((found["date"] or found["truth"]) and line.lstrip().startswith("[")):
            return found[0]
        if found["curly"] is not None or found["date"]:
            return f'"{found["date"] or found["curly"]}"'
        return (
            found[0].lower()
            if found["truth"]
            else "-"
            if found["minus"]
            else " " * bool(found["space"])
        )

    return _PIECE.sub(plainly, re.sub(r"\r+\n?", "\n", text))


def respelt(word: str, known: Iterable[Any]) -> str:
    """The one known word that differs only in letter case, or in a hyphen for an underscore."""

    def plain(text: object) -> str:
        return re.sub(r"[-\s]", "_", fold(text))

    same = [each for each in known if plain(each) == plain(word)]
    return str(same[0]) if len(same) == 1 else word


def as_meant(value: Any, kind: Any) -> Any:
    """A choice in its own letter case, a date as year-month-day, and "true" as true."""
    kinds = list(_alternatives(kind))
    if isinstance(value, list):
        items = [typing.get_args(k)[0] for k in kinds if typing.get_origin(k) in (Sequence, list)]
        return [as_meant(item, items[0]) for item in value] if items else value
    if isinstance(value, dict):
        tables = [typing.get_args(k) for k in kinds if typing.get_origin(k) is Mapping]
        return (
            {as_meant(k, tables[0][0]): as_meant(v, tables[0][1]) for k, v in value.items()}
            if tables
            else value
        )
    if not isinstance(value, str):
        return value
    if datetime.date in kinds:
        return _date(value)
    if bool in kinds and str not in kinds:
        return {"true": True, "false": False}.get(value.strip().lower(), value)
    return respelt(
        value, [c for k in kinds if typing.get_origin(k) is Literal for c in typing.get_args(k)]
    )


def _alternatives(kind: Any) -> Iterator[Any]:
    if typing.get_origin(kind) in (typing.Union, type(int | str)):
        for each in typing.get_args(kind):
            yield from _alternatives(each)
    else:
        yield kind


def _date(text: str) -> str:
    if re.match(r"\d{4}-\d\d-\d\d", text) or not (written := date_spellings.parts(text.strip())):
        return text
    days = {date_spellings.assemble(written[1], order) for order in written[0]} - {None}
    if len(days) > 1:
        raise ModelError(
            f"{text!r} could be {' or '.join(sorted(map(str, days)))}. Write it as YYYY-MM-DD."
        )
    return str(days.pop()) if days else text
