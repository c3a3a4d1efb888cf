"""Fits saved in format version 2, of simulated counts, open whole and mean what they meant. Never save them again."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxmal
from jaxmal.forecasting.projection import Projection, expected_cases
from jaxmal.inference.endemicity.history import past_of, without_resistance
from jaxmal.inference.results.result import settings_of

KEPT = Path(__file__).parents[1] / "data" / "format2"


@pytest.mark.parametrize(("name", "rounding"), [("sprayed", 1e-8), ("vivax", 1e-7), ("pooled", 0.01)])
def test_it_opens_and_its_draws_still_give_its_cases(name, rounding, tmp_path):
    fit = jaxmal.load_fit(KEPT / name)
    assert fit.summary() == json.loads((KEPT / name / "summary.json").read_text())
    rerun = expected_cases(Projection.of(fit, 3, 40, np.random.default_rng(0)))
    np.testing.assert_allclose(rerun[:, : len(fit.series)], fit.draws("expected"), rtol=rounding)
    assert "Simulated" in jaxmal.write_report(fit, tmp_path).read_text(encoding="utf-8")


def test_what_the_format_added_is_still_there():
    sprayed, vivax = (jaxmal.load_fit(KEPT / name) for name in ("sprayed", "vivax"))
    assert sprayed.series.under_five == pytest.approx(np.floor(sprayed.series.cases / 4))
    assert sprayed.series.future_population(2) == pytest.approx(260_000)
    assert sprayed.evidence[["age_from", "age_to", "test"]].to_numpy().tolist() == [[2, 10, "pcr"]]
    assert len(sprayed.draws("EIR")) == len(sprayed.draws("EIR_without_past")) == 40
    assert vivax.series.suspected - vivax.series.tested == pytest.approx(vivax.series.cases + 100)
    assert {"relapse", "reporting_step"} <= set(vivax.priors) and vivax.series.imported is not None

    (plan,) = jaxmal.load_plans(KEPT / "plan.toml").plans.values()
    control = plan.control_after(past_of(settings_of(sprayed), sprayed.series))
    assert (len(control.interventions), control.past[0].start, control.stop) == (5, -611, ("spraying",))


def test_a_stored_past_takes_plans_and_keeps_the_resistance_that_it_was_fitted_with():
    fit = jaxmal.load_fit(KEPT / "sprayed")
    found = jaxmal.compare_plans(fit, {"stop": jaxmal.Plan(stop=True)}, years=2, draws=8, progress=False)
    assert np.all(found.cases[1, :, 12:].sum(axis=1) > found.cases[0, :, 12:].sum(axis=1))

    rounds = {"nets": [{"coverage": 0.5}, {"coverage": 0.5, "resistance": 0.3}], "spraying": [{"coverage": 0.5}]}
    (plan,) = without_resistance({"plan": [rounds]})["plan"]
    assert [one.get("resistance") for one in (*plan["nets"], *plan["spraying"])] == [0, 0.3, None]
