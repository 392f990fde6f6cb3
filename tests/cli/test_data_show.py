"""``calib data show``, on real surveillance files and as a command."""

import io
import json
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from calib.cli import main
from calib.cli.options import with_groups
from calib.cli.selection import Selection

REQUESTS = {
    "jhu_confirmed_global.csv": 2,
    "cdc_ilinet_hhs_regions.csv": 2,
    "rki_influenza_weekly.tsv": 2,
    "austria_covid_timeline.csv": 2,
    "ukhsa_england_cases.csv": 2,
    "phe_dashboard_2020.xlsx": 2,
    "england_serology_2020.csv": 1,
}


@pytest.fixture
def show(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text("day,n\n2021-03-02,0.1234567890123456\n2021-03-01,12345678901234\n")

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["calib", "data", "show", *map(str, words)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code, *capsys.readouterr())

    return call


def flags(ask):
    dates = ask["date"] if isinstance(ask["date"], list) else [ask["date"]]
    words = ["--wide"] if dates == ["column headers"] else [f"--date={name}" for name in dates]
    named = {"value": "value", "denominator": "total", "sheet": "sheet", "week": "week"}
    words += [f"--{flag}={ask[key]}" for key, flag in named.items() if key in ask]
    words += [f"--where={column}={value}" for column, value in ask.get("filter", {}).items()]
    words += ["--sum"] * ("aggregate" in ask)
    return words + ["--cumulative"] * ("converted" in ask.get("kind", ""))


@pytest.mark.parametrize(("name", "i"), [(n, i) for n, k in REQUESTS.items() for i in range(k)])
def test_real_files_give_the_known_answers(show, data_folder, name, i):
    folder = data_folder / "surveillance"
    files = json.loads((folder / "expected.json").read_text(encoding="utf-8"))["files"]
    assert {file: len(entry["requests"]) for file, entry in files.items()} == REQUESTS
    ask, answer = (files[name]["requests"][i][key] for key in ("ask", "answer"))
    status, out, err = show(folder / name, *flags(ask))
    assert status == 0, err
    table = pd.read_csv(io.StringIO(out), index_col="date")
    assert table.index.is_monotonic_increasing and len(table) == answer["n_dates"]
    assert list(table.index[[0, -1]]) == [answer["first_date"], answer["last_date"]]
    for column, prefix in [("value", "")] + [("total", "denominator_")] * ("denominator" in ask):
        assert table[column].sum() == pytest.approx(answer[f"{prefix}sum"], abs=1e-5)
        spots = answer[f"{prefix}spots"]
        assert table[column][list(spots)].to_dict() == spots
    assert (table["value"] < 0).sum() == answer["n_negative"]
    assert f"; {answer['n_absent_dates']} dates absent" in err
    assert ("like a running total" in err) == ("as stored" in ask.get("kind", ""))
    assert "more than once" not in err


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("rki_influenza_weekly.tsv", ["--value=Fallzahl", "--where=Region=Bayern"]),
        ("rki_influenza_weekly.tsv", ["--value=Fallzahl", "--where=Altersgruppe=00+"]),
        ("austria_covid_timeline.csv", ["--value=AnzahlFaelle"]),
    ],
)
def test_summing_real_totals_with_their_parts_warns(show, data_folder, name, words):
    assert "more than once" in show(data_folder / "surveillance" / name, "--sum", *words)[2]


def test_every_digit_is_printed_and_remarks_go_to_standard_error(show):
    status, out, err = show("in.csv")
    assert status == 0 and "2 values from 2021-03-01" in err and "Values are from 'n'" in err
    assert out == "date,value\n2021-03-01,12345678901234\n2021-03-02,0.1234567890123456\n"


def test_strata_are_printed_and_cannot_run_as_formulas(show):
    Path("s.csv").write_text("day,g,n\n2021-03-01,=A1,-2\n2021-03-02,b,3\n")
    assert show("s.csv", "--by", "g")[1] == "date,value,g\n2021-03-01,-2,'=A1\n2021-03-02,3,b\n"


def test_nothing_is_overwritten_unasked_and_the_input_never(show):
    before = Path("in.csv").read_text()
    assert show("in.csv", "--out", "new/o.csv")[:2] == (0, "")
    assert Path("new/o.csv").read_text() == show("in.csv")[1]
    assert show("in.csv", "--out", "new/o.csv")[0] == 2
    assert show("in.csv", "--out", "new/o.csv", "--overwrite")[0] == 0
    assert show("in.csv", "--out", "new", "--overwrite")[0] == 2
    assert show("in.csv", "--out", "in.csv/o.csv")[0] == 2
    assert show("in.csv", "--out", "new/../in.csv", "--overwrite")[0] == 2
    assert Path("in.csv").read_text() == before


def test_a_mistake_is_one_message(show):
    status, out, err = show("in.csv", "--date", "dey")
    assert (status, out, err.count("\n")) == (2, "", 1) and "Did you mean 'day'?" in err
    assert "COLUMN=VALUE" in show("in.csv", "--where", "n")[2]


def test_a_command_receives_only_the_words_given():
    app, seen = typer.Typer(), []

    @app.command()
    @with_groups
    def command(selection: Selection, size: int = 1):
        seen.append((selection.keywords, size))

    words = "--date y --date w --value n --where a=1 --where a=2 --where b= --no-cumulative --sum"
    for line in ("", f"{words} --period 14 --size 3"):
        assert CliRunner().invoke(app, line.split()).exit_code == 0
    given = {"date": ["y", "w"], "value": "n", "where": {"a": ["1", "2"], "b": ""}}
    assert seen == [({}, 1), (given | {"cumulative": False, "sum": True, "period": 14}, 3)]


def test_reading_does_not_wait_for_the_modelling_libraries(show):
    command = [sys.executable, "-X", "importtime", "-m", "calib", "data", "show", "in.csv"]
    root = Path(__file__).parents[2]
    command[-1] = str(Path("in.csv").absolute())
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=root)
    assert "pandas" in done.stderr
    assert not [x for x in ("pymc", "pytensor", "calib.model", "xarray") if x in done.stderr]
