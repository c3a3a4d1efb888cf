import dataclasses
import itertools
import json

import numpy as np
import pandas as pd
import pytest

import jaxmal
from jaxmal import LarvalControl, Nets, Plan
from jaxmal.models.plan_file import plan_table
from jaxmal.places import country, scenarios
from jaxmal.places.country import Country
from jaxmal.places.national_plans import NationalPlans, _described
from jaxmal.scenarios.baseline import Baseline
from jaxmal.scenarios.comparison import run_plans
from jaxmal.scenarios.notes import reading_of
from jaxmal.scenarios.optimisation import Objective

# One shape for all, so that they share what is compiled. The data of LATE end a year before the others'.
SMALL, FLAGS, LATE = {"years": 1, "draws": 8}, ("--years", 1, "--draws", 8), "=1+1 <b>"
ALIKE = ["../up", "North", "São Tomé"]
OPTIONS = Plan(Nets(0.8, start=30, cost=2.0), LarvalControl(0.6, cost=3.0, days=200))


@pytest.fixture(scope="module")
def baselines(local_run):
    whole = Country(local_run[0])
    fits = {name: whole[name] for name in ALIKE}
    return {name: (fit, Baseline.of(fit, 1, 8, 0, rng=whole.rng(name, 0))) for name, fit in fits.items()}


def test_one_command_runs_plans_in_the_places_they_name_and_adds_their_draws(folder, run, baselines, tmp_path):
    limit = pd.read_csv(folder / "places.csv").set_index("location")["last_year_per_1000"]["São Tomé"]
    (file := tmp_path / "plans.toml").write_text(
        f"[[plan]]\nname = '=high'\nincidence_from = {limit}\nnets = {{ coverage = 0.8, start = 30, cost = 2.0 }}\n"
        f"[[plan]]\nname = 'late'\nnets = {{ coverage = 0.8, start = 2025-07-01, cost = 2.0, places = '{LATE}' }}\n"
    )
    done = run("scenarios", folder, file, *FLAGS)
    assert done.code == 0 and "total of 4 places, from 2025-01-01 to 2025-12-31" in done.out
    assert done.err.count("lie in no stratum") == 1
    table = pd.read_csv(folder / "scenarios.csv").set_index(["plan", "year", "location"]).sort_index()
    assert set(table["start"]) == {"2025-01-01"} and set(table["end"]) == {"2025-12-31"}

    high = table.loc["'=high", "all"]
    alone = {name: run_plans(*baselines[name], {"p": Plan(OPTIONS.interventions[0])}) for name in ALIKE[1:]}
    assert high.loc[["../up", f"'{LATE}"], ["averted", "cost"]].eq(0).all(axis=None)
    for name, found in alone.items():
        own = found.table().iloc[-1][["cases", "averted_q95", "prevalence_2_10", "deaths_averted", "cost"]]
        np.testing.assert_allclose(high.loc[name, own.index].astype(float), own.astype(float), rtol=1e-7)
    joint = np.quantile(sum(found.averted[1] for found in alone.values()), [0.05, 0.5, 0.95])
    np.testing.assert_allclose(high.loc["all", ["averted_q05", "averted", "averted_q95"]].astype(float), joint, 1e-7)
    assert high.loc["all", "cost"] == pytest.approx(2 * 0.8 * 2.0 * alone["North"].population)
    assert table.xs("all", level="location")[["R0", "chance_R0_below_1"]].isna().all(axis=None)

    order = pd.read_csv(folder / "commodities.csv").set_index(["plan", "year", "item", "location"]).sort_index()
    nets = order.loc["'=high", "all", "nets"]["quantity"]
    assert nets.to_dict() == {"all": 244_444, "North": 122_222, "São Tomé": 122_222}  # 80% of 250,000 / 1.8, plus 10%
    treatments = order.loc["'=high", "all", "treatments"]
    np.testing.assert_allclose(treatments["quantity_q95"], 1.1 * high["cases_q95"][treatments.index], atol=2)
    assert treatments["quantity_q95"]["all"] < treatments["quantity_q95"].drop("all").sum()

    # The late place alone needs two years to reach the same dates.
    fit = Country(folder)[LATE]
    baseline = Baseline.of(fit, 1, 8, 0, rng=Country(folder).rng(LATE, 0), span=slice(12, 24))
    found = run_plans(fit, baseline, {"p": Plan(Nets(0.8, start=366 + 181))})
    assert found.cases.shape[2] == 24 and np.allclose(found.cases[1, :, :17], found.cases[0, :, :17])
    assert table.loc["late", "all", "all"]["averted_mean"] == pytest.approx(found.averted[1].mean(), rel=1e-7)
    assert found.R0[1].mean() < 0.9 * found.R0[0].mean()
    page = (folder / "index.html").read_text(encoding="utf-8")
    assert "Plans compared" in page and ">=high<" in page
    assert all("Each plan assumes no nets or spraying today" in text for text in (page, done.out))


def test_an_interrupted_run_goes_on_but_not_under_another_plan(folder, monkeypatch):
    def compare(nets):
        return jaxmal.compare_plans_by_place(folder, {"p": Plan(nets).only_in(ALIKE)}, **SMALL)

    def interrupted(site):
        if site.fit.series.location == "North":
            raise KeyboardInterrupt
        return outcomes(site)

    nets, outcomes, load, loaded = OPTIONS.interventions[0], scenarios._outcomes, country.load_fit, []
    whole = compare(nets)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(scenarios, "_outcomes", interrupted)
        compare(nets)
    others = [Nets(0.8, start=30, cost=2.0, product="pbo"), Nets(0.8, start=30, cost=2.0, repel_floor=0.24), nets]
    kept = [NationalPlans.of(folder, {"p": Plan(one).only_in(ALIKE)}, 1, 8, 0) for one in others]
    assert ["../up" in one.checkpoints("scenarios") for one in kept] == [False, False, True]
    monkeypatch.setattr(country, "load_fit", lambda path: loaded.append(path.name) or load(path))
    pd.testing.assert_frame_equal(compare(nets), whole)
    assert loaded == ["north", "sao-tome"] and not list(folder.glob(".*"))


@pytest.mark.parametrize(
    ("keys", "levels"),
    [({}, [0, 0.8]), ({"minimum_coverage": 0.5, "fixed_cost": 50_000}, [0, 0.5, 0.6, 0.7, 0.8])],
)
def test_the_budget_agrees_with_brute_force_and_its_plan_file_with_scenarios(folder, baselines, keys, levels):
    options = Plan(dataclasses.replace(OPTIONS.interventions[0], **keys), OPTIONS.interventions[1])
    grid = np.array(list(itertools.product(levels, np.arange(7) / 10)))
    people, averted = baselines["North"][0].series.population[-1], []
    for name in ALIKE:
        objective = Objective(baselines[name][1], OPTIONS)
        cases = objective.outcomes(np.array([[mix, [30, 0]] for mix in grid])).cases.sum(axis=2).mean(axis=1)
        averted.append(cases[0] - cases)
    costs = sum(np.ix_(*[people * grid @ [2.0, 3.0] + keys.get("fixed_cost", 0) * (grid[:, 0] > 0)] * 3))
    budget = 2.75 * people

    best = jaxmal.optimise_places(folder, options.only_in(ALIKE), budget, **SMALL)
    assert 0.9 * budget < best.cost <= budget
    assert best.averted == pytest.approx(sum(np.ix_(*averted))[costs <= budget].max(), rel=1e-3)
    nets = best.mix[(best.mix["kind"] == "nets") & (best.mix["location"] != "all")]
    assert len(nets) and set(nets["coverage"]) <= set(levels) and nets["chance"].between(0.5, 1).all()
    ordered = best.commodities.set_index(["location", "year", "item"])["quantity"]["all", "all", "nets"]
    assert ordered == pytest.approx(nets["coverage"].sum() * people / 1.8 * 1.1, abs=2)
    chosen = best.curve[best.curve["chosen"]].iloc[0]
    assert chosen["averted"] == best.averted > 1.01 * max(chosen["equal_split"], chosen["highest_burden_first"])
    assert (best.curve["cost"] <= best.curve["budget"]).all() and best.curve["averted"].is_monotonic_increasing

    mix = pd.read_csv(folder / "optimised.csv").set_index(["kind", "location"]).loc["all"]
    again = jaxmal.compare_plans_by_place(folder, jaxmal.load_plans(folder / "optimised.toml").plans, **SMALL)
    again = again[(again["plan"] != "as now") & (again["year"] == "all")]
    for own, theirs in (("cost", "cost"), ("averted", "averted_mean"), ("averted_q05", "averted_q05")):
        np.testing.assert_allclose(mix[own], again[theirs], rtol=1e-6)
    page = (folder / "index.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Who gets what", "nets (pyrethroid) at", f">{ordered:,}<", "each plan needs"))


def test_a_region_has_its_total_in_every_table(folder):
    for name in ("north", "sao-tome"):
        summary = json.loads((path := folder / name / "summary.json").read_bytes())
        path.write_text(json.dumps(summary | {"region": "North"}))
    best = jaxmal.optimise_places(folder, OPTIONS.only_in(ALIKE), 1e9, **SMALL)
    table = jaxmal.compare_plans_by_place(folder, {"p": best.plan}, **SMALL)
    for rows, column in (
        (best.mix.query("kind == 'all'"), "averted"),
        (table.query("plan == 'p' and year == 'all'"), "averted_mean"),
        (table.commodities.query("item == 'nets' and year == 'all'"), "quantity"),
    ):
        values = rows.set_index("location")[column]
        assert values["all"] > values["North (region)"] == pytest.approx(values[ALIKE[1:]].sum())
    page = (folder / "index.html").read_text(encoding="utf-8")
    assert "Cases averted in each region" in page and '<th>Region</th><th class="n">Cost' in page


def test_no_budget_buys_nothing_and_a_start_moves_only_within_its_range(folder, run, tmp_path):
    (file := tmp_path / "options.toml").write_text(
        "[[plan]]\nname = 'o'\nplaces = ['North']\nnets = { coverage = 0.8, start = 30, cost = 2.0 }\n"
        "larval_control = { coverage = 0.6, cost = 0.1, days = 60, latest_start = 300 }"
    )
    done = run("optimise", folder, file, "--budget", 0, *FLAGS)
    assert done.code == 0 and "spends 0 of 0 in 0 of 4 places" in done.out
    assert not jaxmal.load_plans(folder / "optimised.toml").plans["Best use of the budget"].interventions[0].coverage
    assert run("optimise", folder, file, "--budget", 1e9, *FLAGS).code == 0
    mix = pd.read_csv(folder / "optimised.csv").set_index(["location", "kind"]).loc["North"]
    assert list(mix["coverage"][:2]) == [0.8, 0.6] and mix["start"]["nets"] == "2025-01-31"
    assert "2025-01-01" < mix["start"]["larval_control"] <= "2025-10-28"


def test_places_with_different_measures_share_one_structure(folder):
    plan = Plan(Nets(0.5), Nets(0.3, start=99)).only_in("North") + Plan(Nets(0.7), LarvalControl(0.2)).only_in("../up")
    country_plans = NationalPlans.of(folder, {"p": plan}, 1, 8, 0)
    own = [[(one.kind, one.coverage) for one in country_plans._local("p", name, 0).interventions] for name in ALIKE]
    assert own == [
        [("nets", 0.7), ("nets", 0), ("larval_control", 0.2)],
        [("nets", 0.5), ("nets", 0.3), ("larval_control", 0)],
        [],
    ]


def record_past(folder, past):
    manifest = json.loads((folder / "places.json").read_bytes())
    manifest["settings"]["past"] = plan_table(past, "past")
    (folder / "places.json").write_text(json.dumps(manifest))


def test_each_place_stops_only_what_its_own_past_has(folder):
    nets = Plan(Nets(0.6, start="2023-05-01")).only_in(["North", "../up"])
    record_past(folder, nets + Plan(LarvalControl(0.5, start="2024-05-01", days=90)).only_in("North"))
    country_plans = NationalPlans.of(folder, {"end": Plan(stop="larval_control")}, 1, 8, 0)
    stops = [{name: plan.stop for name, plan in country_plans.local_plans(place).items()} for place in ALIKE]
    assert stops == [
        {"end": (), "no new campaigns": ("nets",)},
        {"end": ("larval_control",), "no new campaigns": ("nets", "larval_control")},
        {"end": (), "no new campaigns": ()},
    ]
    with pytest.raises(jaxmal.InputError, match="the past has no spraying"):
        NationalPlans.of(folder, {"end": Plan(stop="spraying")}, 1, 8, 0)


def test_a_place_outside_a_plan_keeps_its_past_and_a_top_up_reaches_the_places(folder):
    past = Plan(Nets(0.6, start=-100))
    plan = Plan(Nets(0.5)).only_in("North") + Plan(LarvalControl(0.2)).only_in("../up")
    plans = {"new": plan, "more": plan + Plan(top_up=True)}
    record_past(folder, past)
    country_plans = NationalPlans.of(folder, plans, 1, 8, 0)
    local = [country_plans.local_plans(name) for name in ALIKE]
    assert [own["new"].replaced_kinds(past) for own in local] == [(), ("nets",), ()]
    assert [own["more"].topped_up_kinds(past) for own in local] == [(), ("nets",), ()]
    readings = [reading_of(own["new"], past) for own in local]
    assert scenarios._counted(readings) == "keeps up the past's nets in 2 places; replaces the past's nets in 1 place"
    assert _described(plans["new"]) != _described(plans["more"])


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (Plan(Nets(0.5, cost=1.0)).only_in("Sao Tomey"), "Did you mean 'São Tomé'"),
        (Plan(Nets(0.5, cost=1.0)).only_in(regions="Hills"), "Unknown region"),
        (Plan(Nets(0.5, cost=1.0, start="2024-06-01")).only_in(LATE), r"from 0 \(2025-01-01\)"),
        (Plan(Nets(0.5)), "Give nets a cost"),
    ],
)
def test_bad_options_are_refused_before_any_place_is_loaded(folder, monkeypatch, plan, message):
    monkeypatch.setattr(country, "load_fit", None)
    with pytest.raises(jaxmal.InputError, match=message):
        jaxmal.optimise_places(folder, plan, 100)
