"""Both nets on a few seeded models for each row. `long_run.py` does the same on thousands."""

import json

import pytest
from nets.descriptions import descriptions, drawn
from nets.invariances import ROWS


def seeded(row, count):
    return drawn(descriptions(*ROWS[row].needs), count, list(ROWS).index(row))


@pytest.mark.parametrize("row", ROWS)
def test_calib_agrees_with_the_naive_reading_and_is_unmoved_by(row):
    for description in seeded(row, 2 + ROWS[row].weight // 4):
        print(json.dumps({"row": row, "description": description}))  # For `long_run.py --replay`.
        ROWS[row].run(description)
