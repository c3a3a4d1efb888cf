"""What the cells say, and what is refused."""

import numpy as np
import openpyxl
import pytest

from jaxmal._errors import InputError
from jaxmal.reader import refusal
from jaxmal.reader.cases import read_cases


def test_a_header_of_its_own_is_read_and_stated(read):
    (series,) = read("Date,No.Cases|2020-01-01,3|2020-01-02,4|2020-01-03,5")
    assert series.cases.tolist() == [3, 4, 5]
    assert "cases from 'No.Cases', periods from 'Date'" in series.notes[0]


def test_blank_and_absent_periods_are_unobserved_unless_taken_as_zeros(read, counts):
    for middle in ("2020-02,|", "2020-02,NA|", ""):
        text = f"month,cases|2020-01,5|{middle}2020-03,7"
        assert counts(read(text)) == {"cases": [5, None, 7]}
        assert counts(read(text, blanks_as_zeros=True)) == {"cases": [5, 0, 7]}


def test_dropped_zeros_are_restored_to_the_ends_of_the_file(read, counts):
    found = read("district,month,cases|A,2020-01,1|A,2020-03,1|B,2020-02,2", blanks_as_zeros=True)
    assert counts(found) == {"A": [1, 0, 1], "B": [0, 2, 0]}


@pytest.mark.parametrize(("other", "options", "dash"), [(3, {}, 0), (0, {}, None), (3, {"dashes": "blank"}, None)])
def test_a_dash_is_zero_where_low_counts_never_are(other, options, dash, read, counts):
    assert counts(read(f"month,cases|2020-01,{other}|2020-02,-|2020-03,9", **options)) == {"cases": [other, dash, 9]}


@pytest.mark.parametrize("written", ["123,456", "123.456", "123 456", "123'456", "1,23,456", "123456.0", "1.23456e5"])
def test_thousands_marks(written, read):
    assert read(f"month;cases|2020-01;{written}|2020-02;7")[0].cases.tolist() == [123456, 7]


@pytest.mark.parametrize("written", ["1.200E+03", "1,200E+03"])
def test_a_mark_before_an_exponent_is_a_decimal_one(written, read):
    assert read(f"month;cases|2020-01;{written}|2020-02;7")[0].cases.tolist() == [1200, 7]


def test_an_unclear_decimal_mark_is_asked_for(read):
    text = "month;cases;rain|2020-01;1;1,250|2020-02;7;2,500"
    with pytest.raises(InputError, match="row 2, column 'rain': '1,250' could be 1250 or 1.25.*--decimal"):
        read(text, covariates="rain")
    assert read(text, covariates="rain", decimal="comma")[0].covariates["rain"].tolist() == [1.25, 2.5]


def test_another_script_needs_its_encoding_named(write):
    path = write("district,month,cases|Хатлон,2020-01,1", encoding="cp1251")
    with pytest.raises(InputError, match="the text is not UTF-8.*--encoding"):
        read_cases(path)
    (series,) = read_cases(path, encoding="cp1251")
    assert series.location == "Хатлон" and "Windows-1252" not in " ".join(series.notes)


def test_text_that_fits_no_default_encoding_is_refused_with_a_command_that_reads_it(run, write):
    refused = run("read", write("district,month,cases|Évora,2020-01,1", encoding="cp850"))
    assert refused.code == 2
    assert "the text is not UTF-8, UTF-16 or Windows-1252" in refused.err and "--encoding cp850" in refused.err


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_without_a_mark_reads_if_its_letters_are_western(encoding, write):
    text = "district,month,cases\r|Ségou,2020-01,1\r|Ségou,2020-02,x\r|"
    with pytest.raises(InputError, match="row 3, column 'cases'"):
        read_cases(write(text, encoding=encoding))
    (series,) = read_cases(write(text.replace("x", "2"), encoding=encoding))
    assert (series.location, series.cases.tolist()) == ("Ségou", [1, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("month,cases|2020-01,1|2020-02,-2", "row 3, column 'cases': '-2' is negative"),
        ("month,cases|2020-01,1|2020-02,2.5", "row 3, column 'cases': '2.5' is not a whole count"),
        ("month,cases|2020-01,9|2020-02,<5", "row 3, column 'cases': '<5' is not a number"),
        ("month,cases|2020-01,1|2020-01,1", "rows 2 and 3: the period '2020-01' is repeated"),
        ("month,maladie,cas|2020-01,Paludisme,1|2020-01,Rougeole,2", "--where 'maladie=Paludisme'"),
        ("time,PV,PF|1997,2,1|1997.0833,3,1", "could be 'PV', 'PF'. Choose with --cases"),
        ("month,cumulative cases|2020-01,1|2020-02,3", "no column of case counts"),
        ("place,cases|A,1|B,2", "no column of dates.*It has 'place', 'cases'.*--period"),
        ("month,cases,population|2020-01,1,0", "row 2, column 'population': '0' is not a population"),
        ("month,cases|2020-01,1,200|2020-02,3", "row 2 has 3 fields and the header 2"),
        ('month,place,cases|2020-01,"A,1|2020-02,A,3|2020-03,A,3', "row 2: a quotation mark is never closed"),
        ("2020-01,1|2020-02,2|2020-03,3", "has no header"),
        ("month,cases", "no rows"),
        ("", "is empty"),
        ("<html><table>", "is a web page"),
        ("PK\x03\x04 cut short", "cannot be opened as a workbook"),
    ],
)
def test_bad_input_is_named(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)


def test_one_faulty_place_need_not_stop_the_rest(read, counts):
    text, faults = "district,month,cases|A,2020-01,1|B,2020-01,-1", {}
    assert counts(read(text, on_fault=faults.__setitem__)) == counts(read(text, where={"district": "a"})) == {"A": [1]}
    assert list(faults) == ["B"] and "row 3" in faults["B"]


def test_error_cells_in_a_workbook_are_unobserved_and_mentioned(tmp_path):
    book = openpyxl.Workbook()
    for row in (["month", "cases"], ["2020-01", 1], ["2020-02", "#REF!"], ["2020-03", 3]):
        book.active.append(row)
    book.save(tmp_path / "cases.xlsx")
    (series,) = read_cases(tmp_path / "cases.xlsx")
    assert np.isnan(series.cases[1]) and "error cells" in series.notes[1]


@pytest.mark.parametrize(("limit", "unit"), [("MAX_FILE_BYTES", "bytes"), ("MAX_ROWS", "rows"), ("MAX_CELLS", "cells")])
def test_a_file_past_a_limit_is_refused(limit, unit, read, monkeypatch):
    monkeypatch.setattr(refusal, limit, 3)
    with pytest.raises(InputError, match=f"over the limit of 3 {unit}"):
        read("month,cases|2020-01,1|2020-02,1|2020-03,1|2020-04,1")


def test_a_series_past_the_limit_is_refused(read):
    with pytest.raises(InputError, match="over the limit of 20,000 daily periods. Look for a mistyped date"):
        read("date,cases|1920-01-01,1|2020-01-02,1|2020-01-03,1|2020-01-04,1")


def test_a_stray_cell_far_out_on_a_sheet_is_refused_before_it_fills_the_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ZZ100000"] = "month", "x"
    book.save(tmp_path / "cases.xlsx")
    with pytest.raises(InputError, match="as far as ZZ100000"):
        read_cases(tmp_path / "cases.xlsx")


def test_formatting_far_out_on_a_sheet_does_no_harm(tmp_path):
    book = openpyxl.Workbook()
    for row in (["month", "cases"], ["2020-01", 1]):
        book.active.append(row)
    book.active["ZZ100000"].number_format = "0.00"
    book.save(tmp_path / "cases.xlsx")
    assert read_cases(tmp_path / "cases.xlsx")[0].cases.tolist() == [1]
