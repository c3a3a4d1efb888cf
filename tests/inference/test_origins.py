"""Relapses, imports and changes in reporting: the settings, and what they do to the expected counts."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from jaxmal import InputError, fit
from jaxmal._compiling import filter_jit
from jaxmal.inference.surveillance import reporting
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.inference.surveillance.imports import import_basis, import_rate
from jaxmal.inference.surveillance.problem import SurveillanceProblem
from jaxmal.inference.surveillance.settings import as_saved, complete_settings, gather_settings
from jaxmal.inference.surveillance.timeline import Timeline
from jaxmal.models.transmission import SurveillanceModel
from jaxmal.reader.cases import read_cases

MONTHS = pd.period_range("2020-01", periods=36, freq="M")
TABLE = pd.DataFrame({"month": MONTHS, "cases": 40 + np.arange(36) % 12 * 5, "population": 50_000})
SERIES = read_cases(TABLE)[0]


def with_counts(**counts):
    return dataclasses.replace(SERIES, **counts)


def settled(series=SERIES, **options):
    return complete_settings(gather_settings(**options), series)


def pools(settings):
    values = {name: float(prior.quantile(0.5)) for name, prior in settings.priors.items()}
    return [pool.name for pool in Dynamics.of(settings, Timeline.of(SERIES, settings)).model(values).pools()]


def test_only_new_vivax_fits_relapse():
    vivax = settled(disease="vivax")
    assert pools(vivax) == ["S1", "L1", "I1", "T1", "B1", "H1"]
    assert pools(settled(disease="vivax", region="Temperate"))[-1] == "D1"
    stored = vivax.model_dump(mode="json")
    for name in ("relapse", "hypnozoite_loss", "radical_cure"):
        del stored["priors"][name]
        assert name not in settled().priors
    for settings in (as_saved(stored), settled(), settled(disease="vivax", priors={"relapse": 0})):
        assert pools(settings) == ["S1", "L1", "I1", "T1"]


class SilentRelapses(SurveillanceModel):
    def flows(self, y, force, effects):
        return (dataclasses.replace(flow, episodes=0.0) for flow in super().flows(y, force, effects))


@pytest.mark.parametrize(
    ("options", "are_counted"),
    [({}, True), ({"priors": {"relapse": 0}}, False), ({"model": SilentRelapses, "imported_share": 0.1}, False)],
)
def test_anchors_include_relapses_only_where_they_are_counted(options, are_counted):
    assert SurveillanceProblem.of(SERIES, settled(disease="vivax", **options)).has_relapses == are_counted


@pytest.mark.parametrize(
    ("series", "options", "said"),
    [
        (SERIES, {"region": "temperate"}, "Add --disease vivax"),
        (SERIES, {"disease": "vivax", "region": "Peru"}, "'Peru'.*south-america"),
        (SERIES, {"priors": {"relapse": 0.01}}, "falciparum has no relapses"),
        (SERIES, {"imported_share": 40}, "write 0.4"),
        (SERIES, {"imported_share": np.nan}, "at least 0 and below 1"),
        (with_counts(imported=1), {"imported_share": 0.4}, "add --cases-only"),
        (with_counts(imported=np.nan), {}, "no count of imported cases"),
        (with_counts(imported=1), {"disease": "zika", "outbreak": True}, "closed outbreak has no imported"),
        (with_counts(suspected=500), {}, "only with --tested"),
        (SERIES, {"reporting_change": "2022-11"}, "3 observed periods on each side"),
        (SERIES, {"reporting_change": "July"}, "Write a date"),
        (SERIES, {"priors": {"reporting_step": 2}}, "needs its date"),
    ],
)
def test_settings_that_cannot_hold_are_refused(series, options, said):
    with pytest.raises(InputError, match=said):
        settled(series, **options)


def test_a_column_cannot_be_named_for_a_series_that_is_already_read():
    with pytest.raises(InputError, match="read without `imported`"):
        fit(SERIES, imported="imported")


def test_the_testing_rate_bridges_gaps_and_holds_the_last_year():
    tested = np.repeat([200.0, 600.0], 18)
    tested[5] = np.nan
    rate = reporting.testing_rate(with_counts(tested=tested, suspected=1000), 2)
    assert rate == pytest.approx(np.repeat([0.2, 0.6], [18, 20]))
    days = MONTHS.days_in_month.to_numpy()
    alone = reporting.testing_rate(with_counts(tested=SERIES.cases + days * np.repeat([10, 30], 18)))
    assert alone == pytest.approx(np.repeat([1 / 3, 1], 18))


def test_a_step_in_reporting_is_one_of_odds():
    before = reporting.before_change(settled(reporting_change="2021-01-11"), 18628 + np.array([-20.0, 0, 20, 40]))
    shares = 0.5 * reporting.step_factor({"reporting": 0.5, "reporting_step": 3.0}, before)
    assert shares == pytest.approx([0.25, 0.375, 0.5])


def test_a_stated_share_follows_the_counts_and_a_longer_run_keeps_the_past():
    settings = settled(imported_share=0.4)
    imports, timeline = SurveillanceProblem.of(SERIES, settings).imports, Timeline.of(SERIES, settings)
    by_month = np.asarray(import_rate(imports.basis, imports.centre))[3:39] / 12
    assert imports.size == 0 and by_month.sum() == pytest.approx(0.4 * SERIES.cases.sum(), rel=0.005)
    assert np.corrcoef(by_month, SERIES.cases)[0, 1] > 0.85
    blocks, terms = imports.basis.shape
    longer = import_basis(timeline, blocks + 30)[:blocks]
    assert longer[:, :terms] == pytest.approx(imports.basis) and not longer[:, terms:].any()


def test_steady_imports_give_the_local_cases_of_a_branching_process():
    """Each import leads to R0 / (1 - R0) local cases. A blank count of imports leaves the total to be fitted."""
    series = with_counts(imported=np.where(np.arange(36) == 34, np.nan, 1.0), population=1e8)
    settings = settled(series, transmission="constant", priors={"start": 1e-12, "gamma1": 0.1})
    problem = SurveillanceProblem.of(series, settings)
    position = np.zeros(problem.size)
    at = problem.parameters.names.index("m")
    position[at] = np.log(0.4) / problem.parameters.spread[at]
    found = filter_jit(lambda problem, position: problem.at(position)[2])(problem, position)
    local, imported = np.reshape(found["expected"], (2, 36)) / MONTHS.days_in_month.to_numpy() * 365.25
    assert (found["R0"], imported[-1]) == pytest.approx((0.4, 30), rel=1e-3)
    assert local[-2:] == pytest.approx([50, 20], rel=1e-3)
    assert problem.counts.cases[[34, 35]].tolist() == [series.cases[34], series.cases[35] - 1]
