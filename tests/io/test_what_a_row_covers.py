"""Months, ranges, seasons, running totals and resampling: each value's first and last day."""

import numpy as np
import pandas as pd
import pytest

from calib import DataError, read_series


def spans(series):
    pairs = zip(series.periods.itertuples(), series.values, strict=True)
    return [f"{p.first_day:%Y-%m-%d} {p.last_day:%m-%d} {value:g}" for p, value in pairs]


def firsts(series):
    return " ".join(series.periods["first_day"].dt.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("when;n|2023-12;5|2024-01;3|2024-02;4", {}),
        ("when;n|Dec-23;5|Jan-24;3|Feb-24;4", {}),
        ("when;n|12/2023;5|1/2024;3|2/2024;4", {}),
        ("when;n|2023M12;5|2024M01;3|2024M02;4", {}),
        ("when;n|diciembre de 2023;5|enero de 2024;3|febrero de 2024;4", {}),
        ("when;n|2023年12月;5|2024年1月;3|2024年2月;4", {}),
        ("when;n|01/12/2023;5|01/01/2024;3|01/02/2024;4", {"period": "month"}),
        ("when;n|2023-12-15;5|2024-01-15;3|2024-02-15;4", {"period": "month"}),
        ("when;n|23.12;5|24.01;3|24.02;4", {"date": "when", "date_format": "%y.%m"}),
        ("month;n|2023-12-31;5|2024-01-31;3|2024-02-29;4", {}),
        ("Year;Month;n|2023;December;5|2024;January;3|2024;February;4", {}),
        ("season;month;n|2023/24;Dec;5|2023/24;Jan;3|2023/24;Feb;4", {}),
        ("year;month;n|2024;12;5|2024;1;3|2024;2;4", {"season": "end"}),
        ("month;n|Dec;5|Jan;3|Feb;4", {"year": 2023, "season": "start"}),
        ("start;end;n|2023-12-01;2023-12-31;5|2024-01-01;2024-01-31;3|2024-02-01;2024-02-29;4", {}),
        ("place;Dec 2023;Jan 2024;Feb 2024;Total|A;5;3;4;12", {"wide": True}),
        (
            "Year;Jan;Feb;Dec;Total|2023;;;5;5|2024;3;4;;7|Total;3;4;5;12",
            {"wide": True, "absent": "missing"},
        ),
        ("Month;2023;2024|January;;3|February;;4|December;5;", {"wide": True, "absent": "missing"}),
        (";2023;2024;|place;Dec;Jan;Feb|A;5;3;4", {"wide": True}),
    ],
)
def test_months_in_any_spelling_and_layout(rows, text, words):
    series = rows(text, **words)
    assert spans(series) == ["2023-12-01 12-31 5", "2024-01-01 01-31 3", "2024-02-01 02-29 4"]
    assert series.days is None and series.warnings == []
    series.require_counts()


@pytest.mark.parametrize(
    ("text", "words", "expected"),
    [
        ("t;n|Q4 2022;5|1T 2023;3", {}, ["2022-10-01 12-31 5", "2023-01-01 03-31 3"]),
        ("year;quarter;n|2022;4;5|2023;1;3", {}, ["2022-10-01 12-31 5", "2023-01-01 03-31 3"]),
        ("t;n|Oct-Dec 2022;5|Jan-Mar 2023;3", {}, ["2022-10-01 12-31 5", "2023-01-01 03-31 3"]),
        ("Year;n|2022;5|2023;3", {}, ["2022-01-01 12-31 5", "2023-01-01 12-31 3"]),
        (
            "Title|place;2022;2023|A;5;3",
            {"wide": True},
            ["2022-01-01 12-31 5", "2023-01-01 12-31 3"],
        ),
    ],
)
def test_quarters_and_years(rows, text, words, expected):
    assert spans(rows(text, **words)) == expected


@pytest.mark.parametrize(
    "written",
    [
        "Dec 28 - Jan 3, 2024",
        "28 Dec 2023 \u2013 3 Jan 2024",
        "28\xa0Dec\xa0to\xa03\xa0Jan\xa02024",
        "28.12.-03.01.2024",
        "12/28/2023-01/03/2024",
        "12/28 - 1/3/2024",
        "2023-12-28/2024-01-03",
        "2023/12/28 ~ 01/03",
        "20231228-20240103",
        "du 28 décembre 2023 au 3 janvier 2024",
        "Week 1 (28 Dec - 3 Jan 2024)",
    ],
)
def test_a_range_across_the_new_year(rows, written):
    assert spans(rows(f"when;n|{written};5")) == ["2023-12-28 01-03 5"]


@pytest.mark.parametrize("written", ["Jan 4-10, 2024", "4-10 January 2024", "04.-10.01.2024"])
def test_a_range_within_a_month(rows, written):
    assert spans(rows(f"when;n|{written};5")) == ["2024-01-04 01-10 5"]


def test_pandas_periods_and_intervals_keep_their_days():
    months = pd.period_range("2024-01", periods=2, freq="M")
    halves = pd.IntervalIndex.from_breaks(
        pd.to_datetime(["2024-01-01", "2024-02-01", "2024-03-01"]), "left"
    )
    for index in (months, halves):
        assert spans(read_series(pd.Series([5, 3], index))) == [
            "2024-01-01 01-31 5",
            "2024-02-01 02-29 3",
        ]


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("t;n|2024-01-09 to 2024-01-03;1", {}, "ends before it begins"),
        ("t;n|2024-01-01 to 2024-01-08;1|2024-01-08 to 2024-01-15;2", {}, "must not share days"),
        (
            "t;n|2024-01-01 to 2024-01-07;1|2024-01-01 to 2024-01-09;2",
            {"sum": True},
            "different days",
        ),
        ("t;n|2024-01-01;1|2024-01-02;2", {"period": "month", "sum": True}, "--resample month"),
        ("month;n|2024-01;1|2024-13;2", {}, "not a date"),
        ("t;n|2024-W01;1|2024-W05;2", {"resample": "month"}, "does not split"),
        ("t;n|2024-01-01;1|2024-01-08;2|2024-01-15;2", {"resample": "week"}, "7 days apart"),
        ("t;n|2024-01-01;1|2024-01-08;2|2024-01-22;2", {"absent": "zero"}, "7 days apart"),
        ("t;n|2024-01-01;1|2024-01-02;2", {"resample": "week"}, "no week with a value for each"),
        ("week;n|1;1|2;2", {"week": "iso"}, "--year"),
        ("year;month;n|2022;11;1|2022;12;2|2022;1;2|2022;2;2", {}, "--season start"),
        ("year;week;n|2022;2;1|2022;1;2|2022;52;2|2022;51;2", {"week": "iso"}, "--season start"),
        ("Year;Nov;Dec;Jan;Feb|2022;1;2;3;4", {"wide": True}, "--season start"),
        ("place;W52;W53|A;1;2", {"wide": True, "week": "iso", "year": 2022}, "no ISO week 53"),
    ],
)
def test_what_is_in_doubt_is_refused(rows, text, words, message):
    with pytest.raises(DataError, match=message):
        rows(text, **words)


@pytest.mark.parametrize(
    "label",
    [
        "2023 W{}",
        "Week {}, 2023",
        "U{:02}-2023",
        "2023年第{}週",
        "2023년 {}주",
        "SE {}/2023",
        "vko {} 2023",
    ],
)
def test_weeks_in_other_languages(rows, label):
    series = rows(f"t;n|{label.format(1)};5|{label.format(2)};3", week="iso")
    assert firsts(series) == "2023-01-02 2023-01-09"


def weekly(start, count):
    days = pd.date_range(start, periods=count, freq="7D")
    return pd.DataFrame(
        {"week": days.isocalendar()["week"].to_numpy(), "n": np.arange(count) % 7}
    ), days


@pytest.mark.parametrize("order", ["by place", "by week", "backwards"])
@pytest.mark.parametrize("season", ["start", "end", None])
def test_whole_seasons_of_several_places(order, season):
    table, days = weekly("2019-09-30", 105)
    begins = days.isocalendar()["year"].to_numpy(int) - (table["week"].to_numpy(int) < 40)
    labels = {"start": begins, "end": begins + 1, None: [f"{y}/{y + 1}" for y in begins]}
    both = pd.concat([table.assign(year=labels[season], place=place) for place in "AB"])
    both = {"by place": both, "by week": both.sort_index(kind="stable"), "backwards": both[::-1]}[
        order
    ]
    words = {"date": ["year", "week"], "week": "iso", "where": {"place": "B"}}
    series = read_series(both, season=season, **words)
    assert series.values.to_dict() == dict(zip(days, table["n"], strict=True))
    if season:
        with pytest.raises(DataError, match="--season start"):
            read_series(both, **words)


def test_calendar_years_are_not_taken_for_seasons_whatever_the_order():
    table, days = weekly("2023-01-02", 52)
    both = pd.concat([table.assign(year=2023, place="B")[39:], table.assign(year=2023, place="A")])
    for shuffled in (
        both,
        both.sample(frac=1, random_state=1),
        both.sort_values("week", key=lambda w: w.astype(str)),
    ):
        series = read_series(shuffled, value="n", week="iso", where={"place": "A"})
        assert list(series.values.index) == list(days) and series.warnings == []


def test_a_week_that_straddles_the_new_year_goes_by_its_place(rows):
    series = rows("year;week;n|2019;51;1|2019;52;3|2019;1;2|2020;2;4", week="iso")
    assert firsts(series) == "2019-12-16 2019-12-23 2019-12-30 2020-01-06"
    series = rows("year;week;n|2020;52;1|2021;53;3|2021;1;2", week="iso")
    assert (
        firsts(series) == "2020-12-21 2020-12-28 2021-01-04"
        and "calendar year" in series.warnings[0]
    )


def test_a_sorted_season_is_split_where_it_has_no_weeks(rows):
    series = rows("season;week;n|2022-23;1;1|2022-23;2;3|2022-23;51;2|2022-23;52;4", week="iso")
    assert series.values.tolist() == [2, 4, 1, 3]
    table = pd.DataFrame({"season": "2022-23", "week": range(1, 53), "n": 1})
    with pytest.raises(DataError, match="which weeks belong"):
        read_series(table, week="iso")


def test_a_column_for_a_week_that_does_not_exist_may_be_empty(rows):
    series = rows("year;52;53|2020;1;2|2021;3;", wide=True, week="iso")
    assert firsts(series) == "2020-12-21 2020-12-28 2021-12-27"


def test_a_files_own_dates_that_agree_give_no_warning(rows):
    text = (
        "year;week;week_end;published;n|2021;1;2021-01-09;2021-01-15;5|"
        "2021;2;2021-01-16;2021-01-22;3"
    )
    assert rows(text, date=["year", "week"], week="mmwr").warnings == []
    assert "'week_end'" in rows(text, date=["year", "week"], week="iso").warnings[0]


CHANGING = "date;n|2024-01-07;70|2024-01-14;63|2024-01-21;|2024-01-28;56|2024-01-29;8|2024-01-30;7"


def test_a_series_that_turns_from_weekly_to_daily(rows):
    assert "since_previous" in rows(CHANGING).warnings[0]
    assert spans(rows(CHANGING, period="since_previous")) == [
        *("2024-01-01 01-07 70", "2024-01-08 01-14 63", "2024-01-22 01-28 56"),
        *("2024-01-29 01-29 8", "2024-01-30 01-30 7"),
    ]
    assert spans(rows(CHANGING, period="until_next"))[1:3] == [
        "2024-01-14 01-20 63",
        "2024-01-28 01-28 56",
    ]
    weeks = rows(CHANGING, period="since_previous", resample="week")
    assert weeks.values.tolist() == [70, 63, 56]


def test_increments_of_monthly_totals_and_of_totals_that_start_again(rows):
    text = "month;n|2023-09;100|2023-11;130|2023-12;150|2024-01;12|2024-02;30"
    for negative in (None, "spread"):
        series = rows(text, cumulative=True, negative=negative)
        assert spans(series) == [
            "2023-10-01 11-30 30",
            "2023-12-01 12-31 20",
            "2024-02-01 02-29 18",
        ]
        assert (
            series.values.index[0] == pd.Timestamp("2023-11-01")
            and "began again" in series.warnings[0]
        )


def test_a_part_of_a_running_total_that_has_no_row_is_not_zero(rows):
    text = (
        "date;place;n|2024-01-01;A;10|2024-01-01;B;50|2024-01-02;A;12|2024-01-03;A;15|"
        "2024-01-03;B;57"
    )
    unknown = rows(text, cumulative=True, sum=True)
    assert spans(unknown) == ["2024-01-02 01-03 12"] and "--absent zero" in unknown.warnings[0]
    assert rows(text, cumulative=True, sum=True, absent="zero").values.tolist() == [2, 10]
    apart = rows(text, cumulative=True, by="place")
    assert spans(apart) == ["2024-01-02 01-02 2", "2024-01-03 01-03 3", "2024-01-02 01-03 7"]
    with pytest.raises(DataError, match="no date with all the parts"):
        apart.regrouped("place", ["both"], {"A": "both", "B": "both"})


@pytest.mark.parametrize(
    ("unit", "rule"), [("week", "W-SUN"), ("month", "MS"), ("quarter", "QS"), ("year", "YS")]
)
def test_resampling_agrees_with_pandas(unit, rule):
    rng = np.random.default_rng(1)
    days = pd.date_range("2019-11-20", "2023-02-10", name="date")
    table = pd.DataFrame(rng.poisson(9, (len(days), 2)), days, ["a", "b"]).astype(float)
    table.iloc[[100, 460], 0] = np.nan
    found = read_series(table, value=["a", "b"], resample=unit)
    periods = table.reindex(pd.date_range("2019-01-01", "2023-12-31")).resample(rule)
    expected = periods.sum().where(periods.count().eq(periods.size(), axis=0)).stack().dropna()
    assert found.values.tolist() == expected.tolist() and found.warnings == []


@pytest.mark.parametrize(
    ("name", "totals", "expected"),
    [("cum_ytd", [7, 8, 8, 20, 26], [1, 0, 6]), ("cum", [150, 180, 200, 90, 230], [30, 20, 140])],
)
def test_a_total_that_starts_again_each_year_need_not_fall_far(name, totals, expected):
    running = pd.Series(totals, pd.period_range("2023-10", periods=5, freq="M"), name=name)
    series = read_series(running, cumulative=True, negative="spread")
    assert series.values.tolist() == expected and "began again" in series.warnings[0]


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("Year;50;51;52;1;2|2022;9;30;21;40;8", {"wide": True, "week": "iso"}, "--season start"),
        ("season;week;n|2022-23;30;1|2022-23;31;2", {"week": "iso"}, "which weeks belong"),
        ("season;quarter;n|2019/20;Q3;1|2019/20;Q4;2", {}, "need not begin in January"),
        ("Fiscal year;month;n|2019;1;1|2019;2;2", {"date": ["Fiscal year", "month"]}, "--season"),
        ("year;half;n|2019;H1;1|2020;H1;2", {}, "no column that looks like dates"),
        (
            "Ano do caso;week;n|2021;1;1|2021;2;2",
            {"date": "week", "value": "n", "week": "iso", "year": 2022},
            "Leave out --year",
        ),
        ("place;2020;2021;2022 so far|A;9;8;7", {"wide": True}, "not a date"),
    ],
)
def test_a_year_is_never_guessed(rows, text, words, message):
    with pytest.raises(DataError, match=message):
        rows(text, **words)


def test_the_files_own_years_come_before_the_one_given(rows):
    series = rows("Year;Nov;Dec|2021;10;20|2022;30;14", wide=True, year=2022)
    assert series.values.tolist() == [10, 20, 30, 14] and "no effect" in series.warnings[0]


def test_the_weeks_that_were_asked_for_are_taken_where_a_file_has_both(rows):
    text = "ISO_YEAR;ISO_WEEK;MMWR_YEAR;MMWR_WEEK;n|2015;2;2015;1;5|2015;3;2015;2;3"
    assert firsts(rows(text, value="n", week="mmwr")) == "2015-01-04 2015-01-11"
    assert firsts(rows(text, value="n", week="iso")) == "2015-01-05 2015-01-12"


def test_other_columns_that_contradict_the_labels_are_named(rows):
    weeks = "year;week;days;n|2021;1;27 Dec 2020 - 2 Jan 2021;5|2021;2;3-9 Jan 2021;3"
    assert "'days'" in rows(weeks, date=["year", "week"], week="mmwr").warnings[0]
    quarters = "year;quarter;start_date;n|2021;1;2021-04-01;5|2021;2;2021-07-01;3"
    assert "'start_date'" in rows(quarters, date=["year", "quarter"]).warnings[0]


def test_a_year_a_month_and_a_count_between_commas_are_no_date(rows):
    assert rows("Year,Month,cases|2022,Jan,12|2022,Feb,25").values.tolist() == [12, 25]


def test_the_first_of_month_ends_covers_its_own_month(rows):
    series = rows("date;n|2024-06-30;5|2024-07-31;3|2024-08-31;4", period="since_previous")
    assert firsts(series) == "2024-06-01 2024-07-01 2024-08-01"
