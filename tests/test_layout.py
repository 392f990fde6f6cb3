"""The rules of the source's layout that import-linter cannot hold."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MOST_FILES = 15
# Named tuples' own methods, and the members of other libraries that calib has to use.
NOT_OURS = {"_asdict", "_fields", "_replace"}
NOT_OURS |= {"_cache", "_cache_file", "_source_stamp", "_exit", "_history", "_tuned_stats"}
NOT_OURS |= {"_as_tensor_variable", "_print_name"}


def parsed(root, *tops):
    files = [file for top in tops for file in sorted((root / top).rglob("*.py"))]
    return {file.relative_to(root): ast.parse(file.read_text("utf-8")) for file in files}


@pytest.fixture(scope="module")
def source():
    return parsed(ROOT, "calib", "likelihoods", "models", "data")


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NOT_OURS


def members_defined(tree):
    for owner in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        for node in ast.walk(owner):
            match node:
                case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                    yield name
                case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                    yield name


def foreign_private_names(source):
    """Each use of a private member that no class in the same folder has, or import of one."""
    defined = defaultdict(set)
    for file, tree in source.items():
        defined[file.parent].update(members_defined(tree))
    for file, tree in source.items():
        for node in ast.walk(tree):
            match node:
                case (
                    ast.Attribute(attr=name)
                    | ast.Call(
                        func=ast.Name(id="getattr" | "hasattr" | "setattr"),
                        args=[_, ast.Constant(value=name), *_],
                    )
                ):
                    if is_private(name) and name not in defined[file.parent]:
                        yield f"{file}: {name}"
                case ast.ImportFrom(module=module, names=names) if module.startswith("calib"):
                    yield from (f"{file}: {n.name}" for n in names if is_private(n.name))


def test_no_folder_uses_anothers_private_names(source):
    assert sorted(set(foreign_private_names(source))) == []


@pytest.mark.parametrize(
    "use", ["study._problem", "getattr(study, '_problem')", "from calib.a.one import _problem"]
)
def test_such_a_use_is_found(tmp_path, use):
    owner = "class Study:\n    def __init__(self):\n        self._problem = 1"
    for name, text in (("a/one.py", owner), ("a/two.py", "study._problem"), ("b/three.py", use)):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(foreign_private_names(parsed(tmp_path, "a", "b"))) == ["b/three.py: _problem"]


def test_a_folder_has_few_enough_files_to_take_in(source):
    files = defaultdict(list)
    for file in source:
        files[file.parent] += [file] * (file.stem != "__init__")
    assert {str(folder) for folder, own in files.items() if len(own) > MOST_FILES} == set()


def test_a_class_name_means_one_thing(source):
    """Each bundled study is a program of its own."""
    homes = defaultdict(list)
    for file, tree in source.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and file.parts[0] != "models":
                homes[node.name.lstrip("_")].append(str(file))
    assert {name: files for name, files in homes.items() if files[1:]} == {}
