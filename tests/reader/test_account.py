"""The account of cells, and the commands that a refusal offers."""

import shlex

import numpy as np
import pytest

from jaxmal._errors import InputError
from jaxmal.reader import assembly, records
from jaxmal.reader.tables.table import Table

WIDE = "district,population,2020-01,2020-02,Ign,Total|A,900,1,2,1,4|B,800,30,40,,70|Total,1700,31,42,1,74"


def test_the_account_is_printed_and_explained(run, write):
    result = run("read", write(WIDE), "--explain")
    for line in (
        "Of 11 numbers, 4 counted and 7 left out.",
        "Left out for having no period: 'Ign' (2 numbers)",
        "  Counted: 4 numbers, adding up to 73\n    rows 2-3 of columns '2020-01' to '2020-02'\n",
        "  Left out as totals: 2 numbers, adding up to 73\n    'Total'\n    row 4 of",
        "  Other columns, population: 'population'",
    ):
        assert line in result.err
    assert result.out == run("read", write(WIDE)).out


def test_a_step_that_drops_cells_without_a_reason_is_caught(read, monkeypatch):
    monkeypatch.setattr(Table, "leave_out", lambda *_: None)
    with pytest.raises(InputError, match="row 2, column 'Ign': 1 is neither read nor left out.*does not balance"):
        read(WIDE)


def test_a_cell_that_would_be_spread_over_the_periods_is_caught(read):
    with pytest.raises(InputError, match="row 2, column 'target': 7 would be counted more than once"):
        read("district,2020-01,2020-02,target|A,1,2,7", cases="target")


def test_a_wrong_sum_is_caught(read, monkeypatch):
    add_up = records._add_up
    monkeypatch.setattr(records, "_add_up", lambda *given, **more: add_up(*given, **more).assign(cases=3.0))
    with pytest.raises(InputError, match="hold 5 cases, but the series have 3"):
        read("month,sex,cases|2020-01,F,3|2020-01,M,2")


def test_a_row_lost_on_the_way_to_its_series_is_caught(read, monkeypatch):
    monkeypatch.setattr(assembly.Assembler, "_once_each", lambda _, rows: assembly._take(rows, np.array([0])))
    with pytest.raises(InputError, match="row 3, column 'cases': 2 is neither read"):
        read("month,cases|2020-01,3|2020-02,2")


@pytest.mark.parametrize("odd", ["Xyz 2020", "Notes on March"])
def test_a_label_that_is_not_understood_is_refused_or_passed_over(odd, read):
    text = f"district,Jan 2020,Feb 2020,{odd},Apr 2020|A,1,2,3,4"
    with pytest.raises(InputError, match=f"'{odd}' stands among the periods"):
        read(text)
    assert np.nansum(read(text, leave_out=odd)[0].cases) == 7


def test_a_periods_column_of_text_is_a_fault_and_not_passed_over(read):
    with pytest.raises(InputError, match="row 2, column '2020-03': '<5' is not a number"):
        read("district,2020-01,2020-02,2020-03|A,1,2,<5")


def test_counts_above_the_header_are_not_taken_for_titles(read):
    with pytest.raises(InputError, match="row 2: there is another table above"):
        read("x,y|A,5,6|B,7,8|district,month,cases|C,2020-01,2")


def test_rows_marked_deleted_are_left_out(read, counts):
    found = read("period,value,deleted|202001,5,false|202001,9,TRUE|202002,6,")
    assert counts(found) == {"cases": [5, 6]}
    assert "Left out as marked deleted (1 number)" in found[0].notes[1]


def test_a_code_for_an_unknown_count(read, counts):
    assert counts(read("month,cases|2020-01,5|2020-02,999|2020-03,6", missing=999)) == {"cases": [5, None, 6]}


def test_a_misspelt_label_to_leave_out_is_refused(read):
    with pytest.raises(InputError, match="Did you mean 'North'"):
        read("district,month,cases|North,2020-01,5|South,2020-01,6", leave_out="Nroth")


REFUSED = {
    "two dates": ("id,onset,reported|1,2020-01-03,2020-01-09|2,2020-02-03,2020-02-04", [2, 2]),
    "two columns of counts": ("month,PV,PF|2020-01,1,20|2020-02,2,30", [3, 50]),
    "two faults in turn": ("date,PV,PF|01/02/2020,1,20|01/03/2020,2,30", [3, 50, 3, 50]),
    "species": ("month,species,cases|2020-01,P. vivax,1|2020-01,P. ovale,2", [1, 3, 3]),
    "text for a count": ("month,cases|2020-01,9|2020-02,<5", [9]),
    "a week too many": ("year,week,origin,cases|2021,52,All,4|2021,53,All,5|2022,1,All,6", []),
    "a blank period": ("month,cases|2020-01,4|,5|2020-02,6", []),
    "years then months": ("period,cases|2019,100|202001,4|202002,6", [110]),
    "unclear tests": ("id,date,result|1,2020-01-06,Positive|2,2020-01-07,faint|3,2020-01-08,POSITIVE", [2]),
    "an unknown column": ("district,2020-01,what's this,2020-02|A,1,5,2", []),
    "a period listed twice": ("month,cases|2020-01,4|2020-01,5|2020-02,6", [15]),
    "a month that ends early": ("start,end,cases|2020-01-01,2020-01-20,4|2020-02-01,2020-02-29,6", [10, 10]),
}


@pytest.mark.parametrize(("text", "totals"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_gives_commands_that_work_and_lose_no_counts(text, totals, run, write):
    refusal = run("read", write(text, "my cases.csv"))
    assert (refusal.code, refusal.out) == (2, "")
    commands = [shlex.split(line, comments=True) for line in refusal.err.splitlines() if line.startswith("  jaxmal ")]
    results = [run(*command[1:]) for command in commands]
    assert [sum(int(row.split(",")[3] or 0) for row in one.out.splitlines()[1:]) for one in results] == totals


@pytest.mark.parametrize(
    "header", ["2020-10,2020-11,2020-l2", "Oct 2020,Nov 2020,Zzz 2020", "W1 2020,W2 2020,WW3 2020"]
)
def test_a_garbled_last_period_is_not_passed_over(header, read):
    with pytest.raises(InputError, match=f"'{header.split(',')[-1]}' stands among the periods"):
        read(f"district,{header}|A,1,2,3")


def test_cases_of_an_unknown_period_are_left_out_and_named(read):
    (series,) = read("Ano;Casos|Em Branco/ign;1|2021;2|2022;4|Total;7")
    assert series.cases.tolist() == [2, 4]
    assert "Left out for having no date (1 number)" in series.notes[1]
