"""The commodities that a plan needs: what its campaigns deliver, and the tests and treatments for its cases."""

import collections
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped
from scipy import special

from jaxmal._files import csv_text
from jaxmal.inference.endemicity.clinic import PRIORS
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.inference.results.result import Fit, settings_of
from jaxmal.inference.surveillance.timeline import YEAR
from jaxmal.interventions.control import Control
from jaxmal.interventions.elimination import HYPNOZOITE_DRUGS, RadicalCure
from jaxmal.interventions.medical import CaseManagement, DrugRounds
from jaxmal.interventions.uncertainty import normals
from jaxmal.models.plan import Plan
from jaxmal.reader.series import CaseSeries
from jaxmal.scenarios.baseline import Baseline
from jaxmal.scenarios.horizon import edges_of, years_of
from jaxmal.scenarios.notes import PLAN_NAME

COMMODITIES_FILE = "commodities.csv"
PEOPLE_PER_NET = 1.8
BUFFER = 0.1  # ordered on top of the need, against losses and errors in the census
_SPRAYED, _CURES = "people to protect by spraying", "radical cures"
_ITEM_OF = {"nets": "nets", "spraying": _SPRAYED, "drug_rounds": "drug doses", "vaccination": "vaccine doses"}
ITEMS = (*_ITEM_OF.values(), _CURES, "tests", "treatments")
_BUFFERS = dict.fromkeys(ITEMS, BUFFER) | {_SPRAYED: 0.0}
_COLUMNS = ["plan", "location", "year", "item", "quantity", "quantity_q05", "quantity_q95", "buffer", "product"]

COMMODITIES_NOTE = (
    f"A net is for {PEOPLE_PER_NET:g} people. All quantities but the people to protect include a buffer of "
    f"{BUFFER:.0%}. Each reported case is one treatment. Tests are rough unless the case file counts them."
)

ByPeriod = Float[np.ndarray, "*draw period"]


class Needs(NamedTuple):
    """What one place must order. Each line names a plan, an item and a product."""

    lines: Shaped[np.ndarray, "line 3"]
    amounts: Float[np.ndarray, "line draw year"]


def negative_tests(series: CaseSeries) -> float | None:
    """Return the negative tests per person and day in the last year that has them, or None if none were counted."""
    if series.tested is None or not (known := np.isfinite(series.tested + series.cases)).any():
        return None
    used = known & (series.start > series.end[known][-1] - np.timedelta64(366, "D"))
    person_days = np.diff(edges_of(series.start, series.end)) * series.population * series.completeness
    return float((series.tested - series.cases)[used].sum() / person_days[used].sum())


@dataclasses.dataclass(frozen=True)
class Quantifier:
    """Turns one place's plans and their outcomes into `Needs`, over the `span` of the baseline's periods."""

    fit: Fit
    baseline: Baseline
    span: slice

    def __call__(
        self,
        plans: Mapping[str, Plan],
        cases: Float[np.ndarray, "plan draw period"],
        episodes: Float[np.ndarray, "plan draw period"],
    ) -> Needs:
        *years, _ = years_of(self.baseline.start[self.span], self.baseline.end[self.span]).values()
        has_clinics = settings_of(self.fit).is_malaria
        lines, amounts = [], []
        for (name, plan), *outcomes in zip(plans.items(), cases, episodes, strict=True):
            control = plan.control_after(self.baseline.past)
            care = self._care(control, *outcomes) if has_clinics else ()
            for item, product, need in (*self._campaigns(control), *care):
                by_year = np.broadcast_to(need, cases.shape[1:])[:, self.span] @ np.transpose(years)
                if by_year.any():
                    lines.append((name, item, product))
                    amounts.append(np.rint(by_year * (1 + _BUFFERS[item])))  # whole, so that the table's sums are exact
        return Needs(np.array(lines, str).reshape(-1, 3), np.reshape(amounts, (-1, cases.shape[1], len(years))))

    @functools.cached_property
    def _edges(self) -> np.ndarray:
        return edges_of(self.baseline.start, self.baseline.end)

    def _campaigns(self, control: Control) -> Iterator[tuple[str, str, ByPeriod]]:
        for one, per_head in control.delivered(self._edges):
            if item := _ITEM_OF.get(one.kind):
                people = np.diff(per_head) * self.baseline.people
                yield item, one.settings()["product"], people / PEOPLE_PER_NET if item == "nets" else people
                if isinstance(one, DrugRounds) and one.radical_cure:
                    yield _CURES, one.radical_cure, people

    def _tests(self, cases: ByPeriod, episodes: ByPeriod) -> ByPeriod:
        """From the programme's own negative tests, or else as if every fever that reaches a clinic were tested."""
        baseline = self.baseline
        person_days = baseline.people * np.diff(self._edges)
        if (negative := negative_tests(self.fit.series)) is not None:
            return cases + negative * person_days
        fevers = baseline.starts.values.get("other_fevers")
        if fevers is None:
            fevers = PRIORS["other_fevers"].quantile(special.ndtr(normals(baseline.count, baseline.seed, "fevers")))
        return np.maximum(cases, baseline.reporting * (episodes + np.outer(fevers, person_days) / YEAR))

    def _care(self, planned: Control, cases: ByPeriod, episodes: ByPeriod) -> Iterator[tuple[str, str, ByPeriod]]:
        """Each reported case is a treatment, and so is each of the untreated whom further case management reaches."""
        baseline = self.baseline
        middles = (self._edges[:-1] + self._edges[1:]) / 2
        after, before = (
            control.covered(CaseManagement, middles, lambda one: 1.0 if baseline.has_immunity else one.symptomatic)
            for control in (planned, Plan().control_after(baseline.past))
        )
        values = baseline.starts.values
        untreated = 1 - np.reshape(values.get("fever_treated", values.get("treated", 0.0)), (-1, 1))
        seen = 1 + np.maximum(after - before, 0) * untreated / baseline.reporting
        yield "tests", "", seen * self._tests(cases, episodes)
        yield "treatments", "", seen * cases
        for drug in HYPNOZOITE_DRUGS:
            offered = planned.covered(RadicalCure, middles, lambda one, drug=drug: float(one.product == drug))  # type: ignore[misc]
            yield _CURES, drug, offered * seen * cases


def commodity_table(locations: Mapping[str, Iterable[Needs]], start: np.ndarray, end: np.ndarray) -> pd.DataFrame:
    """Add up each location's places draw by draw, and give medians with 90% limits. Unneeded items have no rows."""
    years = {year: (str(start[within][0]), str(end[within][-1])) for year, within in years_of(start, end).items()}
    rows = []
    for location, places in locations.items():
        plans: dict[str, dict[str, dict[str, np.ndarray]]] = collections.defaultdict(lambda: {k: {} for k in ITEMS})
        for needs in places:
            for (plan, item, product), draws in zip(needs.lines.tolist(), needs.amounts, strict=True):
                products = plans[plan][item]
                products[product] = products.get(product, 0) + np.column_stack([draws, draws.sum(axis=1)])
        for plan, items in plans.items():
            for item in filter(items.get, items):
                limits = np.rint(np.quantile(sum(items[item].values()), [0.5, 0.05, 0.95], axis=0)).astype(int)
                for at, (year, dates) in enumerate(years.items()):
                    split = {name: np.median(draws[:, at]) for name, draws in items[item].items() if draws[:, at].any()}
                    named = (f"{name} {amount:.0f}" if len(split) > 1 else name for name, amount in split.items())
                    rows.append((plan, location, year, item, *limits[:, at], _BUFFERS[item], " + ".join(named), *dates))
    return pd.DataFrame(rows, columns=[*_COLUMNS, "start", "end"])


def merged(table: pd.DataFrame, folder: Path, *, is_budget: bool = False) -> str:
    """The text of commodities.csv, in which a budget keeps the rows of the plans compared, and they keep its."""
    if not is_budget:  # a copy of optimised.toml keeps its plan's name, however it was edited
        table = table.replace({"plan": {PLAN_NAME: f"{PLAN_NAME} (compared)"}})
    results = ResultsFolder(folder)
    if COMMODITIES_FILE not in results.current(results.fit_id()):
        return csv_text(table)
    earlier = pd.read_csv(folder / COMMODITIES_FILE, dtype=str, keep_default_na=False)
    return csv_text(pd.concat([table, earlier[(earlier["plan"] == PLAN_NAME) != is_budget]]))
