"""National plans resolved to each place of a country, and a resumable run of them over all the places."""

import collections
import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping

import jax
import numpy as np
import pandas as pd

from jaxmal._errors import InputError, JaxmalWarning, require_count, within
from jaxmal._files import Json, PathLike, file_digest
from jaxmal._runtime import in_float64
from jaxmal.forecasting.panel import Arrays, Checkpoints
from jaxmal.inference.endemicity.history import past_of, with_own_past
from jaxmal.inference.results.result import Fit
from jaxmal.interventions.base import Intervention, stated
from jaxmal.models.plan import Plan, Target, no_new_campaigns
from jaxmal.models.targeting import with_run_names
from jaxmal.places.country import TABLE_FILE, Country
from jaxmal.reader.place_names import PlaceNames, may_be_part
from jaxmal.report import markup
from jaxmal.scenarios.baseline import MOST_DRAWS
from jaxmal.scenarios.comparison import PlaceSetup
from jaxmal.scenarios.horizon import LateRoundsWarning, check_days, periods_after
from jaxmal.scenarios.notes import NO_NEW_CAMPAIGNS, notes_on

_CHECKPOINT_FORMAT = 2  # work left unfinished in another is done again


@dataclasses.dataclass(frozen=True, eq=False)
class NationalPlans:
    """Plans for a country. `start` and `end` date the periods after its data, and `plans` count days from the first.

    So does the `past`, which has the campaigns of all the places together. Where there is one, the last of the `plans`
    is "no new campaigns", so that a place without a past has the same plans as the rest.
    """

    country: Country
    plans: dict[str, Plan]
    past: Plan | None
    start: np.ndarray
    end: np.ndarray
    years: int
    draws: int
    seed: int

    @classmethod
    def of(cls, folder: PathLike, plans: Mapping[str, Plan], years: int, draws: int, seed: int) -> "NationalPlans":
        require_count("draws", draws, 1, MOST_DRAWS)
        require_count("seed", seed, 0, 2**32 - 1)
        country = Country(folder)
        country.require_total()
        _ = country.calendar  # refuses places that count over different periods
        start, end = periods_after(country.latest, years)
        past = past_of(country.settings, country.latest)
        regions = {location: place.counts.region for location, place in country.places.items()}
        names = PlaceNames(dict.fromkeys(country.unfitted, "") | regions, not may_be_part(country.settings.reading))
        counted = {}
        for name, plan in plans.items():
            with within(f"Plan {name!r}"):
                counted[name] = with_run_names(plan, names).counted_from(start[0].item())
                Plan(stop=plan.stop).control_after(past)  # refuses to stop what no place has
            check_days(name, counted[name], start, end)
        counted |= {} if past is None else {NO_NEW_CAMPAIGNS: no_new_campaigns(past)}
        country_plans = cls(country, counted, past, start, end, years, draws, seed)
        for name, plan in counted.items():
            for target in dict.fromkeys((*plan.targets, plan.stop_target)):
                country_plans._check(target, name)
        return country_plans

    @functools.cached_property
    def _pasts(self) -> dict[str, Plan | None]:
        settings, latest = self.country.settings, self.country.latest
        return {name: past_of(with_own_past(settings, own), latest) for name, own in self.country.counts.items()}

    def past_in(self, location: str) -> Plan | None:
        """The part of the `past` that a place had, if any."""
        return self._pasts[location]

    def _past_kinds(self, location: str) -> set[str]:
        return {one.kind for one in (self.past_in(location) or Plan()).interventions}

    @functools.cached_property
    def last_year(self) -> pd.DataFrame:
        """The last year's `cases` and incidence `per_1000` by location, from places.csv. NaN without reports."""
        path = self.country.folder / TABLE_FILE
        names = {"last_year_cases": "cases", "last_year_per_1000": "per_1000"}
        table = pd.read_csv(path, dtype=str, keep_default_na=False).set_index("folder")
        if not set(names) <= set(table):
            raise InputError(f"{path} lacks the last year's cases. Give the run's `jaxmal fit` command again.")
        rows = table.loc[[self.country.places[location].folder.name for location in self.country], list(names)]
        rows = rows.apply(pd.to_numeric, errors="coerce").rename(columns=names)
        return rows.set_axis(list(self.country))

    def holds(self, target: Target, location: str) -> bool:
        """Whether `target` includes the place."""
        incidence = float(self.last_year["per_1000"][location]) if target.is_stratum else np.nan
        return target.holds(location, self.country.counts[location].region, incidence)

    def _check(self, target: Target, name: str) -> None:
        """Warn of an incidence stratum that misses places or is empty."""
        places = self.country.counts
        if not target.is_stratum:
            return
        incidence = self.last_year["per_1000"]
        messages = []
        if silent := [repr(location) for location in places if np.isnan(incidence[location])]:
            messages.append(f"Places without reports in the last year lie in no stratum: {markup.listed(silent, 5)}.")
        if not any(self.holds(target, location) for location in places):
            keys = ", ".join(f"{key} = {value}".removesuffix(".0") for key, value in target.stated().items())
            span = f"{markup.plain(incidence.min())} to {markup.plain(incidence.max())}"
            messages.append(f"Plan {name!r}: no place has {keys}. The last year's cases run from {span} per 1,000.")
        for message in messages:
            warnings.warn(message, JaxmalWarning, stacklevel=4)

    def _targeted(self, name: str, location: str) -> list[int]:
        """The indices of a plan's interventions that apply in a place."""
        return [at for at, target in enumerate(self.plans[name].targets) if self.holds(target, location)]

    @functools.cached_property
    def _structures(self) -> dict[str, tuple[list[int], collections.Counter[int]]]:
        """By plan: the pytree structure of each intervention, and the most of each structure that any place has.

        A structure is named by the index of the first intervention that has it.
        """
        found = {}
        for name, plan in self.plans.items():
            trees = [jax.tree.structure(one) for one in plan.interventions]
            structures = [trees.index(tree) for tree in trees]
            most = collections.Counter[int]()
            for location in self.country:
                most |= collections.Counter(structures[at] for at in self._targeted(name, location))
            found[name] = structures, most
        return found

    def slots(self, name: str, location: str) -> list[tuple[int, bool]]:
        """For each intervention of a place's plan: its index in the national plan, and whether it applies there.

        Those that do not are padding at zero coverage, so that all places share one compiled program. A kind that
        the past has gets none, since it would replace the past's.
        """
        structures, most = self._structures[name]
        targeted = self._targeted(name, location)
        padding = most - collections.Counter(structures[at] for at in targeted)
        past_kinds = self._past_kinds(location)
        harmless = [at for at in padding.elements() if self.plans[name].interventions[at].kind not in past_kinds]
        slots = [*((at, True) for at in targeted), *((at, False) for at in harmless)]
        return sorted(slots, key=lambda slot: structures[slot[0]])

    def _local(self, name: str, location: str, late: int) -> Plan:
        """The plan of a place whose data end `late` days before the country's, in days after its own."""

        def local(one: Intervention, applies: bool) -> Intervention:
            latest = None if one.latest_start is None else one.latest_start + late
            coverage = one.coverage * applies
            return dataclasses.replace(one, coverage=coverage, start=one.start + late, latest_start=latest)

        plan = self.plans[name]
        slots = self.slots(name, location)
        stopped = self._past_kinds(location) if self.holds(plan.stop_target, location) else ()
        stop = [kind for kind in plan.stop if kind in stopped]
        if not stop and not any(applies for _, applies in slots):
            slots = []
        interventions = [local(plan.interventions[at], applies) for at, applies in slots]
        kept = {"top_up": plan.top_up, "keep_routines": plan.keep_routines, "allowance": plan.allowance}
        return Plan(*interventions, feeding=plan.feeding, stop=stop, **kept)  # type: ignore[arg-type]

    def local_plans(self, location: str, late: int = 0) -> dict[str, Plan]:
        return {name: self._local(name, location, late) for name in self.plans}

    def setup(self, fit: Fit) -> PlaceSetup:
        """Prepare one place to run its share of the plans."""
        late = (self.start[0] - fit.series.end[-1]).item().days - 1
        plans = self.local_plans(fit.series.location, late)
        return PlaceSetup.of(self.country, fit, plans, self.years, self.draws, self.seed)

    def checkpoints(self, kind: str) -> Checkpoints:
        plans = [(name, _described(plan)) for name, plan in self.plans.items()]
        digests = [self.country.fit_id, file_digest(self.country.folder / TABLE_FILE)]
        request: Json = [_CHECKPOINT_FORMAT, plans, self.years, self.draws, self.seed, digests]
        return Checkpoints(self.country.folder, kind, request)

    def run(self, function: Callable[[PlaceSetup], Arrays], checkpoints: Checkpoints, label: str) -> list[str]:
        """Put `function` of every place into `checkpoints`, and return the notes that go with the results."""

        @in_float64
        def run_place(fit: Fit) -> Arrays:
            site = self.setup(fit)
            found = function(site)
            notes = notes_on(self.plans.values(), site.baseline.has_immunity, self.past)
            return found | {"notes": np.array([*notes, *found.get("notes", ())])}

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore", LateRoundsWarning)  # `of` has warned for the whole country
            self.country.map(run_place, checkpoints, label)
        for kind, message in dict.fromkeys((one.category, str(one.message)) for one in caught):
            warnings.warn(message, kind, stacklevel=3)  # once, however many places it concerns

        notes = (str(note) for location in self.country for note in checkpoints[location]["notes"])
        return list(filter(None, dict.fromkeys([self.country.left_out_note, *notes])))


def _described(plan: Plan) -> str:
    """A text that differs whenever the plan's results could."""
    measures = [(one.kind, stated(one)) for one in plan.interventions]
    about_the_past = plan.stop, plan.stop_target, plan.top_up, plan.keep_routines
    return repr([measures, plan.targets, stated(plan.feeding), about_the_past, plan.allowance])
