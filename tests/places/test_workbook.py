import datetime
import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from jaxmal import JaxmalWarning
from jaxmal._files import csv_text
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.places.page import write_national_page
from jaxmal.places.workbook import write_workbook


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "data" / "format2" / "country", tmp_path / "country")


def renewed(folder, cases):
    ResultsFolder(folder).save({"places.csv": f"location,cases\nA,{cases}\n"}, "run")
    return write_workbook(folder, "run")


def cases_in(path):
    return openpyxl.load_workbook(path)["Places"]["B2"].value


def test_every_table_of_a_country_is_in_it_behind_the_contents(stored):
    write_national_page(stored)
    sheets = pd.read_excel(stored / "results.xlsx", sheet_name=None, engine="openpyxl")
    assert next(iter(sheets)) == "Contents"
    listed = sheets.pop("Contents").dropna().set_index("Sheet")["Also in"]
    assert list(listed.index) == list(sheets) and {"Places", "Forecast", "Scenarios", "Budget"} <= set(sheets)
    for title, file in listed.items():
        table = pd.read_csv(stored / file)
        assert list(sheets[title]) == list(table)
        pd.testing.assert_frame_equal(sheets[title].select_dtypes("number"), table.select_dtypes("number"), False)


def test_users_text_stays_text_and_figures_are_figures(tmp_path):
    names = ["=1+1", "007", "101", "1e5", "2020-01-01", "https://example.org", "-Ségou", "'t Zand", "two\nlines", "NA"]
    table = pd.DataFrame({"location": names, "plan": names, "note": "=A1", "start": "2021-03-01", "change": -0.25})
    table["year"] = [2021, "all"] * 5
    ResultsFolder(tmp_path).save({"scenarios.csv": csv_text(table)}, "run")
    rows = list(openpyxl.load_workbook(tmp_path / write_workbook(tmp_path, "run"))["Scenarios"].rows)[1:]
    for name, year, row in zip(names, table["year"], rows, strict=True):
        assert [cell.value for cell in row] == [name, name, "=A1", datetime.datetime(2021, 3, 1), -0.25, year]
        assert [cell.data_type for cell in row[:3]] == ["s"] * 3 and not row[0].hyperlink


@pytest.mark.parametrize("owner", ["~$results.xlsx", ".~lock.results.xlsx#"])
def test_an_open_workbook_is_kept_even_through_a_new_fit_and_renewed_once_closed(tmp_path, owner):
    assert renewed(tmp_path, 1) == renewed(tmp_path, 2) == "results.xlsx"
    (tmp_path / owner).touch()
    ResultsFolder(tmp_path).remove_results()
    with pytest.warns(JaxmalWarning, match="new results are in results_2.xlsx"):
        assert renewed(tmp_path, 3) == renewed(tmp_path, 4) == "results_2.xlsx"
    assert [cases_in(path) for path in sorted(tmp_path.glob("results*"))] == [2, 4]
    (tmp_path / owner).unlink()
    assert renewed(tmp_path, 5) == "results.xlsx"
    assert [cases_in(path) for path in tmp_path.glob("results*")] == [5]


def test_an_edited_workbook_is_kept(tmp_path):
    book = openpyxl.load_workbook(path := tmp_path / renewed(tmp_path, 1))
    book["Places"]["B2"] = "mine"
    book.save(path)
    with pytest.warns(JaxmalWarning, match="was edited"):
        assert cases_in(tmp_path / renewed(tmp_path, 2)) == 2
    ResultsFolder(tmp_path).remove_results()
    assert [cases_in(path) for path in tmp_path.glob("results*")] == ["mine"]
