"""Writes files whole or not at all, and never over a user's own unasked."""

import json
import os
import re
import shutil
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calib.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_LONGEST_NAME = 80  # Windows limits a whole path to 260 characters.
_WAITS = (0.05, 0.15, 0.4)  # Seconds. On Windows, a virus scanner may hold a new file briefly.
# The changes that `together` has yet to make: each file's draft, or None to remove it.
_PENDING: ContextVar[dict[Path, Path | None] | None] = ContextVar("pending", default=None)


def safe(name: str) -> str:
    """A user's text as the name of one folder, on any system."""
    if len(name) > _LONGEST_NAME:  # Names that differ only at their ends must stay apart.
        name = f"{name[: _LONGEST_NAME - 9]}-{zlib.crc32(ascii(name).encode()):08x}"
    name = re.sub(r"[^\w.-]+|^\.+|\.+$", "_", name)
    is_device = re.fullmatch(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?", name)  # On Windows.
    return "_" * bool(is_device) + name


def check_folder(folder: Path, files: Iterable[str], overwrite: bool) -> None:
    """Refuse now, before the work is done, if these files could not or should not be written."""
    present = [name for name in files if (folder / name).exists()]
    if present and not overwrite:
        raise DataError(
            f"{folder} already holds {present[0]}. Choose another folder, or ask to replace it "
            "with --overwrite (overwrite=True in Python)."
        )
    for path in (folder / name for name in present):
        try:
            if path.is_file() and os.access(path, os.W_OK):
                path.open("rb+").close()
        except PermissionError:
            raise _in_use(path) from None
    nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    try:
        # Not by `tempfile`, which on Windows tries for hours in a folder that it may not write to.
        trial = _draft_of(nearest / "trial")
        trial.touch()
        trial.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from None


class FileInUse(DataError):
    """Windows does not let a file be replaced while another program has it open."""


def _in_use(path: Path) -> FileInUse:
    return FileInUse(
        f"Cannot replace {path}, so no result was changed. If it is open in another program, such "
        "as Excel, close it. If it is read-only, allow writing."
    )


def _draft_of(path: Path) -> Path:
    """Short, since Windows limits a path to 260 characters."""
    return path.with_name(f".{uuid.uuid4().hex[:8]}.calib-draft")


def give_usual_permissions(path: Path) -> None:
    """Those of any new file in its folder. Some file systems have none."""
    example = _draft_of(path)
    with suppress(OSError):
        example.touch()
        try:
            shutil.copymode(example, path)
        finally:
            example.unlink()


def check_own_folder(folder: Path, files: Iterable[str], overwrite: bool) -> None:
    """As `check_folder`, for results that must never take the place of a run's."""
    files = list(files)
    if any(
        (folder / name).exists() for name in ("run.json", "locations.json") if name not in files
    ):
        raise DataError(f"{folder} is a run folder, with a report of its own. Choose another.")
    check_folder(folder, files, overwrite)


@contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Keeps other processes from writing here. The lock dies with its holder, however that ends."""
    from filelock import FileLock, Timeout

    check_folder(folder, (), overwrite=True)
    made = [place for place in (folder, *folder.parents) if not place.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder.resolve() / ".calib.lock", blocking=False, is_singleton=True)
    try:
        lock.acquire()
    except Timeout:
        raise DataError(
            f"Another process is writing to {folder}. Wait, or choose another."
        ) from None
    try:
        if lock.lock_counter == 1:
            for draft in folder.glob(".*.calib-draft"):  # Left by a writer that was killed.
                with suppress(OSError):
                    draft.unlink()
        yield
    finally:
        with suppress(OSError):
            if lock.lock_counter == 1:
                Path(lock.lock_file).unlink()
        lock.release()
        with suppress(OSError):
            for place in made:
                place.rmdir()  # If nothing was written.


@contextmanager
def writing_to(folder: Path, files: Iterable[str], overwrite: bool) -> Iterator[None]:
    """A folder for results other than a run's, checked, locked and changed all at once."""
    with alone_in(folder), together():
        check_own_folder(folder, files, overwrite)
        yield


@contextmanager
def together() -> Iterator[dict[Path, Path | None]]:
    """The files that are written or removed in here change at its end: all of them, or none.

    The last is absent while the others change, so it can show that a folder is whole.
    """
    if (outer := _PENDING.get()) is not None:
        yield outer
        return
    pending: dict[Path, Path | None] = {}
    token = _PENDING.set(pending)
    try:
        yield pending
        _change(pending)
    finally:
        _PENDING.reset(token)
        for draft in filter(None, pending.values()):
            draft.unlink(missing_ok=True)


def _change(pending: dict[Path, Path | None]) -> None:
    steps, copies, changed = list(pending.items()), dict[Path, Path](), list[Path]()
    try:
        if len(steps) > 1:
            steps.insert(0, (steps[-1][0], None))
            for path in filter(Path.is_file, pending):
                copies[path] = _draft_of(path)
                try:
                    copies[path].hardlink_to(path)
                except OSError:
                    _patiently(path, shutil.copyfile, path, copies[path])
        for path, draft in steps:
            changed.append(path)  # First, since Ctrl-C may come just after the change.
            try:
                if draft:
                    _patiently(path, draft.replace, path)
                else:
                    _patiently(path, path.unlink, True)
            except Exception:
                changed.pop()
                raise
    except BaseException:
        if len(steps) > 1 and changed:
            _undo(changed, copies)
        raise
    finally:
        for copy in copies.values():
            with suppress(OSError):
                copy.unlink()


def _undo(changed: list[Path], copies: dict[Path, Path]) -> None:
    """The file that shows the folder to be whole goes first, and returns only if the others do."""
    try:
        if changed[1:]:
            _patiently(changed[0], changed[0].unlink, True)
        for path in reversed(dict.fromkeys(changed)):
            if path in copies:
                _patiently(path, copies[path].replace, path)
            else:
                _patiently(path, path.unlink, True)
    except FileInUse:
        raise FileInUse(
            f"Another program opened files in {changed[0].parent} while they were being replaced, "
            "so the folder is incomplete. Close that program, and write the results again."
        ) from None


def _patiently(path: Path, change: Callable[..., Any], *arguments: Any) -> None:
    for wait in (0, *_WAITS):
        time.sleep(wait)
        with suppress(PermissionError):
            change(*arguments)
            return
    raise _in_use(path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft's path. The draft takes the file's place once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _draft_of(path)
    with together() as pending:
        try:
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
        except BaseException:
            draft.unlink(missing_ok=True)
            raise
        remove(path)
        pending[path] = draft


def remove(path: Path) -> None:
    with together() as pending:
        if earlier := pending.pop(path, None):
            earlier.unlink()
        pending[path] = None


def write_text(text: str, path: Path) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def write_json(content: Any, path: Path) -> None:
    write_text(json.dumps(content, indent=2, ensure_ascii=False, default=_plain) + "\n", path)


@contextmanager
def stored_json(path: Path, latest: int, remedy: str) -> Iterator[dict[str, Any]]:
    """A file's content, without its ``format``. What fails in the block is blamed on the file."""
    try:
        content = json.loads(path.read_bytes())
        if is_known := content.pop("format") <= latest:
            yield content
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise DataError(f"{path} is damaged. {remedy}") from None
    if not is_known:
        raise DataError(f"{path} comes from a later calib. Upgrade calib.")


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def write_table(table: "pd.DataFrame", path: Path) -> None:
    table = table.rename(columns=as_text)
    for name in table.select_dtypes(exclude=["number", "datetime", "bool"]):
        table[name] = table[name].map(as_text)
    text = table.to_csv(
        index=False, date_format="%Y-%m-%d", float_format="%.10g", lineterminator="\n"
    )
    write_text(text, path)


def label_synthetic(folder: Path, synthetic: bool) -> None:
    """Tables have fixed columns, so the label that they cannot carry lies beside them."""
    path = folder / "SYNTHETIC.txt"
    if synthetic:
        write_text(
            "The results in this folder come from synthetic data, not a real epidemic.\n", path
        )
    else:
        remove(path)
