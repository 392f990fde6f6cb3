"""A Dask cluster as a pool. Tasks carry all that they need, so workers share no files with us."""

import pickle
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from calib.errors import CalibError, CalibWarning
from calib.support.compat import stack
from calib.version import __version__

_CONNECT_SECONDS, _WORKER_SECONDS = 15, 10
# PyTensor's settings are global, so a worker with several threads runs one task at a time.
_ONE_AT_A_TIME = threading.Lock()


def _run(task: bytes) -> Any:
    with _ONE_AT_A_TIME:
        function, arguments = pickle.loads(task)
        with threadpool_limits(1):
            return function(*arguments)


class DaskPool:
    """``scheduler`` is an address, or a Dask client or cluster, which is left running."""

    def __init__(self, scheduler: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise CalibError(
                "A scheduler needs Dask. Install it with: pip install 'epi-calib[dask]'"
            ) from None
        self._own = not isinstance(scheduler, distributed.Client)
        try:
            self._client = (
                distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
                if self._own
                else scheduler
            )
        except (OSError, ValueError, TypeError) as error:
            raise CalibError(
                f"Cannot reach a Dask scheduler at {scheduler} ({error}). Check the address, such "
                "as tcp://host:8786, and that the scheduler is running."
            ) from None
        try:
            self.workers = self._checked_workers()
        except BaseException:
            self.close()
            raise
        self._pool = self._client.get_executor(pure=False)

    def _checked_workers(self) -> int:
        """How many there are, once there is one. Those present must run what we do."""
        # A cluster that scales on demand starts no worker until it has a task, and keeps one for
        # as long as the result is held.
        self._demand = self._client.submit(int, pure=False)
        try:
            self._client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            warnings.warn(
                "The cluster has no worker yet. Waiting for one.", CalibWarning, stacklevel=2
            )
            self._client.wait_for_workers(1)

        def versions() -> str:  # Sent as code, since a worker may lack calib.
            try:
                import calib.support.compat as compat
                import calib.version as own

                return f"calib {own.__version__} with {compat.stack()}"
            except ImportError:
                return "no calib, or an older one"

        ours = f"calib {__version__} with {stack()}"
        found = self._client.run(versions, on_error="ignore")
        for address, theirs in found.items():
            if theirs != ours:
                raise CalibError(
                    f"The worker {address} has {theirs}, but this process has {ours}. Start the "
                    "workers from the same environment."
                )
        return max(len(found), 1)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        """Dask runs a task again elsewhere if its worker dies. Tasks are pure, so that is safe."""
        return self._pool.submit(_run, cloudpickle.dumps((function, arguments)))

    def close(self) -> None:
        if hasattr(self, "_pool"):
            self._pool.shutdown(wait=False)
        if hasattr(self, "_demand"):
            self._demand.release()
        if self._own:
            self._client.close()
