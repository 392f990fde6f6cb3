"""What differs on Windows, macOS and ARM, as far as it can be imitated on any system."""

import ast
import ctypes
import ctypes.util
import io
import ntpath
import os
import re
import subprocess
import sys
import threading
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import llvmlite.binding as llvm
import numpy as np
import psutil
import pytensor.tensor as pt
import pytest

from calib.cli.commands import init
from calib.cli.options import safe
from calib.compiler import jit
from calib.compiler.arithmetic import LIBM
from calib.compiler.function import Function
from calib.parallel import workers

ROOT = Path(__file__).parents[2]
PLACE = "Ağrı"  # noqa: RUF001
SELECTION = "--date day --value ill"


@pytest.fixture
def in_code_page(command_line, monkeypatch):
    """Runs a command with its output redirected on a western Windows. Gives the bytes."""
    rows = [f"2023-05-{day:02},{20 + day % 6},{PLACE}" for day in range(1, 29)]
    Path("ill.csv").write_text("\n".join(["day,ill,town", *rows]), "utf-8")

    def call(command):
        streams = [io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True) for _ in "12"]
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", streams[0])
            patch.setattr(sys, "stderr", streams[1])
            status = command_line(command)[0]
        return status, *(stream.buffer.getvalue() for stream in streams)

    return call


def test_redirected_data_keep_letters_that_the_code_page_lacks(in_code_page):
    status, table, _ = in_code_page(f"data show ill.csv {SELECTION} --by town")
    assert status == 0
    assert table.decode("utf-8").count(PLACE) == 28


def test_a_message_with_such_letters_is_still_printed(in_code_page):
    status, said, _ = in_code_page(f"init {PLACE} --data ill.csv {SELECTION} --population 80000")
    assert status == 0 and Path(PLACE, "study.toml").exists()
    assert rb"calib fit A\u011fr\u0131" in said
    status, _, complaint = in_code_page(f"data show {PLACE}.csv {SELECTION}")
    assert status == 2 and rb"A\u011fr\u0131.csv" in complaint


def unportable(source):
    """The lines that use the system's own encoding, or a date format that only Unix has."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Constant(value=str(text)) if re.search(r"%[-_^][dmHIjyb]\b", text):
                yield node.lineno
            case ast.Call(func=ast.Attribute(attr=name) | ast.Name(id=name)):
                place = {"read_text": 0, "write_text": 1, "open": 3}.get(name)
                is_ours = name == "write_text" and not re.search(
                    r"(?<!^files)\.write_text$", ast.unparse(node.func)
                )
                is_binary = re.search(r"'[rwa]b\+?'|^archive\.", ast.unparse(node))
                if place is None or is_ours or is_binary or node.args[place:]:
                    continue
                if "encoding" not in [keyword.arg for keyword in node.keywords]:
                    yield node.lineno


def test_the_source_names_every_encoding_and_uses_portable_date_formats():
    faults = "p.read_text()\np.write_text(t)\nopen(p, 'w')\np.open()\nf'{day:%-d %b}'"
    assert sorted(unportable(faults)) == [1, 2, 3, 4, 5]
    tops = ("calib", "likelihoods", "models", "data")
    files = [file for top in tops for file in (ROOT / top).rglob("*.py")]
    assert [(f, line) for f in files for line in unportable(f.read_text("utf-8"))] == []


@pytest.mark.parametrize("name", ["NUL", "con.x", "Com1", "a:b?", "end.", "..", "long" * 90])
def test_a_folder_is_given_a_name_that_windows_allows(name):
    found = safe(name)
    assert re.fullmatch(r"[\w.-]{0,80}[\w-]", found)
    assert found.partition(".")[0].upper() not in ("NUL", "CON", "COM1")


def test_data_on_another_drive_are_named_in_full(monkeypatch):
    folder, near, far = map(PureWindowsPath, ("C:/a/mine", "C:/a/ill.csv", "D:/big/ill.csv"))
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", ntpath.relpath)
        patch.setattr(init, "Path", PureWindowsPath)
        found = [init._path_from(folder, file) for file in (near, far)]
    assert found == ["../ill.csv", "D:/big/ill.csv"]


def test_a_worker_on_windows_ends_with_its_parent_and_not_before(monkeypatch):
    command = [sys.executable, "-c", "input()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as parent:
        # psutil reads its own flag, so only the worker's view of it changes.
        monkeypatch.setattr(workers, "psutil", SimpleNamespace(**vars(psutil) | {"WINDOWS": True}))
        monkeypatch.setattr(os, "getppid", lambda: parent.pid)
        follower = threading.Thread(target=workers._wait_for_end_of, args=[parent.pid], daemon=True)
        follower.start()
        follower.join(0.2)
        assert follower.is_alive()
        parent.communicate(b"\n")
    follower.join(60)
    assert not follower.is_alive()


def test_code_that_was_cached_on_another_system_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_processor", jit._processor.__wrapped__)
    monkeypatch.setattr(jit, "_compile", str.encode)
    for system in ("x86_64-pc-windows-msvc", "x86_64-unknown-linux-gnu"):
        monkeypatch.setattr(llvm, "get_process_triple", system.__str__)
        assert jit._object_code("one key", system.__str__, [tmp_path]) == system.encode()


def test_a_cache_entry_that_cannot_be_replaced_leaves_no_draft(tmp_path, monkeypatch):
    def refusing(*_):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(jit, "_compile", str.encode)
    monkeypatch.setattr(Path, "replace", refusing)
    assert jit._object_code("key", lambda: "code", [tmp_path]) == b"code"
    assert list(tmp_path.iterdir()) == []


def test_the_c_functions_can_all_be_taken_from_one_library(monkeypatch):
    added = {}
    monkeypatch.setattr(llvm, "add_symbol", added.__setitem__)
    name = "ucrtbase" if sys.platform == "win32" else ctypes.util.find_library("m")
    jit._register_c_functions(ctypes.CDLL(name))
    assert set(added) == set(LIBM.values())
    assert ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(added["tgamma"])(5) == 24


def test_code_is_right_where_llvm_cannot_list_the_processors_features(monkeypatch, tmp_path):
    def unknown():
        raise RuntimeError("failed to get host cpu features")

    monkeypatch.setenv("CALIB_CACHE", str(tmp_path))
    monkeypatch.setattr(llvm, "get_host_cpu_features", unknown)
    monkeypatch.setattr(llvm, "get_host_cpu_name", lambda: "generic")
    monkeypatch.setattr(jit, "_processor", jit._processor.__wrapped__)
    x, values = pt.tensor(shape=(19,)), np.linspace(0.1, 7, 19)
    (found,) = Function([x], [(pt.floor(x) * pt.sqrt(x) + pt.exp(-x)).sum()])(values)
    assert found == pytest.approx((np.floor(values) * np.sqrt(values) + np.exp(-values)).sum())


def test_long_names_that_differ_only_at_their_ends_get_folders_of_their_own():
    from calib.cli.options import safe

    assert safe("x" * 90 + "-low") != safe("x" * 90 + "-high")
