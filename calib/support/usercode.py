"""Runs a user's Python file, and gives errors the line of it that led to them."""

import importlib
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from calib.errors import CalibError, ModelError


@contextmanager
def defined_in(path: Path, name: str, kind: type) -> Iterator[Callable[..., Any]]:
    """A function for what the file calls ``name``, which is a ``kind`` or a function that gives
    one. Call it within the context."""
    folder = str(path.absolute().parent)
    sys.path.insert(0, folder)  # As for a script, its neighbours can be imported.
    imported, writes = set(sys.modules), sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # Python would miss an edit within the same second.
    importlib.invalidate_caches()
    try:
        found = runpy.run_path(str(path), run_name="calib_study").get(name)
        if not (isinstance(found, kind) or callable(found)):
            raise ModelError(
                f"{path} defines no {name}. End it with `{name} = calib.{kind.__name__}(...)`, or "
                f"define a function `{name}` that returns one."
            )
        yield found if callable(found) else lambda: found
    except Exception as error:
        raise _located(error, path) from error
    finally:
        sys.path.remove(folder)
        sys.dont_write_bytecode = writes
        _forget(set(sys.modules) - imported, Path(folder))


def _forget(names: set[str], folder: Path) -> None:
    """A file's neighbours are read afresh each time: they may be edited, or be another study's."""
    for name in names:
        top = name.partition(".")[0]
        file = getattr(sys.modules[name], "__file__", None)
        places = [file] if file else list(getattr(sys.modules[name], "__path__", []))
        if top in names and any(
            Path(place) == folder / f"{top}.py" or Path(place).is_relative_to(folder / top)
            for place in places
        ):
            del sys.modules[name]


def _located(error: Exception, path: Path) -> CalibError:
    cause: BaseException | None = error
    frames: list[traceback.FrameSummary] = []
    while cause and not frames:
        frames = [f for f in traceback.extract_tb(cause.__traceback__) if Path(f.filename) == path]
        cause = cause.__context__
    line = frames[-1].lineno if frames else getattr(error, "lineno", None)
    place = f"{path}, line {line}: " if line else ""
    if isinstance(error, CalibError):
        return type(error)(f"{place}{error}")
    return ModelError(f"{place}{type(error).__name__}: {error}")
