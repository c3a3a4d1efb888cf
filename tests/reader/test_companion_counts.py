import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from jaxmal._errors import InputError
from jaxmal.inference.inputs import observed_span
from jaxmal.inference.results import storage
from jaxmal.reader.cases import read_cases
from jaxmal.reader.evidence import read_evidence

NAN = np.nan
ALL = {"under_five": "kids", "imported": "abroad", "tested": "tests", "suspected": "fevers"}
TABLE = (
    "month,positive,kids,abroad,tests,fevers|2020-01,10,4,1,30,40|2020-02,20,,2,50,60|2020-03,0,,,9,9"
    "|2020-04,8,3,0,20,25|2020-05,9,2,1,21,26|2020-06,7,1,1,22,27"
)


def test_companions_are_read_when_named(read):
    (series,) = read(TABLE, **ALL)
    assert_array_equal(series.under_five, [4, NAN, 0, 3, 2, 1])
    assert list(series.to_frame())[5:] == list(ALL)
    assert_array_equal(series.head(2).suspected, [40, 60])
    assert read(TABLE, cases_only=True)[0].tested is None


def test_a_named_column_is_no_candidate_for_the_cases(read):
    assert read("month,confirmed,suspected|2020-01,1,5|2020-02,2,6", suspected="suspected")[0].cases.sum() == 3


@pytest.mark.parametrize(("header", "part"), [("cases_u5,cases_o5", "under_five"), ("imported,indigenous", "imported")])
def test_the_other_part_is_not_taken_for_all_the_cases(header, part, read):
    with pytest.raises(InputError, match="--cases"):
        read(f"month,{header}|2020-01,1,5|2020-02,2,6", **{part: header.split(",")[0]})


def test_a_sum_with_an_unknown_part_is_unknown(read):
    (series,) = read(TABLE, frequency="quarterly", **ALL)
    assert_array_equal([series.under_five, series.tested], [[NAN, 6], [89, 63]])
    text = "month,clinic,cases,tests|2020-01,A,1,5|2020-01,B,2,6|2020-02,A,3,|2020-02,B,4,9|2020-03,A,,7|2020-03,B,4,9"
    assert_array_equal(read(text, tested="tests", sum_over="clinic")[0].tested, [11, NAN, 9])


def test_indicators_are_summed_by_pattern(read):
    names = {"Confirmed <5 m": 1, "Confirmed <5 f": 2, "Confirmed 5+": 4, "Tested": 20}
    rows = [f"{name},2020{month:02},{value * month}" for name, value in names.items() for month in (1, 2)]
    (series,) = read("|".join(["Data,Period,Value", *rows]), cases="Confirmed*", under_five="*<5*", tested="Tested")
    assert_array_equal([series.cases, series.under_five, series.tested], [[7, 14], [3, 6], [20, 40]])


def test_corrections_reach_the_companions(read):
    assert_array_equal(read(TABLE, drop_last=True, unobserved="2020-02", **ALL)[0].tested, [30, NAN, 9, 20, 21])


def test_an_odd_period_is_unknown_and_many_are_refused(read):
    (series,) = read(TABLE.replace("10,4,1,30,40", "10,11,1,9,40").replace("20,25", "20,19"), **ALL)
    assert np.isnan([series.under_five[0], series.tested[0], series.suspected[3]]).all()
    assert series.cases[0] == 10
    assert sum(note.startswith("Warning") for note in series.notes) == 3
    with pytest.raises(InputError, match=r"cases exceeds tested in 4 of 4 periods.*--tested"):
        read(TABLE, cases="positive", tested="kids", where={"month": ["2020-0[1456]"]})


def test_a_line_list_gives_ages_and_origins(read):
    text = "onset,age,origin|2020-01-05,4.5,Imported|2020-01-05,5,local|2020-03-09,30,local|2020-04-30,,imported"
    for origin in ("origin", "origin=imported"):
        (series,) = read(text, under_five="age", imported=origin, frequency="monthly")
        assert_array_equal(
            [series.cases, series.under_five, series.imported], [[2, 0, 1, 1], [1, 0, 0, NAN], [1, 0, 0, 1]]
        )
    with pytest.raises(InputError, match=r"row 3.*'India'.*--imported 'origin=VALUE'"):
        read(text.replace("5,local", "5,India"), imported="origin")


def test_companions_and_survey_details_survive_slicing_and_storage(write, tmp_path):
    cases = [NAN, *range(1, 14)]
    frame = pd.DataFrame({"month": pd.period_range("2020-01", periods=14, freq="M"), "cases": cases, "tests": 20})
    series = observed_span(read_cases(frame, tested="tests", population=1000)[0])
    surveys = read_evidence(
        write("date,positive,tested,age_from,age_to,test|2020-03-16,1,9,0.5,5,RDT|2020-04-16,2,9,,,"), kind="prevalence"
    )
    assert_array_equal(surveys[["age_from", "age_to"]], [[0.5, 5], [NAN, NAN]])
    assert list(surveys["test"]) == ["rdt", ""]
    pd.testing.assert_frame_equal(read_evidence(surveys), surveys)
    xr.DataTree.from_dict({"constant_data": storage.data_group(series, surveys)}).to_netcdf(
        tmp_path / "a.nc", engine="h5netcdf"
    )
    with xr.open_datatree(tmp_path / "a.nc", engine="h5netcdf") as tree:
        pd.testing.assert_frame_equal(storage.series_from(tree).to_frame(), series.to_frame())
        pd.testing.assert_frame_equal(storage.evidence_from(tree), surveys)
    assert_array_equal(series.tested, [20] * 13)


@pytest.mark.parametrize(("cells", "message"), [("5,5,", "'age_to': '5' must be above"), (",,lamp", "microscopy, rdt")])
def test_bad_survey_details_are_named(cells, message, write):
    with pytest.raises(InputError, match=message):
        read_evidence(write(f"date,positive,tested,age_from,age_to,test|2020-03-16,1,9,{cells}"), kind="prevalence")


def test_counts_under_local_are_no_places(read):
    (series,) = read("month,cases,imported,local|2020-01,3,1,2|2020-02,4,4,0|2020-03,2,1,1", imported="imported")
    assert_array_equal(series.cases - series.imported, [2, 0, 1])
