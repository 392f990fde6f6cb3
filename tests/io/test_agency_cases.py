"""Small invented files of the kinds that agencies publish, each with its right reading.

In `cases/cases.json`, ``accept`` lists what is right: a refusal, a warning, or (by default) the
answer. A refusal or a warning must have one of ``must_mention``.
"""

import io
import json
import shlex
from pathlib import Path

import pandas as pd
import pytest

import calib

FOLDER = Path(__file__).parent / "cases"
CASES = json.loads((FOLDER / "cases.json").read_text("utf-8"))
STUDIES = [case["file"] for case in CASES if case["file"].endswith(".toml")]


@pytest.mark.parametrize(
    "case",
    [case for case in CASES if case["file"] not in STUDIES],
    ids=lambda case: " ".join([case["file"], *case["flags"]]),
)
def test_a_file_is_read_rightly_or_the_user_is_told(command_line, case):
    status, out, err = command_line(
        shlex.join(["data", "show", str(FOLDER / case["file"]), *case["flags"]])
    )
    accept = case.get("accept", ["answer"])
    said = " ".join(line for line in err.splitlines() if line.startswith(("Warning", "Error")))
    is_told = any(words in said for words in case.get("must_mention", []))
    assert not [words for words in case.get("must_not_mention", []) if words in err]
    if status:
        assert status == 2 and "refusal" in accept and is_told, err
        return
    if not (is_told and "warning" in accept):
        assert "answer" in accept, err
        assert not said or "must_not_mention" in case or "negative" in said, err
    if "answer" in case and not (is_told and "answer" in accept):
        table = pd.read_csv(io.StringIO(out), index_col="date")
        assert table["value"].to_dict() == case["answer"]["series"]
        assert table.get("total", pd.Series()).sum() == case["answer"].get("sum_of_totals", 0)
    assert not ("period" in case and "daily" in err)


@pytest.mark.filterwarnings("ignore::calib.CalibWarning")
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_file_loads_however_it_was_saved(name):
    study, plain = (calib.load(FOLDER / file) for file in (name, "study.toml"))
    assert study.methods().splitlines()[1:] == plain.methods().splitlines()[1:]
