"""What pyproject.toml declares. `make test-lower-bounds` tries the oldest that it allows."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
DECLARED = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["dask"]]


def by_name(lines, python):
    versions = {"python_version": python, "python_full_version": f"{python}.9"}
    found = [r for r in map(Requirement, lines) if not r.marker or r.marker.evaluate(versions)]
    return {canonicalize_name(r.name): r for r in found}


def test_every_package_that_the_source_imports_is_declared():
    imported = set()
    for top in ("calib", "likelihoods", "models", "data"):
        for file in (ROOT / top).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_bytes())):
                if isinstance(node, ast.Import):
                    imported |= {alias.name.partition(".")[0] for alias in node.names}
                elif isinstance(node, ast.ImportFrom):
                    imported.add(node.module.partition(".")[0])
    imported -= {*sys.stdlib_module_names, "calib", "IPython"}  # That is only used in a notebook.
    homes = packages_distributions()
    needed = {canonicalize_name(homes.get(module, [module])[0]) for module in imported}
    assert "numpy" in needed
    assert needed - set(by_name(DECLARED, "3.12")) == set()


@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13"])
def test_each_dependency_has_a_lower_bound_and_a_pin_within_its_bounds(python):
    pins = by_name((ROOT / "requirements.txt").read_text("utf-8").splitlines(), python)
    assert [pin for pin in pins.values() if pin.url] == []
    for name, declared in by_name(DECLARED, python).items():
        (pin,) = pins[name].specifier
        assert ">=" in str(declared.specifier) and pin.version in declared.specifier, name


@pytest.mark.parametrize(
    ("name", "version"),
    [
        ("xarray", "2025.7.1"),  # It cannot write groups to memory.
        ("arviz-plots", "1.1.0"),  # Its pair plot has no contours.
        ("arviz-stats", "1.3.0"),  # Its LOO-PIT test raises for a fit that is very even.
        ("pyarrow", "16.0.0"),  # It takes no NumPy array as a mask.
        ("python-calamine", "0.3.0"),  # It hides merged cells, so rows would be lost.
    ],
)
def test_a_version_that_is_known_to_fail_is_excluded(name, version):
    assert version not in by_name(DECLARED, "3.12")[name].specifier
