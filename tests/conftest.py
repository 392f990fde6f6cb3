import os
import shlex
import sys
import warnings
from pathlib import Path

import pytest

from calib.cli import main


def _folder_named_by(variable, holds):
    named = os.environ.get(variable)
    if not named:
        pytest.skip(f"set {variable} to the folder of {holds}")
    folder = Path(named).expanduser().resolve()
    if not folder.is_dir():
        pytest.fail(f"{variable} names {folder}, which is not a folder")
    return folder


@pytest.fixture(scope="session")
def data_folder():
    return _folder_named_by("CALIB_DATA", "public input files")


@pytest.fixture(scope="session")
def reference():
    return _folder_named_by("CALIB_REFERENCE", "reference results")


@pytest.fixture
def command_line(monkeypatch, capsys, tmp_path):
    """Runs `calib ...` in this process, in an empty folder. Gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(command):
        command = command.replace(os.sep, "/")  # shlex drops a Windows path's backslashes.
        monkeypatch.setattr(sys, "argv", ["calib", *shlex.split(command)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code, *capsys.readouterr())

    return call
