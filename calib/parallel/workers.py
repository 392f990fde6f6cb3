"""Local worker processes. This imports little, so that they can be started before all else."""

import gc
import importlib
import os
import signal
import threading
import time
from contextlib import suppress
from functools import cache
from typing import Any

import loky
import psutil

from calib.support.cache import collect_garbage_seldom

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Without this, loky takes a long solve's tape for a leak, and restarts the worker.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_LONGEST_WAIT = 3  # Seconds. A worker that was killed never gives its turn back.


def _wait_for_end_of(parent: int) -> None:
    if psutil.WINDOWS:  # There, an orphan's `os.getppid` does not change.
        with suppress(psutil.NoSuchProcess):
            psutil.Process(parent).wait()
    else:
        while os.getppid() == parent:
            time.sleep(1)


def _start(parent: int, turns: Any) -> None:
    def follow_parent() -> None:
        _wait_for_end_of(parent)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends us.
    threading.Thread(target=follow_parent, daemon=True).start()
    collect_garbage_seldom()
    has_turn = turns.acquire(timeout=_LONGEST_WAIT)
    importlib.import_module("calib.posterior.density")
    if has_turn:
        turns.release()
    gc.freeze()


@cache
def _turns() -> Any:
    """Workers leave one core to their parent, which is importing or compiling while they start."""
    return loky.backend.get_context().Semaphore(max(loky.cpu_count() - 1, 1))


def pool_of(count: int) -> Any:
    """The process's one pool, with so many workers. They start with its first task."""
    return loky.get_reusable_executor(
        count, timeout=120, initializer=_start, initargs=(os.getpid(), _turns()), env=_ENVIRONMENT
    )
