"""Populations, completeness and covariates, beside the counts or from a second file."""

import numpy as np
import pandas as pd
import pytest

from jaxmal._errors import InputError

MONTHS = "month,cases|2020-01,1|2020-02,2"
NAMESAKES = "state,lga,month,cases|Benue,Obi,2020-01,1|Nasarawa,Obi,2020-01,2|Kano,Kano,2020-01,3|Kano,Kura,2020-01,4"


def populations(found):
    return {one.location: None if np.isnan(one.population[0]) else one.population[0] for one in found}


@pytest.mark.parametrize("given", [7391, "7391", "7,391", "7.391", "people"])
def test_a_population_is_a_number_or_a_column(given, read):
    assert read("month,cases,people|2020-01,1,7391", population=given)[0].population.tolist() == [7391]


@pytest.mark.parametrize(
    "table",
    [
        "year,population|2019,1000|2021,2000",
        "district,2019,2021|A,1000,2000|B,5,5|Total,1005,2005",
        "district,2019,2021|A,1000,2000|B,1990,2010",
        "district,pop2019,pop2021|a,1000,2000",
        "district,year,population|A,2021,2000|A,2019,1000|Total,,3000",
    ],
)
def test_populations_are_interpolated_between_census_years(table, read, write):
    (series,) = read("district,month,cases|A,2018-01,1|A,2022-12,2", population=write(table, "people.csv"))
    assert (series.population[0], series.population[-1]) == (1000, 2000)
    assert series.population[29:31].mean() == pytest.approx(1500, abs=2)  # June and July 2020.


def test_a_population_in_thousands_is_scaled(read):
    assert read("month,cases,Population ('000)|2020-01,1,100.250")[0].population.tolist() == [100_250]


def test_dhis2_may_list_a_yearly_population_among_monthly_counts(read):
    (series,) = read("Data,Period,Value|Confirmed,202003,5|Confirmed,202004,6|Population,2020,1000")
    assert (series.cases.tolist(), series.population.tolist()) == ([5, 6], [1000, 1000])


def test_a_population_goes_only_to_its_own_place(read, write):
    people = write("State,LGA,Pop|Nasarawa,OBI,10|Kano,Kura,20|Oyo,Kano,30", "people.csv")
    found = read(NAMESAKES, population=people)
    assert populations(found) == {"Obi (Benue)": None, "Obi (Nasarawa)": 10, "Kano": None, "Kura": 20}
    assert "no single population for 'Obi (Benue)', 'Kano'" in found[0].notes[1]


def test_namesakes_get_no_population_from_a_file_without_regions(read, write):
    found = read(NAMESAKES, population=write("name,population|Obi,10|Kura,20", "people.csv"))
    assert populations(found) == {"Obi (Benue)": None, "Obi (Nasarawa)": None, "Kano": None, "Kura": 20}


def test_the_population_of_another_place_is_refused(read, write):
    with pytest.raises(InputError, match="no single population for 'A'"):
        read("district,month,cases|A,2020-01,1", population=write("district,population|Z,10", "people.csv"))


@pytest.mark.parametrize(
    "table",
    [
        "district,sex,pop|A,M,15|A,F,15",
        "district,sex,pop|A,M,15|A,F,15|A,Total,30",
        "district,clinic,pop|A,x,10|A,y,20|B,z,5",
    ],
)
def test_the_parts_of_a_population_are_added_once(table, read, write):
    assert populations(read("district,month,cases|A,2020-01,1", population=write(table, "people.csv"))) == {"A": 30}


@pytest.mark.parametrize("shares", [("80", "100", "0"), ("0.8", "1", "0"), ("80%", "", "0%")])
def test_completeness_is_a_share_or_a_percentage(shares, read):
    (series,) = read("period,cases,Reporting rate|202001,10,{}|202002,20,{}|202003,0,{}".format(*shares))
    assert series.completeness[:2].tolist() == [0.8, 1]
    assert np.isnan(series.cases[2])


@pytest.mark.parametrize("cell", ["inf", "n/a", "", "heavy", "-9999"])
def test_a_bad_covariate_is_named_by_row_and_column(cell, read, write):
    message = "row 3, column 'rainfall'.*not a finite number"
    with pytest.raises(InputError, match=message):
        read(f"month,cases,rainfall|2020-01,1,0.5|2020-02,2,{cell}", covariates="rainfall")
    with pytest.raises(InputError, match=message):
        read(MONTHS, covariate_file=write(f"month,rainfall|2020-01,0.5|2020-02,{cell}", "rain.csv"))


def test_a_covariate_beside_a_column_for_each_place_serves_them_all(read):
    found = read("month,North,South,East,enso|2020-01,1,2,3,-1|2020-02,3,4,9,2", covariates="enso")
    assert {one.location: one.covariates["enso"].tolist() for one in found} == dict.fromkeys(
        ["North", "South", "East"], [-1, 2]
    )


@pytest.mark.parametrize(("header", "form"), [("date", "%F"), ("YEAR,MO,DY", "%Y,%m,%d"), ("YEAR,DOY", "%Y,%j")])
def test_daily_covariates_are_averaged_over_each_period(header, form, read, write):
    days = pd.date_range("2019-12-20", "2020-05-10")
    values = pd.Series(np.random.default_rng(1).normal(25, 3, len(days)).round(2), days)
    path = write(f"{header},T2M|" + "|".join(f"{day:{form}},{value}" for day, value in values.items()), "weather.csv")
    (series,) = read("month,cases|2020-01,1|2020-04,2", covariate_file=path)
    assert series.covariates["T2M"] == pytest.approx(values["2020-01":"2020-04"].resample("MS").mean().to_numpy())


def test_a_week_across_two_months_weighs_them_by_days(read, write):
    path = write("year,month,rain|2020,1,10|2020,2,80", "rain.csv")
    (series,) = read("week,cases|2020W4,1|2020W5,2|2020W6,2", covariate_file=path)
    assert series.covariates["rain"] == pytest.approx([10, (5 * 10 + 2 * 80) / 7, 80])


def test_covariates_are_matched_by_place(read, write):
    path = write("month,B,A|2020-01,1.5,2.5", "rain.csv")
    found = read("district,month,cases|A,2020-01,1|B,2020-01,1", covariate_file=path, covariates="rain")
    assert [one.covariates["rain"][0] for one in found] == [2.5, 1.5]


def test_a_covariate_file_must_cover_the_series(read, write):
    with pytest.raises(InputError, match="no rain for most of the period 2020-02"):
        read(MONTHS, covariate_file=write("month,rain|2019-12,1|2020-01,2", "rain.csv"))


@pytest.mark.parametrize("form", ["{} ({})", "{} - {}", "{1}/{0}"])
def test_a_name_may_carry_its_region(form, read, write):
    listed = [("Obi", "Benue", 10), ("Obi", "Nasarawa", 20), ("Kura", "Kano", 30), ("Kano", "Oyo", 40)]
    people = write(
        "|".join(["lga,pop", *(f"{form.format(name, state)},{size}" for name, state, size in listed)]), "p.csv"
    )
    assert list(populations(read(NAMESAKES, population=people)).values()) == [10, 20, None, 30]
