"""A document of headings, paragraphs and tables, as Markdown, LaTeX or HTML.

Its text is a string, a formula (a list), or a tuple of those. Strings are always escaped.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from markupsafe import Markup, escape

from calib.display.notation import latex, latex_text, plain

Text = str | list[Any] | tuple[Any, ...]


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: Text


class TableBlock(NamedTuple):
    """``columns`` has each heading with its share of the page's width."""

    columns: dict[str, float]
    rows: Sequence[Sequence[Text]]


Block = Heading | Paragraph | TableBlock


def _inline(text: Text, words: Callable[[str], str], formula: Callable[[Any], str]) -> str:
    if isinstance(text, tuple):
        return "".join(_inline(part, words, formula) for part in text)
    return words(text) if isinstance(text, str) else formula(text)


def _markdown_words(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&#~])", r"\\\1", re.sub(r"\s", " ", text))


def _markdown_code(formula: Any) -> str:
    text = re.sub(r"\s", " ", plain(formula)).replace("|", r"\|")
    fence = "`" * (max(map(len, re.findall("`+", text)), default=0) + 1)
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"


def as_markdown(title: str, blocks: Sequence[Block]) -> str:
    def inline(text: Text) -> str:
        return _inline(text, _markdown_words, _markdown_code)

    parts = [f"# {inline(title)}"]
    for block in blocks:
        if isinstance(block, TableBlock):
            rows = [list(block.columns), ["---"] * len(block.columns), *block.rows]
            parts.append("\n".join(f"| {' | '.join(map(inline, row))} |" for row in rows))
        else:
            parts.append("## " * isinstance(block, Heading) + inline(block.text))
    return "\n\n".join(parts) + "\n"


def as_latex(title: str, blocks: Sequence[Block]) -> str:
    """A whole document. Text beyond the Latin alphabet needs LuaLaTeX or XeLaTeX, and a font."""

    def inline(text: Text) -> str:
        return _inline(text, latex_text, lambda formula: f"${latex(formula)}$")

    parts = [
        "\\documentclass{article}\n\\usepackage[margin=2cm]{geometry}\n"
        "\\usepackage{amsmath,array,longtable}\n\\renewcommand{\\arraystretch}{1.25}\n"
        f"\\setlength{{\\parskip}}{{1ex}}\n\\begin{{document}}\n\\section*{{{inline(title)}}}"
    ]
    for block in blocks:
        if isinstance(block, TableBlock):
            widths = "".join(
                rf">{{\raggedright\arraybackslash}}p{{\dimexpr {share}\linewidth-2\tabcolsep}}"
                for share in block.columns.values()
            )
            head, *rows = (
                " & ".join(map(inline, r)) + r" \\" for r in [list(block.columns), *block.rows]
            )
            lines = [rf"{{\small\begin{{longtable}}{{{widths}}}", rf"\hline {head} \hline\endhead"]
            parts.append(
                "\n".join([*lines, *(f"{{}}{row}" for row in rows), r"\hline\end{longtable}}"])
            )
        elif isinstance(block, Heading):
            parts.append(rf"\subsection*{{{inline(block.text)}}}")
        else:
            parts.append(rf"\noindent {inline(block.text)}")
    return "\n\n".join([*parts, r"\end{document}"]) + "\n"


def as_html(blocks: Sequence[Block]) -> Markup:
    def inline(text: Text) -> str:
        return _inline(
            text, lambda words: str(escape(words)), lambda f: f"<code>{escape(plain(f))}</code>"
        )

    def row(cells: Sequence[Text], tag: str) -> str:
        opening = f'<{tag} style="text-align:left">'
        return "".join(["<tr>", *(f"{opening}{inline(cell)}</{tag}>" for cell in cells), "</tr>"])

    parts = []
    for block in blocks:
        if isinstance(block, TableBlock):
            body = "".join(row(cells, "td") for cells in block.rows)
            head = row(list(block.columns), "th")
            parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
        else:
            tag = "h3" if isinstance(block, Heading) else "p"
            parts.append(f"<{tag}>{inline(block.text)}</{tag}>")
    return Markup("\n".join(parts))
