"""Formats, encodings, what surrounds a table, and the limits."""

import bz2
import datetime as dt
import gzip
import hashlib
import io
import lzma
import zipfile

import openpyxl
import pandas as pd
import pytest
import xarray as xr

from calib import DataError
from calib.io import limits
from calib.io.series import read_series

DATES = pd.date_range("2021-03-12", periods=4, name="date")
VALUES = [5.0, 1200.0, 0.0, 7.0]
FRAME = pd.DataFrame({"date": DATES, "cases": VALUES})
ROWS = "2021-03-12,5\n2021-03-13,1200\n2021-03-14,0\n2021-03-15,7\n"
CSV = "date,cases\n" + ROWS


@pytest.fixture
def read(tmp_path):
    def call(content, **selection):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, **selection)

    return call


def is_right(series):
    return list(series.values.items()) == list(zip(DATES, VALUES, strict=True))


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(change=None, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if change:
        change(sheet)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def ods():
    FRAME.to_excel(stream := io.BytesIO(), engine="odf", index=False)
    return stream.getvalue()


SHEET = [["date", "cases"], *zip(DATES, VALUES, strict=True)]
SAVES = {
    "gzip": lambda: gzip.compress(CSV.encode()),
    "bzip2": lambda: bz2.compress(CSV.encode()),
    "xz": lambda: lzma.compress(CSV.encode()),
    "zip": lambda: zipped({"a/x.csv": CSV, "README.txt": "Hello", "__MACOSX/._x.csv": "?"}),
    "zipped workbook": lambda: zipped({"x.xlsx": workbook(a=SHEET)}),
    "workbook": lambda: workbook(about=[["Notes"]], data=[["Title"], [], *SHEET, ["Total", 1212]]),
    "ods": ods,
    "parquet": lambda: FRAME.to_parquet(),
    "parquet with an index": lambda: FRAME.set_index("date").to_parquet(),
    **{e: lambda e=e: CSV.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"separator {s!r}": lambda s=s: CSV.replace(",", s) for s in (";", "\t", "|", "  ", " ; ")},
    "declared separator": lambda: "sep=!\n" + CSV.replace(",", "!"),
    "old Mac lines": lambda: CSV.replace("\n", "\r"),
    "titles and notes": lambda: (
        f"Flu, by day\nMade,2021-04-01\n\n{CSV}\n1) Provisional, see text\n"
    ),
    "a stray quote": lambda: '"Flu" report\n' + CSV,
    "total": lambda: CSV + "Total,1212\n",
    "margins": lambda: ",,,\n" + "".join(f",{line},\n,,,\n" for line in CSV.splitlines()),
    "repeated header": lambda: CSV.replace("2021-03-14", "date,cases\n2021-03-14"),
    "units beneath the names": lambda: "date,cases\n(day),(people)\n" + ROWS,
    "quoted newline": lambda: CSV.replace("cases", '"cases\n"'),
    "row numbers": lambda: FRAME.to_csv(),
}


@pytest.mark.parametrize("named", [{}, {"date": " DATE", "value": "Cases"}], ids=["found", "named"])
@pytest.mark.parametrize("save", SAVES)
def test_every_save_gives_the_same_series(read, save, named):
    series = read(SAVES[save](), **named)
    assert is_right(series) and series.days == 1 and series.warnings == []


def test_a_table_needs_no_header(read):
    assert is_right(read(ROWS))


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.set_index("date"),
        pd.Series(VALUES, DATES.rename(None).tz_localize("Pacific/Auckland")),
        FRAME.astype({"cases": "Int64", "date": str}),
        xr.DataArray(VALUES, {"time": DATES.values}),
        FRAME.set_index("date").to_xarray(),
    ],
)
def test_objects_in_memory_are_read_like_files(source):
    series = read_series(source)
    assert is_right(series) and series.digest == read_series(FRAME).digest
    assert series.digest != read_series(FRAME.assign(cases=[5, 1200, 0, 8])).digest


def test_a_period_index_states_its_own_period():
    series = read_series(pd.Series([3, 1], pd.period_range("2021-03-03", periods=2, freq="W")))
    assert series.days == 7 and series.values.index[0] == pd.Timestamp("2021-03-01")


def test_the_source_is_named_without_its_folder(read):
    series = read(CSV)
    assert (series.source, series.digest) == ("data.csv", hashlib.sha256(CSV.encode()).hexdigest())
    assert "4 values from 2021-03-12 to 2021-03-15; daily" in repr(series)


@pytest.mark.parametrize(
    ("encoding", "place"),
    [
        ("cp1252", "Österreich"),
        ("cp1250", "Łódź Śląskie"),
        ("mac_roman", "Zürich Genève"),
        ("cp850", "Thüringen"),
        ("cp1251", "Московская область"),
        ("cp932", "東京都の感染者"),
    ],
)
def test_legacy_code_pages(read, encoding, place):
    content = FRAME.assign(place=place).to_csv(index=False).encode(encoding)
    assert is_right(read(content, where={"place": place}, encoding=encoding))
    series = read(content, where={"place": place})
    assert is_right(series) and "not UTF-8" in series.notes[0]


def test_a_header_of_two_rows_names_columns_by_both(read):
    rows = "".join(f"{line},1,2,3\n" for line in ROWS.splitlines())
    text = "Date,Cases,,Deaths,\n,Men,Women,Men,Women\n" + rows
    assert is_right(read(text, date="date", value="cases men"))
    assert set(read(text, value="Deaths Women").values) == {3}
    for name in ("Men", "Cases"):
        with pytest.raises(DataError, match="2 columns called"):
            read(text, value=name)


def test_merged_labels_belong_to_each_row_and_merged_numbers_do_not(read):
    rows = [["place", "date", "cases"], *(["A", *row] for row in SHEET[1:])]

    def merge(sheet):
        sheet.merge_cells("A2:A5")
        sheet.merge_cells("C3:C4")

    assert list(read(workbook(merge, a=rows), where={"place": "A"}).values) == [5, 1200, 7]


def test_a_stored_number_is_never_in_doubt(read):
    rows = [["date", "n"], [dt.date(2021, 1, 1), 1.234], [dt.date(2021, 1, 2), 987]]
    assert list(read(workbook(a=rows)).values) == [1.234, 987]


def test_sheets_and_members_are_chosen_by_name(read):
    book = workbook(One=[SHEET[0], SHEET[1]], Two=SHEET)
    archive = zipped({"a.csv": "x", "in/b.csv": CSV})
    assert is_right(read(book, sheet="two")) and is_right(read(archive, member="b.csv"))
    for content, words, message in [
        (book, {}, "several sheets: 'One', 'Two'"),
        (book, {"sheet": "Twoo"}, "Did you mean 'Two'"),
        (archive, {}, "--member a.csv"),
    ]:
        with pytest.raises(DataError, match=message):
            read(content, **words)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\ufeff \n", "is empty"),
        (",,\n,,\n", "no rows"),
        ("date,cases\n", "no rows"),
        ("<!DOCTYPE html><html>", "web page"),
        ('{"data": []}', "JSON"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "binary"),
        (gzip.compress(CSV.encode())[:-9], "cut short"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"\xd0\xcf\x11\xe0 broken", "workbook"),
        (b"PAR1 broken", "Parquet"),
        ("d,n,p\n2021-01-01,1,Zürich é\n".encode() + b"2021-01-02,1,Z\xfcrich\n", "row 3 is not"),
        (CSV.replace("1200", "1,200"), "row 3 has 3 cells"),
        (CSV.replace("1200", '"1200'), "row 3 opens a quotation mark"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_no_table_is_refused_by_name(read, content, message):
    with pytest.raises(DataError, match=f"data.csv.*{message}"):
        read(content)


def test_a_file_cut_short_warns(read):
    assert "fewer cells" in read(CSV + "2021-03-16").warnings[0]


def test_what_is_no_file(tmp_path):
    for source, message in [(tmp_path, "folder"), (tmp_path / "x", "no file"), ([1], "a list")]:
        with pytest.raises(DataError, match=message):
            read_series(source)


@pytest.mark.parametrize(
    "pack",
    [
        lambda text: text,
        lambda text: gzip.compress(text.encode()),
        lambda text: zipped({"x.csv": text}),
        lambda text: zipped({"xl/workbook.xml": text}),
        lambda text: pd.DataFrame({"x": [text]}).to_parquet(compression="zstd"),
    ],
)
def test_the_size_limit_holds_after_unpacking(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "BYTES", 2**16)
    with pytest.raises(DataError, match=r"limit of .* MB"):
        read(pack("0" * 2**17))


@pytest.mark.parametrize("save", ["gzip", "workbook", "ods", "parquet"])
def test_the_row_limit(read, monkeypatch, save):
    monkeypatch.setattr(limits, "ROWS", 3)
    with pytest.raises(DataError, match="limit of 3 rows"):
        read(SAVES[save]())


def test_a_far_off_cell_is_refused_before_memory_is_reserved(read):
    with pytest.raises(DataError, match=r"limit of .* cells"):
        read(workbook(lambda sheet: sheet.cell(1_000_000, 16_000, 1), a=SHEET))
    rows = (
        '<table:table-row table:number-rows-repeated="1000000"><table:table-cell office:value="1" '
        'table:number-columns-repeated="16000"/></table:table-row>'
    )
    with pytest.raises(DataError, match=r"limit of .* cells"):
        read(zipped({"content.xml": rows}))
