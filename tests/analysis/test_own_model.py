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

    def channels(self):
        return {"immune": jaxmal.Channel(self.immunity)}

    def inflow(self, t, y):
        return {"immune": self.gamma * y["I"]}

    def new_infections(self, t, y, outflow):
        return {"I": self.beta * y["S"] * y["I"]}

    def field(self, t, y, outflow):
        infections, recoveries = self.beta * y["S"] * y["I"], self.gamma * y["I"]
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


def test_a_missing_declaration_is_named():
    class Bare(jaxmal.Model):
        states = ("I",)

    with pytest.raises(jaxmal.InputError, match="name its infected states"):
        jaxmal.R0(Bare())
