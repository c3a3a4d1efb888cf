"""What invented tables plainly say beside their cases."""

import numpy as np
import pandas as pd
import pytest

from jaxmal._errors import InputError
from jaxmal.reader.cases import read_cases

CASES = np.array([40, 55, 31, 62, 47, 38, 70, 52, 44, 36, 58, 49])


def year_of(columns, **options):
    return read_cases(pd.DataFrame({"month": [f"2021-{month:02}" for month in range(1, 13)], **columns}), **options)[0]


@pytest.mark.parametrize(
    ("header", "name", "counts"),
    [
        ("Imported cases", "imported", CASES // 3),
        ("casos_importados", "imported", CASES // 3),
        ("cases_u5", "under_five", CASES // 4),
        ("Cases < 5 years", "under_five", CASES // 4),
        ("Cas moins de 5 ans", "under_five", CASES // 4),
        ("No. of people tested", "tested", CASES + 200),
        ("exames", "tested", CASES + 200),
    ],
)
def test_a_plain_column_is_used_and_named_unless_opted_out(header, name, counts):
    series = year_of({"confirmed cases": CASES, header: counts})
    assert {key: list(values) for key, values in series.companions_by_name().items()} == {name: list(counts)}
    assert f"{name} from {header!r}" in series.notes[0]
    assert not year_of({"cases": CASES, header: counts}, cases_only=True).companions_by_name()


@pytest.mark.parametrize(
    ("cases", "other"),
    [
        ("cases", {"imported": 0}),
        ("cases", {"suspected": CASES * 3}),
        ("cases", {"tested": CASES + 1}),
        ("cases", {"tested": CASES // 2}),
        ("cases", {"hiv_tested": CASES * 9, "tested positive": CASES, "deaths_u5": 1, "dengue tests": 500}),
        ("indigenous", {"imported": 3}),
        ("cases_u5", {"tested": 500}),
        ("pf", {"pv": 9, "imported": 3}),
        ("rdt positive", {"slides examined": 500}),
    ],
)
def test_a_column_that_would_mislead_is_not_used(cases, other):
    assert not year_of({cases: CASES, **other}, cases=cases).companions_by_name()


@pytest.mark.parametrize("other", [{"rdt_tested": 300, "slides_examined": 200}, {"imported": 50}])
def test_two_readings_stop_the_reader(other):
    with pytest.raises(InputError, match="--cases-only"):
        year_of({"cases": CASES, **other})


def test_rows_of_ages_or_origins_give_their_parts(read):
    text = "month,{0},cases|2020-01,{1},4|2020-01,{2},9|2020-02,{1},3|2020-02,{2},7"
    (series,) = read(text.format("age", "0-4 years", "5+"))
    assert (series.cases.tolist(), series.under_five.tolist()) == ([13, 10], [4, 3])
    assert read(text.format("origin", "local", "Imported"), sum_over="origin")[0].imported.tolist() == [9, 7]
    assert read(text.format("age", "<5", "All ages"))[0].under_five is None


def test_columns_of_ages_or_origins_give_their_parts():
    series = year_of({"Indigenous cases": CASES, "Imported cases": CASES // 3})
    assert (list(series.cases), list(series.imported)) == (list(CASES + CASES // 3), list(CASES // 3))
    series = year_of({"cases_u5": CASES // 4, "cases_all_ages": CASES})
    assert (list(series.cases), list(series.under_five)) == (list(CASES), list(CASES // 4))


@pytest.mark.parametrize("expected", ["Expected reports", "Total facilities"])
def test_reports_received_give_the_completeness(expected):
    columns = {"cases": CASES, expected: 20, "Actual reports": [20] * 11 + [5], "Actual reports on time": 3}
    assert year_of(columns).completeness.tolist() == [1] * 11 + [0.25]
    assert year_of(columns, cases_only=True).completeness.min() == 1


@pytest.mark.parametrize(
    ("columns", "disease"),
    [
        ({"Pv cases": CASES}, "vivax"),
        ({"dengue_cases": CASES}, "dengue"),
        ({"cases": CASES, "parasite": "Plasmodium falciparum"}, "falciparum"),
        ({"cases": CASES, "species": "non-falciparum"}, None),
        ({"cases": CASES}, None),
    ],
)
def test_the_disease_is_what_the_table_names(columns, disease):
    assert year_of(columns).disease == disease
    assert year_of(columns, cases_only=True).disease is None


def test_the_disease_follows_the_rows_that_are_kept(read, write):
    text = "month,species,cases|2020-01,vivax,4|2020-01,Pf,5|2020-02,vivax,6|2020-02,Pf,7"
    assert read(text, where={"species": "vivax"})[0].disease == "vivax"
    assert read(text, sum_over="species")[0].disease is None
    assert [one.disease for one in read(text, location="species")] == ["vivax", "falciparum"]
    assert read_cases(write("month,cases|2020-01,4|2020-02,5", "zika_north.csv"))[0].disease == "zika"


def register(header, results):
    return "|".join([f"id,onset,sex,{header}", *(f"{at},2020-01-06,F,{one}" for at, one in enumerate(results))])


@pytest.mark.parametrize(
    ("header", "results"),
    [
        ("RDT", ["+", "-", "+", "-", "-"]),
        ("mRDT result", ["Pos", "Neg", "Pos"]),
        ("test result", ["1", "0", "1", "0", ""]),
        ("blood smear", ["P. vivax", "NPS", "non-falciparum", "not done", "Neg"]),
        ("rdt,microscopy", ["P,", "N,N", ",Pf", "N,", ","]),
        ("diagnosis,rdt", ["Malaria,pos", "Malaria,neg", "Fever,pos", "Cough,neg", "Malaria,neg"]),
        ("Diagnostic", ["Paludisme grave", "IRA", "Paludisme simple", "Anémie", "IRA"]),
        ("classification", ["imported", "local"]),
        ("diagnosis", ["RDT", "Microscopy"]),
    ],
)
def test_a_register_counts_only_its_cases(header, results, read):
    assert read(register(header, results))[0].cases.sum() == 2


@pytest.mark.parametrize(
    ("header", "results"),
    [
        ("result", "12212"),
        ("diagnosis", ["B50", "J18"]),
        ("disease", ["Malaria", "Dengue"]),
        ("rdt", ["P", ""]),
        ("hasil", "PNP"),
    ],
)
def test_an_unclear_register_is_refused_until_a_flag_settles_it(header, results, read):
    with pytest.raises(InputError, match=f"--where '{header}=VALUE'"):
        read(register(header, results))
    assert read(register(header, results), where={header: results[0]})[0].cases.sum() == results.count(results[0])


def test_a_line_list_gives_its_plain_ages_and_origins(read):
    (series,) = read("onset;age;origin|2020-01-06;0,5;imported|2020-01-07;30;local|2020-01-08;4;local")
    assert (series.under_five.tolist(), series.imported.tolist()) == ([2], [1])


@pytest.mark.parametrize(("spacing", "share"), [("D", 12 / 31), ("20D", 1)])
def test_a_list_that_stops_early_covers_part_of_its_last_month(spacing, share):
    days = pd.date_range(end="2021-03-12", periods=71, freq=spacing)
    (series,) = read_cases(pd.DataFrame({"onset": days, "sex": "F"}), frequency="monthly")
    assert series.completeness[-1] == pytest.approx(share)
    assert series.completeness[:-1].min() == 1
