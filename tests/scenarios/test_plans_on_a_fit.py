import csv
import itertools
import json
from pathlib import Path

import numpy as np
import pytest

from jaxmal import InputError, JaxmalWarning, load_fit, write_report
from jaxmal.forecasting.projection import Projection, expected_cases
from jaxmal.interventions.medical import CaseManagement, DrugRounds, Vaccination
from jaxmal.interventions.vector import LarvalControl, Nets, Spraying
from jaxmal.models.plan import Plan
from jaxmal.models.plan_file import load_plans
from jaxmal.scenarios.baseline import Baseline
from jaxmal.scenarios.comparison import compare_plans
from jaxmal.scenarios.optimisation import Objective, _Choices, optimise

SMALL = {"years": 2, "draws": 8, "progress": False}
FLAGS = ("--years", 2, "--draws", 8)
PEOPLE = 250_000
KEPT = Path(__file__).parents[1] / "data" / "format1" / "fit"


@pytest.fixture(scope="module")
def found(example_fit):
    kinds = (Nets, Spraying, LarvalControl, CaseManagement, DrugRounds, Vaccination)
    plans = {
        "nothing": Plan(*(kind(0) for kind in kinds)),
        "half the larvae": Plan(LarvalControl(0.5, use=1), allowance=0),
        "all the larvae": LarvalControl(1, use=1),
        "nets": Nets(0.4, start=181, cost=2),
        "dated nets": Nets(0.4, start="2025-07-01", cost=2),
        "more nets": Nets(0.8, start=181, cost=2),
    }
    return compare_plans(example_fit, plans, **SMALL)


@pytest.fixture
def folder(example_fit, tmp_path):
    return example_fit.save(tmp_path / "out")


def test_carrying_on_starts_near_the_first_stage_run_on(example_fit, found):
    projection = Projection.of(example_fit, 6, 8, np.random.default_rng(0))
    expected = np.asarray(expected_cases(projection))[:, -6:].sum(axis=1)
    assert np.median(found.cases[0, :, :6].sum(axis=1)) == pytest.approx(np.median(expected), rel=0.25)


def test_zero_coverage_averts_exactly_nothing(found):
    assert np.array_equal(found.cases[1], found.cases[0]) and np.array_equal(found.R0[1], found.R0[0])


def test_r0_falls_in_proportion_to_the_larvae(found):
    assert found.R0[2, :, 1] == pytest.approx(found.R0[0, :, 1] / 2, rel=1e-9)
    assert np.all(found.R0[3, :, 1] == 0)


def test_results_saved_by_earlier_releases_still_show_in_the_report(found, example_fit, folder):
    record = found.to_dict() | {"model": "simple"}
    for row in (row for plan in record["plans"] for row in plan["years"]):
        del row["reading"], row["averted_vs_no_campaigns"], row["cost_per_case_averted"]
    (folder / "scenarios.json").write_text(json.dumps(record))
    (folder / "jaxmal_files.json").unlink()
    assert "half the larvae" in write_report(example_fit, folder).read_text(encoding="utf-8")


def test_a_fit_saved_without_a_second_stage_gets_one():
    with pytest.warns(JaxmalWarning, match="did not converge"):
        baseline = Baseline.of(load_fit(KEPT), 1, 8, 0)
    assert baseline.has_immunity and np.ptp(baseline.starts.values["fever_reporting"]) > 0.01


def test_the_outcomes_agree_with_one_another(found, example_fit):
    rows = found.table().set_index(["plan", "year"]).loc["nets"]
    assert np.mean(found.episodes[0] > found.cases[0] * 0.2) > 0.98 and np.all(found.cases_under_five < found.cases)
    assert np.all(found.prevalence_2_10[4, :, 12] < found.prevalence_2_10[0, :, 12])
    assert rows.loc["1", "share_episodes_averted"] > rows.loc["1", "share_averted"] > 0
    assert rows.loc["all", "cost_per_case_averted"] == pytest.approx(0.8 * PEOPLE / found.averted[4].mean())
    averted = (found.episodes[0] - found.episodes[4]).sum(axis=1)
    assert 0.001 < rows.loc["all", "deaths_averted"] / np.median(averted) < 0.006
    # Two routes to one level: the closed form in the fit, and the model run through the fitted years.
    recent = example_fit.summary()["endemicity"]["prevalence_2_10"]
    assert recent["q05"] / 2 < np.median(found.prevalence_2_10[0, :, :12].mean(axis=1)) < 2 * recent["q95"]


def test_blocks_and_rounds_avert_the_same_and_every_dose_is_paid_for(example_fit):
    rounds = Vaccination(0.8, rounds=2, every=300, cost=2, booster=200, booster_cost=1)
    blocks = Plan(*(Vaccination(0.8, start=day, cost=2, booster=200) for day in (0, 300)))
    found = compare_plans(example_fit, {"rounds": rounds, "blocks": blocks}, **SMALL)
    assert found.averted[1] == pytest.approx(found.averted[2], rel=1e-9) and np.all(found.averted[1] > 0)
    assert list(found.table()["cost"].dropna()) == pytest.approx(np.array([0, 3, 2]) * 2 * 0.8 * 0.2 * PEOPLE)
    assert "leaves out its booster" in " ".join(found.notes)


def test_nets_act_from_their_date_and_more_avert_more(found):
    assert np.array_equal(found.cases[4], found.cases[5])
    assert np.array_equal(found.cases[4, :, :5], found.cases[0, :, :5])
    assert np.all(found.averted[4] > 0) and np.all(found.averted[6] > found.averted[4])


def test_the_table_pairs_the_draws(found):
    rows = found.table().set_index(["plan", "year"]).loc["nets"]
    second = (found.cases[0] - found.cases[4])[:, 12:].sum(axis=1)
    assert list(rows.loc["2", ["averted_q05", "averted", "averted_q95"]]) == pytest.approx(
        np.quantile(second, [0.05, 0.5, 0.95])
    )
    assert list(rows.loc["2", ["start", "end"]]) == ["2026-01-01", "2026-12-31"]
    assert rows.loc["2", "chance_R0_below_1"] == np.mean(found.R0[4, :, 1] < 1)
    assert rows.loc["all", "cost"] == pytest.approx(0.4 * 2 * PEOPLE)


@pytest.mark.parametrize("start", ["2024-12-31", 730, 2026])
def test_a_start_outside_the_years_ahead_is_refused(example_fit, start):
    with pytest.raises(InputError, match=r"Plan 'A', nets: start .* from 0 \(2025-01-01\) to 729"):
        compare_plans(example_fit, {"A": Nets(0.5, start=start)}, **SMALL)


def test_a_name_stays_text_in_the_page_and_the_csv(run, folder, tmp_path):
    name = '=HYPERLINK("x"), <script>alert(1)</script>'
    plans = {"plan": [{"name": name, "larval_control": {"coverage": 0.5}}]}
    (tmp_path / "plan.json").write_text(json.dumps(plans))
    result = run("scenarios", folder, tmp_path / "plan.json", *FLAGS)
    assert result.code == 0 and name in result.out
    with open(folder / "scenarios.csv", newline="") as table:
        assert [row["plan"] for row in csv.DictReader(table)] == ["as now"] * 3 + [f"'{name}"] * 3
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;alert(1)" in page
    for text in (page, result.out):
        assert "on top of the control that is already in the data" in text and "decay and true use" in text
        assert "Each plan assumes no nets or spraying today" in text and "the ratio that WHO takes" in text


def test_the_optimiser_beats_a_fine_grid_and_keeps_to_the_budget(example_fit):
    budget = 1.2 * PEOPLE
    options = Plan(Nets(0.9, cost=2), DrugRounds(0.8, cost=0.7, latest_start=300))
    best = optimise(example_fit, options, budget, **SMALL)
    nets, drugs = best.plan.interventions
    assert best.cost == pytest.approx(PEOPLE * (2 * nets.coverage + 0.7 * drugs.coverage)) and best.cost <= budget
    assert 0 < nets.coverage < 0.9 and 0 < drugs.coverage <= 0.8

    baseline = Baseline.of(example_fit, 2, 8, 0)

    def averted(choices):
        plans = [Plan(Nets((1.2 - 0.7 * share) / 2), DrugRounds(share, start=day)) for share, day in choices]
        cases = baseline.run(Plan(), *plans)[0].cases
        return (cases[0] - cases[1:]).sum(axis=2).mean(axis=1)

    day = (drugs.start - np.datetime64("2025-01-01").item()).days
    own, *on_grid = averted([(drugs.coverage, day), *itertools.product(np.linspace(0, 0.8, 17), range(0, 301, 10))])
    assert best.averted == pytest.approx(own) and own >= max(on_grid) * (1 - 1e-10)  # a tie, but for rounding


@pytest.mark.parametrize(("budget", "buys_nets"), [(1.25, False), (1.3, True), (1.6, True)])
def test_one_place_keeps_to_a_minimum_coverage_and_pays_a_fixed_cost(example_fit, budget, buys_nets):
    nets = Nets(0.9, cost=2, minimum_coverage=0.6, fixed_cost=0.1 * PEOPLE)
    options = Plan(nets, DrugRounds(0.8, cost=0.7, latest_start=0))
    best = optimise(example_fit, options, budget * PEOPLE, **SMALL)
    nets, drugs = (one.coverage for one in best.plan.interventions)
    assert nets >= 0.6 if buys_nets else nets == 0
    assert budget * PEOPLE >= best.cost == pytest.approx(PEOPLE * (2 * nets + 0.1 * buys_nets + 0.7 * drugs))
    grid = [(x, (budget - 0.1 * (x > 0) - 2 * x) / 0.7) for x in (0, *np.linspace(0.6, 0.9, 13))]
    mixes = np.array([[[x, np.clip(y, 0, 0.8)], [0, 0]] for x, y in [(0, 0), *grid] if y > -1e-9])
    cases = Objective(Baseline.of(example_fit, 2, 8, 0), options).outcomes(mixes).cases.sum(axis=2).mean(axis=1)
    assert best.averted == pytest.approx(cases[0] - cases.min(), rel=0.002)
    assert ("nets" in set(best.commodities["item"])) == buys_nets


def test_any_choice_is_brought_within_the_budget():
    rng = np.random.default_rng(0)
    for _ in range(200):
        prices = rng.lognormal(0, 3, 4) * (rng.random(4) < 0.8)
        choices = _Choices(None, None, prices, prices.sum() * rng.choice([0, rng.random(), 2]))
        wanted = rng.normal(0.5, 1, (2, 4))
        kept, clipped = choices.affordable(wanted), wanted.clip(0, 1)
        assert np.all((kept >= 0) & (kept <= clipped))
        assert kept[0] @ prices <= choices.budget
        assert kept[0] @ prices == pytest.approx(min(clipped[0] @ prices, choices.budget), rel=1e-6, abs=1e-9)


def test_the_command_writes_the_best_plan_as_a_plan_file(run, folder, tmp_path):
    text = '[[plan]]\nname = "A"\nnets = { coverage = 0.9, cost = 2 }\ndrug_rounds = { coverage = 0.8, cost = 1 }\n'
    (file := tmp_path / "options.toml").write_text(text.replace("cost = 1", "cost = 1, latest_start = 0"))
    assert "no budget" in run("optimise", folder, file).err
    assert run("optimise", folder, file, "--budget", 1e9, *FLAGS).code == 0
    (plan,) = load_plans(folder / "optimised.toml").plans.values()
    assert [(one.coverage, str(one.start)) for one in plan.interventions] == [(0.9, "2025-01-01"), (0.8, "2025-01-01")]
    file.write_text(text.replace(", cost = 1", ""))
    assert "Give drug_rounds a cost" in run("optimise", folder, file, "--budget", 1).err
