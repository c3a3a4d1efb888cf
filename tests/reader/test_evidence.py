import numpy as np
import pandas as pd
import pytest

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal.reader.evidence import read_evidence

HEADER = "date,kind,positive,tested,value,cv"
CLEAN = f"{HEADER}|2019-03-16,prevalence,120,1500,,|2019-07-21,biting_rate,,,12.5,0.25|2020-01-10,eir,,,40,"


def test_surveys_become_one_table(write):
    surveys = read_evidence(write(CLEAN))
    assert list(surveys) == HEADER.split(",")
    assert surveys["date"].dt.strftime("%F").tolist() == ["2019-03-16", "2019-07-21", "2020-01-10"]
    expected = [[120, 1500, np.nan, np.nan], [np.nan, np.nan, 12.5, 0.25], [np.nan, np.nan, 40, 0.3]]
    np.testing.assert_array_equal(surveys.iloc[:, 2:], expected)
    pd.testing.assert_frame_equal(read_evidence(surveys), surveys)


def test_a_spreadsheet_export_gives_the_same_surveys(write):
    text = "Enquêtes||Date;Type;Positifs;Testés;Valeur;CV|;;-;-;-;-|mars 2019;Prévalence;120;1.500;;"
    text += "|21/07/2019;Human biting rate;;;12,5;25%|10/01/2020;EIR;;;40;|Total;;120;1.500;;"
    pd.testing.assert_frame_equal(read_evidence(write(text, "fr.csv", "cp1252")), read_evidence(write(CLEAN)))


def test_the_kind_may_be_an_argument_and_the_date_in_parts(write):
    surveys = read_evidence(write("year,month,positive,tested|2019,3,12,900"), kind="sporozoite")
    assert surveys.loc[0, ["date", "kind"]].tolist() == [pd.Timestamp("2019-03-16"), "sporozoite"]


def test_ages_in_months_are_not_taken_for_years(write):
    text = "date,kind,positive,tested,age_from{0},age_to{0}|2019,prevalence,1,10,6,59"
    surveys = read_evidence(write(text.format(" (months)")))
    assert surveys.loc[0, ["age_from", "age_to"]].tolist() == [0.5, 59 / 12]
    with pytest.raises(InputError, match="'59' must be in years"):
        read_evidence(write(text.format("")))
    with pytest.raises(InputError, match="'Age group' says '<5', which is not read"):
        read_evidence(write("date,kind,positive,tested,Age group|2019,prevalence,1,10,<5"))


def test_all_ages_is_a_survey_unless_its_parts_are_given(write):
    text = "date,age,positive,tested|2019,<5,1,10|2019,5+,2,20|2019,All ages,3,30|2020,All ages,4,40"
    with pytest.warns(JaxmalWarning, match="'age' is not read"):
        assert read_evidence(write(text), kind="prevalence")["tested"].tolist() == [10, 20, 40]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2019-03-16,prevalance,1,10,,", "row 2, column 'kind'.*Did you mean 'prevalence'"),
        ("2019-03-16,prevalence,11,10,,", "row 2, column 'positive': '11' must be .* to the number tested"),
        ("2019-03-16,prevalence,0.25,10,,", "row 2, column 'positive': '0.25' must be a whole number"),
        ("2019-03-16,parity,1,,,", "row 2, column 'tested': a blank must be"),
        ("2019-03-16,eir,,,inf,", "row 2, column 'value': 'inf' must be a number"),
        ("2019-03-16,eir,,,40,30", "row 2, column 'cv': '30' must be"),
        ("03/04/2019,eir,,,40,", "could be 2019-04-03 .* or 2019-03-04"),
    ],
)
def test_a_bad_survey_is_named(row, message, write):
    with pytest.raises(InputError, match=message):
        read_evidence(write(f"{HEADER}|{row}"))
