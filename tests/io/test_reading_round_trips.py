"""Generated tables come back as they were written."""

import csv
import datetime as dt
import io

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.io.series import read_series

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
FORMATS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]
starts = st.dates(dt.date(1990, 1, 1), dt.date(2040, 1, 1))


def test_a_wide_table_is_found_among_more_titles_than_it_has_rows(tmp_path):
    dates = pd.date_range("2021-01-01", periods=15)[[*range(0, 15, 2), *range(1, 15, 2)]]
    rows = [["Place", *dates.strftime("%Y%m%d")], ["Bern", *map(str, dates.day)]]
    titles = [f"Report {i}, 2021" for i in range(6)]
    (tmp_path / "wide.csv").write_text("\n".join([*titles, *map(";".join, rows)]))
    assert read_series(tmp_path / "wide.csv", wide=True).values.tolist() == list(range(1, 16))


@seeded
@given(
    start=starts,
    cents=st.lists(st.none() | st.integers(0, 10**9), min_size=14, max_size=20),
    date_format=st.sampled_from(FORMATS),
    marks=st.sampled_from([("", "."), (",", "."), (".", ","), ("\xa0", ","), ("'", ".")]),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    titles=st.lists(st.sampled_from([[], ["Report, 2021"], ["Source", "Agency"]]), max_size=3),
    wide=st.booleans(),
    random=st.randoms(use_true_random=False),
)
def test_a_table_survives_any_way_of_saving_it(
    tmp_path_factory, start, cents, date_format, marks, separator, encoding, titles, wide, random
):
    truth = dict(zip(pd.date_range(start, periods=len(cents) + 1), [1, *cents], strict=True))
    local = str.maketrans(dict(zip(",.", marks, strict=True)))
    cells = [
        (day.strftime(date_format), "" if n is None else f"{n / 100:,.2f}".translate(local))
        for day, n in truth.items()
    ]
    random.shuffle(cells)
    if wide:
        dates, numbers = zip(*cells, strict=True)
        rows = [["Place", *dates], ["Genève", *numbers], ["NA", *"1" * len(cells)]]
    else:
        rows = [["Place", "Day", "N"], *(["Genève", *c] for c in cells), ["NA", cells[0][0], 1]]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows([*titles, *rows, *titles])
    path = tmp_path_factory.getbasetemp() / "generated.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    series = read_series(path, wide=wide, where={"place": "genève"})
    assert series.values.to_dict() == {day: n / 100 for day, n in truth.items() if n is not None}


@seeded
@given(start=starts, system=st.sampled_from(["iso", "mmwr"]))
def test_a_week_belongs_to_the_year_of_its_fourth_day(start, system):
    firsts = pd.date_range(start, periods=60, freq="W-MON" if system == "iso" else "W-SUN")
    fourth = firsts + pd.Timedelta(days=3)
    frame = pd.DataFrame({"year": fourth.year, "week": (fourth.day_of_year + 6) // 7, "n": 1})
    assert list(read_series(frame, week=system).values.index) == list(firsts)


@seeded
@given(levels=st.lists(st.integers(0, 10**6), min_size=2, max_size=30))
def test_spreading_corrections_keeps_the_total_and_whole_numbers(levels):
    running = pd.Series([0, *levels], pd.date_range("2021-01-01", periods=len(levels) + 1))
    new = read_series(running, cumulative=True, negative="spread").values.to_numpy()
    assert new.sum() == levels[-1] and not (new % 1).any()
    assert (new >= 0).all() and (new <= np.maximum(np.diff(running), 0)).all()
