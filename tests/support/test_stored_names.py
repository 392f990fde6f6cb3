"""Classes may be renamed, but what users stored keeps its names."""

import importlib
from dataclasses import dataclass
from pathlib import Path

import pytest

import calib
from calib.support.stored_names import STORED, stored_as, stored_classes, stored_name

RELEASED = Path(__file__).parents[1] / "fixtures/stored-names.txt"


def test_no_stored_name_is_lost():
    rows = [(group, name, keys) for group, own in STORED.items() for name, keys in own.items()]
    found = {
        f"{group} {name} {key}".strip() for group, name, keys in rows for key in ["", *keys.split()]
    }
    assert set(RELEASED.read_text().splitlines()) - found == set()


@pytest.mark.parametrize("group", STORED)
def test_every_stored_name_has_a_class(group):
    for module in ("calib.study", "calib.likelihoods"):
        importlib.import_module(module)
    assert set(stored_classes(group)) == set(STORED[group])


def test_a_renamed_field_is_refused():
    @dataclass
    class Renamed:
        tolerance: float
        steps: int
        max_steps: int

    with pytest.raises(TypeError, match="steps_per_day"):
        stored_as("part", "solver")(Renamed)


def test_a_users_subclass_is_not_stored_as_its_parent():
    class Poisson(calib.likelihoods.Poisson):
        pass

    data = {"2020-01-01": 1}
    assert stored_name("likelihood", calib.likelihoods.Poisson("cases", data)) == "Poisson"
    assert stored_name("likelihood", Poisson("cases", data)) is None
