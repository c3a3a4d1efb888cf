"""The budget optimiser against brute force, on the three places of a run that had the most cases last year.

    python inference/national_budget.py DIR [--draws N]

The three measures of examples/plans/budget.toml are offered in tenths from day 90, which leaves the search the most to
miss. Brute force runs all 576 mixes in each place, and tries every combination of the Pareto-optimal ones.
"""

import argparse
import dataclasses
import itertools
from pathlib import Path

import jax
import numpy as np

import jaxmal
from jaxmal.places.budget import _knapsack
from jaxmal.places.mixes import evaluate_mixes, levels_of
from jaxmal.places.national_plans import NationalPlans
from jaxmal.scenarios.comparison import PlaceSetup
from jaxmal.scenarios.optimisation import Objective, paying_for_campaigns

OPTIONS = Path(__file__).parents[1] / "examples" / "plans" / "budget.toml"
DAY, SHARES = 90, (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8)


def every_mix(site: PlaceSetup) -> tuple[np.ndarray, np.ndarray]:
    """The cost and cases averted of each Pareto-optimal mix in one place, in order of cost."""
    (plan,) = site.plans.values()
    objective, people = Objective(site.baseline, plan), site.fit.series.population[-1]
    mixes = np.array(list(itertools.product(*map(levels_of, plan.interventions))))
    costs = people * mixes @ [one.cost for one in plan.interventions]
    values = np.stack(np.broadcast_arrays(mixes, DAY), axis=1)
    cases = np.concatenate([objective.outcomes(part).cases for part in np.array_split(values, 9)]).sum(axis=2)
    averted = (cases[0] - cases).mean(axis=1)
    order = np.argsort(costs)
    kept = order[averted[order] >= np.maximum.accumulate(averted[order])]
    return costs[kept], averted[kept]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=8)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    (plan,) = jaxmal.load_plans(OPTIONS).plans.values()
    changes = {"start": DAY, "latest_start": None, "minimum_coverage": 0}
    plan = jaxmal.Plan(*(dataclasses.replace(one, **changes) for one in plan.interventions))
    country_plans = NationalPlans.of(given.folder, {"options": plan}, 3, given.draws, 0)
    plan = paying_for_campaigns(country_plans.plans["options"], country_plans.past)
    country_plans = dataclasses.replace(country_plans, plans={"options": plan})
    names = list(country_plans.last_year["cases"].nlargest(3).index)
    sites = [country_plans.setup(jaxmal.load_fit(country_plans.country.places[name].folder)) for name in names]
    tables, whole = list(map(evaluate_mixes, sites)), list(map(every_mix, sites))
    knapsack = _knapsack(tables)
    costs, averted = (sum(np.ix_(*each)) for each in zip(*whole, strict=True))

    print(f"{', '.join(names)}: {[len(one['cost']) for one in tables]} mixes tried\n")
    print("| Budget | Optimiser | Brute force |\n|---|---|---|")
    for budget in costs.max() * np.array(SHARES):
        print(
            f"| {budget:,.0f} | {knapsack.gain(knapsack.best(budget)):,.0f} | {averted[costs <= budget].max():,.0f} |"
        )


if __name__ == "__main__":
    main()
