import os
from pathlib import Path

import pytest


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
