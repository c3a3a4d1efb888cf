"""A country's places over the same years: what a plan means in each, and work on them all that can resume."""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmal._errors import InputError, JaxmalWarning, SolverError, require_count, unknown_name, within
from jaxmal._files import Json, PathLike, require_writable, spreadsheet_safe, write_text
from jaxmal._runtime import in_float64
from jaxmal.inference.results.result import Fit
from jaxmal.interventions.base import Intervention, stated
from jaxmal.models.plan import Plan, Target
from jaxmal.places.country import TOTAL, Country, label_of
from jaxmal.places.overview import TABLE_FILE
from jaxmal.places.resuming import LEDGER_FILE, Checkpoints, side_by_side
from jaxmal.places.totals import Calendar
from jaxmal.report import markup
from jaxmal.scenarios.baseline import IMMUNITY, MOST_DRAWS, Baseline, model_for
from jaxmal.scenarios.horizon import check_days, checked_plan, periods_after

Arrays = dict[str, np.ndarray]

_SAID_OF_ALL = "The fit did not converge|.* avert nothing here"


class Site(NamedTuple):
    """One place, ready for its work. The days of its `plans` count from the end of its own data."""

    fit: Fit
    baseline: Baseline
    plans: dict[str, Plan]
    span: slice  # the country's years, among the baseline's periods


@dataclasses.dataclass(frozen=True, eq=False)
class Territory:
    """`start` and `end` date the periods after the last that any place reported, from which `plans` count days."""

    country: Country
    plans: dict[str, Plan]
    start: np.ndarray
    end: np.ndarray
    years: int
    draws: int
    seed: int
    model: str | None

    @classmethod
    def of(
        cls, folder: PathLike, plans: Mapping[str, Plan], years: int, draws: int, seed: int, model: str | None
    ) -> "Territory":
        require_count("draws", draws, 1, MOST_DRAWS)
        require_count("seed", seed, 0, 2**32 - 1)
        country = Country.open(folder)
        require_writable(country.folder, "DIR")
        every = [place.counts for place in country.places.values()]
        Calendar(every)  # refuses places that count over different periods
        start, end = periods_after(max(every, key=lambda series: series.end[-1]), years)
        counted = {name: plan.counted_from(start[0].item()) for name, plan in plans.items()}
        territory = cls(country, counted, start, end, years, draws, seed, model)
        for name, plan in counted.items():
            check_days(name, plan, start, end)
            for target in dict.fromkeys((*plan.targets, plan.stop_target)):
                with within(f"Plan {name!r}"):
                    territory._check(target, name)
        country.warn_of_gaps()
        return territory

    @functools.cached_property
    def last_year(self) -> pd.DataFrame:
        """By location, as the national page has them: `cases`, and those `per_1000` people. NaN without reports."""
        path, names = self.country.folder / TABLE_FILE, {"last_year_cases": "cases", "last_year_per_1000": "per_1000"}
        table = pd.read_csv(path, dtype=str, keep_default_na=False).set_index("folder")
        if not set(names) <= set(table):
            raise InputError(f"{path} lacks the last year's cases. Give the run's `jaxmal fit` command again.")
        rows = table.loc[[place.folder.name for place in self.country.places.values()], list(names)]
        rows = rows.apply(pd.to_numeric, errors="coerce").rename(columns=names)
        return rows.set_axis(list(self.country.places))

    def holds(self, target: Target, location: str) -> bool:
        incidence = float(self.last_year["per_1000"][location]) if target.is_stratum else np.nan
        return target.holds(location, self.country.places[location].counts.region, incidence)

    def _check(self, target: Target, name: str) -> None:
        places = self.country.places
        for location in target.places or ():
            if location in self.country.unfitted:
                raise InputError(f"{location!r} has no fit, and {TABLE_FILE} says why. Fit it, or leave it out.")
            if location not in places:
                raise unknown_name("place", location, places)
        regions = sorted({place.counts.region for place in places.values()} - {""})
        for region in target.regions or ():
            if region not in regions:
                raise unknown_name("region", region, regions)
        if not target.is_stratum:
            return
        incidence, said = self.last_year["per_1000"], []
        if silent := [repr(location) for location in places if np.isnan(incidence[location])]:
            said.append(f"Places without reports in the last year lie in no stratum: {markup.listed(silent, 5)}.")
        if not any(self.holds(target, location) for location in places):
            keys = ", ".join(f"{key} = {value}".removesuffix(".0") for key, value in target.stated().items())
            span = f"{markup.plain(incidence.min())} to {markup.plain(incidence.max())}"
            said.append(f"Plan {name!r}: no place has {keys}. The last year's cases run from {span} per 1,000.")
        for message in said:
            warnings.warn(message, JaxmalWarning, stacklevel=4)

    def own(self, name: str, location: str) -> list[int]:
        """Which of a plan's interventions apply in a place."""
        return [at for at, target in enumerate(self.plans[name].targets) if self.holds(target, location)]

    def _slots(self, name: str, location: str) -> list[tuple[int, bool]]:
        """A place's own interventions, among others at no coverage, so that all places share what is compiled."""
        forms, most = self._forms[name]
        own = self.own(name, location)
        lacking = most - collections.Counter(forms[at] for at in own)
        slots = [*((at, True) for at in own), *((at, False) for at in lacking.elements())]
        return sorted(slots, key=lambda slot: forms[slot[0]])

    @functools.cached_property
    def _forms(self) -> dict[str, tuple[list[int], collections.Counter[int]]]:
        """By plan: the first intervention with each one's structure, and the most of each that any place has."""
        found = {}
        for name, plan in self.plans.items():
            structures = [jax.tree.structure(one) for one in plan.interventions]
            forms, most = [structures.index(one) for one in structures], collections.Counter[int]()
            for location in self.country.places:
                most |= collections.Counter(forms[at] for at in self.own(name, location))
            found[name] = forms, most
        return found

    def origins(self, name: str, location: str) -> list[int]:
        """For each intervention of a `Site`'s plan, its place in the country's."""
        return [at for at, _ in self._slots(name, location)]

    def _local(self, name: str, location: str, late: int) -> Plan:
        """For a place whose data end `late` days before the country's."""
        plan, slots = self.plans[name], self._slots(name, location)

        def local(one: Intervention, is_own: bool) -> Intervention:
            latest = None if one.latest_start is None else one.latest_start + late
            return dataclasses.replace(one, coverage=one.coverage * is_own, start=one.start + late, latest_start=latest)

        stop = plan.stop if self.holds(plan.stop_target, location) else ()
        slots = slots if stop or any(is_own for _, is_own in slots) else []
        interventions = [local(plan.interventions[at], is_own) for at, is_own in slots]
        return Plan(*interventions, feeding=plan.feeding, stop=stop, allowance=plan.allowance)

    def site(self, fit: Fit) -> Site:
        location, late = fit.series.location, (self.start[0] - fit.series.end[-1]).item().days - 1
        skipped = int(np.searchsorted(fit.series.future_periods(late + 1)[0], self.start[0]))
        span, model = slice(skipped, skipped + len(self.start)), model_for(fit, self.model)
        plans = {
            name: checked_plan(name, self._local(name, location, late), fit, self.years, model == IMMUNITY, span)
            for name in self.plans
        }
        rng = self.country.rng(location, self.seed)
        return Site(fit, Baseline.of(fit, self.years, self.draws, self.seed, model, rng, span), plans, span)

    def checkpoints(self, kind: str) -> Checkpoints:
        files = [(self.country.folder / name).read_bytes() for name in (LEDGER_FILE, TABLE_FILE)]
        plans = {name: _described(plan) for name, plan in self.plans.items()}
        request: Json = [list(plans.items()), self.years, self.draws, self.seed, self.model]
        return Checkpoints(self.country.folder, kind, [request, [hashlib.sha256(file).hexdigest() for file in files]])

    def each(self, work: Callable[[Site], Arrays], kept: Checkpoints, doing: str) -> Iterator[tuple[str, Arrays]]:
        """What `work` finds in every place, in order. A place that is `kept` is not loaded. `doing` labels a bar."""

        @in_float64
        def one(fit: Fit) -> Arrays:
            try:
                with within(fit.series.location):
                    site = self.site(fit)
                    about = {"model": site.baseline.model, "has_past": site.baseline.past is not None}
                    return work(site) | {name: np.array(value) for name, value in about.items()}
            except SolverError as error:
                raise SolverError(f"{fit.series.location}: {error}") from None

        done = {location for location in self.country.places if kept.get(location)}
        waiting = [location for location in self.country.places if location not in done]
        with _said_once():
            for location, found in zip(waiting, side_by_side(one, self.country.fits(doing, skip=done)), strict=True):
                kept.put(location, found)
        for location in self.country.places:
            if (stored := kept.get(location)) is None:
                raise InputError(f"The work on {location} was removed from {self.country.folder}. Run this again.")
            yield location, stored


@contextlib.contextmanager
def _said_once() -> Iterator[None]:
    """Warn once of what concerns many places, and not again of what was said of the whole country."""
    with warnings.catch_warnings(record=True) as said:
        warnings.filterwarnings("ignore", _SAID_OF_ALL, JaxmalWarning)
        yield
    for category, message in dict.fromkeys((one.category, str(one.message)) for one in said):
        warnings.warn(message, category, stacklevel=5)


def _described(plan: Plan) -> str:
    """All that a plan's results rest on."""
    measures = [(one.kind, stated(one)) for one in plan.interventions]
    return repr([measures, plan.targets, stated(plan.feeding), plan.stop, plan.stop_target, plan.allowance])


def by_location(total: pd.DataFrame, places: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table, with the total first."""
    every = pd.concat([total, *places.values()], keys=[TOTAL, *map(label_of, places)], names=["location"])
    return every.reset_index(level="location").reset_index(drop=True)


def write_table(path: Path, table: pd.DataFrame) -> None:
    safe = table.assign(**{name: table[name].map(spreadsheet_safe) for name in ("location", "plan") if name in table})
    write_text(path, safe.to_csv(index=False, float_format="%.10g", lineterminator="\n"))
