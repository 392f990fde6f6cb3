"""A short account of a result, as a page, a notebook's cell or text for a terminal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Section:
    """``table`` holds text. ``lines`` are paragraphs."""

    heading: str
    lines: Sequence[str] = ()
    table: pd.DataFrame | None = None
    figure: "Figure | None" = None
    hint: str = ""


@dataclass
class Summary:
    title: str
    sections: Sequence[Section]
    verdict: str = ""
    sound: bool = True
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()

    def page(self) -> str:
        from calib.display.html import fill

        return fill("sections.html", **vars(self))

    def cell(self) -> str:
        from calib.display.html import fill

        return fill("cell.html", **vars(self))

    def text(self) -> str:
        """Without the warnings and notes, which belong on standard error."""
        parts = [self.title]
        for section in self.sections:
            lines = list(section.lines)
            lines += [] if section.table is None else section.table.to_string().splitlines()
            if lines:
                parts.append("\n  ".join([section.heading, *lines]))
        return "\n\n".join([*parts, *filter(None, [self.verdict])])
