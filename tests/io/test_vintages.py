"""Files that hold each value once for every day on which it was published."""

import io

import numpy as np
import pandas as pd
import pytest

import calib

WEEKS = pd.date_range("2024-01-06", periods=12, freq="7D")


def history(seed):
    """Each week's report lists the new week and some corrections, for two places."""
    rng, rows = np.random.default_rng(seed), []
    for i, week in enumerate(WEEKS):
        for place in "AB":
            dates = [*WEEKS[:i][rng.random(i) < 0.3], week]
            rows += [(week + pd.Timedelta(days=4), place, d, rng.integers(900)) for d in dates]
    table = pd.DataFrame(rows, columns=["as_of", "place", "date", "cases"])
    return table.sample(frac=1, random_state=seed)


def naive(table, day, place):
    known = {}
    for row in sorted(table.itertuples(index=False)):
        if row.as_of <= day and row.place == place:
            known[row.date] = row.cases
    return [known[date] for date in sorted(known)]


def read(table, tmp_path, **keywords):
    table.to_csv(tmp_path / "cases.csv", index=False)
    given = {"date": "date", "value": "cases", "period": "week_ending"}
    return calib.read_series(tmp_path / "cases.csv", **given | keywords).values


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("day", ["2024-02-06", "2024-02-07", "2024-03-15", None])
def test_each_value_is_its_last_version_by_the_day(seed, day, tmp_path):
    table = history(seed)
    expected = [naive(table, pd.Timestamp(day or "2030-01-01"), place) for place in "AB"]
    assert read(table, tmp_path, as_of=day, where={"place": "B"}).tolist() == expected[1]
    assert read(table, tmp_path, as_of=day, by="place").unstack().T.values.tolist() == expected
    total = read(table, tmp_path, as_of=day or "2030-01-01", sum=True)
    assert total.tolist() == np.sum(expected, axis=0).tolist()


def test_the_column_may_have_any_name(tmp_path):
    table, day = history(0), pd.Timestamp("2024-03-01")
    renamed = table.rename(columns={"as_of": "issue"})
    found = read(renamed, tmp_path, as_of=day, vintage="issue", where={"place": "A"})
    assert found.tolist() == naive(table, day, "A")
    with pytest.raises(calib.DataError, match=r"when each value was published.*--vintage"):
        read(renamed, tmp_path, as_of=day, where={"place": "A"})


def test_a_day_before_any_version_and_two_values_in_one_version_are_refused(tmp_path):
    table = history(0)
    with pytest.raises(calib.DataError, match="2024-01-10"):
        read(table, tmp_path, as_of="2023-12-01", where={"place": "A"})
    twice = pd.read_csv(
        io.StringIO(
            "as_of,date,cases\n2024-01-24,2024-01-06,5\n2024-01-24,2024-01-13,6\n"
            "2024-01-24,2024-01-20,7\n2024-01-24,2024-01-20,9\n"
        )
    )
    with pytest.raises(calib.DataError, match="2024-01-20"):
        read(twice, tmp_path)
