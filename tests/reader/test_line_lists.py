"""Invented lists of single cases, and other records that omit their zeros."""

import pytest

from jaxmal._errors import InputError

ONSETS = "id,onset,age|1,2020-02-10,4|2,2020-02-20,9|3,2020-04-02,30"


@pytest.mark.parametrize("birth", ["fec_nac", "DT_NASC", "DateOfBirth", "date de naissance"])
def test_cases_are_never_dated_by_birth(birth, read):
    text = f"id,{birth},onset|1,1980-05-06,2020-01-06|2,1991-07-08,2020-01-06|3,1960-01-20,2020-01-15"
    assert read(text)[0].cases.tolist() == [2, 1]


@pytest.mark.parametrize("other", ["1980-05-06|1991-07-08|1960-01-20", "2020-01-08|2020-01-09|2020-01-16"])
def test_two_dates_that_differ_need_a_choice(other, read):
    rows = zip(other.split("|"), ["2020-01-06", "2020-01-06", "2020-01-15"], strict=True)
    with pytest.raises(InputError, match="--period fn or --period onset"):
        read("|".join(["sex,fn,onset", *(f"F,{first},{second}" for first, second in rows)]))


def test_an_unknown_date_far_from_the_year_and_week_needs_a_choice(read):
    with pytest.raises(InputError, match="--period fn or --period year --period week"):
        read("sex,fn,year,week|F,1980-05-06,2020,1|M,1991-07-08,2020,2")


def test_a_date_with_its_own_month_and_a_date_of_export_needs_none(read):
    days = ("2020-01-30", "2020-01-31", "2020-02-04")
    text = "|".join(["sex,onset,month,printed", *(f"F,{day},{day[:7]},2021-01-01" for day in days)])
    assert read(text)[0].cases.tolist() == [2, 1]


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [("zone", "Urban", "Rural"), ("clinic", "P", "Q"), ("country of infection", "P", "Q")],
)
def test_what_describes_a_case_does_not_split_its_place(header, first, second, read):
    rows = [("A", first), ("A", second), ("B", first), ("C", second), ("D", first)]
    text = "|".join([f"sex,onset,municipality,{header}", *(f"F,2020-01-06,{town},{other}" for town, other in rows)])
    assert [one.location for one in read(text, location="municipality")] == list("ABCD")


def test_a_wider_area_parts_namesakes(read):
    text = "sex,onset,village,district|F,2020-01-06,A,East|F,2020-01-06,A,West|F,2020-01-06,B,West"
    assert [one.location for one in read(text, location="village")] == ["A (East)", "A (West)", "B"]


def test_the_ends_of_a_list_can_be_given(read):
    (series,) = read(ONSETS, frequency="monthly", since="2020", until="2020-06")
    assert (series.cases.tolist(), series.completeness.min()) == ([0, 2, 0, 1, 0, 0], 1)


def test_a_period_that_the_list_covers_in_part_is_incomplete(read):
    (series,) = read(ONSETS, frequency="monthly", since="2020-02-15", until="2020-04-10")
    assert series.cases.tolist() == [1, 0, 1]
    assert series.completeness == pytest.approx([15 / 29, 1, 10 / 30])
    assert "Left out by --since or --until (1 row)" in series.notes[1]


@pytest.mark.parametrize(("blanks_as_zeros", "absent"), [(True, 0), (False, None)])
def test_counts_have_zeros_to_the_ends_only_if_they_omit_them(blanks_as_zeros, absent, read, counts):
    found = read(
        "month,cases|2020-02,3|2020-03,4", since="2019-12-15", until="2020-04", blanks_as_zeros=blanks_as_zeros
    )
    assert counts(found) == {"cases": [absent, 3, 4, absent]}


def test_ends_in_the_wrong_order_are_refused(read):
    with pytest.raises(InputError, match="no whole period within --since and --until"):
        read(ONSETS, since="2021", until="2020")


def test_a_place_outside_the_ends_is_left_out(read, counts):
    assert counts(read("district,month,cases|A,2020-01,1|B,2020-05,3", until="2020-01")) == {"A": [1]}
