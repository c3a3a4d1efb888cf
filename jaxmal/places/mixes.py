"""The mixes of measures that a place could be given, with what each costs, averts and needs."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jaxmal.drivers.coefficients import with_fields
from jaxmal.forecasting.panel import Arrays
from jaxmal.interventions.base import Intervention
from jaxmal.interventions.vector import Nets, Spraying
from jaxmal.places.knapsack import OptionTable
from jaxmal.scenarios.commodities import Quantifier
from jaxmal.scenarios.comparison import PlaceSetup
from jaxmal.scenarios.horizon import spent_on
from jaxmal.scenarios.optimisation import Objective, cases_as_now

_TENTHS = np.arange(11) / 10
_MAX_ENUMERATED = 6  # measures, up to which every subset of them is tried at full coverage
_FRONT = 40  # mixes spread along the front, around which the search goes on
_DAYS_APART = 30  # between the start dates tried
_MAX_DATES = 25
_DATE_DRAWS = 8  # on which start dates are compared

Mix = tuple[int, ...]  # for each measure, an index into its levels


def is_all_or_nothing(one: Intervention) -> bool:
    return isinstance(one, Nets | Spraying) and one.minimum_coverage is None


def levels_of(one: Intervention) -> Float[np.ndarray, " level"]:
    """The coverages that a place can be given: none, the least, the most, and the round tenths between."""
    least = one.coverage if is_all_or_nothing(one) else min(one.minimum_coverage or 0.0, one.coverage)
    return np.unique([0.0, *np.clip(_TENTHS, least, one.coverage)])


def alternatives(offered: Sequence[Intervention]) -> list[tuple[int, int]]:
    """The pairs of which a place gets at most one: campaigns of nets, or of spraying, with the same `start`."""
    return [
        (i, j)
        for (i, one), (j, other) in itertools.combinations(enumerate(offered), 2)
        if isinstance(one, Nets | Spraying) and (one.kind, one.start) == (other.kind, other.start)
    ]


def search(
    sizes: Sequence[int], evaluate: Callable[[list[Mix]], OptionTable], exclusive: Sequence[tuple[int, int]] = ()
) -> list[Mix]:
    """Return the mixes tried by a Pareto local search, for measures with so many levels. It evaluates them in batches.

    It ends when no step in one measure improves the front. Measures can be worth more together or in full, so the
    corners come first, which for all-or-nothing campaigns is every mix. None has both of an `exclusive` pair.
    """
    top = np.array(sizes, int) - 1
    units = np.eye(len(top), dtype=int)[top > 0]
    sets = itertools.product((0, 1), repeat=len(units)) if len(units) <= _MAX_ENUMERATED else []
    new = top * np.array([0 * top, *(np.array(chosen, int) @ units for chosen in sets), *units, top > 0])
    if np.prod(sizes) <= _FRONT:  # the search would try nearly all, in several batches
        new = np.array(list(np.ndindex(*sizes)), int)
    tried: dict[Mix, tuple[float, float]] = {}

    def is_wanted(mix: Mix) -> bool:
        return mix not in tried and not any(mix[i] and mix[j] for i, j in exclusive)

    while batch := list(filter(is_wanted, dict.fromkeys(map(tuple, new.tolist())))):
        tried |= zip(batch, zip(*evaluate(batch), strict=True), strict=True)
        front = np.array(list(tried), int)[OptionTable(*np.transpose(list(tried.values()))).pareto_front(_FRONT)]
        new = np.clip(np.concatenate([front, *(front + step for step in (*units, *-units))]), 0, top)
    return list(tried)


def _at_levels(by_level: Sequence[np.ndarray], mixes: Sequence[Mix]) -> Float[np.ndarray, "mix measure"]:
    return np.array([[own[at] for own, at in zip(by_level, mix, strict=True)] for mix in mixes])


def option_table(costs: Float[np.ndarray, "mix measure"], cases: Float[np.ndarray, "mix draw"]) -> OptionTable:
    """Each mix's cost, and the mean cases that it averts against the first."""
    means = cases.mean(axis=1)
    return OptionTable(costs.sum(axis=1), means[0] - means)


def evaluate_mixes(site: PlaceSetup) -> Arrays:
    """Evaluate a place's candidate mixes, of which the first is spending nothing.

    `coverage` and `cost` are by mix and measure, `cases` is by mix and draw, the start `day` is by measure, and
    `as_now` is a mean. In the `Needs`, each mix that a budget could choose is a plan named by its index.
    """
    (plan,) = site.plans.values()
    baseline = site.baseline
    objective = Objective(baseline, plan, site.span)
    levels = list(map(levels_of, plan.interventions))
    earliest = np.array([float(one.start) for one in plan.interventions])

    def bought(at: int, coverage: float, day: float) -> Intervention:
        return with_fields(plan.interventions[at], {"coverage": coverage, "start": day, "latest_start": None})

    def cost(at: int, coverage: float, day: float) -> float:
        return spent_on(bought(at, coverage, day), site.fit.series, baseline.start, baseline.end)

    def best_day(at: int) -> float:
        """The most cost-effective start for a measure alone, at its middle level, on a few draws."""
        one = plan.interventions[at]
        if not one.coverage or one.latest_start is None:
            return float(one.start)
        room = one.latest_start - one.start
        days = one.start + np.floor(np.linspace(0, room, min(int(np.ceil(room / _DAYS_APART)) + 1, _MAX_DATES)))
        coverage = levels[at][len(levels[at]) // 2]
        values = np.tile([0 * earliest, earliest], (len(days) + 1, 1, 1))
        values[1:, 0, at], values[1:, 1, at] = coverage, days
        before, *after = objective.outcomes(values, _DATE_DRAWS).cases[..., site.span].sum(axis=(1, 2))
        return float(days[np.argmax((before - after) / [cost(at, coverage, day) or 1.0 for day in days])])

    days = np.array([best_day(at) for at in range(len(levels))])
    prices = [np.array([cost(at, level, days[at]) for level in own]) for at, own in enumerate(levels)]
    batches = []

    def evaluate(mixes: list[Mix]) -> OptionTable:
        coverage, costs = _at_levels(levels, mixes), _at_levels(prices, mixes)
        found = objective.outcomes(np.stack(np.broadcast_arrays(coverage, days), axis=1))
        batches.append((coverage, costs, found.cases, found.episodes))
        return OptionTable(costs.sum(axis=1), -found.cases[..., site.span].sum(axis=2).mean(axis=1))

    search([len(own) for own in levels], evaluate, alternatives(plan.interventions))
    coverage, costs, by_period, episodes = map(np.concatenate, zip(*batches, strict=True))
    cases = by_period[..., site.span].sum(axis=2)
    efficient = option_table(costs, cases).pareto_front()
    plans = {str(at): plan.with_interventions(*map(bought, range(len(days)), coverage[at], days)) for at in efficient}
    needs = Quantifier(site.fit, baseline, site.span)(plans, by_period[efficient], episodes[efficient])
    late = (baseline.start[site.span][0] - baseline.start[0]).item().days
    as_now = cases[0].mean() if baseline.past is None else cases_as_now(baseline, site.span)
    about = {"people": site.fit.series.population[-1], "as_now": np.array(as_now), "day": days - late}
    return about | {"coverage": coverage, "cost": costs, "cases": cases, **needs._asdict()}
