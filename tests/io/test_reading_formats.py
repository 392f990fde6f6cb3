"""The same series in every format, code page and spelling gives the same result."""

import csv
import datetime as dt
import gzip
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from calib import DataError, read_series
from calib.io.formats import delimited
from calib.io.grid import from_rows

CASES = Path(__file__).parent / "cases"


def xls(table, path):
    book, shown = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    book.add_sheet("Notes").write(0, 0, "Published in 2024")
    sheet = book.add_sheet("Data")
    sheet.write(0, 0, "Surveillance report")
    for i, row in enumerate([list(table), *table.astype(object).to_numpy()], 2):
        for j, cell in enumerate(row):
            if not pd.isna(cell):
                sheet.write(i, j, cell, *[shown] * isinstance(cell, dt.date))
    sheet.write(len(table) + 4, 0, "Source: the registry")
    book.save(path)


def for_r(table):
    """rdata writes no dates, so those are text here. `cases` has files with R's own."""
    return table.astype(texts := {c: str for c in table if table[c].dtype.kind not in "if"}).astype(
        dict.fromkeys(texts, object)
    )


def as_json(**options):
    return lambda table, path: table.to_json(path, **{"date_format": "iso"} | options)


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "cp1252": lambda table, path: table.to_csv(path, sep=";", decimal=",", encoding="cp1252"),
    "utf-16": lambda table, path: table.to_csv(path, sep="\t", index=False, encoding="utf-16"),
    "xlsx": lambda table, path: table.to_excel(path.open("wb"), index=False, engine="openpyxl"),
    "ods": lambda table, path: table.to_excel(path.open("wb"), index=False, engine="odf"),
    "xls": xls,
    "parquet": lambda table, path: table.to_parquet(path),
    "dta 114": lambda table, path: table.to_stata(path, write_index=False),
    "dta 118": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "rds": lambda table, path: rdata.write_rds(path, for_r(table)),
    "RData": lambda table, path: rdata.write_rda(path, {"cases": for_r(table), "n": np.ones(2)}),
    **{f"json {o}": as_json(orient=o) for o in ("records", "columns", "split", "table", "index")},
    "json lines": as_json(orient="records", lines=True),
    "json milliseconds": as_json(orient="records", date_format="epoch"),
}
# For each period: pandas' name for it, and ways to write it, with what the reader must be told.
SPELLINGS = [
    ("D", lambda p: {"date": p.start_time}, {}),
    ("D", lambda p: {"date": p.strftime("%d %b %Y")}, {}),
    ("D", lambda p: {"year": p.year, "month": p.month, "day": p.day}, {}),
    ("W", lambda p: {"date": p.end_time.normalize()}, {"period": "week_ending"}),
    ("W", lambda p: {"week": p.start_time.strftime("%G-W%V")}, {}),
    (
        "W",
        lambda p: {"year": p.start_time.strftime("%G").astype(int), "week": p.week},
        {"week": "iso"},
    ),
    ("W", lambda p: {"dates": p.start_time.strftime("%b %d - ") + p.strftime("%b %d, %Y")}, {}),
    ("W", lambda p: {"start": p.start_time, "end": p.end_time.normalize()}, {}),
    ("M", lambda p: {"month": p.strftime("%Y-%m")}, {}),
    ("M", lambda p: {"month": p.year * 100 + p.month}, {}),
    ("M", lambda p: {"year": p.year, "month": p.strftime("%B")}, {}),
    ("M", lambda p: {"date": p.start_time}, {"period": "month"}),
    ("Q", lambda p: {"quarter": p.strftime("%Y Q%q")}, {}),
    ("Y", lambda p: {"year": p.year}, {}),
]


@pytest.mark.filterwarnings("ignore:.*epoch", "ignore::ResourceWarning", "ignore:.*Invalid names?")
@pytest.mark.parametrize("form", WRITERS)
@settings(derandomize=True, database=None, deadline=None, max_examples=20)
@given(
    start=st.dates(dt.date(1990, 1, 1), dt.date(2040, 1, 1)),
    values=st.lists(st.none() | st.integers(10, 10**6), min_size=3, max_size=14),
    spelling=st.sampled_from(SPELLINGS),
    backwards=st.booleans(),
)
def test_a_series_is_the_same_in_any_format(
    tmp_path_factory, form, start, values, spelling, backwards
):
    frequency, written, words = spelling
    truth = pd.Series([12, 11, *values, 13], dtype=float)
    periods = pd.period_range(start, periods=len(truth), freq=frequency)
    own = pd.DataFrame({**written(periods), "place": "Genève", "cases": truth})
    table = pd.concat([own, own.assign(place="Bern", cases=1.0)], ignore_index=True)
    path = tmp_path_factory.getbasetemp() / "saved"
    WRITERS[form](table[::-1].reset_index(drop=True) if backwards else table, path)
    series = read_series(path, value="cases", where={"place": "genève"}, **words)
    kept = periods[truth.notna()]
    assert series.values.tolist() == truth.dropna().tolist()
    if series.periods is None:  # Blanks at regular gaps may be days without a report.
        assert frequency == "D" and "--period" in series.warnings[0]
    else:
        assert list(series.periods["first_day"]) == list(kept.start_time)
        assert list(series.periods["last_day"]) == list(kept.end_time.normalize())


@pytest.mark.parametrize(
    ("page", "header", "places"),
    [
        ("cp932", "日付,都道府県,件数", ["東京都", "大阪府"]),
        ("euc_jp", "日付,都道府県,件数", ["東京都", "大阪府"]),
        ("gb18030", "日期,地区,病例数", ["北京市", "上海市"]),
        ("cp950", "日期,縣市,確定病例數", ["臺北市", "高雄市"]),
        ("cp949", "날짜,지역,확진자수", ["서울", "부산"]),
        ("cp1251", "Дата,Регион,Случаи", ["Москва", "Самарская область"]),
        ("cp1250", "Data,Województwo,Przypadki", ["łódzkie", "śląskie"]),
        ("cp1252", "Date,Région,Cas", ["Île-de-France", "Rhône"]),
    ],
)
def test_a_code_page_is_recognised(tmp_path, page, header, places):
    lines = [f"2024-01-0{day},{place},{9 - day}" for place in places for day in (1, 2)]
    (tmp_path / "x.csv").write_bytes("\r\n".join([header, *lines]).encode(page))
    column = header.split(",")[1]
    series = read_series(tmp_path / "x.csv", where={column: places[1]})
    assert series.values.tolist() == [8, 7]
    with pytest.raises(DataError, match=f"{column}={places[0]}" * (page != "cp1250") or "both for"):
        read_series(tmp_path / "x.csv")


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (
            {
                "fields": [{"id": "a"}, {"id": "b"}],
                "features": [
                    {"attributes": {"date": 1704067200000, "n": 5}},
                    {"attributes": {"date": 1704153600000, "n": 3}},
                ],
            },
            {"value": "n"},
        ),
        ({"date": ["2024-01-01", "2024-01-02"], "n": [5, "3"]}, {}),
        ({"2024-01-01": 5, "2024-01-02": 3}, {}),
        ([["date", "n"], ["2024-01-01", 5], ["2024-01-02", 3]], {}),
        ([{"page": 1}, [{"date": "2024-01-01", "n": 5}, {"date": "2024-01-02", "n": 3}]], {}),
        (
            [
                {
                    "place": p,
                    "data": [{"date": "2024-01-01", "n": n}, {"date": "2024-01-02", "n": 3}],
                }
                for p, n in (("A", 1), ("B", 5))
            ],
            {"where": {"place": "B"}},
        ),
        (
            {
                p: {"data": [{"date": "2024-01-01", "n": n}, {"date": "2024-01-02", "n": 3}]}
                for p, n in (("A", 1), ("B", 5))
            },
            {"table": "B.data"},
        ),
    ],
)
def test_the_shapes_of_json(tmp_path, document, words):
    (tmp_path / "x").write_text(json.dumps(document))
    series = read_series(tmp_path / "x", **words)
    assert series.values.to_dict() == {pd.Timestamp("2024-01-01"): 5, pd.Timestamp("2024-01-02"): 3}


def test_statas_months_and_labels(tmp_path):
    months = pd.date_range("2024-01-01", periods=2, freq="MS")
    table = pd.DataFrame(
        {"t": months.repeat(2), "sex": pd.Categorical(["f", "m"] * 2), "n": [5, 1, 3, 2]}
    )
    for shown_as in ("tm", "tw"):
        table.to_stata(tmp_path / shown_as, write_index=False, convert_dates={"t": shown_as})
    series = read_series(tmp_path / "tm", where={"sex": "f"})
    assert series.values.tolist() == [5, 3] and series.periods["last_day"].dt.day.tolist() == [
        31,
        29,
    ]
    with pytest.raises(DataError, match="Stata's weeks"):
        read_series(tmp_path / "tw")


@pytest.mark.parametrize("name", ["frame.rds", "frame.RData", "frame.dta", "records_nested.json"])
def test_a_file_that_is_cut_short_is_refused_plainly(tmp_path, name):
    content = (CASES / name).read_bytes()
    content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
    for share in (0.2, 0.5, 0.7):
        (tmp_path / "x").write_bytes(content[: int(share * len(content))])
        with pytest.raises(DataError, match="damaged"):
            read_series(tmp_path / "x")


@pytest.mark.parametrize(
    "odd", ["", " padded ", '"a,b"', '"say ""x"""', '="007"', "é", "a,b", '"two\nlines"', "\n"]
)
def test_a_long_file_is_split_as_a_short_one_is(odd):
    lines = [f"2024-01-01,place {i % 50},{i}" for i in range(6000)]
    lines[3000] = f"2024-01-01,{odd},7"
    text = "\r\n".join(["Title", "", "date,place,n", *lines, "", "Source: us"])
    long = delimited.read_delimited(text.encode(), "x")
    short = from_rows(csv.reader(io.StringIO(text, newline=""), skipinitialspace=True), "x", ",")
    assert (long.cells[long.codes] == short.cells[short.codes]).all()
    assert len(set(long.cells)) == len(long.cells) and (long.lengths == short.lengths).all()


def test_very_many_distinct_numbers_and_times_are_read_as_few_are(tmp_path):
    rng = np.random.default_rng(1)
    moments = pd.Timestamp("2024-01-01") + pd.to_timedelta(
        rng.integers(9 * 86_400, size=30_000), "s"
    )
    table = pd.DataFrame({"date": moments, "n": rng.gamma(2, 1e4, len(moments)).round(3)})
    table.to_csv(tmp_path / "x.csv", index=False)
    expected = table.groupby(moments.normalize())["n"]
    assert read_series(tmp_path / "x.csv", count=True).values.tolist() == expected.size().tolist()
    np.testing.assert_allclose(
        read_series(tmp_path / "x.csv", sum=True).values, expected.sum(), 1e-12
    )
