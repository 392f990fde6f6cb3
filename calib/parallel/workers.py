"""Local worker processes. This imports little, so that they can be started before all else."""

import gc
import importlib
import os
import signal
import threading
import time
from typing import Any

import loky

from calib.support.cache import collect_garbage_seldom

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Without this, loky takes a long solve's tape for a leak, and restarts the worker.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}


def _start(parent: int) -> None:
    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends us.
    threading.Thread(target=follow_parent, daemon=True).start()
    collect_garbage_seldom()
    importlib.import_module("calib.posterior.density")
    gc.freeze()


def pool_of(count: int) -> Any:
    """The process's one pool, with so many workers. They start with its first task."""
    return loky.get_reusable_executor(
        count, timeout=120, initializer=_start, initargs=(os.getpid(),), env=_ENVIRONMENT
    )
