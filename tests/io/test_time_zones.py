"""One rule for times and zones, whatever holds the dates."""

import warnings

import pandas as pd
import pyarrow as pa
import pytest

import calib
from calib.model.symbols.calendar import as_date, as_dates

COUNTS = [14, 9, 12, 8, 15, 3, 2, 16]


def local(zone, start="2024-01-08"):
    return pd.date_range(start, periods=len(COUNTS), tz=zone)


def utc(zone, start="2024-01-08"):
    return local(zone, start).tz_convert("UTC")


def table(dates):
    return pd.DataFrame({"date": dates, "n": COUNTS})


def file(path, write):
    write(path)
    return path


def excel(times, path):
    """A workbook has no zones, so times that have one are text."""
    table(times.astype(str) if times.tz else times).to_excel(path / "a.xlsx", index=False)
    return path / "a.xlsx", {}


def arrow(times):
    return pd.array(pa.array(times), dtype=pd.ArrowDtype(pa.array(times).type))


HOLDERS = {
    "csv": lambda t, p: (file(p / "a", table(t).set_index("date").to_csv), {}),
    "format": lambda t, p: (table(t.astype(str)), {"date_format": "%Y-%m-%d"}),
    "parquet": lambda t, p: (file(p / "a", table(t).to_parquet), {}),
    "parquet index": lambda t, p: (file(p / "a", table(t).set_index("date").to_parquet), {}),
    "excel": excel,
    "column": lambda t, p: (table(t), {}),
    "column, with a format": lambda t, p: (table(t), {"date_format": "%d/%m/%Y"}),
    "objects": lambda t, p: (table(pd.Series(t.to_pydatetime(), dtype=object)), {}),
    "categories": lambda t, p: (table(pd.Categorical(t)), {}),
    "arrow": lambda t, p: (table(arrow(t)), {}),
    "index": lambda t, p: (pd.Series(COUNTS, t), {}),
    "levels": lambda t, p: (table(t).assign(k="a").set_index(["k", "date"]), {}),
    "header": lambda t, p: (pd.DataFrame([COUNTS], columns=t), {"wide": True}),
    "xarray": lambda t, p: (pd.Series(COUNTS, t.rename("date")).to_xarray(), {}),
}
# The times, the first date as written, and whether to warn.
TIMES = {
    "Berlin in UTC": (utc("Europe/Berlin"), "2024-01-07", True),
    "into summer time": (utc("Europe/Berlin", "2024-03-28"), "2024-03-27", True),
    "London into summer time": (utc("Europe/London", "2024-03-28"), "2024-03-28", True),
    "India in UTC": (utc("Asia/Kolkata"), "2024-01-07", True),
    "Auckland in UTC": (utc("Pacific/Auckland"), "2024-01-07", True),
    "UTC, unsaid": (utc("Europe/Berlin", "2024-03-28").tz_localize(None), "2024-03-27", True),
    "Berlin": (local("Europe/Berlin"), "2024-01-08", False),
    "evenings in Berlin": (local("Europe/Berlin", "2024-01-08 23:00"), "2024-01-08", False),
    "New York in UTC": (utc("America/New_York"), "2024-01-08", False),
    "midnight": (local("UTC"), "2024-01-08", False),
    "noon": (local("UTC", "2024-01-08 12:00"), "2024-01-08", False),
    "the last second": (local("UTC", "2024-01-08 23:59:59"), "2024-01-08", False),
    "evenings": (local(None, "2024-01-08 18:00"), "2024-01-08", False),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_every_source_is_read_by_one_rule(holder, tmp_path):
    for name, (times, first, warns) in TIMES.items():
        source, words = HOLDERS[holder](times, tmp_path)
        if name == "London into summer time":  # Its Monday falls on its Sunday.
            words |= {"sum": True}
            if holder == "header":
                with pytest.raises(calib.DataError, match="repeats a date"):
                    calib.read_series(source, **words)
                continue
        series = calib.read_series(source, **words)
        assert series.values.index[0] == pd.Timestamp(first), name
        assert series.values.sum() == sum(COUNTS), name
        assert any("one day early" in warning for warning in series.warnings) == warns, name
        assert warns or not series.warnings, name


@pytest.mark.parametrize("form", [pd.Index, list, lambda times: times.astype(str)])
@pytest.mark.parametrize(("times", "first", "warns"), TIMES.values(), ids=TIMES)
def test_dates_given_straight_to_a_model_follow_the_same_rule(form, times, first, warns):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert as_dates(form(times), "the cases")[0] == pd.Timestamp(first)
    assert [warning.category for warning in said] == [calib.CalibWarning] * warns


def test_a_single_date_and_a_series_of_the_model_warn():
    with pytest.warns(calib.CalibWarning, match="start is 2024-01-07 23:00 UTC.*one day early"):
        assert as_date(utc("Europe/Berlin")[0], "start") == pd.Timestamp("2024-01-07")
    model = calib.Model("2024-01-08", "2024-01-12")
    with pytest.warns(calib.CalibWarning, match="one day early"):
        model.series(pd.Series(COUNTS, utc("Europe/Berlin")))


def test_a_column_with_times_is_filtered_and_labelled_by_its_dates():
    frame = table(local(None)).assign(issued=pd.Timestamp("2024-02-01 23:00", tz="UTC"))
    series = calib.read_series(frame, date="date", by="issued", where={"issued": "2024-02-01"})
    assert (series.values.index[0][1], series.warnings) == ("2024-02-01", [])
