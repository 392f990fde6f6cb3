"""Runs several fits at once, so that together they fill a large machine or a cluster.

PyTensor and PyMC keep global state, so the fits' threads take turns: one runs at a time, and gives
way only while it waits for workers.
"""

import sys
import threading
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")
MOST_AT_ONCE = 8  # Each worker holds the compiled density of every fit that is under way.
_SECONDS_PER_WAIT = 0.5  # On Windows, Ctrl-C does not end a wait.


class SharedWorkers(NamedTuple):
    """A fit's name among the others, and what it shares with them."""

    name: str
    workers: int
    turn: threading.Lock
    stopped: threading.Event


SHARED_WORKERS: ContextVar[SharedWorkers | None] = ContextVar("shared_workers", default=None)


def run_concurrently(
    jobs: Mapping[str, Callable[[], T]], workers: int, each: int, label: str | None = None
) -> dict[str, T]:
    """Each job's result. As many run at once as can have ``each`` of the workers.

    With a ``label``, a line says when each begins. The first error, or Ctrl-C, stops them all.
    """

    def start(name: str) -> T:
        if label:
            print(f"{label} {name} ({list(jobs).index(name) + 1} of {len(jobs)})", file=sys.stderr)
        return jobs[name]()

    at_once = min(workers // each, len(jobs), MOST_AT_ONCE)
    if at_once < 2:
        return {name: start(name) for name in jobs}
    turn, stopped = threading.Lock(), threading.Event()
    results: dict[str, T] = {}
    errors: list[BaseException] = []

    def run(name: str) -> None:
        SHARED_WORKERS.set(SharedWorkers(name, at_once * each, turn, stopped))
        with turn:
            try:
                if not stopped.is_set():
                    results[name] = start(name)
            except BaseException as error:
                errors.append(error)
                stopped.set()

    # Without the outer limit, the first job to end would lift the others' too.
    with threadpool_limits(1), ThreadPoolExecutor(at_once) as threads:
        try:
            running = [threads.submit(run, name) for name in jobs]
            while wait(running, _SECONDS_PER_WAIT).not_done:
                pass
        finally:
            stopped.set()
    if errors:
        raise errors[0]
    return {name: results[name] for name in jobs}


def first_done(futures: Collection["Future[T]"]) -> set["Future[T]"]:
    """Waits until one or more are done. Any other fits have their turns meanwhile."""
    shared = SHARED_WORKERS.get()
    if shared is None:
        while not (done := wait(futures, _SECONDS_PER_WAIT, FIRST_COMPLETED).done) and futures:
            pass
        return done
    shared.turn.release()
    try:
        while not shared.stopped.is_set():
            if done := wait(futures, _SECONDS_PER_WAIT, FIRST_COMPLETED).done:
                return done
    finally:
        shared.turn.acquire()
    raise CancelledError
