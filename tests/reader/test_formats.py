"""Archives, statistical formats and workbooks, all with invented counts."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
import xlwt

from jaxmal._errors import InputError
from jaxmal.reader import refusal
from jaxmal.reader.cases import read_cases

MONTHS = ["2021-01-01", "2021-02-01", "2021-03-01"]
FRAME = pd.DataFrame({"district": ["Ségou"] * 3, "month": pd.to_datetime(MONTHS), "cases": [4.0, np.nan, 9.0]})
FRAME = FRAME.astype({"district": object})
TEXT = FRAME.to_csv(index=False).encode()


def zipped(**members):
    raw = io.BytesIO()
    with zipfile.ZipFile(raw, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return raw.getvalue()


def save_tar(path):
    member = tarfile.TarInfo("cases.csv")
    member.size = len(TEXT)
    with tarfile.open(path, "w:gz") as tar:
        tar.addfile(member, io.BytesIO(TEXT))


def save_zipped_workbook(path):
    FRAME.to_excel(raw := io.BytesIO(), index=False)
    path.write_bytes(zipped(book=raw.getvalue()))


def save_spss(path):
    import pyreadstat

    frame = FRAME.assign(district=1, cases=[4, 999, 9])
    pyreadstat.write_sav(frame, path, variable_value_labels={"district": {1: "Ségou"}}, missing_ranges={"cases": [999]})


def save_r(path, column, kind, **attributes):
    """A data frame whose months are bare numbers with a class, as R keeps them."""
    data = rdata.conversion.convert_python_to_r_data(FRAME.assign(month=column))
    tags = rdata.conversion.convert_python_to_r_object(pd.DataFrame({"a": [1.0]})).attributes
    while tags.tag.value.value != b"class":
        tags = tags.value[1]
    tags.value = (rdata.conversion.convert_python_to_r_object(np.array([kind])), tags.value[1].value[1])
    month = data.object.value[1]
    month.attributes, month.info.attributes, month.info.object = tags, True, True
    rdata.unparser.unparse_file(path, data, compression="xz")


SAVERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "bzip2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "zip": lambda path: path.write_bytes(zipped(**{"a/b.csv": TEXT, "__MACOSX/a/._b.csv": "x", "README.txt": "x"})),
    "tar": save_tar,
    "zipped workbook": save_zipped_workbook,
    "parquet": lambda path: FRAME.set_index("month").to_parquet(path),
    "feather": FRAME.to_feather,
    "stata": lambda path: FRAME.to_stata(path, convert_dates={"month": "tm"}, version=118),
    "old stata": lambda path: FRAME.astype({"district": "category"}).to_stata(path, version=114, write_index=False),
    "spss": save_spss,
    "rda": lambda path: rdata.write_rda(
        path, {"note": "x", "counts": FRAME.assign(month=pd.Series(MONTHS, dtype=object))}
    ),
    "r dates": lambda path: save_r(path, [18628.0, 18659.0, 18687.0], "Date"),
    "r midnights": lambda path: save_r(path, np.array([18628.0, 18659.0, 18687.0]) * 86400 - 10800, "POSIXct"),
}


@pytest.mark.parametrize("kind", SAVERS)
def test_a_format_is_known_by_its_first_bytes(kind, tmp_path, counts):
    SAVERS[kind](path := tmp_path / "saved")
    found = read_cases(path)
    assert counts(found) == {"Ségou": [4, None, 9]}
    assert found[0].label(0) == "2021-01"


@pytest.mark.parametrize("kind", SAVERS)
def test_a_file_cut_short_is_refused(kind, tmp_path):
    SAVERS[kind](path := tmp_path / "saved")
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(InputError, match="cannot be (unpacked|opened)"):
        read_cases(path)


def test_the_tables_of_an_archive_are_chosen_like_sheets(tmp_path, counts):
    (path := tmp_path / "all.zip").write_bytes(
        zipped(**{f"{name}.csv": f"month,cases\n2020-01,{len(name)}" for name in ("East", "North")})
    )
    with pytest.raises(InputError, match="'East', 'North'. Choose one with --sheet"):
        read_cases(path)
    assert counts(read_cases(path, sheet="*", location="sheet")) == {"East": [4], "North": [5]}


@pytest.mark.parametrize("pack", [gzip.compress, lambda raw: zipped(table=raw)])
def test_the_limit_of_size_holds_after_unpacking(pack, tmp_path, monkeypatch):
    monkeypatch.setattr(refusal, "MAX_FILE_BYTES", 1000)
    (path := tmp_path / "small").write_bytes(pack(TEXT * 100))
    with pytest.raises(InputError, match="over the limit of 1,000 bytes unpacked"):
        read_cases(path)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    save_spss(path := tmp_path / "cases.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match="pip install pyreadstat"):
        read_cases(path)


@pytest.fixture
def workbook(tmp_path):
    def save(*rows, hidden_rows=(), hidden_columns="", **other_sheets):
        book = openpyxl.Workbook()
        for sheet, (state, own) in {
            book.active: ("visible", rows),
            **{book.create_sheet(name): one for name, one in other_sheets.items()},
        }.items():
            sheet.sheet_state = state
            for row in own:
                sheet.append(row)
        for row in hidden_rows:
            book.active.row_dimensions[row].hidden = True
        for column in hidden_columns:
            book.active.column_dimensions[column].hidden = True
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.mark.parametrize(
    "rows",
    [
        [["month", "young", "old", "cases"], ["2020-01", 1, 2, "=B2+C2"], ["2020-02", 1, 2, "=B3+C3"]],
        [["district", "2020-01", "2020-02", "2020-03"], ["A", 1, 2, "=1+2"], ["B", 1, 2, "=3+4"]],
    ],
)
def test_a_formula_with_no_value_is_refused_by_its_cell(rows, workbook):
    with pytest.raises(InputError, match=f"row 2, column '{rows[0][3]}' is a formula with no stored value"):
        read_cases(workbook(*rows))


def test_formulas_that_are_not_counted_do_no_harm(workbook, counts):
    rows = [["district", "2020-01", "2020-02", "Total"], ["A", 1, 2, "=B2+C2"], ["Total", "=B2", "=C2", "=D2"]]
    assert counts(read_cases(workbook(*rows))) == {"A": [1, 2]}


def test_a_zero_stored_for_every_formula_is_no_count(workbook):
    path = workbook(["month", "cases"], ["2020-01", "=1+2"], ["2020-02", 5])
    with zipfile.ZipFile(path) as book:
        parts = {
            name: book.read(name).replace(b"<v />", b"<v>0</v>").replace(b"<v></v>", b"<v>0</v>")
            for name in book.namelist()
        }
    path.write_bytes(zipped(**parts))
    with pytest.raises(InputError, match="formula with no stored value"):
        read_cases(path)


@pytest.mark.parametrize("options", [{}, {"blanks_as_zeros": True}])
def test_an_error_cell_never_adds_nothing_to_a_sum(options, workbook, counts):
    across = [["month", "cases <5", "cases 5+"], ["2020-01", 1, "#DIV/0!"], ["2020-02", 3, 4]]
    down = [["month", "age", "cases"], ["2020-01", "<5", 1], ["2020-01", "5+", "#REF!"], ["2020-02", "<5", 7]]
    for rows in (across, down):
        assert counts(read_cases(workbook(*rows), cases="cases*", **options)) == {"book": [None, 7]}


def test_errors_and_hidden_rows_in_an_old_workbook(tmp_path, counts):
    book = xlwt.Workbook()
    sheet = book.add_sheet("cases")
    rows = [["district", "2020-01", "2020-02"], ["A", 1], ["Old", 50, 50], ["B", 3, 4], ["Total", 4, 4]]
    for number, row in enumerate(rows):
        for at, cell in enumerate(row):
            sheet.write(number, at, cell)
    sheet.row(1).set_cell_error(2, "#REF!")
    sheet.row(2).hidden = True
    book.save(tmp_path / "old.xls")
    assert counts(read_cases(tmp_path / "old.xls", blanks_as_zeros=True)) == {"A": [1, None], "B": [3, 4]}


@pytest.mark.parametrize(
    ("total", "places"), [([4, 6], "AB"), (["=SUBTOTAL(109,B2:B4)"] * 2, "AB"), ([14, 26], "AHB"), ([], "AHB")]
)
def test_a_hidden_row_goes_with_the_sheets_own_total(total, places, workbook):
    rows = [
        ["district", "2020-01", "2020-02"],
        ["A", 1, 2],
        ["H", 10, 20],
        ["B", 3, 4],
        ["Total", *total] * bool(total),
    ]
    found = read_cases(workbook(*rows, hidden_rows=[3]))
    assert "".join(one.location for one in found) == places
    assert ("Hidden cells are counted: row 3" if "H" in places else "as hidden rows") in found[0].notes[1]


def test_a_hidden_column_is_not_counted_without_a_word(workbook):
    (series,) = read_cases(workbook(["district", "2020-01", "2020-02"], ["A", 1, 2], hidden_columns="B"))
    assert "Hidden cells are counted: row 2 of column '2020-01'" in series.notes[1]


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(state, workbook):
    path = workbook(["month", "cases"], ["2020-01", 1], Draft=(state, [["month", "cases"], ["2020-01", 9]]))
    for sheet, cases in ((None, 1), ("*", 1), ("draft", 9)):
        (series,) = read_cases(path, sheet=sheet)
        assert series.cases.tolist() == [cases]
    assert "Hidden sheets are left out: 'Draft'" in read_cases(path)[0].notes[1]


@pytest.mark.parametrize("name", ["Total", "Freedonia"])
def test_a_sheet_that_totals_the_others_is_left_out(name, workbook):
    def sheet(*cases):
        return "visible", [["month", "cases"], *zip(MONTHS, cases, strict=True)]

    path = workbook(*sheet(20, 31, 45)[1], East=sheet(52, 17, 30), **{name: sheet(72, 48, 75)})
    assert [one.location for one in read_cases(path, sheet="*", location="sheet")] == ["Sheet", "East"]


def test_rdata_parses_a_workspace_into_the_chain_that_the_reader_edits(tmp_path):
    """The parse tree is not a stable API. The reader blanks its links that cannot be tables, such as functions."""
    SAVERS["rda"](path := tmp_path / "saved.rda")
    kinds = rdata.parser.RObjectType
    first = rdata.parser.parse_file(path).object
    note, second = first.value
    table, end = second.value
    assert [one.info.type for one in (first, note, second, table)] == [kinds.LIST, kinds.STR, kinds.LIST, kinds.VEC]
    assert end.info.type != kinds.LIST
