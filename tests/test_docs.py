"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(examples(page)), names)
    assert "study" in names


def test_the_guide_leads_from_a_file_to_a_report(command_line):
    guide = (ROOT / "docs/guide.md").read_text(encoding="utf-8")
    Path("export.csv").write_text(re.search(r"```csv\n(.*?)```", guide, re.DOTALL)[1], "utf-8")
    commands = re.findall(r"^calib (.*)", guide.replace("\\\n", ""), re.MULTILINE)
    assert [c.split()[0] for c in commands] == ["data", "init", "check", "fit", "forecast"]
    for command in commands:
        status, _, errors = command_line(command)
        assert status == 0, errors
    assert "Converged" in Path("runs/flu/report.html").read_text(encoding="utf-8")
    exec(re.search(r"```py\n(.*?)```", guide, re.DOTALL)[1], {})
    assert Path("rt.png").exists()


def test_the_tests_that_the_manual_names_exist():
    named = re.findall(r"`([\w/]+\.py)::(\w+)`", (ROOT / "docs/validation.md").read_text("utf-8"))
    missing = [
        t for file, t in named if f"def {t}(" not in (ROOT / "tests" / file).read_text("utf-8")
    ]
    assert len(named) > 20 and missing == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_to_files(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
