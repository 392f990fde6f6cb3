"""Rows that are absent, coded, left out by a filter, or counted twice; and the advice on each."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from calib import DataError, read_series

DAYS = pd.date_range("2024-01-01", periods=60, name="date")


def counts(names, mean=30, seed=0):
    rng = np.random.default_rng(seed)
    means = mean * rng.lognormal(0, 0.7, len(names)) * (1.2 + np.sin(np.arange(60) / 9))[:, None]
    return pd.DataFrame(rng.poisson(means), DAYS, list(names))


def long(wide, name="area"):
    return wide.rename_axis(columns=name).unstack().rename("n").reset_index()


def test_absent_zeros_are_filled_for_each_stratum_and_period():
    truth = counts("AB", 0.4)
    truth.iloc[[0, -1], 0] = 1
    table = long(truth).query("n > 0")
    series = read_series(table, by="area", absent="zero")
    assert series.values.unstack().to_numpy().tolist() == truth.to_numpy().tolist()
    assert "--absent zero" in " ".join(read_series(table, by="area", period="day").warnings)
    assert read_series(table, by="area", period="day", absent="missing").warnings == []
    own = read_series(
        table, where={"area": "B"}, absent="zero", since="2020-01-01", until="2030-01-01"
    )
    assert own.values.tolist() == truth["B"].tolist()
    months = pd.DataFrame({"month": ["2023-11", "2024-02"], "n": [2, 1]})
    assert read_series(months, absent="zero").values.tolist() == [2, 0, 0, 1]


def test_gaps_give_no_warning_where_counts_are_large_or_zeros_are_written():
    for mean in (300, 0.8):
        assert read_series(counts("A", mean).drop(DAYS[[7, 20, 33]])).warnings == []


def test_an_absent_part_of_a_sum_is_what_the_user_says():
    truth = counts("ABC")
    table = long(truth).drop(5)
    assert "--absent" in read_series(table, sum=True).warnings[0]
    as_zero, as_missing = (read_series(table, sum=True, absent=a) for a in ("zero", "missing"))
    assert as_zero.values.sum() == table["n"].sum() and as_zero.warnings == []
    assert as_missing.values.tolist() == truth.sum(axis=1).drop(DAYS[5]).tolist()


@pytest.mark.parametrize("code", [777, 999, 9999, -99, -999, 99999])
def test_a_code_is_noticed_and_can_be_declared(code):
    truth = counts("A")["A"]
    coded = truth.mask(DAYS.isin(DAYS[[3, 30]]), code)
    said = " ".join(read_series(coded).warnings)
    assert f"--missing {code}" in said and "spread" not in said
    series = read_series(coded, missing=code)
    assert series.values.tolist() == truth.drop(DAYS[[3, 30]]).tolist() and series.warnings == []


def test_a_real_count_of_999_is_no_code():
    assert read_series(pd.Series([700, 850, 999, 930, 777, 640], DAYS[:6])).warnings == []


def test_a_dash_is_what_the_user_says(rows):
    text = "date;a;b|2024-01-01;3;-|2024-01-02;-;-|2024-01-03;1;2"
    assert rows(text, value=["a", "b"], sum=True, zero="-").values.tolist() == [3, 0, 3]
    assert rows(text, value="a", missing="-").warnings == []


@pytest.mark.parametrize("size", [4, 9, 40])
@pytest.mark.parametrize("seed", range(3))
def test_a_subtotal_is_found_wherever_it_stands_and_parts_alone_are_not(size, seed):
    rng = np.random.default_rng(seed)
    parts = counts([f"x{n}y" for n in rng.permutation(1000)[:size]], seed=seed)
    assert read_series(long(parts), sum=True).warnings == []
    whole = parts.assign(sub=parts.sample(size // 2, axis=1, random_state=seed).sum(axis=1))
    table = long(whole.sample(frac=1, axis=1, random_state=seed))
    assert re.search("'sub' .* total", read_series(table, sum=True).warnings[0])
    with pytest.raises(DataError, match="Do not add them all") as refusal:
        read_series(table)
    assert "--sum" not in str(refusal.value)


def test_small_counts_do_not_add_up_by_chance():
    for seed in range(30):
        parts = counts("ABCDEFGH", 0.5, seed)[: 5 + seed]
        assert not [w for w in read_series(long(parts), sum=True).warnings if "more than once" in w]


def test_states_among_their_counties_are_found_by_a_shared_label():
    counties = counts([f"c{i}x" for i in range(600)])
    table = long(counties, "county").assign(state=lambda t: "s" + t["county"].str[-2] + "x")
    assert read_series(table, sum=True).warnings == []
    states = table.query("state < 's3'").groupby(["date", "state"], as_index=False)["n"].sum()
    assert "more than once" in read_series(pd.concat([table, states]), sum=True).warnings[0]


def test_a_total_column_is_found_whatever_its_name():
    parts = counts("ABC")
    whole = parts.assign(Land=parts.sum(axis=1))
    assert "'Land'" in read_series(whole, value=list(whole), sum=True).warnings[0]
    assert read_series(whole, value=list(parts), sum=True).values.tolist() == whole["Land"].tolist()
    apart = read_series(whole, value=list(parts), sum=True, by="stratum")
    assert apart.values.unstack().to_numpy().tolist() == parts.to_numpy().tolist()


def test_measures_rates_and_shared_denominators_are_not_for_adding():
    table = long(counts(["cases", "deaths"]), "indicator")
    assert "measures" in read_series(table, sum=True).warnings[0]
    rates = long(counts("AB") / 7).rename(columns={"n": "rate_per_100k"})
    assert "rate" in read_series(rates, sum=True).warnings[0]
    viruses = long(counts("AB"), "virus").assign(tested=lambda t: 500 + t["date"].dt.day)
    assert "those tested" in read_series(viruses, value="n", total="tested", sum=True).warnings[0]


SECTIONS = "date;n|North|2024-01-01;5|2024-01-02;3||South|2024-01-01;1|2024-01-02;9|Source: us"
REPEATED = "North|date;n|2024-01-01;5|2024-01-02;3||South|date;n|2024-01-01;1|2024-01-02;9"


@pytest.mark.parametrize("text", [SECTIONS, REPEATED])
def test_headings_can_be_selected(rows, text):
    text = re.sub(r"(North|South)\|", r"\1;|", text)
    assert rows(text, where={"section": "North"}).values.tolist() == [5, 3]
    assert rows(text, where={"section": "South"}).values.tolist() == [1, 9]
    with pytest.raises(DataError, match="section=North"):
        rows(text)


def test_stacked_tables_are_chosen_by_their_columns_or_their_number(rows):
    text = (
        "Report|date;cases|2024-01-01;5|2024-01-02;3||Table 2|day;deaths;age|2024-01-01;1;x|"
        "2024-01-02;0;y||age;all|young;7|old;1"
    )
    assert rows(text, value="cases").values.tolist() == [5, 3]
    assert (
        rows(text, value="deaths").values.tolist() == rows(text, table=2).values.tolist() == [1, 0]
    )
    with pytest.raises(DataError, match="--table 1"):
        rows(text)


@pytest.mark.parametrize(
    "fault", ["B;31/02/2024;1", "B;01/25/2024;1", "B;13/01/2024;oops", "B;13/01/2024;1;2;3", "B;;4"]
)
def test_a_bad_row_matters_only_if_it_is_selected(rows, fault):
    text = f"town;date;n|Alby;13/01/2024;5|{fault}|B;15/01/2024;2|Alby;14/01/2024;3"
    series = rows(text, value="n", where={"town": "Alby"})
    assert series.values.tolist() == [5, 3] and series.warnings == []
    with pytest.raises(DataError):
        rows(text, value="n", where={"town": "B"})


def test_a_bad_date_before_since_does_not_matter(rows):
    text = "year;week;n|2022;52;1|2022;53;2|2023;1;3|2023;2;5|2023;3;4"
    assert rows(text, week="iso", since="2023-01-09").values.tolist() == [5, 4]


def test_a_label_that_changes_is_noticed_but_a_season_that_ends_is_not():
    table = long(counts(["Swaziland", "Lesotho", "Botswana"]))
    table.loc[30:59, "area"] = "Eswatini"
    assert "'Swaziland'" in read_series(table, where={"area": "Eswatini"}).warnings[0]
    for chosen in (["Eswatini", "Swaziland"], "Lesotho"):
        assert read_series(table, where={"area": chosen}).warnings == []
    assert read_series(table, where={"area": "Eswatini"}, since="2024-02-01").warnings == []
    waves = counts("A").assign(wave=["wave 1"] * 30 + ["wave 2"] * 30)
    assert read_series(waves, where={"wave": "wave 2"}).warnings == []


def test_a_label_that_is_written_once_for_many_rows_is_noticed(rows):
    text = "town;date;n|A;2024-01-01;5|;2024-01-02;3|B;2024-01-01;1|;2024-01-02;9"
    assert "fill the label down" in rows(text, where={"town": "A"}, period="day").warnings[0]


def test_advice_can_be_pasted_into_a_shell(rows):
    with pytest.raises(DataError) as refusal:
        rows("date;n|2024-01-01;5|2024-01-02;#DIV/0!|2024-01-03;4")
    flag = re.search(r"--missing \S+", str(refusal.value))[0]
    assert shlex.split(flag, comments=True) == ["--missing", "#DIV/0!"]


@pytest.mark.parametrize(
    "text",
    [
        "Region;2018;2019|A;10;21|B;14;15||Region;2020;2021|C;11;25|D;22;17",
        "Region;2018;2019|A;10;21|B;14;15|Region;2020;2021|C;11;25|D;22;17",
        ";2021;;|Region;Jan;Feb;Mar|A;10;21;13||;2022;;|Region;Jan;Feb;Mar|C;11;25;7",
    ],
)
def test_rows_are_never_dated_by_another_tables_header(rows, text):
    with pytest.raises(DataError, match="--table"):
        rows(text, wide=True, where={"Region": "C"})
    if "||" in text:
        second = rows(text, wide=True, where={"Region": "C"}, table=2).values
        assert second.tolist()[:2] == [11, 25] and second.index[0].year in (2020, 2022)


def test_a_row_of_blanks_is_no_heading(rows):
    with pytest.raises(DataError, match="is missing"):
        rows("Region;2018;2019|Alba;;|Born;10;22|Cork;;|Dorn;14;15", wide=True, sum=True)
    years = rows("Year;cases|2015;|2016;5|2017;9|2018;|2019;7", absent="zero")
    assert years.values.index.year.tolist() == [2016, 2017, 2019]


def test_a_sum_needs_each_of_its_parts_and_not_just_as_many():
    table = long(counts("ABC")).drop([0, 61]).query("date < '2024-01-04'")
    assert read_series(table, sum=True, absent="missing").values.index.day.tolist() == [3]


def test_zeros_are_not_advised_for_irregular_running_totals(rows):
    text = (
        "date;r;n|2022-01-02;A;100|2022-01-02;B;300|2022-01-05;A;130|2022-01-09;A;190|"
        "2022-01-09;B;400"
    )
    assert "--absent" not in " ".join(rows(text, cumulative=True, sum=True).warnings)
    assert "leave out --absent" in rows(text, cumulative=True, sum=True, absent="zero").warnings[0]


@pytest.mark.parametrize(
    ("cell", "words", "is_kept"),
    [
        ("99.000", {"missing": 99}, True),
        ("9.999", {"missing": 9999}, False),
        ("99,0", {"missing": 99}, False),
    ],
)
def test_a_code_is_matched_with_the_files_decimal_mark(rows, cell, words, is_kept):
    series = rows(
        f"date;n|2024-01-01;50.000|2024-01-02;{cell}|2024-01-03;40.000", decimal=",", **words
    )
    assert len(series.values) == 2 + is_kept


@pytest.mark.parametrize(
    ("text", "words", "said"),
    [
        (
            "date;cases;rate per 100k|2022-01-01;50;4.1|2022-01-02;40;3.3",
            {"value": ["cases", "rate per 100k"]},
            "a rate",
        ),
        (
            "date;age;n|2022-01-01;a;50|2022-01-01;b;50|2022-01-02;a;40|2022-01-02;b;40",
            {},
            "repeat one value",
        ),
    ],
)
def test_more_that_is_not_for_adding(rows, text, words, said):
    assert said in rows(text, sum=True, **words).warnings[0]


def test_a_hidden_count_with_no_date_is_reported(rows):
    assert "no date" in rows("date;n|2024-03-04;4|2024-03-05;6|Unknown;<5").warnings[0]
