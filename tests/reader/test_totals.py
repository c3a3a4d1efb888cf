"""Totals among places, with invented counts."""

import numpy as np
import pandas as pd
import pytest

from jaxmal._errors import InputError
from jaxmal.reader.cases import read_cases


def names(found):
    return [one.location for one in found]


def by_year(rows):
    years = range(2015, 2015 + len(next(iter(rows.values()))))
    return pd.DataFrame(rows, index=list(years)).T.rename_axis("district")


@pytest.mark.parametrize("years", [3, 5, 12])
@pytest.mark.parametrize("mistyped", ["Land", "D2"])
def test_one_slip_does_not_make_a_total_a_place(years, mistyped):
    counts = np.random.default_rng(years).integers(300, 4000, (9, years))
    table = by_year({f"D{at}": row for at, row in enumerate(counts)} | {"Land": counts.sum(axis=0)}).sample(
        frac=1, random_state=1
    )
    table.loc[mistyped, 2016] //= 10
    assert sorted(names(read_cases(table))) == [f"D{at}" for at in range(9)]


def test_small_places_are_not_dropped_for_adding_up_by_chance():
    for seed in range(9):
        rng = np.random.default_rng(seed)
        counts = rng.poisson(rng.lognormal(2.5, 1.2, (120, 1)), (120, 3 + seed % 3)) + 1
        assert len(read_cases(by_year({f"D{at}": row for at, row in enumerate(counts)}))) == 120


def test_a_small_place_that_equals_its_neighbours_is_kept_and_pointed_out():
    rows = {f"D{at}": row for at, row in enumerate(np.random.default_rng(0).integers(50, 900, (30, 3)))}
    found = read_cases(by_year(rows | {"A": [9, 4, 6], "B": [11, 7, 2], "C": [20, 11, 8]}))
    assert len(found) == 33
    assert "near the sum of others: 'C'" in found[0].notes[1]


def test_small_regions_show_in_the_pattern_of_a_whole_outline():
    rows = {"R1": [7, 9, 6], "A": [3, 5, 1], "B": [4, 4, 5], "R2": [2, 8, 3], "C": [2, 8, 3]}
    assert names(read_cases(by_year(rows | {"R3": [9, 5, 12], "D": [1, 2, 8], "E": [8, 3, 4]}))) == list("ABCDE")


@pytest.mark.parametrize("blank", ["", "NA", "-"])
def test_a_blank_lower_level_is_the_wider_area(blank, read, counts):
    text = f"country,province,2020,2021|Land,{blank},90,95|Land,A,30,31|Land,B,40,45|Isle,{blank},7,8"
    assert counts(read(text)) == {"A": [30, 31], "B": [40, 45], "Isle": [7, 8]}
    assert counts(read(text, where={"location": "Land"})) == {"Land": [90, 95]}
    assert counts(read(text, location="country")) == {"Land": [70, 76], "Isle": [7, 8]}


def test_a_stray_mark_in_the_wider_areas_name_does_not_make_it_a_place(read):
    assert names(read("country,province,2020,2021|Land.,,90,95|Land,A,30,31|Land,B,40,45")) == ["A", "B"]


def test_a_few_cases_of_no_stated_province_are_kept(read):
    assert sum(one.cases.sum() for one in read("country,province,2020,2021|Land,,2,1|Land,A,30,31|Land,B,40,45")) == 149


def test_a_column_of_levels_marks_the_totals(read):
    text = "level,name,2020,2021|National,Land,95,99|Region,East,77,80|District,A,30,31|District,B,40,45|District,C,9,9"
    assert names(read(text)) == list("ABC")


def test_tabnet_regions_are_known_by_their_indents(read, counts):
    text = 'Casos por semana|Período:2023|"Região/UF";"Semana 01";"Semana 02";"Total"|"Norte";5;3;8|".. Acre";1;-;1'
    found = read(
        text + '|".. Pará";4;3;7|"Centro";2;1;3|".. Goiás";2;1;3|"Exterior";1;-;1|"Total";8;4;12', weeks="mmwr"
    )
    assert counts(found) == {"Acre": [1, 0], "Pará": [4, 3], "Goiás": [2, 1], "Exterior": [1, 0]}
    assert str(found[0].start[0]) == "2023-01-01"


def test_places_that_exceed_the_tables_own_total_are_refused(read):
    text = "area,2020,2021|East,75,80|A,30,31|B,40,45|C,9,9|Total,84,89"
    with pytest.raises(InputError, match="add up to 319 cases, but 'Total' has 173, so some of them hold others"):
        read(text)
    found = read(text, leave_out="East")
    assert names(found) == list("ABC")


def test_a_total_that_differs_a_little_is_pointed_out(read):
    assert "they differ in 1 period" in read("area,2020,2021|A,30,31|B,40,45|Total,70,67")[0].notes[1]


def test_a_subtotal_of_ages_does_not_stand_for_all_ages(read):
    ages = {"<5": [40, 52, 33], "5-14": [21, 30, 44], "15+": [60, 35, 28], "5+": [81, 65, 72]}
    rows = (f"2020-0{at + 1},{age},{count}" for age, counts in ages.items() for at, count in enumerate(counts))
    assert read("|".join(["month,age,cases", *rows]))[0].cases.tolist() == [121, 117, 105]
