"""The command line, run in this process."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

STUDY = """
from typing import Literal
import pymc as pm
import calib

def study(variant: Literal["slow", "fast"] = "slow", size: int = 100, noisy: bool = False):
    m = calib.Model("2020-01-01", "2020-01-05", age=["a", "b"])
    X = m.compartment("X", "age", initial=[size, 0])
    m.exit(X, rate=m.parameter("k", "age") * (2 if variant == "fast" else 1))
    m.output("left", X.sum())
    m.output("by_age", X)
    target = calib.likelihoods.LogError("left", {"2020-01-03": 50}, 1 if noisy else 0.1)
    return calib.Study(m, {"k": pm.LogNormal.dist(-1, 0.5)}, [target])
"""


@pytest.fixture
def calib(command_line):
    Path("mine.py").write_text(STUDY)
    return command_line


def test_help_does_not_import_pymc():
    command = [sys.executable, "-X", "importtime", "-m", "calib", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--sampler" in done.stdout and "typer" in done.stderr
    assert "pymc" not in done.stderr and "numpy" not in done.stderr


def test_list_shows_variants_and_options(calib):
    status, out, _ = calib("list")
    assert (
        status == 0
        and "binomial, ascertain80, overdispersed" in out
        and "matrix=prem|mistry" in out
    )


def test_simulate_writes_outputs_and_terms(calib):
    Path("p.json").write_text('{"k": {"a": 9, "b": 1}}')
    command = (
        "simulate mine.py --variant fast --option size=200 --params p.json --set k[a]=0.1 --out o"
    )
    assert calib(command)[0] == 0
    outputs = pd.read_csv("o/outputs.csv")
    assert list(outputs) == ["date", "left"] and outputs.date[4] == "2020-01-05"
    np.testing.assert_allclose(outputs.left, 200 * np.exp(-0.2 * np.arange(5)), rtol=1e-6)
    error = (np.log(4) - 0.4) ** 2
    assert json.loads(Path("o/errors.json").read_text()) == {"left": pytest.approx(error)}
    exact = -error / 0.02 - np.log(0.1 * 50 * np.sqrt(2 * np.pi))
    assert json.loads(Path("o/loglik.json").read_text()) == {"left": pytest.approx(exact)}


def test_fit_prints_a_table_and_a_verdict_and_never_reuses_a_folder(calib):
    status, out, err = calib("fit mine.py --option noisy=true --seed 1 --cores 1")
    assert status == 0 and "k[a]" in out and "Converged" in out and "Warming up" in err
    record = json.loads(Path("runs/mine-slow/run.json").read_text())
    assert record["options"] == {"size": 100, "noisy": True} and "mine.py" in record["input_hashes"]

    status, out, _ = calib("fit mine.py --seed 1 --cores 1 --chains 2 --draws 20")
    assert status == 3 and "NOT CONVERGED" in out
    report = Path("runs/mine-slow-2/report.html")
    report.unlink()
    assert calib("report runs/mine-slow-2")[0] == 0 and "NOT CONVERGED" in report.read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit bejing", "Did you mean 'beijing'"),
        ("fit absent.py", "no file absent.py"),
        ("fit beijing --option matrx=prem", "Known: 'matrix', 'poll_weight'"),
        ("fit beijing --option matrix=polymod", "Known: 'prem', 'mistry'"),
        ("fit mine.py --variant quick", "Known: 'slow', 'fast'"),
        ("fit mine.py --option size", "NAME=VALUE"),
        ("fit mine.py --option noisy=maybe", "true or false"),
        ("fit mine.py --sampler gibbs", "Unknown sampler 'gibbs'"),
        ("fit mine.py --chains 0", "chains is 0"),
        ("fit mine.py --seed -1", "seed is -1"),
        ("fit mine.py --draws 1000000000", "Ask for fewer"),
        ("fit mine.py --out mine.py/run", "Cannot write to"),
        ("fit mine.py --out used", "already holds run.json"),
        ("fit wrong.py", "wrong.py, line 9: The exit from X: rate is -1"),
        ("fit broken.py", "broken.py, line 2: NameError"),
        ("simulate mine.py --out o", "No value for 'k'"),
        ("simulate mine.py --set k=fast --out o", "not a number"),
        ("simulate mine.py --params mine.py --out o", "not JSON"),
        ("report used/..", "not a run folder"),
        ("data fetch mars", "nothing to download"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(calib, command, message):
    Path("used").mkdir()
    Path("used/run.json").write_text("mine")
    Path("wrong.py").write_text(STUDY.replace('rate=m.parameter("k", "age")', "rate=-1"))
    Path("broken.py").write_text("import calib\nstudy = missing")
    status, out, err = calib(command)
    assert (status, out) == (2, "") and message in err and len(err.splitlines()) == 1
    assert Path("used/run.json").read_text() == "mine"


@pytest.mark.thorough
def test_every_variant_is_fitted_and_compared_alike_in_turn_and_side_by_side(calib):
    command = "fit mine.py --variant all --seed 1 --chains 1"
    status, out, alone = calib(f"{command} --cores 1 --out both")
    assert status == 0 and "cannot be told apart" in out and "fast: Compiling" not in alone
    together = calib(f"{command} --cores 2 --out shared")[2]
    assert together.index("fast: Compiling") < together.index("slow: Computing outputs")
    for name in ("slow/summary.csv", "fast/outputs.csv", "comparison.csv"):
        assert Path("both", name).read_text() == Path("shared", name).read_text()
    assert calib("compare both/slow both/fast --out again")[0] == 0
    assert Path("again/comparison.csv").read_text() == Path("both/comparison.csv").read_text()
    assert list(pd.read_csv("again/comparison.csv").run) == ["slow", "slow", "fast", "fast"]
    assert calib("compare both/slow both/fast --out both/slow --overwrite")[0] == 2
    assert calib("compare both/slow")[0] == 2


def test_a_simulation_never_replaces_a_fits_outputs(command_line):
    Path("run").mkdir()
    for name in ("run.json", "outputs.csv"):
        Path("run", name).write_text("kept")
    assert command_line("simulate nz_ba5 --option inputs=synthetic --out run --overwrite")[0] == 2
    assert Path("run/outputs.csv").read_text() == "kept"
