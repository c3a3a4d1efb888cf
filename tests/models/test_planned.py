"""Plans in models that declare their effects, against the scalar model under the same plan and closed forms."""

import numpy as np
import pandas as pd
import pytest
from analysis.test_populations import MODEL, alone, closed_form

import jaxmal
from jaxmal import DrugRounds, InputError, LarvalControl, Nets, Plan, Spraying, Vaccination

pytestmark = pytest.mark.usefixtures("unoptimised")

COVERAGE = np.array([0.2, 0.0, 0.8])


def test_each_patch_takes_a_plan_as_the_scalar_model_does():
    def plan(coverage):
        return Plan(Nets(coverage), Spraying(0.4), LarvalControl(coverage / 2), DrugRounds(coverage), Vaccination(0.5))

    def equations(model):
        y, outflow = dict(zip(model.states, np.arange(1, 7) / 10, strict=True)), {"human": 0.01, "mosquito": 0.02}
        y = {name: value * np.ones(np.shape(model.m)) for name, value in y.items()}
        rates = model.field(20.0, y, outflow)
        resting = model.at(20.0).disease_free()["S2"]
        return np.array([*map(rates.get, model.states), model.channels()["mosquito"].decay_at(20.0, y), resting])

    together = equations(plan(COVERAGE)(MODEL.replace(time_spent=np.eye(3))))
    for index, coverage in enumerate(COVERAGE):
        assert together[:, index] == pytest.approx(equations(plan(coverage)(alone(MODEL, index))), rel=1e-12)


def test_larval_control_in_named_patches_removes_their_mosquitoes():
    planned = Plan(LarvalControl(0.3)).only_in("farms")(Plan(LarvalControl(0.6)).only_in(["lake"])(MODEL))
    assert jaxmal.R0(planned.at(10)) == pytest.approx(closed_form(MODEL.replace(m=MODEL.m * [1, 0.7, 0.4])), rel=1e-12)
    assert planned.at(10).parameters().keys() == MODEL.parameters().keys()


def test_nets_protect_visitors_and_vaccines_travel_with_residents():
    y = {"S1": np.ones(3), "I1": np.zeros(3), "S2": np.ones(3), "I2": np.array([0, 0, 0.1])}
    nets, vaccine = (
        Plan(one).only_in("lake")(MODEL).inflow(100.0, y)["human"] / MODEL.inflow(100.0, y)["human"]
        for one in (Nets(0.8), Vaccination(0.8))
    )
    assert np.ptp(nets) < 1e-12 and nets[0] < 0.9
    assert np.allclose(vaccine[:2], 1) and vaccine[2] < 0.99


class Simple(jaxmal.Model):
    beta: float = jaxmal.parameter("transmission rate", "1/day")
    control: object = jaxmal.plan_effects("emergence")

    states = infected = ("x",)

    def new_infections(self, t, y, outflow):
        return {"x": self.beta * self.at(t).control.effects(0.1).emergence * y["x"] * (1 - y["x"])}

    def field(self, t, y, outflow):
        return {"x": self.new_infections(t, y, outflow)["x"] - 0.01 * y["x"]}

    def disease_free(self):
        return {}


def test_your_own_model_follows_a_plan_from_its_start():
    run = jaxmal.simulate(Plan(LarvalControl(1.0, start=30.5))(Simple(beta=0.05)), {"x": 0.8}, [30.0, 100.0])
    assert run["x"] == pytest.approx(np.array([0.8, 0.8 * np.exp(-0.695)]), rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Plan(Nets(0.5))(Simple(beta=0.05)), "no place for nets"),
        (lambda: Plan(jaxmal.CaseManagement(0.5))(MODEL), "no place for case_management"),
        (lambda: Plan(Nets(COVERAGE[:2]))(MODEL), r"coverage has the shape \(2,\)"),
        (lambda: Plan(LarvalControl(COVERAGE))(Simple(beta=0.05)), r"coverage has the shape \(3,\)"),
        (lambda: Plan(Nets(COVERAGE))(alone(MODEL, 0)), "one number, except in a model with patches"),
        (lambda: Nets(np.array([0.5, 80])), "from 0 to 1, not 80"),
        (lambda: Nets(pd.Series(COVERAGE, MODEL.patch)), "NumPy array, in the order of its patches"),
        (lambda: Plan(Nets(0.5)).only_in("laek")(MODEL), "Did you mean 'lake'"),
        (lambda: Plan(Nets(0.5)).only_in(incidence_from=100)(MODEL), "no regions or strata"),
        (lambda: jaxmal.plan_effects("bitting"), "Did you mean 'biting'"),
    ],
)
def test_what_a_model_cannot_take_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
