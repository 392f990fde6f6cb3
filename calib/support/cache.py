"""Where calib keeps what it can make or fetch again."""

import atexit
import gc
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any


def cache_folder(purpose: str) -> Path:
    """A folder under ``CALIB_CACHE``, or under the user's cache folder. It may not exist yet."""
    import platformdirs

    return Path(os.environ.get("CALIB_CACHE") or platformdirs.user_cache_dir("calib")) / purpose


def spare_a_read_only_home() -> None:
    """PyTensor and ArviZ fail if they cannot write at home, so give them a folder for this run."""
    home = Path(os.path.expanduser("~"))  # noqa: PTH111, since Path.home() may raise.
    if home.is_dir() and os.access(home, os.W_OK):
        return
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" in flags and "XDG_CACHE_HOME" in os.environ:
        return
    scratch = tempfile.mkdtemp(prefix="calib-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    if (home / ".cache/calib").is_dir() and "XDG_CACHE_HOME" not in os.environ:
        os.environ.setdefault("CALIB_CACHE", str(home / ".cache/calib"))  # It may hold downloads.
    for name in ("XDG_CACHE_HOME", "MPLCONFIGDIR"):
        os.environ.setdefault(name, scratch)
    if "compiledir" not in flags:
        own = f"base_compiledir={Path(scratch).as_posix()}"  # PyTensor drops backslashes.
        os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [flags, own]))


def collect_garbage_seldom() -> None:
    """For a process of calib's own. Python's default spends a fifth of its time on imports, graphs
    and figures in looking for garbage."""
    gc.set_threshold(100_000, 10, 10)


def compiled_once(function: Callable[..., Any], **options: Any) -> Any:
    """Numba's ``njit`` with its cache on disk, unless that cannot be written or is damaged."""
    import numba

    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
    cache, load = compiled._cache, compiled._cache.load_overload

    def load_or_forget(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            cache.flush()
            return None

    cache.load_overload = load_or_forget
    return compiled
