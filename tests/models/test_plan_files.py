import datetime
import json
import tomllib
from pathlib import Path

import pytest

from jaxmal import InputError
from jaxmal.models.plan_file import load_plans, plan_table, plan_text, with_units

KEPT = Path(__file__).parents[1] / "data" / "format1" / "plan.toml"


def test_a_plan_file_of_format_1_opens_whole():
    written, opened = tomllib.loads(KEPT.read_text(encoding="utf-8")), load_plans(KEPT)
    assert (opened.years, opened.budget) == (4, 250000.5)
    assert list(opened.plans) == ["Lutte antivectorielle, région côtière", "Medicines"]
    written["plan"][1]["vaccination"]["start"] = datetime.date(2026, 1, 15)
    for table in written["plan"]:
        plan = opened.plans[table.pop("name")]
        assert vars(plan.feeding) == written["feeding"]
        wanted = [(kind, one) for kind, each in table.items() for one in (each if isinstance(each, list) else [each])]
        for (kind, values), found in zip(wanted, plan.interventions, strict=True):
            assert (found.kind, {key: getattr(found, key) for key in values}) == (kind, values)


def test_a_written_plan_reads_back_the_same():
    for plan in load_plans(KEPT).plans.values():
        name = 'Nets "A" \\ 蚊帳 🦟'
        assert load_plans(tomllib.loads(plan_text(name, plan, 4))).plans == {name: plan}


NEW_KEYS = """
allowance = 0.25
feeding = { indoors = 0.9 }

[[plan]]
name = "A"
stop = ["spraying"]
top_up = ["nets"]
keep_routines = true
nets = [{ coverage = 0.5, start = 2026-03-01, use = 1, loss = "exponential" }, { coverage = 0.1, repel_floor = 0.24 }]
drug_rounds = { coverage = 0.9, ages = [0.25, 5] }
vaccination = { coverage = 0.8, routine = true, booster = 365, cost = 9, booster_cost = 3 }
"""


@pytest.mark.parametrize("text", [NEW_KEYS, '[[plan]]\nname = "A"\nstop = true\ntop_up = true'])
def test_a_stored_plan_states_just_what_the_user_stated(text):
    given = json.loads(json.dumps(tomllib.loads(text), default=str))
    plan = load_plans(given).plans["A"]
    for key in given["plan"][0].keys() & {"drug_rounds", "vaccination"}:
        given["plan"][0][key] = [given["plan"][0][key]]
    stored = json.loads(json.dumps(plan_table(plan, "A")))
    assert stored == {"format_version": 1, "feeding": {}} | given
    for source in (stored, tomllib.loads(plan_text("A", plan, 3))):
        again = load_plans(source).plans["A"]
        assert again == plan and plan_table(again, "A") == stored


def test_times_and_ages_may_be_written_with_units_and_are_then_taken_as_meant():
    nets = {"coverage": 0.5, "start": "2 weeks", "retention": "2 Years", "half_life": "3 days"}
    drugs = [{"coverage": 0.5, "ages": ages} for ages in (["3 months", "59 months"], [3, "59 years"], [15, 59])]
    plan = load_plans({"plan": {"name": "A", "nets": nets, "drug_rounds": drugs}}).plans["A"]
    for again in (plan, load_plans(tomllib.loads(plan_text("A", plan, 3))).plans["A"]):
        found, *rounds = again.counted_from(datetime.date(2026, 1, 1)).interventions
        assert (found.start, found.retention, found.half_life) == (14, 730.5, 3)
        assert [one.ages for one in rounds] == [(0.25, pytest.approx(59 / 12)), (3, 59), (15, 59)]
    assert plan.drawn(2, 0).interventions[0].half_life.tolist() == [3, 3]


def test_a_saved_past_opens_with_the_figures_that_it_was_fitted_with():
    own = {"nets": [{"coverage": 0.5, "retention": 2.0}], "drug_rounds": [{"coverage": 0.5, "ages": [3.0, 59.0]}]}
    nets, drugs = load_plans(with_units({"plan": [{"name": "past", **own}]})).plans["past"].interventions
    assert (nets.retention, drugs.ages) == (2, (3, 59))


def test_a_key_given_twice_in_json_is_refused_by_name(tmp_path):
    (tmp_path / "plan.json").write_text('{"plan": {"name": "A", "spraying": {"coverage": 0.2, "coverage": 0.4}}}')
    with pytest.raises(InputError, match=r"plan\.json.*'coverage' is given twice"):
        load_plans(tmp_path / "plan.json")


def test_the_example_plans_open():
    files = (Path(__file__).parents[2] / "examples" / "plans").glob("*.toml")
    assert {file.stem: len(load_plans(file).plans) for file in files} == {
        "compare": 5,
        "seasonal": 2,
        "budget": 1,
        "national": 3,
    }


PLAN = '[[plan]]\nname = "A"\n'
NETS = PLAN + "nets = { coverage = 0.5 }\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "There is no plan"),
        ("format_version = 2\n" + NETS, "Upgrade jaxmal"),
        ('format_version = "1"\n' + NETS, "without quotes"),
        ("years = 0\n" + NETS, "years must be a whole number"),
        ("year = 2\n" + NETS, "Did you mean 'years'"),
        ('budget = "$5"\n' + NETS, "budget must be a number"),
        (NETS + "years = 2", "Move it to the top"),
        (NETS + NETS, "Two plans are named 'A'"),
        (NETS.replace('"A"', '"As now"'), "always run"),
        (NETS.replace('"A"', '"a\\u001b[2J"'), "control characters"),
        (NETS.replace('name = "A"', ""), "with a name"),
        (NETS + "[feeding]\nindoors = 0.5", "feeding: in_bed"),
        (PLAN, "no intervention"),
        (PLAN + "net = { coverage = 0.5 }", "Did you mean 'nets'"),
        (PLAN + "nets = 0.5", "plan 'A': nets: It must be a table"),
        (PLAN + "nets = {}", "There is no coverage"),
        (PLAN + "nets = { coverage = 80 }", "For 80%, write 0.8"),
        (PLAN + "nets = { coverage = nan }", "one finite number"),
        (PLAN + "nets = { coverage = true }", "one finite number"),
        (PLAN + "nets = { coverage = 2026-01-01 }", "one finite number"),
        (PLAN + 'nets = { coverage = "0,8" }', "without quotes"),
        (PLAN + 'nets = { coverage = 0.5, start = "01/02/2026" }', "is not a date"),
        (PLAN + 'nets = { coverage = 0.5, product = "pob" }', "Did you mean 'pbo'"),
        (PLAN + "nets = { coverage = 0.5, retention = 3 }", 'retention is in days.*"3 years"'),
        (PLAN + "nets = { coverage = 0.5, retention = 24 }", 'retention is in days.*"24 months"'),
        (PLAN + 'nets = { coverage = 0.5, retention = "2 yrs" }', "days, weeks, months or years"),
        (PLAN + "spraying = { coverage = 0.5, rounds = 2, every = 12 }", "every is in days"),
        (PLAN + "spraying = { coverage = 0.5, half_life = 0.5 }", "half_life is in days"),
        (PLAN + "drug_rounds = { coverage = 0.5, rounds = 4, every = 1 }", "every is in days"),
        (PLAN + "larval_control = { coverage = 0.5, days = 6 }", "days is in days"),
        (PLAN + "vaccination = { coverage = 0.5, booster = 12 }", "booster is in days"),
        (PLAN + "vaccination = { coverage = 0.5, ages = [5, 17] }", "look like months"),
        (PLAN + "drug_rounds = { coverage = 0.5, ages = [6, 119] }", "look like months"),
        (PLAN + 'drug_rounds = { coverage = 0.5, product = "spaq", ages = [3, 60] }', "look like months"),
        (PLAN + "nets = { coverage = 0.5, kill = 0.9 }", "add up to over 1"),
        (PLAN + "nets = { coverage = 0.5, rounds = 2 }", "need `every`"),
        (PLAN + "nets = { coverage = 0.5, every = 1095 }", "needs `rounds`"),
        (PLAN + "nets = { coverage = 0.5, rounds = 1000000000, every = 1 }", "rounds must be a whole number"),
        (PLAN + 'spraying = { coverage = 0.5, product = "actellic", kill = 0.5 }', "curves of its own"),
        (PLAN + "larval_control = { coverage = 0.5, seasons = 2 }", "need `days`"),
        ("allowance = -1\n" + NETS, "allowance must be a number from 0"),
        (NETS + "allowance = 0", "Move it to the top"),
        (PLAN + "stop = false", "no intervention"),
        (PLAN + "stop = 1", "stop must be true"),
        (PLAN + 'stop = ["spray"]', "Did you mean 'spraying'"),
        (PLAN + "nets = { coverage = 0.5, use = 80 }", "For 80%, write 0.8"),
        (PLAN + 'nets = { coverage = 0.5, loss = "s shaped" }', "Did you mean 's-shaped'"),
        (PLAN + "spraying = { coverage = 0.5, resistance = 0.5 }", "needs product"),
        (PLAN + "spraying = { coverage = 0.5, strength = 1 }", "scale a named product"),
        (PLAN + "larval_control = { coverage = 0.5, upkeep = 1 }", "on top of `cost`"),
        (PLAN + "drug_rounds = { coverage = 0.5, ages = 5 }", "two ages in years"),
        (PLAN + 'drug_rounds = { coverage = 0.5, ages = ["0", "5"] }', "two ages in years"),
        (PLAN + "drug_rounds = { coverage = 0.5, ages = [5, 0] }", "ages must rise"),
        (PLAN + "drug_rounds = { coverage = 0.5, ages = [0, nan] }", "ages must rise"),
        (PLAN + "drug_rounds = { coverage = 0.5, ages = [0, 5], eligible = 1 }", "Give one of them"),
        (PLAN + 'vaccination = { coverage = 0.5, routine = "yes" }', "true or false"),
        (PLAN + "vaccination = { coverage = 0.5, routine = true, seasons = 2 }", "Leave out `seasons`"),
        (PLAN + "vaccination = { coverage = 0.5, routine = true, dose_age = 9 }", "For 9 months, write 0.75"),
        (PLAN + "vaccination = { coverage = 0.5, dose_age = 1 }", "is for a routine"),
        (PLAN + "vaccination = { coverage = 0.5, cost = 1, booster_cost = 1 }", "needs `booster`"),
    ],
)
def test_a_fault_is_named_with_its_file(tmp_path, text, message):
    (tmp_path / "plan.toml").write_text(text)
    with pytest.raises(InputError, match=f"plan.toml: .*{message}"):
        load_plans(tmp_path / "plan.toml")
