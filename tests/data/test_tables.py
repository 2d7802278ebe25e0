import csv
import datetime as dt
import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxpp as pp
from jaxpp.data.tables import source

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = "time,died,site\n1.5,1,Nord\n20,0,Süd\n1300.25,1,Nord\n"
ROWS = [["time", "died", "site"], [1.5, 1, "Nord"], [20, 0, "Süd"], [1300.25, 1, "Nord"]]


def read(content, **options):
    return pp.read_table(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def rows(table):
    return [list(table.columns), *table.to_numpy(object).tolist()]


def column(*cells, **options):
    return read("id\tt\n" + "".join(f"a\t{cell}\n" for cell in cells), **options)["t"].tolist()


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,\n", "\n \n", ",,\n")},
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "thousands": CLEAN.replace("1300.25", '"1,300.25"'),
    "continental thousands": CLEAN.replace(",", ";").replace("1300.25", "1.300,25").replace("1.5", "1,5"),
    "spaces": CLEAN.replace(",", "\u00a0, "),
    "title": "Trial of 2020\n" + CLEAN,
    "padded titles": "Trial,,\nExported,2020-01-01,\n,,\n" + CLEAN,
    "title with commas": "Trial, second arm, final\n\n" + CLEAN.replace(",", ";").replace(".", ","),
    "comments": "# a, b, c\n" + CLEAN,
    "yes and no": CLEAN.replace(",1,", ",Yes,").replace(",0,", ",no,"),
    "true and false": CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",FALSE,"),
    "xlsx": workbook(data=ROWS),
    "xlsx, indented under a title": workbook(empty=[], data=[["Trial"], [], *([None, *row] for row in ROWS), []]),
    "xlsx with numbers as text": workbook(data=[list(map(str, row)) for row in ROWS]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("columns", [None, ROWS[0]])
def test_each_form_gives_the_clean_table(form, columns):
    assert rows(read(FORMS[form], columns=columns)) == ROWS


@pytest.mark.parametrize(
    ("page", "name", "level"),
    [
        ("cp1252", "durée", "Süd"),
        ("cp1251", "время", "Северный район"),
        ("cp1250", "długość", "Łódź"),
        ("cp932", "時間", "東京"),
    ],
)
def test_code_pages_are_read_and_named(page, name, level):
    content = f"{name},site\n1,{level}\n2,b\n".encode(page)
    with pytest.warns(UserWarning, match="not UTF-8.*--encoding"):
        assert rows(read(content, columns=[name, "site"]))[1] == [1, level]
    assert rows(read(content, encoding=page))[:2] == [[name, "site"], [1, level]]


def test_columns_match_in_any_case_and_text_stays_text():
    table = read(" TIME ,Id,unused\n1,007,01/02/2020\n2,NA,\n", columns=["time", "ID"], text=["id"])
    assert rows(table) == [["time", "ID"], [1, "007"], [2, "NA"]]


@pytest.mark.parametrize(
    "text",
    ["1.5\n2\n", "\n1.5\r\n\r\n2", "1,5\n2\n", "time\n1,5\n2,0\n", "Log\n\ntime\n1.5\n2\n", workbook(a=[[1.5], [2]])],
    ids=range(6),
)
def test_a_bare_column_keeps_its_first_row(text):
    assert rows(read(text)) == [["time"], [1.5], [2]]


@pytest.mark.parametrize(
    "cells",
    [
        ("2020-02-01", "2020-03-25 14:35"),
        ("2020/2/1", "2020/03/25 14:35:00"),
        ("01/02/2020", "25/03/2020 14:35"),
        ("2/1/2020 12:00 AM", "3/25/2020 2:35 pm"),
        ("01.02.2020", "25.3.2020, 14:35"),
        ("1 Feb 2020", "Wed, 25-MAR-2020 14:35"),
        ("February 1st, 2020", "March 25, 2020 at 2:35 PM"),
        ("01FEB2020", "2020年3月25日 14:35"),
    ],
)
def test_spellings_of_dates(cells):
    assert column(*cells) == [pd.Timestamp("2020-02-01"), pd.Timestamp("2020-03-25 14:35")]


def test_zones_clock_times_and_cells_of_a_workbook():
    noon = pd.Timestamp("2020-07-01 12:00Z")
    assert column("2020-07-01T14:00+02:00", "1 Jul 2020 12:00 UTC") == [noon, noon]
    assert column("2020-07-01 13:00", "2020-07-01T12:00Z", timezone="Europe/London") == [noon, noon]
    assert column("14:30", "2:30 PM", "00:00:36") == [14.5, 14.5, 0.01]
    cells = [
        dt.date(2020, 1, 2),
        dt.datetime(2020, 1, 2, 3, 4, 5),
        dt.time(14, 30),
        dt.timedelta(hours=30),
        True,
        1.234,
    ]
    table = read(workbook(a=[list("abcdef"), cells]), decimal=",")
    assert rows(table)[1] == [pd.Timestamp(cells[0]), cells[1], 14.5, cells[3], True, 1.234]
    assert table.attrs["clock_times"] == ["c"]


@pytest.mark.parametrize(
    ("cells", "option", "settled"),
    [
        (("1,234", "56"), "decimal", {",": 1.234, ".": 1234}),
        (("1.234", "0,5"), "decimal", {",": 1234}),
        (("01/02/2020", "03/04/2020"), "date_order", {"dmy": dt.datetime(2020, 2, 1), "mdy": dt.datetime(2020, 1, 2)}),
    ],
)
def test_an_ambiguous_column_names_the_option_that_settles_it(cells, option, settled):
    with pytest.raises(pp.DataError, match=f"'t' is ambiguous.*{cells[0]}.*--{option.replace('_', '-')}.*{option}="):
        column(*cells)
    assert {value: column(*cells, **{option: value})[0] for value in settled} == settled


@pytest.mark.parametrize(
    ("content", "warning", "first"),
    [
        ("t;u\n1,234;a\n", "decimal comma", 1.234),
        ("t;u\n1.234;a\n", "could group thousands", 1.234),
        ("t\n20200131\n20200201\n", "--date-order ymd", 20200131),
        ("t\n31/01/20\n", "read as 2020-01-31", pd.Timestamp("2020-01-31")),
        ("Log\nt\n1\n2\n", "taken to be row 2", 1),
        (workbook(a=[["t"], [1]], b=[["t"], [2]]), "Only the sheet 'a'", 1),
        ("t,date\n1,45297.5\n", "spreadsheet's date", 1),
        ("t\ndrug\nDrug.\n", "both 'drug' and 'Drug.'", "drug"),
    ],
    ids=range(8),
)
def test_a_likely_reading_is_never_silent(content, warning, first):
    with pytest.warns(UserWarning, match=warning):
        assert read(content)["t"][0] == first


def test_options_choose_the_sheet_and_the_header():
    content = workbook(notes=[["About"]], first=[["t"], [1]], second=[["u"], [2]])
    assert rows(read(content, columns=["u"])) == rows(read(content, sheet="Second")) == [["u"], [2]]
    assert rows(read("1,2\n3,4\n", header_row=1)) == [["1", "2"], [3, 4]]
    assert rows(read("1.5,2\n3,4\n")) == [["1", "2"], [1.5, 2], [3, 4]]
    assert column("20200131", date_order="ymd") == [pd.Timestamp("2020-01-31")]


def test_odd_cells_are_kept_for_the_data_to_refuse():
    assert column("soon", "1", "2", columns=["t"]) == ["soon", 1, 2]
    assert column("1_0", "1.5", "2,5", "3.5", columns=["t"]) == ["1_0", 1.5, "2,5", 3.5]
    assert column("13/01/2020", "31/02/2020", "14/01/2020")[1] == "31/02/2020"
    assert rows(read("t\nabout 3\n1\n\uff12\uff0e5\n")) == [["t"], ["about 3"], [1], [2.5]]
    assert read("NA\n1\n2\n")["time"].isna().tolist() == [True, False, False]
    assert column("yes", "no", "unsure") == ["yes", "no", "unsure"]
    assert np.isnan(column("1", "", "NA", "#N/A")[1:]).all()
    assert read('t\n1\n""\n2\n')["t"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,T\n1,2\n", "two columns named 't '"),
        ("u\n1\n", "no column 't '. Its columns are 'u'"),
        ("t,u\n1,a\n2,b,c\n3,d\n", "do not match its header"),
        ("t,u\n" + "1,a\n" * 400 + "2,b,c\n", "line 402"),
        ('t,u\n1,"a\n2,b\n', "do not match its header"),
        ("id,t\na,1\nb,2\nTotal,3\n", "marked 'Total'"),
        ("1,5\n2,25\n", "one number or two"),
        ("t\n13/01/2020\n01/13/2020\n", "ambiguous"),
        ("t\n1\n".encode("utf-16")[:-1], "cut short"),
        (workbook(a=ROWS)[:-40], "damaged"),
        ("t,u\n1,Süd\n2,Öl ü\n".encode() + b"3,\xe9\n", "UTF-8 but for line 4"),
    ],
    ids=range(12),
)
def test_faults_are_named(content, message):
    with pytest.raises(pp.DataError, match=message):
        read(content, columns=["t "])


def test_a_file_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(source.LIMIT + 1)
    monkeypatch.setattr(source, "LIMIT", 10_000)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sheet.xml", "0" * 20_000)
    for path in (tmp_path / "large.csv", io.BytesIO(b"1\n" * 6000), io.BytesIO(packed.getvalue())):
        with pytest.raises(pp.DataError, match="size limit"):
            pp.read_table(path)
    monkeypatch.undo()
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "t", 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(pp.DataError, match="XFD1000000"):
        pp.read_table(tmp_path / "far.xlsx")


def generated(rng):
    """Return a table's values, and the bytes of a file that spells them under conventions drawn at random."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    size, (separator, mark) = int(rng.integers(2, 30)), pick(",.", ",,", ";.", ";,", "\t.", "\t,")
    date, truth = (
        pick("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y"),
        pick(("no", "yes"), ("FALSE", "TRUE")),
    )
    # The first row shows the conventions, so that no table is ambiguous.
    days = [dt.datetime(2021, 3, 25) + dt.timedelta(int(day)) for day in [0, *rng.integers(-9999, 9999, size - 1)]]
    kinds = {
        "Größe": (
            [0.25, *(rng.normal(size=size - 1) * 10.0 ** rng.integers(-8, 9, size - 1)).tolist()],
            lambda value: repr(value).replace(".", mark),
        ),
        "count, total": (rng.integers(-5, 10**6, size).tolist(), str),
        "day": (days, lambda value: value.strftime(date)),
        "clock": ((rng.integers(96, size=size) / 4).tolist(), lambda value: f"{value // 1:.0f}:{value % 1 * 60:02.0f}"),
        "died": ((rng.random(size) < 0.5).tolist(), truth.__getitem__),
        "note": ([pick("a b", "é;", 'say "hi"', "x,y", "two\nlines", "None") for _ in range(size)], str),
    }
    names = [str(name) for name in rng.permutation(list(kinds))[: rng.integers(2, 7)]]
    lines = [[kinds[name][1](kinds[name][0][row]) for name in names] for row in range(size)]
    for _ in range(rng.integers(3)):
        lines.insert(rng.integers(len(lines) + 1), pick([], [""] * len(names)))
    lines = [
        *pick([], [["Report"]], [["Report"], ["Made in 2020"], []]),
        [pick(name, f" {name} ") for name in names],
        *lines,
    ]
    if rng.random() < 0.15:
        content = workbook(data=lines)
    else:
        text = io.StringIO(newline="")
        quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
        csv.writer(text, delimiter=separator, lineterminator=pick("\n", "\r\n"), quoting=quoting).writerows(lines)
        content = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    return [names, *map(list, zip(*(kinds[name][0] for name in names), strict=True))], content


def test_generated_tables_come_back_whole():
    warnings.filterwarnings("ignore", ".*is not UTF-8")
    for seed in range(400):
        expected, content = generated(np.random.default_rng(seed))
        assert rows(read(content)) == expected, seed
