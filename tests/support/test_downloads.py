"""Downloads, against a server that the tests start on the loopback interface."""

import hashlib
import os
import re
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from calib import DataError
from calib.data import at_hand, fetch, input_files
from calib.data.inputs import DOWNLOADS, FOLDERS
from calib.support import downloads

CONTENT = {"ages.csv": b"0,120\n5,130\n", "cases.csv": b"2022-01-01,7\n" * 20_000}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path.lstrip("/")
        self.server.asked.append(name)
        fault = self.server.faults.get(name)
        if fault == "gone":
            self.send_error(404)
        elif fault == "silent":
            self.server.finished.wait(10)
        elif fault != "hang up":
            body = b"<html>Please log in</html>" if fault == "wrong" else CONTENT[name]
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch):
    """Serve the files of a study called "toy", and forbid every other address."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.asked, server.faults, server.finished = [], {}, threading.Event()
    resolve = socket.getaddrinfo

    def only_this_server(host, port, *args, **kwargs):
        if (host, port) != server.server_address:
            pytest.fail(f"a test tried to reach {host}:{port}")
        return resolve(host, port, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", only_this_server)
    monkeypatch.setenv("no_proxy", "*")
    address = f"http://127.0.0.1:{server.server_port}"
    files = tuple(
        downloads.PinnedFile(name, f"{address}/{name}", hashlib.sha256(body).hexdigest(), "Nobody")
        for name, body in CONTENT.items()
    )
    monkeypatch.setitem(DOWNLOADS, "toy", files)
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    yield server
    server.finished.set()
    server.shutdown()
    server.server_close()
    thread.join()


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CALIB_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("CALIB_DATA", raising=False)
    return tmp_path / "cache" / "inputs" / "toy"


@pytest.fixture
def own_folder(cache, tmp_path, monkeypatch):
    folder = tmp_path / "my data" / "toy"
    folder.mkdir(parents=True)
    for name, body in CONTENT.items():
        (folder / name).write_bytes(body)
    monkeypatch.setenv("CALIB_DATA", str(folder.parent))
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_fetched_files_land_in_the_cache(cache):
    assert not at_hand("toy")
    assert fetch("toy") == input_files("toy") == {name: cache / name for name in CONTENT}
    assert contents(cache) == CONTENT
    assert at_hand("toy")


def test_a_second_fetch_asks_for_nothing(server):
    assert fetch("toy") == fetch("toy")
    assert server.asked == list(CONTENT)


def test_reading_never_downloads(server, cache):
    with pytest.raises(
        DataError, match=r"all 2 files are missing.*calib data fetch toy.*CALIB_DATA"
    ):
        input_files("toy")
    assert server.asked == []
    assert not cache.exists()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("cut", "cut part-way"),
        ("wrong", "sha256 differs"),
        ("gone", "answered 404"),
        ("hang up", "stopped answering"),
        ("silent", "silent for 1.5 seconds"),
    ],
)
def test_a_failed_download_says_why_and_leaves_no_trace(server, cache, monkeypatch, fault, cause):
    if fault == "silent":
        monkeypatch.setattr(downloads, "PATIENCE_SECONDS", 1.5)
    server.faults["cases.csv"] = fault
    with pytest.raises(DataError, match=cause) as caught:
        fetch("toy")
    assert f"save the file from another source as {cache / 'cases.csv'}" in str(caught.value)
    assert contents(cache) == {"ages.csv": CONTENT["ages.csv"]}

    server.faults.clear()
    fetch("toy")
    assert contents(cache) == CONTENT
    assert server.asked == ["ages.csv", "cases.csv", "cases.csv"]


def test_a_damaged_cached_file_is_refused_and_then_replaced(server, cache):
    fetch("toy")
    (cache / "cases.csv").write_bytes(CONTENT["cases.csv"][:-1])
    assert not at_hand("toy")
    with pytest.raises(DataError, match=r"altered 'cases.csv'. Run `calib data fetch toy`"):
        input_files("toy")
    fetch("toy")
    assert contents(cache) == CONTENT
    assert server.asked.count("ages.csv") == 1


def test_a_cache_that_cannot_be_made_is_explained(tmp_path):
    (tmp_path / "cache").write_text("a file where the folder should be")
    with pytest.raises(DataError, match=r"Could not save ages.csv.*CALIB_CACHE"):
        fetch("toy")


def test_calib_data_takes_the_place_of_the_cache(server, cache, own_folder):
    assert input_files("toy") == fetch("toy") == {name: own_folder / name for name in CONTENT}
    assert server.asked == []
    assert not cache.exists()


def test_one_error_lists_every_fault_under_calib_data(own_folder):
    (own_folder / "ages.csv").unlink()
    (own_folder / "cases.csv").write_text("edited")
    with pytest.raises(DataError) as caught:
        input_files("toy")
    for part in ("missing 'ages.csv'", "altered 'cases.csv'", "calib data fetch toy", "CALIB_DATA"):
        assert part in str(caught.value)
    assert str(own_folder) in str(caught.value)


def test_fetch_fills_the_gaps_under_calib_data(server, own_folder):
    (own_folder / "ages.csv").unlink()
    fetch("toy")
    assert at_hand("toy")
    assert server.asked == ["ages.csv"]


def test_fetch_keeps_a_users_edits(own_folder):
    (own_folder / "cases.csv").write_text("edited")
    with pytest.raises(DataError, match=r"'cases.csv'.*Move them away"):
        fetch("toy")
    assert (own_folder / "cases.csv").read_text() == "edited"


def test_studies_that_share_a_folder_download_a_file_once(server, cache, monkeypatch):
    monkeypatch.setitem(DOWNLOADS, "sequel", DOWNLOADS["toy"][:1])
    monkeypatch.setitem(FOLDERS, "sequel", "toy")
    fetch("toy")
    assert fetch("sequel") == {"ages.csv": cache / "ages.csv"}
    assert server.asked == list(CONTENT)


def test_the_message_names_a_shared_folder():
    with pytest.raises(DataError, match=r"fetch nz_ba5.*files in nz/.*inputs=synthetic"):
        input_files("nz_ba5")


def test_australia_offers_synthetic_inputs():
    with pytest.raises(DataError, match=r"fetch australia.*CALIB_DATA.*--option inputs=synthetic"):
        input_files("australia")


def test_a_study_without_downloads_is_told_so():
    assert at_hand("sir")
    with pytest.raises(DataError, match=r"nothing to download for 'sir'.*'australia'"):
        fetch("sir")


@pytest.mark.parametrize("study", DOWNLOADS)
def test_every_address_is_pinned_to_a_commit(study):
    for file in DOWNLOADS[study]:
        assert re.fullmatch(r"https://\S+/[0-9a-f]{40}/\S+", file.url)


@pytest.mark.parametrize("study", DOWNLOADS)
def test_the_pinned_hashes_are_those_of_the_real_files(study, data_folder, monkeypatch):
    monkeypatch.setenv("CALIB_DATA", str(data_folder))
    assert len(input_files(study)) == len(DOWNLOADS[study])


def test_importing_calib_data_is_light():
    heavy = {"numpy", "pandas", "pooch", "pymc", "requests"}
    code = f"import sys, calib.data; sys.exit(', '.join({heavy} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no umask")
@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o002, 0o664), (0o077, 0o600)])
def test_a_download_has_the_permissions_of_any_new_file(cache, umask, mode):
    usual = os.umask(umask)
    try:
        fetch("toy")
    finally:
        os.umask(usual)
    modes = {path.name: path.stat().st_mode & 0o777 for path in cache.iterdir()}
    assert modes == dict.fromkeys(CONTENT, mode)
