"""The manual's examples print what it shows, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest
import typer

from calib.cli import app

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
EXAMPLES = runpy.run_path(str(DOCS / "examples.py"))
PAGES = EXAMPLES["PAGES"]
FIRST_FIT = DOCS / "tutorial/first-fit.md"


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/").removesuffix(".md")


def check_examples(page, folder):
    if differences := EXAMPLES["differences"](page, folder):
        remedy = f"If that is right, run: python docs/examples.py {page.relative_to(ROOT)}"
        pytest.fail("\n".join([*differences, remedy]), pytrace=False)


@pytest.mark.docs
@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLES["has_examples"](p) and p != FIRST_FIT], ids=name_of
)
def test_the_examples_print_what_the_page_shows(page, tmp_path):
    check_examples(page, tmp_path)


@pytest.mark.docs
def test_the_first_tutorial_leads_from_a_file_to_a_report(tmp_path):
    script = "".join(block.text for block in EXAMPLES["blocks"](FIRST_FIT) if block.runs)
    commands = re.findall(r"^calib (\w+)", script, re.MULTILINE)
    assert commands == ["data", "init", "check", "fit", "forecast"]
    check_examples(FIRST_FIT, tmp_path)
    assert "Converged" in (tmp_path / "runs/flu/report.html").read_text("utf-8")
    assert (tmp_path / "first-fit-rt.png").exists()


@pytest.mark.parametrize(
    ("shown", "real", "agree"),
    [
        ("beta  0.51  1,200\n", "beta -1.5e-03 980\n", True),
        ("It takes 40 seconds.\n", "It takes 2 minutes.\n", True),
        ("One long\nline\n", "One long line\n", True),
        ("first\n...\nlast\n", "first\nsecond\nthird\nlast\n", True),
        ("Give a number.\n", "Give a whole number.\n", False),
        ("beta 0.5\n", "beta nan\n", False),
        ("first\n", "first\nWarning: new\n", False),
        ("first\n...\nlast\n", "first\nsecond\n", False),
        ("", "anything\n", False),
    ],
)
def test_a_shown_output_may_differ_only_in_numbers_and_cuts(shown, real, agree):
    assert (EXAMPLES["cut_like"](shown, real) is not None) == agree


def test_refreshing_a_page_keeps_its_cuts(tmp_path):
    page = tmp_path / "page.md"
    call = "```python\nfor day in range(5):\n    print(day, day**2)\n```\n\n"
    page.write_text(call + "```text\n...\n3 0\n...\n```\n", "utf-8")
    EXAMPLES["refresh"](page, tmp_path)
    assert page.read_text("utf-8") == call + "```text\n...\n3 9\n...\n```\n"


def test_an_example_that_is_meant_to_fail_must_fail(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- fails -->\n```sh\ncalib --version\n```\n", "utf-8")
    with pytest.raises(EXAMPLES["ExampleFailed"], match="status 0, not 2"):
        EXAMPLES["run"](page, tmp_path)


def test_the_command_reference_has_the_help_of_every_command(command_line, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    page = " ".join((DOCS / "reference/commands.md").read_text("utf-8").split())
    commands = [("", typer.main.get_command(app))]
    for name, command in commands:
        commands += [(f"{name} {k}", c) for k, c in getattr(command, "commands", {}).items()]
    helps = {name: command_line(f"{name} --help")[1] for name, _ in commands}
    stale = [name for name, text in helps.items() if " ".join(text.split()) not in page]
    assert stale == [], "run: python docs/examples.py docs/reference/commands.md"


def test_the_tests_that_the_manual_names_exist():
    page = (DOCS / "explanation/validation.md").read_text("utf-8")
    named = re.findall(r"`([\w/]+\.py)::(\w+)`", page)
    missing = [
        t for file, t in named if f"def {t}(" not in (ROOT / "tests" / file).read_text("utf-8")
    ]
    assert len(named) > 20 and missing == []


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```$", "", page.read_text("utf-8"))


def anchors(page):
    """As GitHub makes them from the headings."""
    found = []
    for heading in re.findall(r"^#+ (.+)", prose(page), re.MULTILINE):
        words = re.sub(r"\]\(.*?\)|[^\w -]", "", heading.lower())
        found.append(words.replace(" ", "-"))
    return {a if a not in found[:i] else f"{a}-{found[:i].count(a)}" for i, a in enumerate(found)}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_lead_to_files_and_headings(page):
    broken = []
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        has_anchor = anchor and target.suffix == ".md"
        if not target.exists() or (has_anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_picture_of_the_layers_is_that_of_the_contract():
    drawn = runpy.run_path(str(DOCS / "draw_layers.py"))["picture"]()
    assert (DOCS / "figures/layers.svg").read_text("utf-8") == drawn, "run docs/draw_layers.py"
