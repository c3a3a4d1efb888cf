"""What plans and budgets are compared with where campaigns are already under way, and how that is shown."""

import dataclasses
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxmal
from jaxmal import CaseManagement, InputError, LarvalControl, Nets, Plan, Spraying
from jaxmal.models.plan import no_new_campaigns
from jaxmal.models.plan_file import plan_table
from jaxmal.report.markup import count, percent, rounded
from jaxmal.scenarios.horizon import cost_of
from jaxmal.scenarios.notes import averted_text, reading_of
from jaxmal.scenarios.optimisation import paying_for_campaigns

SMALL = {"years": 2, "draws": 8, "progress": False}
PEOPLE = 50_000
SPRAYING = Spraying(0.8, product="actellic", start="2022-01-31", seasons=3, cost=4)
AGAIN = dataclasses.replace(SPRAYING, start="2025-01-31", seasons=2)
YEARLY = 0.8 * 4 * PEOPLE
PAST = Plan(
    Spraying(0.8, start=-100, cost=4), Nets(0.6, start=-565, seasons=2, cost=2), CaseManagement(0.5, start=-900)
)
NEGATIVE = re.compile(r"(?<![\w-])[-\u2212]\d")


@pytest.fixture(scope="module")
def country(tmp_path_factory):
    """A run of one invented place, whose cases halved under yearly spraying."""
    months = np.arange(60)
    expected = 2000 * np.exp(0.35 * np.cos(2 * np.pi * months / 12)) * np.interp(months, [25, 31], [1, 0.5])
    counts = {"month": pd.period_range("2020-01", periods=60, freq="M").astype(str), "district": "A"}
    counts |= {"cases": np.random.default_rng(0).poisson(expected), "population": PEOPLE}
    folder = tmp_path_factory.mktemp("sprayed")
    config = {"method": "fast", "past": plan_table(Plan(SPRAYING))}
    jaxmal.fit_places(jaxmal.read_cases(pd.DataFrame(counts)), folder, config=config, progress=False)
    return folder


@pytest.fixture(scope="module")
def fit(country):
    return jaxmal.load_fit(country / "a")


@pytest.fixture(scope="module")
def found(fit):
    return jaxmal.compare_plans(fit, {"again": AGAIN, "twice": Plan(AGAIN, top_up=True)}, **SMALL)


def totals(table):
    return table[table["year"] == "all"].set_index("plan")


def words(page):
    body = page.partition("<body")[2] or page
    return re.sub(r"<(svg|script).*?</\1>|<[^>]*>", " ", body, flags=re.DOTALL).replace("&#39;", "'")


def test_repeating_the_programme_averts_nothing_and_is_judged_against_no_new_campaigns(found):
    rows = totals(found.table())
    assert list(rows.index) == ["as now", "again", "twice", "no new campaigns"]
    assert abs(rows["share_averted"]["again"]) < 0.01 < rows["share_averted"]["twice"]
    assert list(rows["cost"]) == pytest.approx(np.array([2, 2, 4, 0]) * YEARLY)
    gained = (found.cases[3] - found.cases[:3]).sum(axis=2).mean(axis=1)
    assert list(rows["cost_per_case_averted"][:3]) == pytest.approx(np.array([2, 2, 4]) * YEARLY / gained)
    assert rows["averted"]["no new campaigns"] < 0
    verbs = ("keeps up", "replaces", "tops up", "stops")
    assert list(rows["reading"]) == [f"{verb} the past's spraying" for verb in verbs]


def test_harm_is_shown_as_extra_cases_with_the_reading_taken(country, found, run, tmp_path):
    folder = shutil.copytree(country, tmp_path / "run")
    (file := tmp_path / "plan.toml").write_text("[[plan]]\nname = 'Withdraw'\nstop = ['spraying']")
    printed = [run("scenarios", place, file, "--years", 2, "--draws", 8).out for place in (folder, folder / "a")]
    report, national = ((folder / name).read_text(encoding="utf-8") for name in ("a/report.html", "index.html"))
    section = report.partition('id="scenarios"')[2].partition("</section>")[0]
    for text in (*printed, words(section), words(national), words(found._repr_html_())):
        assert re.search(r"\d extra", text) and not NEGATIVE.search(text.replace(str(tmp_path), ""))
        assert "tops the past's spraying" in text and "no new campaigns" in text and "assumes no nets" not in text


@pytest.mark.parametrize(
    ("values", "cases", "share"),
    [
        ((2, 1, 3), ("2", "1 to 3"), ("200%", "100% to 300%")),
        ((-2, -3, -1), ("2 extra", "1 to 3 extra"), ("200% more", "100% to 300% more")),
        ((-1e-9, -1, 3), ("0", "1 extra to 3 averted"), ("0%", "100% more to 300% fewer")),
    ],
)
def test_the_words_for_harm(values, cases, share):
    for name, style, expected in (("averted", count, cases), ("share_averted", percent, share)):
        row = dict(zip((name, f"{name}_q05", f"{name}_q95"), values, strict=True))
        assert tuple(averted_text(row, name, style).values()) == expected


def test_the_name_of_the_comparator_is_reserved(example_fit):
    with pytest.raises(InputError, match="added to yours"):
        jaxmal.compare_plans(example_fit, {"No new campaigns": Nets(0.5)})


def test_a_budget_pays_for_all_campaigns_and_its_plan_gives_its_figure_again(country, fit, found, tmp_path):
    folder = shutil.copytree(country, tmp_path / "run")
    alone = jaxmal.optimise(fit, Plan(AGAIN), YEARLY, **SMALL)
    assert jaxmal.optimise_places(folder, Plan(AGAIN), YEARLY, **SMALL).cost == 0  # too little for the whole campaign
    national = jaxmal.optimise_places(folder, dataclasses.replace(AGAIN, minimum_coverage=0.3), YEARLY, **SMALL)
    written = jaxmal.load_plans(folder / "optimised.toml").plans
    tables = (
        jaxmal.compare_plans(fit, {"best": alone.plan}, **SMALL).table(),
        jaxmal.compare_plans_by_place(folder, written, **SMALL).query("location == 'all'"),
    )
    for best, table in zip((alone, national), tables, strict=True):
        row = totals(table).iloc[1]
        assert best.plan.interventions[0].coverage == pytest.approx(0.4)
        assert [best.cost, best.averted] == pytest.approx([row["cost"], row["averted_vs_no_campaigns"]], rel=1e-6)
        assert best.averted > 0 and f"about {rounded(-row['averted_mean'])} extra cases" in best.notes[0]


@pytest.mark.parametrize(
    "offered", [(Nets(0),), (LarvalControl(0),), (Spraying(0, start=50), CaseManagement(0, start=50))]
)
def test_spending_nothing_is_no_new_campaigns_or_with_a_top_up_as_now(offered):
    def effects(plan):
        found = plan.control_after(PAST)(np.arange(0.0, 900, 90)).effects(0.13)
        return np.array(np.broadcast_arrays(*found))

    for top_up, same in ((False, no_new_campaigns(PAST)), (True, Plan())):
        options = paying_for_campaigns(Plan(*offered, top_up=top_up), PAST)
        np.testing.assert_allclose(effects(options), effects(same), rtol=1e-12)
    options = paying_for_campaigns(Plan(*offered, top_up=["nets"]), PAST).with_interventions()
    assert reading_of(options, PAST) == "stops the past's spraying, and keeps up the past's nets and case management"


def test_a_cost_holds_what_is_kept_up_in_the_years_compared(example_fit):
    series, people = example_fit.series, 250_000
    spraying = Plan(Spraying(0.5, cost=3))
    assert cost_of(spraying, PAST, series, slice(0, 24)) == pytest.approx(people * (0.5 * 3 + 2 * 0.6 * 2))
    assert cost_of(Plan(), PAST, series, slice(12, 24)) == pytest.approx(people * (0.8 * 4 + 0.6 * 2))
    unpriced = Plan(Spraying(0.8, start=-100))
    assert np.isnan(cost_of(Plan(Nets(0.5, cost=2)), unpriced, series, slice(0, 24)))
    assert cost_of(spraying, unpriced, series, slice(0, 24)) == pytest.approx(people * 0.5 * 3)
