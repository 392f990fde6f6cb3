"""Runs several fits at once, so that together they fill a large machine or a cluster.

PyTensor and PyMC keep global state, so the fits' threads take turns: one runs at a time, and gives
way only while it waits for workers.
"""

import threading
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")
MOST_AT_ONCE = 8  # Each worker holds the compiled density of every fit that is under way.


class Company(NamedTuple):
    """A fit's name among the others, and what it shares with them."""

    name: str
    workers: int
    turn: threading.Lock
    stopped: threading.Event


COMPANY: ContextVar[Company | None] = ContextVar("company", default=None)


def side_by_side(jobs: Mapping[str, Callable[[], T]], workers: int, each: int) -> dict[str, T]:
    """Each job's result. As many run at once as can have ``each`` of the workers.

    The first error, or Ctrl-C, stops them all.
    """
    at_once = min(workers // each, len(jobs), MOST_AT_ONCE)
    if at_once < 2:
        return {name: job() for name, job in jobs.items()}
    turn, stopped = threading.Lock(), threading.Event()
    results: dict[str, T] = {}
    errors: list[BaseException] = []

    def run(name: str) -> None:
        COMPANY.set(Company(name, at_once * each, turn, stopped))
        with turn:
            try:
                if not stopped.is_set():
                    results[name] = jobs[name]()
            except BaseException as error:
                errors.append(error)
                stopped.set()

    # Without the outer limit, the first job to end would lift the others' too.
    with threadpool_limits(1), ThreadPoolExecutor(at_once) as threads:
        try:
            wait([threads.submit(run, name) for name in jobs])
        finally:
            stopped.set()
    if errors:
        raise errors[0]
    return {name: results[name] for name in jobs}


def first_done(futures: Collection["Future[T]"]) -> set["Future[T]"]:
    """Waits until one or more are done. Any other fits have their turns meanwhile."""
    company = COMPANY.get()
    if company is None:
        return wait(futures, return_when=FIRST_COMPLETED).done
    company.turn.release()
    try:
        while not company.stopped.is_set():
            if done := wait(futures, timeout=0.5, return_when=FIRST_COMPLETED).done:
                return done
    finally:
        company.turn.acquire()
    raise CancelledError
