"""Writes files whole or not at all, and never over a user's own unasked."""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from calib.errors import DataError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_folder(folder: Path, files: Iterable[str], overwrite: bool) -> None:
    """Refuse now, before the work is done, if these files could not or should not be written."""
    present = [name for name in files if (folder / name).exists()]
    if present and not overwrite:
        raise DataError(
            f"{folder} already holds {present[0]}. Choose another folder, or ask to replace it "
            "with --overwrite (overwrite=True in Python)."
        )
    nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise DataError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from None


def check_own_folder(folder: Path, files: Iterable[str], overwrite: bool) -> None:
    """As `check_folder`, for results that must never take the place of a run's."""
    if (folder / "run.json").exists():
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
    """A folder for results other than a run's, checked and locked."""
    with alone_in(folder):
        check_own_folder(folder, files, overwrite)
        yield


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft's path. The draft takes the file's place once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.calib-draft")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(text: str, path: Path) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def write_json(content: Any, path: Path) -> None:
    write_text(json.dumps(content, indent=2, ensure_ascii=False, default=_plain) + "\n", path)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def write_table(table: pd.DataFrame, path: Path) -> None:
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
        path.unlink(missing_ok=True)
