"""Small invented files, one for each kind of layout."""

import numpy as np
import pandas as pd
import pytest

from jaxmal._errors import InputError
from jaxmal.reader.cases import read_cases

NORTH_SOUTH = {"North": [1, 2], "South": [3, 4]}
LAYOUTS = {
    "dhis2 analytics": "Data,Period,Organisation unit,Value|aB1,202301,North,1|aB1,202302,North,2|aB1,202301,South,3"
    "|aB1,202302,South,4",
    "dhis2 in French": "Données;Période;Unité d'organisation;Valeur|Cas confirmés;Janvier 2023;North;1"
    "|Cas testés;Janvier 2023;North;9|Cas confirmés;Février 2023;North;2|Cas confirmés;Janvier 2023;South;3"
    "|Cas confirmés;Février 2023;South;4",
    "dhis2 pivot with levels": "periodid,periodname,orgunitlevel1,orgunitlevel2,organisationunitname,Confirmed malaria"
    "|202301,January 2023,Land,,Land,5|202301,January 2023,Land,North,North,1|202301,January 2023,Land,South,South,3"
    "|202302,February 2023,Land,North,North,2|202302,February 2023,Land,South,South,4",
    "dhis2 raw values": "dataelement,period,orgunit,catoptcombo,value,lastupdated|d,202301,North,c1,1,2023-02-03"
    "|d,202302,North,c1,2,2023-03-09|d,202301,South,c1,1,2023-02-04|d,202301,South,c2,2,2023-02-04"
    "|d,202302,South,c2,4,2023-03-01",
    "shared prefix": "periodid,periodname,Confirmed RDT North,Confirmed RDT South|202301,Jan-23,1,3|202302,Feb-23,2,4",
    "indicator and period in each header": "organisationunitname,Confirmed January 2023,Confirmed February 2023,"
    "Tested January 2023,Tested February 2023|North,1,2,10,20|South,3,4,30,40",
    "period over measure": "District,Jan 2023,,Feb 2023,|,Tested,Positive,Tested,Positive|North,9,1,9,2|South,9,3,9,4",
    "years over months": "District,2023,|,Jan,Feb|North,1,2|South,3,4",
    "indicators": "District,Indicator,2023-1,2023-2|North,Tested,9,9|,Confirmed,1,2|South,Tested,9,9|,Confirmed,3,4",
    "tabnet": 'Internações por Município|Período:Jan/2023-Fev/2023|"Município";"2023/Jan";"2023/Fev";"Total"'
    '|"North";1;2;3|"South";3;4;7|"Total";4;6;10|Fonte: dados simulados|Notas:',
    "chap": ",time_period,disease_cases,parent,location|0,2023-01,1.0,-,North|1,2023-02,2.0,-,North"
    "|0,2023-01,3.0,-,South|1,2023-02,4.0,-,South",
    "units under the header": "district,2023-01,2023-02|,-,-|North,1,2|South,3,4",
    "a header on every page": "district,month,cases|North,2023-01,1|North,2023-02,2|district,month,cases"
    "|South,2023-01,3|South,2023-02,4",
    "row numbers": "No,district,month,Malaria|1,North,2023-01,1|2,North,2023-02,2|3,South,2023-01,3|4,South,2023-02,4",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_each_layout_reads_without_options(text, read, counts):
    found = read(text)
    assert counts(found) == NORTH_SOUTH
    assert [str(day) for day in found[0].end] == ["2023-01-31", "2023-02-28"]


@pytest.mark.parametrize("base", [0, 2000], ids=["low counts", "counts that look like years"])
def test_months_down_and_years_across(base, read):
    (series,) = read("Mois,2019,2020|" + "|".join(f"{m},{base + m},{base + m + 12}" for m in range(1, 13)))
    assert series.cases.tolist() == list(range(base + 1, base + 25))


def test_places_across_may_be_named_like_kinds_of_place(read, counts):
    found = read("month,Ward 1,Ward 2,District Hospital|2020-01,1,2,4|2020-02,3,4,9")
    assert counts(found) == {"Ward 1": [1, 3], "Ward 2": [2, 4], "District Hospital": [4, 9]}


def test_a_total_population_is_not_dropped_with_the_totals(read):
    (series,) = read("district,Total population,2020-01,2020-02,Total|A,900,1,2,3")
    assert (series.cases.tolist(), series.population.tolist()) == ([1, 2], [900, 900])


def test_the_year_may_come_from_the_title_but_not_from_a_date_of_export(read):
    table = "|District;Jan;Feb|A;1;2"
    assert read("Malaria in 2020|Exported 2024-03-01" + table)[0].label(0) == "2020-01"
    with pytest.raises(InputError, match="but no year"):
        read("Exported 2024-03-01" + table)


def test_a_blank_district_may_be_a_merged_cell_or_a_subtotal(read, counts):
    assert counts(read("District,Month,Cases|A,2020-01,1|,2020-02,2|B,2020-01,3|,2020-02,5")) == {
        "A": [1, 2],
        "B": [3, 5],
    }
    text = "District,Month,Cases|A,2020-01,1|B,2020-01,3|,2020-01,4|A,2020-02,2|B,2020-02,5|,2020-02,7"
    assert counts(read(text)) == {"A": [1, 2], "B": [3, 5]}


def test_a_financial_year_runs_into_the_next(read):
    (series,) = read("Year,Jul,Aug,Sep,Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun|2019/20,1,2,3,4,5,6,7,8,9,10,11,12")
    assert (series.label(0), series.label(6), series.cases[6]) == ("2019-07", "2020-01", 7)


def test_a_line_list_is_counted_and_its_case_numbers_are_not(read, counts):
    text = "Case no,onset,age,sex,village|1,2020-01-03,4,M,A|2,2020-01-03,14,F,A|3,2020-01-20,34,F,B|4,2020-02-03,4,M,A"
    assert counts(read(text, frequency="monthly")) == {"A": [2, 1], "B": [1, 0]}


def test_a_line_list_with_negative_tests_counts_the_positive_ones(read):
    text = "id,date,age,result|1,2020-01-06,4,positive|2,2020-01-07,9,negative|3,2020-01-14,30,positive"
    assert read(text)[0].cases.tolist() == [1, 1]
    assert read(text, where={"result": "positive"})[0].cases.tolist() == [1, 1]


def test_counts_by_age_under_an_unknown_header_are_not_taken_for_a_line_list(read):
    with pytest.raises(InputError, match="'Freq'.*--cases.*--line-list"):
        read("month,age,sex,Freq|2020-01,4,M,7|2020-01,5,F,3|2020-02,4,M,9")


def test_subtotals_are_left_out_and_namesakes_stay_apart(read, counts):
    found = read(
        "Region,District,Jan 2020,Feb 2020,Total|North,Obi,1,2,3|,Bida,4,5,9|,Sub-total,5,7,12|South,Obi,1,1,2"
        "|,Kura,2,2,4|South total,,3,3,6|Grand Total,,8,10,18"
    )
    assert counts(found) == {"Obi (North)": [1, 2], "Bida": [4, 5], "Obi (South)": [1, 1], "Kura": [2, 2]}


def test_a_country_among_its_provinces_is_left_out_unless_asked_for(read, counts):
    text = "province,2020-01,2020-02,2020-03|Freedonia,30,40,50|East,10,15,20|West,20,25,30"
    assert list(counts(read(text))) == ["East", "West"]
    assert counts(read(text, sum_over="province")) == {"cases": [30, 40, 50]}
    assert counts(read(text, where={"location": "freedonia"})) == {"Freedonia": [30, 40, 50]}


@pytest.mark.parametrize("has_country", [False, True])
@pytest.mark.parametrize("region", ["{} Zone", "{}land"])
def test_regions_shuffled_among_their_clinics_are_left_out(region, has_country):
    rng = np.random.default_rng(3)
    clinics = pd.DataFrame(rng.poisson(rng.uniform(50, 300, 18), (12, 18))).add_prefix("Clinic ")
    upper = {
        region.format(name): clinics.iloc[:, at::3].sum(axis=1) for at, name in enumerate(["Hill", "Lake", "Sand"])
    }
    upper[region.format("Hill")] += rng.poisson(2, 12)  # Cases that no clinic reported.
    upper |= {"Freedonia": sum(upper.values())} if has_country else {}
    table = clinics.assign(**upper).sample(frac=1, axis=1, random_state=0)
    table.index = pd.period_range("2020-01", periods=12, freq="M")
    assert sorted(one.location for one in read_cases(table)) == sorted(clinics)
    assert read_cases(table, cases="*")[0].cases.tolist() == clinics.sum(axis=1).tolist()


@pytest.mark.parametrize("seed", range(6))
def test_places_with_one_season_are_not_taken_for_totals(seed):
    rng = np.random.default_rng(seed)
    means = np.outer(2 + np.sin(np.arange(12)), rng.lognormal(9, 1.5, 60))
    exact = np.outer(np.arange(20, 32), np.arange(1, 61))
    table = pd.DataFrame(rng.poisson(means) if seed else exact, pd.period_range("2020-01", periods=12, freq="M"))
    assert len(read_cases(table.add_prefix("Clinic "))) == 60


def test_quarters_and_years_among_months_are_not_counted_twice(read):
    (series,) = read("period,cases|202001,5|202002,6|202003,6|2020Q1,17|202004,1|2020,18")
    assert series.cases.tolist() == [5, 6, 6, 1]


@pytest.mark.parametrize("total", ["cases_total", "cases"])
def test_a_pattern_sums_ages_and_sexes_but_not_their_total(total, read):
    (series,) = read(f"month,cases_u5_m,cases_u5_f,cases_5+,{total}|2020-01,1,2,3,6|2020-02,2,2,4,8", cases="cases*")
    assert series.cases.tolist() == [6, 8]


def test_a_small_column_that_equals_the_others_by_chance_is_still_added(read):
    (series,) = read("month,cases_a,cases_b,cases_c|2020-01,1,0,1|2020-02,0,1,1", cases="cases_*")
    assert series.cases.tolist() == [2, 2]


def test_summing_a_column_and_its_copy_is_pointed_out(read):
    (series,) = read("month,confirmed A,confirmed B|2020-01,20,20|2020-02,30,30|2020-03,9,9", cases="confirmed*")
    assert "hold the same counts" in series.notes[1]


def test_clinics_add_up_to_their_district_with_their_populations(read, counts):
    text = "district,clinic,month,cases,population|A,a,2020-01,1,100|A,b,2020-01,2,200|B,c,2020-01,4,50"
    found = read(text, location="district")
    assert counts(found) == {"A": [3], "B": [4]}
    assert [one.population[0] for one in found] == [300, 50]


def test_names_that_differ_only_in_accents_are_pointed_out(read):
    found = read("district,month,cases|Ségou,2020-01,1|Segou,2020-02,2|SÉGOU,2020-03,3")
    assert [one.location for one in found] == ["Ségou", "Segou"]
    assert "spell them alike: 'Ségou', 'Segou'" in found[0].notes[1]


def test_several_files_are_one_series_and_may_overlap_where_they_agree(write, counts):
    first = write("month,cases|2019-11,1|2019-12,2", "north_2019.csv")
    second = write("Mois;Cas|déc. 2019;2|févr. 2020;4", "north_2020.csv")
    assert counts(read_cases([second, first])) == {"north": [1, 2, None, 4]}
    with pytest.raises(InputError, match="north_2019.csv, row 3 has 2 cases and .*late.csv, row 2 has 5"):
        read_cases([first, write("month,cases|2019-12,5", "late.csv")])


def test_sheets_are_chosen_joined_or_taken_as_places(tmp_path, counts):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        for place, cases in NORTH_SOUTH.items():
            pd.DataFrame({"month": ["2023-01", "2023-02"], "cases": cases}).to_excel(
                book, sheet_name=place, index=False
            )
    with pytest.raises(InputError, match="'North', 'South'. Choose one with --sheet"):
        read_cases(path)
    assert read_cases(path, sheet="south")[0].cases.tolist() == [3, 4]
    assert counts(read_cases(path, sheet="*", location="sheet")) == NORTH_SOUTH


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.date_range("2020-01-31", periods=3, freq="ME", tz="Asia/Tokyo"),
    ],
)
def test_a_dataframe_may_have_its_periods_in_the_index(index):
    (series,) = read_cases(pd.DataFrame({"cases": [1, None, 3]}, index=index), population=100)
    assert (series.frequency, series.label(0), series.cases[2], series.population[2]) == ("monthly", "2020-01", 3, 100)
