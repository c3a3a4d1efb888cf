"""Tables of campaigns give the plans that a plan file would, for a run's places."""

import datetime

import numpy as np
import pandas as pd
import pytest

from jaxmal import CaseSeries, InputError, JaxmalWarning, load_plans
from jaxmal.inference.endemicity.history import past_of, with_own_past, with_past
from jaxmal.inference.surveillance.settings import gather_settings
from jaxmal.models.plan_file import plan_table
from jaxmal.models.targeting import part_in, with_run_names
from jaxmal.reader.place_names import PlaceNames

TABLE = """location,measure,start,coverage,product,resistance
Lakeside,nets,2021-04-15,0.8,pbo,0.6
Hills,spraying,2022-11-01,0.9,actellic,
São Brás,nets,2021-04-15,0.8,pbo,0.6
all,nets,2023-05-20,0.55,,
"""
IN_TOML = """[[plan]]
name = "rounds"
nets = [
  { start = 2021-04-15, coverage = 0.8, product = "pbo", resistance = 0.6, places = ["Lakeside", "São Brás"] },
  { start = 2023-05-20, coverage = 0.55 },
]
spraying = { start = 2022-11-01, coverage = 0.9, product = "actellic", places = "Hills" }
"""
AS_SAVED = """Campagnes de lutte
District;Intervention;Start date;Coverage (%);Product;Resistance;Notes
Lakeside;LLIN;15/04/2021;80;PBO;0,6;
Hills;IRS;01/11/2022;90;Actellic;-;second round
São Brás;Nets;15/04/2021;80;PBO;0,6;

National;ITN;20/05/2023;55;;;
"""
REGIONS = {"Lakeside": "Coast", "São Brás": "Coast", "Upper Ridge": "Hills", "Lower Ridge": "Hills", "Isle": ""}


def loaded(tmp_path, text, suffix=".csv", encoding="utf-8"):
    (path := tmp_path / f"rounds{suffix}").write_text(text, encoding)
    return load_plans(path).plans


def counts(location, last="2023-12"):
    months = pd.period_range("2020-01", last, freq="M")
    start, end = (days.to_numpy().astype("datetime64[D]") for days in (months.start_time, months.end_time))
    return CaseSeries(location, start, end, np.ones(len(months)), region=REGIONS.get(location, ""))


def test_a_table_however_saved_is_its_plan_file(tmp_path):
    expected = plan_table(loaded(tmp_path, IN_TOML, ".toml")["rounds"])
    found = [
        loaded(tmp_path, TABLE),
        loaded(tmp_path, AS_SAVED, encoding="cp1252"),
        loaded(tmp_path, TABLE.replace(",", "\t"), ".txt", "utf-16"),
        loaded(tmp_path, IN_TOML, ".txt"),
    ]
    (tmp_path / "rounds.csv").write_text(TABLE, "utf-8")
    frame = pd.read_csv(tmp_path / "rounds.csv", parse_dates=["start"])
    with pd.ExcelWriter(tmp_path / "rounds.xlsx") as book:
        pd.DataFrame({"district": ["Isle"] * 2, "month": ["2020-01", "2020-02"], "cases": [4, 5]}).to_excel(book)
        frame.to_excel(book, sheet_name="Campaigns", index=False)
    found += [load_plans(tmp_path / "rounds.xlsx").plans, load_plans(frame.assign(plan="rounds")).plans]
    assert [plan_table(plans["rounds"]) for plans in found] == [expected] * len(found)


def test_any_key_of_a_measure_is_a_column_and_plans_are_told_apart(tmp_path):
    plans = loaded(
        tmp_path,
        "plan,measure,start,coverage,ages,rounds,every (weeks),cost (USD),routine,latest_start\n"
        "Drugs,drug rounds,2025-06,85%,3 months to 5,4,4,0.9,,2025-08-01\n"
        "Both,drug_rounds,60,0.5,0.25-10,,,,,\n"
        "Both,vaccination,2 months,0.7,,,,,yes,\n",
    )
    (drugs,), (wider, vaccine) = plans["Drugs"].interventions, plans["Both"].interventions
    assert (drugs.start, drugs.latest_start) == (datetime.date(2025, 6, 1), datetime.date(2025, 8, 1))
    assert (drugs.coverage, drugs.ages, drugs.rounds, drugs.every, drugs.cost) == (0.85, (0.25, 5), 4, 28, 0.9)
    assert (wider.start, wider.ages, vaccine.start, vaccine.routine) == (60, (0.25, 10), 60.875, True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.9,", "90,", r"row 3: coverage must be from 0 to 1, not 90. For 90%, write 0.9"),
        ("spraying", "spraing", r"row 3: Unknown measure 'spraing'. Did you mean 'spraying'"),
        ("resistance", "resistence", r"Unknown column 'resistence'. Did you mean 'resistance'"),
        ("Hills", "", r"row 3, column 'location' is blank"),
        ("2022-11-01", "2022", r"row 3, column 'start': '2022' must be a day or a month"),
        ("São Brás", "Lakeside", r"row 4 repeats row 2"),
        ("coverage", "people", r"needs a column 'coverage'"),
    ],
)
def test_a_bad_table_is_refused_at_its_row(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, TABLE.replace(old, new))


@pytest.mark.parametrize("ages", ["3-60 months", "3 to 60 months", "3 - 60months", "3 months-5 years", "0.25-5 years"])
def test_a_unit_after_a_range_of_ages_is_that_of_both_ends(tmp_path, ages):
    (plan,) = loaded(tmp_path, f"measure,start,coverage,ages\ndrug_rounds,2025-06,0.8,{ages}\n").values()
    assert plan.interventions[0].ages == (0.25, 5)


def test_a_month_s_number_is_not_taken_for_days(tmp_path):
    with pytest.raises(InputError, match="'5' must be a day or a month"):
        loaded(tmp_path, "month,measure,coverage\n5,nets,0.8\n")


def test_a_column_that_is_no_key_is_named(tmp_path):
    with pytest.warns(JaxmalWarning, match="no measure has the key 'funder'"):
        loaded(tmp_path, "measure,start,coverage,funder\nnets,2021-04-15,0.8,A\n")


def test_names_match_despite_spelling_but_are_never_guessed():
    names = PlaceNames(REGIONS | {"Coast": "Coast"})
    labels = ["SAO BRAS", "Lakeside District", "hills", "Coast", "Coast region"]
    areas = [("São Brás", False), ("Lakeside", False), ("Hills", True), ("Coast", False), ("Coast", True)]
    assert list(names.matched(labels, "rounds").values()) == areas
    for label in ("Lakesid", "Lakeside City"):
        with pytest.raises(InputError, match=f"Unknown place '{label}'. Did you mean 'Lakeside'"):
            names.matched([label], "rounds")


def test_each_place_of_a_run_has_its_own_rounds_up_to_its_last_count(tmp_path):
    settings = gather_settings(past=loaded(tmp_path, TABLE.replace("São Brás", "sao bras"))["rounds"])
    settings = with_past(settings, lambda past: with_run_names(past, PlaceNames(REGIONS)))

    def rounds(series):
        past = past_of(with_own_past(settings, series), series)
        return past and sorted((one.kind, one.coverage) for one in past.interventions)

    assert rounds(counts("São Brás")) == [("nets", 0.55), ("nets", 0.8)]
    assert rounds(counts("Upper Ridge")) == [("nets", 0.55), ("spraying", 0.9)]
    assert rounds(counts("Isle")) == [("nets", 0.55)]
    assert rounds(counts("Upper Ridge", "2023-04")) == [("spraying", 0.9)]
    assert rounds(counts("Isle", "2023-04")) is None


def test_one_place_alone_takes_its_own_rows(tmp_path):
    plan = loaded(tmp_path, TABLE)["rounds"]
    with pytest.warns(JaxmalWarning, match="campaigns of 'Lakeside', 'São Brás' are passed over"):
        own = part_in(plan, "Upper Ridge", "Hills")
    assert [one.coverage for one in own.control.interventions] == [0.55, 0.9]
    with pytest.raises(InputError, match="Did you mean 'Lake Sides'"):
        part_in(plan, "Lake Sides", "")
    named = plan.with_interventions(plan.interventions[0], targets=plan.targets[:1])
    with pytest.warns(JaxmalWarning), pytest.raises(InputError, match="None of these campaigns"):
        part_in(named, "Isle", "")
