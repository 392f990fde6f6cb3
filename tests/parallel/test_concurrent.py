"""Jobs side by side, with futures that the tests finish by hand."""

import _thread
import signal
import threading
import time
from concurrent.futures import CancelledError, Future
from pathlib import Path

import pytest

from calib.parallel.concurrent import first_done, run_concurrently
from calib.parallel.executor import Executor


def test_jobs_run_one_at_a_time_and_give_way_while_they_wait():
    ready, running, seen = {"a": Future(), "b": Future()}, [], []

    def job(own, other):
        def work():
            running.append(own)
            time.sleep(0.02)
            seen.append(list(running))
            running.remove(own)

        work()
        ready[own].set_result(own)
        (done,) = first_done([ready[other]])
        work()
        return done.result()

    jobs = {"a": lambda: job("a", "b"), "b": lambda: job("b", "a")}
    assert run_concurrently(jobs, workers=8, each=4) == {"a": "b", "b": "a"}
    assert sorted(seen) == [["a"], ["a"], ["b"], ["b"]]


def test_too_few_workers_for_two_jobs_means_no_threads():
    jobs = dict.fromkeys("ab", threading.current_thread)
    assert set(run_concurrently(jobs, workers=7, each=4).values()) == {threading.current_thread()}


@pytest.mark.parametrize("cause", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_or_ctrl_c_stops_the_other_jobs(cause):
    started, events = Future(), []

    def waits_for_ever():
        started.set_result(None)
        try:
            first_done([Future()])
        except CancelledError:
            events.append("cancelled")
            raise

    def goes_wrong():
        first_done([started])
        if cause is ZeroDivisionError:
            raise cause
        _thread.interrupt_main()  # As on Windows, this does not wake a thread that waits.
        first_done([Future()])

    jobs = {"a": waits_for_ever, "b": goes_wrong, "c": lambda: events.append("begun")}
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(cause):
            run_concurrently(jobs, workers=2, each=1)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert events == ["cancelled"]


def test_workers_that_are_used_again_follow_the_working_directory(tmp_path, monkeypatch):
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "input.txt").write_text(name)
        monkeypatch.chdir(tmp_path / name)
        with Executor(2, 2) as executor:
            assert executor.map(Path.read_text, [Path("input.txt")] * 4) == [name] * 4
