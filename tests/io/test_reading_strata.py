"""Age bands, regrouping, populations and contact matrices."""

from math import inf

import numpy as np
import pandas as pd
import pytest

from calib import CalibWarning, DataError
from calib.io.arrays import read_matrix, read_population
from calib.io.parsing.ages import age_band
from calib.io.series import read_series

MODEL = ["0-14", "15-64", "65+"]


@pytest.fixture
def file(tmp_path):
    def write(rows):
        (tmp_path / "x.csv").write_text(rows.replace("|", "\n"), encoding="utf-8")
        return tmp_path / "x.csv"

    return write


def by_age(labels):
    """The i-th stratum holds 2**i, so a sum shows which went into it."""
    rows = [(f"2021-03-0{day}", x, 2**i) for day in (1, 2) for i, x in enumerate(labels)]
    return pd.DataFrame(rows, columns=["date", "group", "n"])


@pytest.mark.parametrize(
    ("band", "spellings"),
    [
        ((5, 15), "05-14|5_14|5 to 14|A05-A14|Y5-14|[5,15)|(4,14]|5\u201314 years|5 bis unter 15"),
        ((80, inf), "80+|A80+|>=80|>79|80 and over|Y_GE80|80plus|80 ans et plus|age_80_plus"),
        ((0, 5), "<5|under 5|Y_LT5|0-4 yrs|AGE 0-4|\u22644|0-59 months"),
        ((7, 8), "7|007|7.0|7 years"),
        (None, "unknown|total||14-5|2021|Region 1|05-Sep|2.5|6 months-4 years"),
    ],
)
def test_spellings_of_age(band, spellings):
    assert {x: age_band(x) for x in spellings.split("|")} == dict.fromkeys(
        spellings.split("|"), band
    )


@pytest.mark.parametrize(
    ("labels", "sums"),
    [
        (["80+", "<5", "A05-A14", "15_64", "65 to 79"], [6, 8, 17]),
        (["00+", "00-14", "15-64", "65+", "Total"], [2, 4, 8]),
        (["0", "5", "15", "65"], [3, 4, 8]),
        (["0-15", "15-65", "65+"], [1, 2, 4]),
        (["0-14", "15-64", ">65"], [1, 2, 4]),
        (["cases_0_14", "cases_15_64", "cases_65_120"], [1, 2, 4]),
    ],
)
def test_bands_that_nest_are_added(labels, sums):
    series = read_series(by_age(labels), by="group").regrouped("age", MODEL)
    assert series.values.index.names == ["date", "age"] and series.warnings == []
    assert list(series.values["2021-03-01"].items()) == list(zip(MODEL, sums, strict=True))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["0-9", "10-19", "20+"], "'10-19'.*'0-14', '15-64'"),
        (["0-4", "0-14", "15-64"], "'0-4' and '0-14', which overlap"),
        (["0-4", "10-14"], "from 5 to under 10"),
        (["0-14", "65-79"], "from 80 up"),
        (["0-14", "adults"], "'adults', which is none"),
        (["Total"], "only the strata"),
    ],
)
def test_bands_that_do_not_nest_are_refused(labels, message):
    with pytest.raises(DataError, match=message):
        read_series(by_age(labels), by="group").regrouped("age", MODEL)


def test_a_band_is_missing_with_any_of_its_parts_and_unknown_ages_are_reported():
    frame = by_age(["0-4", "5-14", "15-64", "Unbekannt"]).drop(5).assign(of=100)
    series = read_series(frame, by="group", total="of").regrouped("age", MODEL)
    assert series.values.tolist() == [3, 4, 4] and series.totals.tolist() == [200, 100, 100]
    for words in ("'Unbekannt'", "no data for '65+'", "Left out 1 value"):
        assert words in " ".join(series.warnings)


def test_other_labels_match_by_text_or_mapping():
    series = read_series(by_age(["NORTH east", "Kent", "Sussex"]), by="group")
    regions = ["South", "North East"]
    with pytest.raises(DataError, match=r"'Kent'.*mapping"):
        series.regrouped("region", regions)
    mapped = series.regrouped("region", regions, {"kent": "South", "Sussex": "south"})
    assert mapped.values["2021-03-01"].to_dict() == {"South": 6, "North East": 1}


def test_regrouping_keeps_objections_to_a_fit():
    frame = by_age(["0-4", "5-14"]).replace({1: -1})
    with pytest.raises(DataError, match="negative"):
        read_series(frame, by="group").regrouped("age", MODEL).require_counts()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Census|Age;People|0-4;1 000|5-14;2 000|15-64;4 000|65+;500|Total;7 500|Source: us", {}),
        ("age_from,n|0,1000|5,2000|15,4000|65,500", {}),
        ("under 15,3000|15-64,4000|65+,500", {}),
        ("age,2020,2021|0-14,1,3000|15-64,1,4000|65+,1,500", {"value": "2021"}),
        ("c,a,n|NA,0-14,3000|NA,15-64,4000|NA,65+,500|NZ,65+,1", {"where": {"c": "NA"}}),
        ("s,a,n|f,0-14,1000|m,0-14,2000|f,15-64,4000|f,65+,500", {"by": "a", "sum": True}),
    ],
)
@pytest.mark.filterwarnings("ignore:The sums have between")
def test_populations(file, text, words):
    people = read_population(file(text), labels=MODEL, **words)
    assert list(people.items()) == list(zip(MODEL, [3000, 4000, 500], strict=True))
    assert read_population(file(text), **words).sum() == 7500


def test_single_years_end_with_an_open_band():
    people = read_population(pd.Series(np.ones(91)), labels=MODEL)
    assert people.tolist() == [15, 50, 26] and "oldest" in " ".join(people.attrs["notes"])


def test_people_who_are_left_out_are_warned_of(file):
    with pytest.warns(CalibWarning, match="'North'.*part of the header"):
        read_population(file("place,n|North,pending|South,1|East,2"))
    with pytest.warns(CalibWarning, match="25.0%"):
        read_population(file("a,n|0-14,1|15-64,1|65+,1|unknown,1"), labels=MODEL)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,n|0-14,1|15-64,2|65+,", "row 4, column 'n'"),
        ("a,n|0-14,1|15-64,-2|65+,3", "negative"),
        ("a,n|0-14,1|15-64,2", "no people for '65\\+'"),
        ("a,n|0-14,about 5|15-64,2|65+,3", "row 2 has 'about 5'"),
        ("a,n|0-14,1|0-14,2", "rows 2 and 3"),
    ],
)
def test_faulty_populations(file, text, message):
    with pytest.raises(DataError, match=message):
        read_population(file(text), labels=MODEL)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("1.5,2|3,4", [0, 1]),
        ("1,5;2|3;4", [0, 1]),
        (" 1.5  2| 3.0  4", [0, 1]),
        ("V1,V2|1.5,2|3,4", [0, 1]),
        (",0,1|0,1.5,2|1,3,4", [0, 1]),
        ("a,b|1.5,2|3,4", ["a", "b"]),
        ("a,1.5,2|b,3,4", ["a", "b"]),
        ("a,b|a,1.5,2|b,3,4", ["a", "b"]),
        ("Contacts||,b,a|a,2,1.5|b,4,3||Source: us", ["a", "b"]),
        ("age,0,20|0,1.5,2|20,3,4", ["0", "20"]),
        ("from,to,n|a,a,1.5|b,a,3|a,b,2|b,b,4", ["a", "b"]),
        ("a,a,1.5|a,b,2|b,a,3|b,b,4", ["a", "b"]),
    ],
)
def test_matrices(file, text, labels):
    matrix = read_matrix(file(text))
    assert matrix.to_numpy().tolist() == [[1.5, 2], [3, 4]]
    assert list(matrix.index) == list(matrix.columns) == labels
    assert isinstance(matrix.index, pd.RangeIndex) == (labels == [0, 1])
    pd.testing.assert_frame_equal(read_matrix(matrix), matrix)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2,3|4,5,6", "2 rows of 3"),
        ("1,2,3|4,5,6", "2 rows of 3"),
        ("1,2|3,4|5,6", "3 rows of 2"),
        ("1,2,3|4,,6|7,8,9", "row 2, column '2'"),
        (",2.5,3|4,5,6|7,8,9", "row 1, column '1'"),
        ("1,2|3,-4", "negative"),
        (",a,b|a,1,2|c,3,4", "same labels"),
        ("f,t,n|a,a,1|a,b,2|b,a,3|b,c,4", "not square"),
        ("f,t,n|a,a,1|a,b,2|b,a,3|b,a,4", "repeats the pair"),
    ],
)
def test_faulty_matrices(file, text, message):
    with pytest.raises(DataError, match=message):
        read_matrix(file(text))


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("australia/home.csv", {"index_col": 0}),
        ("nz/nzcontmatrix.csv", {"header": None}),
        ("nz_vaccination/prem2020_NZL_all.csv", {"index_col": 0}),
    ],
)
def test_published_matrices(data_folder, name, layout):
    expected = pd.read_csv(data_folder / name, **layout)
    np.testing.assert_allclose(read_matrix(data_folder / name), expected)
