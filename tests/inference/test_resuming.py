"""A fit that is stopped, however and whenever, resumes to the draws of an unbroken one."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pymc as pm
import pytest
import xarray as xr
from small_models import sir_study

import calib
from calib.inference.checkpoint import journal
from calib.likelihoods import Custom, NegativeBinomial

pytestmark = pytest.mark.filterwarnings("ignore::calib.CalibWarning")
SETTINGS = {"seed": 5, "chains": 2, "draws": 60, "cores": 1, "progress": False}
SAMPLERS = {
    "nuts": (calib.NUTS(tune=60), {}),
    "pymc-nuts": (calib.PyMCNUTS(tune=30), {"draws": 30}),
    "emulated-nuts": (calib.EmulatedNUTS(rounds=3, solves_per_round=60), {}),
    "demetropolisz": (calib.DEMetropolisZ(tune=200), {"draws": 200}),
    "abc": (calib.ABC(keep=20), {"draws": 2500}),
    "abc-smc": (calib.ABCSMC(keep=20), {"draws": 400}),
}

# Stops itself at its nth record, in the way named; or while it writes the finished run.
SCRIPT = """
import os, signal, sys
import calib
from calib import cli
from calib.inference.checkpoint import journal
from calib.report import page

how, nth, cores = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits SIG_IGN.
add, records = journal.Journal.add, []

def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

def adding(self, *record):
    add(self, *record)
    records.append(self._end)
    if len(records) == nth:
        if how == "torn":
            os.truncate(self.path, (records[-2] + records[-1]) // 2)
        if how == "wait":
            print("ready", flush=True)
            return sys.stdin.readline()
        die()

journal.Journal.add = adding
if how == "saving":
    page.render = die
sys.argv = ["calib", "fit", "study.py", "--out", "run", "--seed", "5", "--chains", "2"]
sys.argv += ["--draws", "60", "--cores", str(cores)]

cli.main()
"""
STUDY = "import calib, small_models\nstudy = small_models.sir_study(sampler=calib.NUTS(tune=60))"


@pytest.fixture(autouse=True)
def without_reports(monkeypatch):
    monkeypatch.setattr("calib.report.page.render", lambda *_: "")


@pytest.fixture(scope="module")
def study():
    return sir_study()


@pytest.fixture(scope="module")
def unbroken(study):
    return study.fit(SAMPLERS["nuts"][0], **SETTINGS)


def assert_same(one, other):
    for name, group in other._trace.groups.items():
        xr.testing.assert_equal(one._trace.groups[name], group)
    xr.testing.assert_equal(one.outputs, other.outputs)


def started(folder, *arguments):
    if sys.platform == "win32":
        pytest.skip("Windows lacks these signals")
    (folder / "study.py").write_text(STUDY)
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT, *map(str, arguments)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        text=True,
        start_new_session=True,
        **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
    )


# Two chains have 14 records of warm-up, and then 2 of sampling.
@pytest.mark.parametrize(
    ("how", "nth"),
    [("kill", 1), ("torn", 8), ("kill", 15), ("saving", 0)],
    ids=["warm-up begins", "a checkpoint is half written", "sampling", "saving"],
)
def test_a_killed_fit_resumes_to_the_unbroken_one(tmp_path, study, unbroken, how, nth):
    with started(tmp_path, how, nth, 1) as process:
        assert process.wait(200) == -signal.SIGKILL, process.stderr.read()
    with pytest.raises(calib.DataError, match="has not finished"):
        calib.open_run(tmp_path / "run")
    resumed = study.fit(out=tmp_path / "run", resume=True, cores=1, progress=False)
    assert resumed.info["recalled"] > 0
    assert_same(calib.open_run(tmp_path / "run"), unbroken)


@pytest.mark.parametrize("event", ["ctrl-c", "a worker dies", "the parent dies"])
@pytest.mark.thorough
def test_a_fit_on_two_cores_stops_cleanly_and_resumes(tmp_path, study, unbroken, event):
    with started(tmp_path, "wait", 6, 2) as process:
        assert process.stdout.readline() == "ready\n", process.stderr.read()
        children = psutil.Process(process.pid).children(recursive=True)
        workers = [child for child in children if "LokyProcess" in " ".join(child.cmdline())]
        assert len(workers) == 2
        with pytest.raises(calib.DataError, match="Another process is writing"):
            study.fit(out=tmp_path / "run", resume=True)
        if event == "ctrl-c":
            os.killpg(process.pid, signal.SIGINT)
        else:
            os.kill(workers[0].pid if event == "a worker dies" else process.pid, signal.SIGKILL)
        _, errors = process.communicate("\n", timeout=60)
    status = {"ctrl-c": 130, "a worker dies": 1, "the parent dies": -signal.SIGKILL}[event]
    assert process.returncode == status
    if status > 0:
        assert "--resume" in errors and "Traceback" not in errors
    deadline = time.monotonic() + 30
    while any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers):
        assert time.monotonic() < deadline, "a worker has outlived its parent"
        time.sleep(0.1)
    assert_same(study.fit(out=tmp_path / "run", resume=True, cores=1, progress=False), unbroken)


@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_resumes_after_a_full_disk_and_extends(tmp_path, study, monkeypatch, name):
    sampler, more = SAMPLERS[name]
    settings, synced = SETTINGS | more, []

    def filling(descriptor):
        synced.append(descriptor)
        if len(synced) > 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with (
        monkeypatch.context() as patch,
        pytest.raises(calib.Interrupted, match=r"No space.*--resume"),
    ):
        patch.setattr(journal.os, "fsync", filling)
        patch.setattr(
            "calib.inference.mcmc.chains._SECONDS_PER_TASK", 0
        )  # So that it stops within a window.
        study.fit(sampler, out=tmp_path, **settings)
    resumed = study.fit(out=tmp_path, resume=True, cores=1, progress=False)
    assert resumed.info["recalled"] > 0
    assert_same(resumed, study.fit(sampler, **settings))

    longer = settings | {"draws": 2 * settings["draws"]}
    extended = study.fit(out=tmp_path, resume=True, **longer)
    assert extended.info["recalled"] > resumed.info["recalled"]
    assert_same(extended, study.fit(sampler, **longer))
    with pytest.raises(calib.DataError, match="already has"):
        study.fit(out=tmp_path, resume=True, **settings)


def test_resuming_refuses_a_changed_study_and_says_what_changed(tmp_path):
    def made(shift=0.0, **changes):
        data = sir_study().targets[0]._observed
        dates = sir_study().model.dates
        target = Custom(
            "cases",
            dict(zip(dates, data, strict=True)),
            lambda seen, mean: -((seen - mean - shift) ** 2) / 5e3,
        )
        return sir_study(**({"targets": [target]} | changes))

    study = made()
    study.fit(SAMPLERS["nuts"][0], out=tmp_path, **SETTINGS)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    revised = NegativeBinomial("cases", {"2020-01-05": 3}, 20)
    for other, settings, message in (
        (made(targets=[revised]), {}, "the data of 'cases'; the likelihood of 'cases'"),
        (
            made(priors=study.priors | {"gamma": pm.LogNormal.dist(-1.4, 0.4)}),
            {},
            "changed: the prior or value of 'gamma'",
        ),
        (made(solver=calib.Solver(1e-5)), {}, "the solver's settings"),
        (made(shift=1.0), {}, "changed: the likelihood of 'cases'"),
        (study, {"seed": 6, "chains": 3}, "the seed was 5 and it had 2 chains"),
        (study, {"sampler": "abc"}, "its sampler was NUTS"),
    ):
        with pytest.raises(calib.DataError, match=message):
            other.fit(out=tmp_path, resume=True, cores=1, progress=False, **settings)
    with pytest.raises(calib.DataError, match="Continue it with --resume"):
        study.fit(out=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_a_damaged_journal_loses_only_what_follows_the_damage(tmp_path, study, unbroken):
    study.fit(SAMPLERS["nuts"][0], out=tmp_path, **SETTINGS)
    path = tmp_path / "checkpoint/journal.bin"
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    resumed = study.fit(out=tmp_path, resume=True, cores=1, progress=False)
    assert 0 < resumed.info["recalled"] < 2 * (60 + 60)
    assert_same(resumed, unbroken)


def test_a_fit_that_never_starts_leaves_no_folder(tmp_path):
    with pytest.raises(calib.ModelError, match="nothing to fit"):
        sir_study(priors={"beta": 0.5, "gamma": 0.2}).fit(out=tmp_path / "new/run")
    assert list(tmp_path.iterdir()) == []
