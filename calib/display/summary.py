"""A short account of a result, as a page, a notebook's cell or text for a terminal."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Answer:
    """A sentence around one figure, and the numbers of the warnings that single it out."""

    before: str
    value: str
    after: str
    warnings: list[int] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.before} {self.value} {self.after}".replace("\N{NO-BREAK SPACE}", " ")


class Caution(NamedTuple):
    """A warning, with what it means for the answers."""

    text: str
    meaning: str = ""
    touches_all: bool = True


@dataclass
class Section:
    """``table`` holds text. ``lines`` are paragraphs."""

    heading: str
    lines: Sequence[str] = ()
    table: pd.DataFrame | None = None
    figure: "Figure | None" = None
    hint: str = ""
    folded: bool = False


@dataclass
class Summary:
    """A page opens with the verdict, the ``answers`` and ``caveats``, and the ``picture``."""

    title: str
    sections: Sequence[Section]
    verdict: str = ""
    sound: bool = True
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    answers: Sequence[Answer] = ()
    caveats: Sequence[str] = ()
    picture: "Figure | None" = None
    meanings: Sequence[Caution] = ()  # Of some of the warnings.

    @property
    def cautions(self) -> list[Caution]:
        known = {caution.text: caution for caution in self.meanings}
        return [known.get(text, Caution(text)) for text in self.warnings]

    def page(self) -> str:
        from calib.display.html import fill

        return fill("sections.html", summary=self)

    def cell(self) -> str:
        from calib.display.html import fill

        return fill("cell.html", summary=self)

    def text(self) -> str:
        """Without the warnings and notes, which belong on standard error."""
        parts = [self.title]
        for section in self.sections:
            lines = list(section.lines)
            lines += [] if section.table is None else section.table.to_string().splitlines()
            if lines:
                parts.append("\n  ".join([section.heading, *lines]))
        return "\n\n".join([*parts, *filter(None, [self.verdict])])
