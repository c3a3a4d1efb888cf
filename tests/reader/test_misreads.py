"""Invented tables of kinds that are easily misread."""

import numpy as np
import pandas as pd
import pytest

from jaxmal._errors import InputError
from jaxmal.reader.cases import read_cases

MONTHS = [f"2021-{month:02}" for month in range(1, 13)]
FROM_JULY = [*range(7, 13), *range(1, 7)]


def total(found):
    return sum(np.nansum(one.cases) for one in found)


def clinics(seed, level):
    """Six districts of one to nine clinics, in two provinces."""
    rng = np.random.default_rng(seed)
    rows = [
        (f"P{district % 2}", f"D{district}", f"C{district}{clinic}", month, rng.poisson(level * (1 + clinic)))
        for district, size in enumerate([1, 2, 4, 6, 9, 9])
        for clinic in range(size)
        for month in MONTHS[:6]
    ]
    return pd.DataFrame(rows, columns=["province", "district", "facility", "month", "cases"])


@pytest.mark.parametrize("level", [2, 300])
@pytest.mark.parametrize("seed", range(3))
def test_each_areas_own_row_is_left_out_in_any_order(seed, level):
    parts = clinics(seed, level)
    districts = parts.groupby(["province", "district", "month"], as_index=False)["cases"].sum()
    provinces = parts.groupby(["province", "month"], as_index=False)["cases"].sum()
    offices = [
        districts.assign(facility=districts["district"] + " office"),
        provinces.assign(district="HQ", facility="HQ"),
    ]
    table = pd.concat([parts, *offices]).sample(frac=1, random_state=seed).reset_index(drop=True)
    assert {one.location for one in read_cases(table)} == set(parts["facility"])
    assert total(read_cases(table, location="district")) == total(read_cases(parts)) == parts["cases"].sum()


@pytest.mark.parametrize("header", ["parent", "kind of area", "level"])
def test_rows_that_a_column_shows_to_be_wider_are_left_out(header, read):
    labels = ["", "North", "North", "", "South", "South", "South"]
    levels = ("region", "district") if header == "kind of area" else (2, 3)
    labels = labels if header == "parent" else [levels[bool(one)] for one in labels]
    rows = zip(["North", "A", "B", "South", "C", "D", "E"], labels, [95, 40, 50, 70, 11, 22, 33], strict=True)
    found = read("|".join([f"location,{header},year,cases", *(f"{a},{b},2020,{n}" for a, b, n in rows)]))
    assert [one.location for one in found] == list("ABCDE")


@pytest.mark.parametrize("name", ["Nan", "NA"])
def test_a_name_like_a_missing_value_is_a_place(name, read):
    assert total(read(f"code,area,year,cases|1,{name},2020,900|2,B,2020,30|3,C,2020,50", location="area")) == 980


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("month,total,positif|2020-01,90,9|2020-02,80,8", "--cases"),
        ("district,year,cases,date pulled|A,2023,5,2024-02-01|B,2023,6,2024-02-01", "--period year"),
        ("Year (E.C.),month,cases|2014,1,5|2014,2,6", "Ethiopian calendar"),
        ("period,month name,cases|201403,Hidar,5|201404,Tahsas,6", "Ethiopian calendar"),
        ("year,Meskerem,Tikimt,Hidar,Tahsas,Tir,Yekatit,Megabit,Miazia|2014,1,2,3,4,5,6,7,8", "Ethiopian calendar"),
        ("year,month,cases|2080,1,5|2080,2,6", "Nepali calendar"),
        ("|".join(["year,month,cases", *(f"2022,{month},5" for month in FROM_JULY)]), "financial year"),
        ("|".join(["month,cases", *(f"2022-{month:02},5" for month in FROM_JULY)]), "financial year"),
        ("year,quarter,cases|2022,3,5|2022,4,5|2022,1,5|2022,2,5", "financial year"),
        ("year,week,cases|2022,51,5|2022,52,5|2022,1,5|2022,2,5", "financial year"),
        ("FY,quarter,cases|2022,1,5|2022,2,5", "calendar year is unclear"),
        ("district,W1,W2|A,4,5", "--since YEAR"),
    ],
)
def test_what_could_be_misread_is_refused_by_its_cause(text, cause, read):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "first"),
    [
        ("year,cases,extracted_on|2023,5,2025-02-01|2024,6,2025-03-01", {}, "2023-01-01"),
        ("date,cases|01/03/2566,5|01/04/2566,6", {"date_order": "dmy"}, "2023-03-01"),
        ("month,Ethiopian month,cases|2021-09,Meskerem,5|2021-10,Tikimt,6", {}, "2021-09-01"),
        ("|".join(["year ending,month,cases", *(f"2022,{month},5" for month in FROM_JULY)]), {}, "2021-07-01"),
        ("district,month,cases|A,2022-11,1|A,2022-12,1|B,2022-01,1|B,2022-02,1", {}, "2022-11-01"),
        ("year,month,cases|2022,Mac,5|2022,Mei,6|2022,Ogos,7|2022,Des,8", {}, "2022-03-01"),
        ("mwaka,mwezi,a,b,c|2022,3,5,1,1|2022,4,6,1,1", {"period": "mwaka,mwezi", "cases": "a"}, "2022-03-01"),
        ("tahun,minggu,cases|2022,13,5|2022,14,6", {"period": "tahun,minggu"}, "2022-03-28"),
        ("year,month,cases|2022.0,3.0,5|2022.0,4.0,6", {}, "2022-03-01"),
        ("year,month,cases|2022,12,5|2023,13,6", {}, "2022-12-01"),
        ("district,W1,W2|A,4,5", {"since": "2019-12-30"}, "2019-12-30"),
        ("start,end,cases|2021-12-21,2022-01-20,5|2022-01-21,2022-02-20,6", {}, "2022-01-01"),
        ("start,cases|2021-12-26,5|2022-01-26,6|2022-02-26,6", {}, "2022-01-01"),
        ('"district" "month" "cases"|"1" "Upper Vale" "2022-03" 5|"2" "Upper Vale" "2022-04" 6', {}, "2022-03-01"),
    ],
)
def test_periods_start_on_the_right_day(text, options, first, read):
    assert str(read(text, **options)[0].start[0]) == first


def test_running_totals_are_refused_and_a_season_is_not():
    new = np.random.default_rng(0).poisson(np.tile(60 + 50 * np.sin(np.arange(12) / 2), (2, 1)))
    frame = pd.DataFrame({"month": pd.period_range("2020-04", periods=24, freq="M"), "population": 1e6})
    read_cases(frame.assign(cases=new.ravel()))[0].require_fittable()
    for running in (new.cumsum(axis=1).ravel(), new.cumsum()):
        with pytest.raises(InputError, match="running totals"):
            read_cases(frame.assign(cases=running))[0].require_fittable()


@pytest.mark.parametrize("fill", ["-3.4e38", "9.96921e36", "1e20", "65535", "-2147483648"])
def test_a_rasters_no_data_value_is_refused_by_row(fill, read):
    with pytest.raises(InputError, match="row 3, column 'rain'"):
        read(f"month,cases,rain|2020-01,5,1.5|2020-02,6,{fill}|2020-03,6,8", covariates="rain")


def test_the_population_of_one_age_is_used_only_when_named(read):
    text = "month,cases,Population <5|2020-01,5,900|2020-02,6,900"
    assert np.isnan(read(text)[0].population).all()
    assert read(text, population="Population <5")[0].population[0] == 900


def test_populations_match_despite_words_for_the_kind_of_place(read, write):
    census = write("name,population|District of Oba,100|Keta,200|Lome District,300|Tema,400", "census.csv")
    names = ["Oba", "Keta County", "Lome City", "Tema City", "Tema District"]
    found = read("|".join(["area,year,cases", *(f"{name},2020,1" for name in names)]), population=census)
    np.testing.assert_array_equal([one.population[0] for one in found], [100, 200, np.nan, np.nan, np.nan])


def test_namesakes_are_added_under_sum_over_but_a_copied_row_is_not(read):
    text = "district,village,year,cases|A,X,2020,5|A,Y,2020,6|A,X,2020,"
    assert total(read(text + "7", sum_over="village")) == 18
    with pytest.raises(InputError, match="is repeated"):
        read(text + "5", sum_over="village")
