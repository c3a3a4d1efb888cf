"""A model from outside the package, through the public names alone: SIRS with immunity of a fixed length."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import newton

import jaxmal


class Waning(jaxmal.Model):
    beta: float = jaxmal.parameter("transmission rate", "1/day")
    gamma: float = jaxmal.parameter("recovery rate", "1/day", positive=True)
    immunity: jaxmal.Latency

    states = ("S", "I", "R")
    infected = ("I",)
    contacts = 1.0

    def channels(self):
        return {"immune": jaxmal.Channel(self.immunity)}

    def inflow(self, t, y):
        return {"immune": self.gamma * y["I"]}

    def new_infections(self, t, y, outflow):
        return {"I": self.contacts * self.beta * y["S"] * y["I"]}

    def field(self, t, y, outflow):
        infections, recoveries = self.new_infections(t, y, outflow)["I"], self.gamma * y["I"]
        return {"S": outflow["immune"] - infections, "I": infections - recoveries, "R": recoveries - outflow["immune"]}

    def disease_free(self):
        return {"S": 1.0}


MODEL = Waning(beta=0.5, gamma=0.2, immunity=jaxmal.Fixed(20.3))


def test_its_trajectory_equals_the_method_of_steps():
    def field(t, y, before):
        waning = 0.2 * before(t - 20.3)[1]
        return [waning - 0.5 * y[0] * y[1], (0.5 * y[0] - 0.2) * y[1], 0.2 * y[1] - waning]

    y, before, expected = [0.99, 0.01, 0.0], lambda t: np.zeros(3), []
    times = np.arange(1, 101)
    for start in 20.3 * np.arange(5):
        piece = solve_ivp(
            field, (start, start + 20.3), y, "DOP853", args=(before,), dense_output=True, rtol=1e-12, atol=1e-14
        )
        y, before = piece.y[:, -1], piece.sol
        expected += [piece.sol(t) for t in times if start < t <= start + 20.3]
    run = jaxmal.simulate(MODEL, {"S": 0.99, "I": 0.01, "R": 0}, times)
    error = np.abs(run.to_frame()[["S", "I", "R"]].to_numpy() - expected)
    assert np.all(error <= 1e-6 * np.max(expected, axis=0))


@pytest.mark.parametrize(("days", "stable"), [(10, True), (100, False)])
def test_its_R0_equilibrium_and_stability(days, stable):
    found = jaxmal.analyse(MODEL.replace(immunity=days), critical=["beta"])
    I = 0.6 / (1 + 0.2 * days)
    assert (found.R0, found.R0_ngm, found.critical["beta"]) == pytest.approx((2.5, 2.5, 0.2), rel=1e-10)
    assert found.equilibria["endemic"] == pytest.approx({"S": 0.4, "I": I, "R": 0.2 * days * I}, rel=1e-10)
    assert found.leading_root["disease_free"] == pytest.approx(0.3, rel=1e-10)
    root = newton(lambda z: z + 0.5 * I * (1 + 0.2 * (1 - np.exp(-z * days)) / z), 4j / days, tol=1e-13)
    assert found.leading_root["endemic"] == pytest.approx(root, rel=1e-8)
    assert found.stable == {"disease_free": False, "endemic": stable}


def test_a_changed_class_attribute_changes_the_analysis(monkeypatch):
    assert jaxmal.R0(MODEL) == pytest.approx(2.5)
    monkeypatch.setattr(Waning, "contacts", 2.0)
    assert jaxmal.R0(MODEL) == pytest.approx(5.0)


class Fatal(jaxmal.FlowModel):
    """No latent pool, an empty one, a tally of the dead, and children apart from adults if `ageing` is given."""

    ageing: float | None = jaxmal.parameter("growing up", default=None)

    def pools(self):
        return jaxmal.Pool("S1"), jaxmal.Pool("I1", infectious=1), jaxmal.Pool("adult"), jaxmal.Pool("dead")

    def flows(self, y, force, effects):
        yield jaxmal.Flow("S1", "I1", force, infects=True)
        yield jaxmal.Flow("I1", "S1", 0.01 + effects.clearance)
        yield jaxmal.Flow("I1", "dead", 0.002)
        if self.ageing is not None:
            yield jaxmal.Flow("S1", "adult", self.ageing)


FATAL = Fatal(a=0.3, e1=0.5, e2=0.2, m=1, d1=1e-4, d2=0.1, kernel1=0, kernel2=0)


def test_the_leading_root_of_a_declaration_is_that_of_its_transmission():
    S, I, U, V = map(float, map(jaxmal.endemic_equilibrium(FATAL).get, ("S1", "I1", "S2", "I2")))
    jacobian = [[-0.15 * V - 1e-4, 0.01, -0.15 * S], [0.15 * V, -0.0121, 0.15 * S], [0, 0.06 * U, -0.06 * I - 0.1]]
    expected = max(np.linalg.eigvals(jacobian).real)
    assert expected < -2e-4 and jaxmal.leading_root(FATAL, "endemic").real == pytest.approx(expected, rel=1e-8)


def test_a_round_for_some_ages_is_refused_where_a_model_has_groups_of_its_own():
    for_children = jaxmal.Plan(jaxmal.DrugRounds(0.9, ages=(0.25, 5)))
    assert for_children(FATAL).control and jaxmal.Plan(jaxmal.DrugRounds(0.9))(FATAL.replace(ageing=1e-3)).control
    with pytest.raises(jaxmal.InputError, match=r"groups of its own \(S1, adult\)"):
        for_children(FATAL.replace(ageing=1e-3))


def test_a_missing_declaration_is_named():
    class Bare(jaxmal.Model):
        states = ("I",)

    with pytest.raises(jaxmal.InputError, match="name its infected states"):
        jaxmal.R0(Bare())
