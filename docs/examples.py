"""Runs the manual's examples, and rewrites their outputs: ``python docs/examples.py [PAGE...]``.

The blocks of a page run in order, in one empty folder.

- ``python`` blocks share one namespace.
- In ``sh`` blocks, the lines that begin with ``calib`` or ``cat`` run, and the others do not.
- A ``text`` block that directly follows either holds its output. A line ``...`` stands for lines
  that are left out. Start with an empty block, run this script, and then cut.
- A picture saved as ``NAME.png`` replaces ``docs/figures/NAME.png``, if the page shows that.

A comment on the line before a block changes what is done with it:

- ``<!-- file: NAME -->`` writes the block to that file.
- ``<!-- not run -->`` skips it.
- ``<!-- fails -->`` requires calib to refuse it, and makes the message its output.

With ``--check``, nothing is rewritten, and outputs that differ in more than numbers are listed.
"""

import argparse
import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt

import calib
from calib.cli import main as command_line

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]

_WIDTH = 88
_BLOCK = re.compile(
    r"(?:^ *<!-- (?P<directive>file: \S+|not run|fails) -->\n+)?"
    r"^(?P<indent> *)(?P<fence>`{3,})(?P<language>.*)\n"
    r"(?P<body>(?:.*\n)*?)(?P=indent)(?P=fence)$",
    re.MULTILINE,
)
_MESSAGE = re.compile(r"(Note|Warning|\w*Error|NoGradient): ")
# These units belong to their number, because they too depend on the machine.
_UNIT = r"\s+(?:s|seconds?|minutes?|hours?|cores?)\b\.?"
_NUMBER = rf"(?>[-+]?\d+(?:[.,:]-?\d+|e[-+]?\d+)*\.?(?:{_UNIT})?)"


class ExampleFailed(Exception):
    """An example raised an error, or was meant to and did not."""


@dataclass
class Block:
    language: str
    directive: str
    text: str
    line: int
    indent: str
    span: tuple[int, int]  # Of the text within the page.
    output: "Block | None" = None

    @property
    def runs(self) -> bool:
        return self.language in ("python", "sh") and self.directive in ("", "fails")


def blocks(page: Path) -> list[Block]:
    source = page.read_text(encoding="utf-8")
    found: list[Block] = []
    end = 0
    for match in _BLOCK.finditer(source):
        block = Block(
            language=match["language"].strip(),
            directive=match["directive"] or "",
            text=re.sub(rf"(?m)^{match['indent']}", "", match["body"]),
            line=source.count("\n", 0, match.start("body")) + 1,
            indent=match["indent"],
            span=match.span("body"),
        )
        follows = found and not source[end : match.start()].strip()
        if follows and block.language == "text" and not block.directive:
            found[-1].output = block
        found.append(block)
        end = match.end()
    return found


def has_examples(page: Path) -> bool:
    return any(block.runs for block in blocks(page))


def run(page: Path, folder: Path) -> list[tuple[Block, str]]:
    """Run a page in a folder. Gives each output block, with what its example really printed."""
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    outputs = []
    found = blocks(page)
    # pandas and --help would otherwise fit their output to the terminal.
    with contextlib.chdir(folder), mock.patch.dict(os.environ, COLUMNS="80", LINES="24"):
        for block in found:
            if block.directive.startswith("file: "):
                file = Path(block.directive.removeprefix("file: "))
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text(block.text, encoding="utf-8")
            elif block.runs:
                printed = _run_block(block, page, names).replace(f"{folder}/", "")
                is_file = block.language == "sh" and block.text.startswith("cat ")
                if block.output:
                    outputs.append((block.output, printed if is_file else _tidy(printed)))
    plt.close("all")
    return outputs


def _run_block(block: Block, page: Path, names: dict) -> str:
    printed = io.StringIO()
    with warnings.catch_warnings(), contextlib.redirect_stdout(printed):
        warnings.simplefilter("default", calib.CalibWarning)
        if block.language == "python":
            status = _run_python(block, page, names)
        else:
            status = _run_commands(block)
    # Status 3 is a fit that did not converge, which a page may show but must not hide.
    allowed = [2] if block.directive == "fails" else [0, 3] if block.output else [0]
    if status not in allowed:
        raise ExampleFailed(
            f"{page}:{block.line} ended with status {status}, not {allowed[0]}.\n"
            + printed.getvalue()
        )
    return printed.getvalue()


def _run_python(block: Block, page: Path, names: dict) -> int:
    def show(message, category, *_):
        if issubclass(category, calib.CalibWarning):
            print(f"Warning: {message}")

    warnings.showwarning = show
    # The blank lines make a traceback give the line of the page.
    code = compile("\n" * (block.line - 1) + block.text, str(page), "exec")
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            exec(code, names)
    except calib.CalibError as error:
        if block.directive != "fails":
            raise
        print(f"{type(error).__name__}: {error}")
        return 2
    return 0


def _run_commands(block: Block) -> int:
    status = 0
    for line in block.text.replace("\\\n", " ").splitlines():
        if line.startswith("cat "):
            for name in shlex.split(line, comments=True)[1:]:
                print(Path(name).read_text(encoding="utf-8"), end="")
        elif line.startswith("calib "):
            status = _run_calib(shlex.split(line, comments=True)) or status
            if status not in (0, 3):
                break
    return status


def _run_calib(words: list[str]) -> int:
    # `calib data` shows no progress, and describes the series on standard error.
    errors = sys.stdout if words[1] == "data" else _MessagesOnly()
    with (
        mock.patch.object(sys, "argv", words),
        contextlib.redirect_stderr(errors),
        warnings.catch_warnings(),
    ):
        try:
            command_line()
        except SystemExit as stop:
            return int(stop.code or 0)
    return 0


class _MessagesOnly(io.StringIO):
    """Standard error, which passes on notes, warnings and errors, and drops progress."""

    def write(self, text: str) -> int:
        if _MESSAGE.match(text):
            print(text.rstrip("\n"))
        return len(text)


def _tidy(printed: str) -> str:
    """Wrap sentences as a terminal would, and leave tables alone."""
    wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
    lines = []
    for line in map(str.rstrip, printed.strip("\n").splitlines()):
        is_prose = _MESSAGE.match(line) or "  " not in line.strip()
        if is_prose and len(line) > _WIDTH and not line.startswith("#"):
            wrapper.subsequent_indent = line.removesuffix(line.lstrip())
            lines += wrapper.wrap(line)
        else:
            lines.append(line)
    return "".join(f"{line}\n" for line in lines)


def _pattern(lines: list[str], keep_labels: bool) -> str:
    """Matches these lines with any numbers and spacing, except perhaps in each first word."""
    parts = []
    for line in lines:
        label, _, rest = line.strip().partition(" ") if keep_labels else ("", "", line)
        parts.append(re.escape(label))
        for text_or_number in re.split(f"({_NUMBER})", rest):
            is_number = re.fullmatch(_NUMBER, text_or_number)
            parts += [_NUMBER] if is_number else map(re.escape, text_or_number.split())
    return r"\s*+".join(filter(None, parts))


def cut_like(shown: str, real: str) -> str | None:
    """The real output with the cuts of the shown one. None if they differ in more than numbers."""
    kept = [part.splitlines() for part in re.split(r"(?m)^\.\.\.\n", shown)]
    # Rows of a table look alike once their numbers are masked, so try to find them by label.
    for keep_labels in (True, False):
        patterns = [_pattern(lines, keep_labels) for lines in kept]
        groups = [rf"(\s*+{pattern}\n)" if pattern else "()" for pattern in patterns]
        if match := re.fullmatch(r"(?:.*\n)*?".join(groups), real):
            return "...\n".join(match.groups())
    return None


def differences(page: Path, folder: Path) -> list[str]:
    """Run a page, and describe each output that is not what the page shows."""
    return [
        f"{page}:{block.line} shows\n{block.text}\nbut the example printed\n{real}"
        for block, real in run(page, folder)
        if cut_like(block.text, real) is None
    ]


def refresh(page: Path, folder: Path) -> None:
    """Run a page, and put the real outputs and figures in place of those that it shows."""
    before = page.read_text(encoding="utf-8")
    outputs = run(page, folder)
    source = page.read_text(encoding="utf-8")
    if source != before:
        raise ExampleFailed(f"{page} was edited while its examples ran. Run them again.")
    for block, real in reversed(outputs):
        text = cut_like(block.text, real)
        if text is None and "..." in block.text.splitlines():
            print(f"{page}:{block.line}: the output has changed, so cut it again")
        start, end = block.span
        source = source[:start] + textwrap.indent(text or real, block.indent) + source[end:]
    page.write_text(source, encoding="utf-8")
    for picture in folder.glob("*.png"):
        if f"figures/{picture.name})" in source:
            (DOCS / "figures").mkdir(exist_ok=True)
            shutil.copyfile(picture, DOCS / "figures" / picture.name)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, metavar="PAGE")
    parser.add_argument("--check", action="store_true", help="compare, and rewrite nothing")
    arguments = parser.parse_args()
    wrong = []
    for page in filter(has_examples, [page.resolve() for page in arguments.pages]):
        began = time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            if arguments.check:
                wrong += differences(page, Path(folder))
            else:
                refresh(page, Path(folder))
        print(f"{page.name}: {time.monotonic() - began:.0f} s")
    sys.exit("\n".join(wrong) or None)


if __name__ == "__main__":
    main()
