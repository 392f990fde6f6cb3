"""Each stated rule for numbers, dates, periods, sums and running totals."""

import re

import numpy as np
import pandas as pd
import pytest

from calib import DataError
from calib.io.series import read_series


@pytest.fixture
def read(tmp_path):
    """Reads rows written on one line, with ``|`` between them."""

    def call(rows, **selection):
        path = tmp_path / "x.csv"
        path.write_text(rows.replace("|", "\n"), encoding="utf-8")
        return read_series(path, **selection)

    return call


def table(values, freq="D", start="2021-03-01", header="date;n"):
    dates = pd.date_range(start, periods=len(values), freq=freq)
    return "|".join([header, *(f"{d:%Y-%m-%d};{v}" for d, v in zip(dates, values, strict=True))])


def dated(*dates):
    return "|".join(["date;n", *(f"{date};1" for date in dates)])


def days(series):
    return " ".join(series.values.index.get_level_values(0).strftime("%Y-%m-%d"))


def remarks(series):
    return " ".join(series.notes + series.warnings)


@pytest.mark.parametrize(
    ("cells", "words", "numbers"),
    [
        (["1 234", "1\xa0234", "1\u202f234", "1'234", "1\u2019234"], {}, [1234] * 5),
        (["1.234", "2,5"], {}, [1234, 2.5]),
        (["1,234", "2.5"], {}, [1234, 2.5]),
        (["1.234", "0.500"], {}, [1.234, 0.5]),
        (["1.234", "1.234.567"], {}, [1234, 1234567]),
        (["12,34,567", "1e3", "\u22124", "+2"], {}, [1234567, 1000, -4, 2]),
        (["1.234", "987"], {"decimal": ","}, [1234, 987]),
        (["1", "", "NA", "..", "0"], {}, [1, 0]),
        (["<5", "9", "1-4"], {"suppressed": "midpoint"}, [2, 9, 2.5]),
        (["<5", "9", "*"], {"suppressed": "missing"}, [9]),
        (["oops", "<5", "9", "3"], {"since": "2021-03-03"}, [9, 3]),
    ],
)
def test_numbers(read, cells, words, numbers):
    assert list(read(table(cells), value="n", **words).values) == numbers


def test_other_columns_show_the_decimal_mark(read):
    text = table(["1.234;0,5", "987;1,25"], header="date;n;rate")
    assert list(read(text, value="n").values) == [1234, 987]
    assert list(read('date,n|2021-03-01,"1,234"|2021-03-02,9').values) == [1234, 9]


@pytest.mark.parametrize(
    "spelling",
    [
        *("2021-03-14", "2021/3/14", "20210314", "14032021", "14.03.2021 00:00:00", "3/14/21"),
        *("14-Mar-21", "March 14th, 2021", "Sunday 14 March 2021", "14. März 2021", "14MAR2021"),
        *("14 mars 2021", "14 de marzo de 2021", "14 maart 2021", "2021年3月14日", "44269"),
        *("44269.75", "3/14/2021 11:59 PM", "2021-03-14T23:30:00-08:00", "X3.14.21"),
        *("2021-03-14T00:00:00.000Z", "Sun Mar 14 00:00:00 CET 2021", "14MAR2021:00:00:00"),
    ],
)
def test_dates(read, spelling):
    later = spelling.replace("14", "15").replace("69", "70")
    assert days(read(dated(spelling, later))) == "2021-03-14 2021-03-15"


def test_the_order_of_day_and_month_comes_from_all_rows(read):
    text = "date,p,n|01/02/2021,a,1|02/02/2021,a,1|13/02/2021,b,1"
    assert days(read(text, where={"p": "a"})) == "2021-02-01 2021-02-02"
    for pattern in ("%m/%d/%Y", "MM/DD/YYYY"):
        series = read(dated("01/02/2021 10:00", "01/03/2021"), date_format=pattern)
        assert days(series) == "2021-01-02 2021-01-03"


@pytest.mark.parametrize(
    ("text", "words", "expected"),
    [
        (dated("2020-W53", "2021-W01"), {}, "2020-12-28 2021-01-04"),
        (dated("202053", "202101"), {"week": "mmwr"}, "2020-12-27 2021-01-03"),
        (dated("KW 53/2020", "KW 1/2021"), {"week": "ISO"}, "2020-12-28 2021-01-04"),
        ("week,year,n|53,2014,1|1,2015,1", {"week": "mmwr"}, "2014-12-28 2015-01-04"),
        (dated("2021-01-02", "2021-01-09"), {"week": "mmwr"}, "2020-12-27 2021-01-03"),
        (dated("2021-01-03", "2021-01-10"), {"week": "mmwr"}, "2021-01-03 2021-01-10"),
        (dated("2021-01-07", "2021-01-14"), {"period": "week_ending"}, "2021-01-01 2021-01-08"),
        (table([2, 1], "7D", header="Week ending;n"), {}, "2021-02-23 2021-03-02"),
        ("p,2020-W53,2021-W01|a,1,2", {"wide": True}, "2020-12-28 2021-01-04"),
    ],
)
def test_weeks_are_dated_by_their_first_day(read, text, words, expected):
    series = read(text, **words)
    assert (days(series), series.days) == (expected, 7)


def test_year_month_and_day_in_three_columns(read):
    assert days(read("y,m,d,n|2020,2,29,1|2020,3,1,1", date=list("ymd"))) == "2020-02-29 2020-03-01"


def test_a_week_that_is_cut_is_left_out(read):
    series = read(table([4, 3, 2, 1], "7D"), period="week", since="2021-03-02", until="2021-03-27")
    assert list(series.values) == [3, 2]
    assert "from 2021-03-01 and from 2021-03-22" in remarks(series)


def test_filters_compare_text(read):
    text = "date,c,n|2021-03-01,NA,1|2021-03-01,,2|2021-03-01,01,4|2021-03-01,1,8|2021-03-01,07,16"
    for wanted, value in [("NA", 1), ("", 2), ("01", 4), (1, 8), (7, 16), (["na", "07"], 17)]:
        assert list(read(text, where={"c": wanted}, sum=True).values) == [value]


def test_a_sum_with_a_blank_part_is_missing(read):
    text = "p,1/13/21,1/14/21,1/15/21,Total|a,1,,3,4|b,10,20,5,35|Source:,us"
    series = read(text, wide=True, sum=True)
    assert list(series.values) == [11, 8] and "row 2, column '1/14/21'" in series.warnings[0]
    assert read(text, wide=True, by="p").values["2021-01-14"].to_dict() == {"b": 20}


def test_an_increment_covers_the_gap_before_it_and_comes_before_since(read):
    text = table([10, 12, 15, "", 40, 41])
    series = read(text, cumulative=True, since="2021-03-03")
    assert list(series.values) == [3, 25, 1] and not series.warnings
    assert series.periods["first_day"].dt.day.tolist() == [3, 4, 6]


def test_each_stratum_is_differenced_by_itself(read):
    series = read(table(["1;100", "3;150"], header="date;a;b"), value=["a", "b"], cumulative=True)
    assert series.values["2021-03-02"].to_dict() == {"a": 2, "b": 50}


def test_negative_corrections(read):
    text = table([10, 20, 31, -7, 5])
    assert list(read(text).values) == [10, 20, 31, -7, 5]
    assert list(read(text, negative="missing").values) == [10, 20, 31, 5]
    assert list(read(text, negative="spread").values) == [9, 18, 27, 0, 5]
    assert list(read(text, negative="spread", until="2021-03-02").values) == [9, 18]
    read(text, until="2021-03-03").require_counts()


def test_a_line_list_has_zeros_between_its_dates(read):
    text = "id,onset,sex|1,2021-03-04,f|2,2021-03-01 08:00,m|3,2021-03-01,m|4,,f||Source: us"
    series = read(text, count=True)
    assert list(series.values) == [2, 0, 0, 1] and "1 such row" in series.warnings[0]
    assert list(read(text, count=True, by="sex").values.xs("f", level="sex")) == [0, 0, 0, 1]
    assert list(read("2021-03-02|2021-03-01|2021-03-02", count=True).values) == [1, 2]


def test_surveys_need_both_numbers_and_pool_only_when_asked(read):
    text = "date,k,n|2021-03-01,1,10|2021-03-01,2,30|2021-03-05,4,|2021-03-09,0,0|2021-04-01,3,9"
    series = read(text, value="k", total="n", sum=True)
    assert (list(series.values), list(series.totals), series.days) == ([3, 3], [40, 9], 1)
    with pytest.raises(DataError, match="--sum"):
        read(text, value="k", total="n")


RISE = [1, 2, 4, 9, 17, 35, 70]
WAVE = [*range(1, 15), *range(14, 0, -1)]


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        (table([3, -1, 2]), "row 3, column 'n' gives -1", {"negative": "missing"}),
        (table(np.cumsum(WAVE)), "row 2, column 'n'.*running total", {"cumulative": True}),
        (table([0, 1, 1, 1, 1, 2, 2, 2, 2, 5, 5, 5, 5]), "running total", {"cumulative": False}),
        (table(RISE, header="date;cum_cases"), "running total", {"cumulative": True}),
        (table([3, 1, 2], "7D"), "7 days apart.*week_ending", {"period": "week"}),
        (table([30, *[""] * 6, 10, *[""] * 6, 20]), "7 days apart", {"period": "week_ending"}),
        (table([30, *[0] * 6, 10, *[0] * 6, 20]), "one day in seven", {"period": "day"}),
        (table([3, 1, 2], "MS"), "monthly", {"period": "day"}),
        (table([3, 1, 2], "3D"), "not consecutive", {"period": 3}),
        (
            table([3, 1] * 5) + "|2021-03-17;20|2021-03-24;9",
            "weekly ones from 2021-03-10",
            {"until": "2021-03-10"},
        ),
        (table(["5%", "2 %", "3%"]), "Percentages", None),
    ],
)
def test_what_is_shown_but_cannot_be_fitted(read, text, message, remedy):
    series = read(text)
    assert re.search(message, " ".join(series.warnings))
    with pytest.raises(DataError, match=f"x.csv.*{message}"):
        series.require_counts()
    if remedy:
        read(text, **remedy).require_counts()


def test_the_rise_of_an_epidemic_is_not_refused(read):
    read(table(RISE)).require_counts()
    assert read(table(WAVE), until="2021-03-14").warnings == []


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        (table(RISE), {}, "short rising series or a running total"),
        (table([5, 1, 6, 2, 7, 3]), {"cumulative": True}, "may not be a running total"),
        (table([2, 1] * 8, "B"), {}, "some days of the week"),
        ("date,n|2021-03-01,1.204|2021-03-02,2.350", {}, "as 1.204"),
        (table([2, "-", 1]), {}, "publisher means zero"),
        (table([2, 1], header="date;cases_7day"), {}, "several days"),
        (table([2, 1]) + "|;3", {}, "row 4, column 'date' has no date"),
        (dated("2021-03-01T23:00:00Z", "2021-03-02T23:00:00Z"), {}, "one day early"),
        ("d,p,n|2021-03-01,All,3|2021-03-01,a,1", {"sum": True}, "'All' seems to be a total"),
        ("p,2021-03-01,2021-03-02|a,1,5|b,2,1|UK,3,6", {"sum": True, "wide": True}, "'UK'"),
        ("d,p,n|2021-03-01,a,3|2021-03-01,a,3", {"sum": True}, "row 3 repeats"),
        ("d,p,n|2021-03-01,a,3|2021-03-01,b,1|2021-03-02,a,3", {"sum": True}, "1 and 2 rows"),
        ("id,onset|7,2021-03-01|7,2021-03-02", {"count": True}, "row 3, column 'id' has '7' again"),
        ("2021-02-28;4|" + table([2, 1, 3]), {}, "row 1 looks like data"),
        ("onset|2021-03-01|2012-03-02", {"count": True}, "mistyped"),
    ],
)
def test_what_may_be_wrong_is_warned_of(read, text, words, message):
    assert message in " ".join(read(text, **words).warnings)


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        (table(["1.234", "987"]), {}, "row 2, column 'n' has '1.234'.*1234.*--decimal"),
        ("date,n|2021-03-01,1.234|2021-03-02,987", {}, "--decimal"),
        (table(["1.5", "2,5"]), {}, "both ways"),
        (table(["1", "2,5"]), {"decimal": "."}, "row 3.*decimal mark"),
        (table([1, "12*", 3]), {}, "row 3, column 'n' has '12\\*', which is not a number"),
        (table([1, "inf", 3]), {}, "not a number"),
        (table([1, "<5"]), {}, "row 3, column 'n' has '<5'.*--suppressed missing"),
        (table([1, "*"]), {"suppressed": "midpoint"}, "no range"),
        (table([1, -5]), {"negative": "spread"}, "more than all earlier"),
        (table(["", "NA"]), {"value": "n"}, "no value left"),
        (dated("01/02/2021", "02/02/2021"), {}, "--date-format %d/%m/%Y .* %m/%d/%Y"),
        (dated("21-03-14", "21-03-15"), {}, "%y-%m-%d"),
        (dated("13/02/2021", "02/14/2021"), {}, "day first, but row 3"),
        (dated("2021-12-02", "13/02/2021"), {}, "swapped"),
        (dated("2021-02-28", "2021-02-30"), {}, "row 3, column 'date' has '2021-02-30'"),
        (dated("2021-02-27", "soon", "2021-02-28"), {}, "'soon', which is not a date"),
        (dated("2021-02-27", "", "2021-02-28"), {}, "row 3, column 'date' has no date"),
        (dated("2021-02-27"), {"date_format": "%d/%m/%Y"}, "does not fit"),
        (dated("2021-02"), {"date_format": "%Y-%W"}, "--week"),
        (dated("2021-01", "2021-02"), {}, "a month or a week"),
        (dated("Jan 21", "Jan 22"), {}, "a day with no year"),
        (dated("2021-12", "2021-13"), {}, "--week iso"),
        (dated("2014-W53"), {"week": "iso"}, "2014 has no ISO week 53.*mmwr"),
        ("year,week,n|2021,1,1", {}, "--week iso"),
        ("year,month,n|2021,1,1", {"date": ["year", "month"], "week": "iso"}, "not weeks"),
        ("s,w,n|north,1,1", {"date": ["s", "w"], "week": "iso"}, "do not make a date"),
        (dated("2021-W01"), {"period": "day"}, "its own periods"),
        (table([1, 2]), {"week": "iso"}, "neither all first nor all last"),
        (table([1, 2]), {"period": "week"}, "row 3.*said to cover 7"),
        (table([1, 2]), {"since": "2022-01-01"}, "runs from 2021-03-01 to 2021-03-02"),
        (table([1, 2]), {"since": "01/02/2021"}, "year-month-day"),
        (table([1, 2]), {"negative": "drop"}, "'keep', 'missing', 'spread'"),
        (table([1, 2]), {"count": True, "value": "n"}, "do not go together"),
        ("d,p,n|2021-03-01,Wien,1", {"where": {"p": "Wein"}}, "Did you mean 'Wien'"),
        (table([1, 2, 3]) + "||day;deaths|2021-03-04;1", {}, "row 6.*'day', which is not a date"),
        (dated("14 Mar 21", "03/04/21"), {}, "--date-format"),
        (table(["1;2"], header="date;a;b"), {}, "several columns: 'a', 'b'"),
        (table(["3;2"], header="date;a;b"), {"value": "a", "total": "b"}, "3 out of a total of 2"),
        ("d,p,n|2021-03-01,a,3|2021-03-01,b,1", {}, "rows 2 and 3.*differ in 'p'.*p=a"),
        ("p,1/13/21,1/13/21|a,1,2", {"wide": True, "sum": True}, "repeats a date"),
        ("p,1/13/21,1/41/21,1/15/21|a,1,2,3", {"wide": True}, "'1/41/21'.*not a date"),
        ("p,1/13/21,1/14/21,1/15/21|a,1,2,3", {}, "--wide"),
        ("id,onset|1,2021-03-01|2,2021-13-01", {"count": True}, "row 3.*not a date"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(read, text, words, message):
    with pytest.raises(DataError, match=message):
        read(text, **words)
