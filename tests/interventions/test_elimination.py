"""Radical cure and cutting imports, against published figures and the model's closed forms."""

import dataclasses

import numpy as np
import pytest

from jaxmal import CaseManagement, DrugRounds, ImportControl, InputError, Plan, RadicalCure, load_plans
from jaxmal.inference.surveillance.parameters import DISEASES, REGIONS
from jaxmal.interventions.uncertainty import assumptions_of
from jaxmal.models import flows
from jaxmal.models.transmission import SurveillanceModel

RATES = {"a": 0.3, "e1": 0.25, "e2": 0.2, "d1": 1e-12, "d2": 0.12, "m": 3.0, "kernel1": 25.0, "kernel2": 8.0}
VIVAX = SurveillanceModel(**RATES, gamma1=1 / 60, treated=0.6, relapse=1 / 72, hypnozoite_loss=1 / 223)


def effects(one, day=3.0):
    return Plan(one).control(day).effects(0.12)


@pytest.mark.parametrize(("product", "published"), [("primaquine", 0.42), ("tafenoquine", 0.62)])
def test_each_drug_cures_about_as_often_as_in_brazil(product, published):
    assert 1 - float(effects(RadicalCure(1.0, product=product)).uncured) == pytest.approx(published, abs=0.015)


def test_radical_cure_in_a_plan_is_that_share_of_treatments_in_the_model():
    found = effects(RadicalCure(0.8, g6pd_deficient=0.1, adherence=0.5, liver_efficacy=0.9))
    same = dataclasses.replace(VIVAX, radical_cure=0.8 * 0.9 * 0.93 * 0.5 * 0.9)
    planned, plain, stated = (
        flows.human_steady_state(model, 1e-3, **given)["H1"]
        for model, given in ((VIVAX, {"effects": found}), (VIVAX, {}), (same, {}))
    )
    assert float(planned) == pytest.approx(float(stated), rel=1e-9) and planned < 0.95 * plain


def test_a_round_clears_hypnozoites_only_with_radical_cure():
    for drug, cured in ((None, 0.0), ("tafenoquine", 0.8 * 0.945**1.5 * 0.93 * 0.713)):
        found = effects(DrugRounds(0.8, product="cq", radical_cure=drug))
        host = flows.human_host(VIVAX, {}, 0.0, found)
        assert 1 - np.exp(-7 * float(host.links("S1")["H1"] - 1 / 223)) == pytest.approx(cured, abs=1e-9)
        assert 1 - np.exp(-7 * float(host.loss("I1") - 1 / 60 - 1 / 223)) == pytest.approx(0.8 * 0.899)
        assert float(found.relapse) == pytest.approx(1 - 0.8 * 0.899, abs=1e-3)


def test_what_is_not_stated_is_drawn():
    plans = load_plans({"plan": [{"name": "x", "radical_cure": {"coverage": 1, "adherence": 0.5}}]}).plans
    (one,) = plans["x"].drawn(200, seed=0).interventions
    assert np.ptp(one.adherence) == 0 and np.ptp(one.liver_efficacy) > 0.1 and np.ptp(one.g6pd_deficient) > 0.05
    rows = {row.name: row for row in assumptions_of(CaseManagement(0.5))}
    assert rows["efficacy"].value == pytest.approx(0.95) and rows["efficacy"].low < 0.9


@pytest.mark.parametrize(
    ("region", "incubation", "hypnozoites"),
    [("south-east-asia", 10, 383), ("melanesia", 10, 383), ("africa", 10, 223), ("temperate", 25.5, 223)],
)
def test_each_region_has_the_incubation_and_the_hypnozoites_of_its_strains(region, incubation, hypnozoites):
    medians = {name: float(prior.quantile(0.5)) for name, prior in (DISEASES["vivax"].priors | REGIONS[region]).items()}
    assert (medians["tau1"], 1 / medians["hypnozoite_loss"]) == pytest.approx((incubation, hypnozoites))
    assert incubation <= medians["reporting_delay"] <= incubation + 2


def test_import_control_cuts_imports_while_it_lasts():
    cut = ImportControl(0.6, start=10, days=100)
    assert [float(effects(cut, day).importation) for day in (5.0, 50.0, 120.0)] == pytest.approx([1, 0.4, 1])


def test_radical_cure_needs_its_drug_and_its_hypnozoites():
    with pytest.raises(InputError, match="Add radical_cure"):
        DrugRounds(0.5, adherence=0.5)
    with pytest.raises(InputError, match="needs a model with hypnozoites"):
        Plan(RadicalCure(0.5))(SurveillanceModel(**RATES, gamma1=1 / 60))
