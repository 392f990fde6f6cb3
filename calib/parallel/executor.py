"""Runs tasks in this process, in worker processes or on a Dask cluster, with the same results."""

import os
import pickle
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import closing
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import cloudpickle
import loky
import numpy as np
from threadpoolctl import threadpool_limits

from calib.errors import Interrupted, ModelError
from calib.parallel.concurrent import MOST_AT_ONCE, SHARED_WORKERS, first_done
from calib.parallel.dask import DaskPool
from calib.parallel.workers import pool_of

T = TypeVar("T")
_RECEIVED: OrderedDict[str, Any] = OrderedDict()
_MOST_RECEIVED = 3 * MOST_AT_ONCE  # A fit may have a density and two emulators under way.
_SECONDS_PER_BATCH = 1.0


class Broadcast(Generic[T]):
    """An argument of many tasks, which each worker unpickles and loads only once."""

    def __init__(self, value: T) -> None:
        self.value = value
        self._key = uuid.uuid4().hex
        self._pickled: bytes | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        self._pickled = self._pickled or cloudpickle.dumps(self.value)
        return _receive, (self._key, self._pickled)


def _receive(key: str, pickled: bytes) -> Broadcast[Any]:
    if key not in _RECEIVED:
        _RECEIVED[key] = Broadcast(pickle.loads(pickled))
        if len(_RECEIVED) > _MOST_RECEIVED:
            _RECEIVED.popitem(last=False)
    _RECEIVED.move_to_end(key)
    return _RECEIVED[key]


def available(cores: int | None, scheduler: Any = None) -> int:
    """How many workers there are."""
    if cores is not None and cores < 1:
        raise ModelError(f"cores is {cores}. Give 1 or more.")
    if scheduler is None:
        return cores or loky.cpu_count()
    with closing(DaskPool(scheduler)) as cluster:
        return cluster.workers


class Executor:
    """A context in which tasks run on up to ``cores`` processes, each with one BLAS thread.

    Workers are started afresh, not forked, and do not import the user's script, so neither a
    ``__main__`` guard nor an importable model is needed. They stay a while, for the next fit.
    Unless ``cores`` is given, this process does the tasks until they have started, which long
    tasks avoid by being ``patient``. With a ``scheduler``, its workers take the tasks instead.
    """

    def __init__(
        self, cores: int | None, most_useful: int, scheduler: Any = None, *, patient: bool = False
    ) -> None:
        self.cores = min(available(cores), most_useful)
        self._most_useful, self._scheduler = most_useful, scheduler
        self._pool: Any = None
        self._is_impatient, self._started = (
            cores is None and not patient,
            cast("Future[int] | None", None),
        )

    def __enter__(self) -> "Executor":
        shared = SHARED_WORKERS.get()
        if self._scheduler is not None:
            self._pool = DaskPool(self._scheduler)
            self.cores = min(self._pool.workers, self._most_useful)
        elif shared or self.cores > 1:
            self._pool = pool_of(shared.workers if shared else self.cores)
            started = self._pool.submit(int)  # Workers import PyMC while this process compiles.
            self._started = started if self._is_impatient and not shared else None
        self._limits = threadpool_limits(1)
        return self

    def __exit__(self, kind: type | None, *_: Any) -> None:
        self._limits.restore_original_limits()
        if isinstance(self._pool, DaskPool):
            self._pool.close()
        elif kind and self._pool:
            self._pool.shutdown(wait=True, kill_workers=True)
        if kind and (issubclass(kind, BrokenExecutor) or kind.__name__ == "KilledWorker"):
            raise Interrupted("A worker died, perhaps for lack of memory.") from None

    def submit(self, function: Callable[..., T], *arguments: Any) -> "Future[T]":
        if isinstance(self._pool, DaskPool):
            return self._pool.submit(function, *arguments)
        if self._pool and (self._started is None or self._started.done()):
            return self._pool.submit(_in_folder, Path.cwd(), function, *arguments)
        future: Future[T] = Future()
        future.set_result(function(*arguments))
        return future

    def map(self, function: Callable[..., T], items: Iterable[Any], *common: Any) -> list[T]:
        """``function(item, *common)`` for each item, in order."""
        futures = [self.submit(function, item, *common) for item in items]
        return [first_done([future]).pop().result() for future in futures]

    def batches(
        self, function: Callable[..., T], items: Sequence[Any], *common: Any
    ) -> Iterator[tuple[slice, T]]:
        """``function(items[rows], *common)`` with its rows, as each is done.

        Batches grow from one item to about a second's work, so little is lost if all stops.
        """
        running: dict[Future[tuple[T, float]], slice] = {}
        start, size = 0, 1
        while running or start < len(items):
            while start < len(items) and len(running) < (2 * self.cores if self._pool else 1):
                rows = slice(start, start + min(size, -(-(len(items) - start) // self.cores)))
                running[self.submit(_timed, function, items[rows], *common)] = rows
                start = rows.stop
            for future in first_done(running):
                (result, seconds), rows = future.result(), running.pop(future)
                count = rows.stop - rows.start
                size = max(1, min(8 * count, int(count * _SECONDS_PER_BATCH / max(seconds, 1e-6))))
                yield rows, result

    def in_batches(
        self, function: Callable[..., list[np.ndarray]], items: Sequence[Any], *common: Any
    ) -> list[np.ndarray]:
        """For a function from some of the items to arrays with a row for each: all the rows."""
        whole: list[np.ndarray] = []
        for rows, arrays in self.batches(function, items, *common):
            whole = whole or [np.empty((len(items), *a.shape[1:]), a.dtype) for a in arrays]
            for column, array in zip(whole, arrays, strict=True):
                column[rows] = array
        return whole


def _in_folder(folder: Path, function: Callable[..., T], *arguments: Any) -> T:
    """A worker outlasts a fit, and users' functions may open files by relative paths."""
    os.chdir(folder)
    return function(*arguments)


def _timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    began = time.monotonic()
    return function(*arguments), time.monotonic() - began
