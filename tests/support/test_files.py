"""A folder's files change all together, also where files that are open cannot be replaced."""

from pathlib import Path

import pytest

from calib import DataError
from calib.support import files

OLD = {"first": "old", "dropped": "old", "second": "old", "record": "old"}
NEW = {"first": "new", "added": "new", "second": "new", "record": "new"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_WAITS", (0, 0, 0))
    for name, text in OLD.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def rewrite(folder):
    with files.writing_to(folder, OLD, overwrite=True):
        files.remove(folder / "dropped")
        for name, text in NEW.items():
            files.write_text(text, folder / name)


def hold_open(monkeypatch, is_open):
    """Windows refuses to replace or delete such a file."""
    replace, unlink = Path.replace, Path.unlink

    def check(path):
        if is_open(path.name):
            raise PermissionError(13, "Access is denied")
        return path

    monkeypatch.setattr(Path, "replace", lambda source, target: replace(source, check(target)))
    monkeypatch.setattr(Path, "unlink", lambda path, *a, **k: unlink(check(path), *a, **k))


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("held", OLD)
def test_one_open_file_leaves_all_as_they_were(folder, monkeypatch, held, has_links):
    def no_links(*_):
        raise OSError("A memory stick has no hard links.")

    if not has_links:
        monkeypatch.setattr(Path, "hardlink_to", no_links)
    hold_open(monkeypatch, held.__eq__)
    with pytest.raises(DataError, match=f"{held}, so no result was changed.*close it"):
        rewrite(folder)
    assert contents(folder) == OLD


def test_a_file_that_is_held_for_a_moment_is_waited_for(folder, monkeypatch):
    refusals = iter([True, True])
    hold_open(monkeypatch, lambda name: name == "second" and next(refusals, False))
    rewrite(folder)
    assert contents(folder) == NEW


@pytest.mark.parametrize("after", NEW)
def test_ctrl_c_just_after_a_change_leaves_no_mixture(folder, monkeypatch, after):
    replace, presses = Path.replace, iter([True])

    def interrupted(source, target):
        replace(source, target)
        if target.name == after and next(presses, False):
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rewrite(folder)
    assert contents(folder) == OLD


def test_a_folder_that_cannot_be_put_back_says_so_and_lacks_its_record(folder, monkeypatch):
    def is_open(name):
        return name == "second" or (name == "first" and (folder / name).read_text() == "new")

    hold_open(monkeypatch, is_open)
    with pytest.raises(DataError, match="the folder is incomplete"):
        rewrite(folder)
    assert "record" not in contents(folder)


def test_an_open_file_is_refused_before_the_work_is_done(folder, monkeypatch):
    def refusing(*_):
        raise PermissionError(13, "The file is being used by another process")

    monkeypatch.setattr(Path, "open", refusing)
    with pytest.raises(DataError, match=r"first.*close it"):
        files.check_folder(folder, OLD, overwrite=True)


def test_an_error_while_writing_changes_nothing(folder):
    with pytest.raises(ZeroDivisionError), files.writing_to(folder, OLD, overwrite=True):
        files.write_text("new", folder / "first")
        files.write_text(str(1 / 0), folder / "second")
    assert contents(folder) == OLD


def test_a_draft_adds_little_to_the_length_of_a_path(folder):
    with files.replacing(folder / ("n" * 100)) as draft:
        draft.touch()
        assert len(draft.name) < 25
