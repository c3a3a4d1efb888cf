import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize
from solving.toys import CASES, Pipe, error, states_of

from jaxmal._errors import SolverError
from jaxmal.drivers.coefficients import Interpolated
from jaxmal.latencies.bounded import Fixed
from jaxmal.models.base import Model
from jaxmal.models.model_file import load_model
from jaxmal.solving.simulation import simulate

pytestmark = pytest.mark.usefixtures("unoptimised")


def speed(t):
    return 1 + 0.7 * jnp.sin(t / 9)


class Hurried(Model):
    """Another model with all its rates and clocks at one speed, which only changes the scale of time."""

    inner: Model
    states = ("S1", "L1", "I1", "S2", "L2", "I2")

    def channels(self):
        return {
            name: dataclasses.replace(c, decay=lambda t, c=c: c.decay * speed(t), clock=speed)
            for name, c in self.inner.channels().items()
        }

    def inflow(self, t, y):
        return {name: speed(t) * rate for name, rate in self.inner.inflow(t, y).items()}

    def field(self, t, y, outflow):
        slowed = {name: rate / speed(t) for name, rate in outflow.items()}
        return {name: speed(t) * rate for name, rate in self.inner.field(t, y, slowed).items()}


@pytest.mark.parametrize(
    ("name", "tolerance"), [("xz_fixed_history", 1e-6), ("xz_erlang_above", 1e-6), ("xz_lognormal_above", 1e-4)]
)
def test_a_clock_on_everything_matches_the_independent_solver_in_changed_time(name, tolerance):
    given = load_model(CASES[name])
    times = [optimize.brentq(lambda t, c=c: t + 6.3 * (1 - np.cos(t / 9)) - c, 0, 400) for c in given.times[:5]]
    run = simulate(Hurried(given.model), given.initial, times, history=given.history, tolerance=tolerance)
    assert error(run, {k: v[:5] for k, v in states_of(CASES[name]).items()}) < tolerance


COLD_SPELL = Interpolated([10.0, 14.0, 50.0, 53.0], [1.0, 0.0, 0.0, 2.0])
TIMES = np.array([9.0, 12, 30, 52, 55, 56.5, 58, 80])


def test_development_that_stops_in_a_cold_spell_matches_following_each_cohort():
    days = np.linspace(0, 100, 400_001)
    clock = integrate.cumulative_trapezoid(np.interp(days, COLD_SPELL.times, COLD_SPELL.values), days, initial=0)
    entry = (days[:320_000] + days[1:320_001]) / 2
    leaving = np.interp(np.interp(entry, days, clock) + 8.3, clock, days)
    survivors = np.cumsum((1 + 0.5 * np.cos(entry / 3)) * np.exp(-0.05 * (leaving - entry))) * days[1]
    last_entry = np.interp(np.interp(TIMES, days, clock) - 8.3, clock, days)
    run = simulate(Pipe(Fixed(8.3), clock=COLD_SPELL), {"emerged": 0.0}, TIMES, tolerance=1e-3)
    assert error(run, {"emerged": np.interp(last_entry, days[1:320_001], survivors)}) < 1e-3


def test_a_cold_spell_that_outlasts_the_stated_reach_is_an_error():
    with pytest.raises(SolverError, match="longer reach"):
        simulate(Pipe(Fixed(8.3, reach=30), clock=COLD_SPELL), {"emerged": 0.0}, TIMES, tolerance=1e-3)
