"""Resolving the places that a plan names to those of a run, and cutting a plan down to one place's part."""

import dataclasses
from typing import Any

from jaxmal._errors import InputError, unknown_name
from jaxmal.models.plan import Plan, Target
from jaxmal.reader.place_names import PlaceNames


def _shared_settings(plan: Plan) -> dict[str, Any]:
    return {name: getattr(plan, name) for name in ("feeding", "top_up", "keep_routines", "allowance")}


def with_run_names(plan: Plan, names: PlaceNames) -> Plan:
    """Spell the plan's places and regions as the run does. A region may stand among its `places`, as in a table."""
    targets = (*plan.targets, plan.stop_target)
    places = names.matched((name for one in targets for name in one.places or ()), "campaigns")
    regions = names.matched((name for one in targets for name in one.regions or ()), "campaigns", are_regions=True)

    def spelt(target: Target) -> Target:
        areas = [places.get(name, (name, False)) for name in target.places or ()]
        areas += [regions.get(name, (name, True)) for name in target.regions or ()]
        own, wider = ([name for name, is_region in areas if is_region == kind] or None for kind in (False, True))
        return dataclasses.replace(target, places=own, regions=wider)

    *each, stopped = map(spelt, targets)
    return Plan(*plan.interventions, **_shared_settings(plan), stop=plan.stop, targets=each, stop_target=stopped)


def part_in(plan: Plan, location: str, region: str) -> Plan:
    """Return what a plan for a country does in one place that is fitted alone. Strata stay, as only a run has those."""
    targets = (*plan.targets, plan.stop_target)
    named = [name for one in targets for name in (*(one.places or ()), *(one.regions or ()))]
    if not named or any(one.is_stratum for one in targets):
        return plan
    plan = with_run_names(plan, PlaceNames({location: region}, is_whole=False))
    pairs = zip(plan.interventions, plan.targets, strict=True)
    own = [one for one, target in pairs if target.holds(location, region, 0)]
    stop = plan.stop if plan.stop_target.holds(location, region, 0) else ()
    if not own and not stop:
        unknown = unknown_name("place", location, dict.fromkeys(named))
        raise InputError(f"None of these campaigns is in the place that was fitted. {unknown}")
    return Plan(*own, **_shared_settings(plan), stop=stop)
