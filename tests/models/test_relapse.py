"""Relapse in the declaration, against the closed forms of White et al. (2016) and Champagne et al. (2022)."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from jaxmal import InputError
from jaxmal.analysis.reproduction import R0
from jaxmal.drivers.effects import Effects
from jaxmal.models import flows
from jaxmal.models.flow_analysis import infectious_days
from jaxmal.models.transmission import SurveillanceModel
from jaxmal.solving.positive.stepping import episode_rates

F, LOSS, R = 1 / 72, 1 / 223, 1 / 60
AT_ONCE = {"L1": 1.0}
BASIC = {"a": 0.3, "e1": 0.25, "e2": 0.2, "d1": 4e-5, "d2": 0.12, "m": 3.0, "kernel1": 25.0, "kernel2": 8.0}


def published(treated, cure, f=F):
    """With no latency and no deaths, and a treatment that cures at once."""
    rates = {"gamma1": R, "gamma_treated": 1e9, "relapse": f, "hypnozoite_loss": LOSS, "d1": 1e-13}
    return flows.unchecked(SurveillanceModel, rates | {"treated": treated, "radical_cure": cure})


@pytest.mark.parametrize(
    ("contact", "treated", "cure", "imported", "expected"),
    [
        (0.01, 0.0, 0.0, 0.0, (1.48391, 0.236641, 1.439567, 0.5420)),
        (0.02, 0.4, 0.7, 0.0, (1.30461, 0.157274, 1.594585, 0.3932)),
        (0.01, 0.4, 0.7, 0.01, (0.65230, 0.005026, 0.050963, 0.4466)),
    ],
)
def test_r0_and_the_steady_state_are_the_published_models(contact, treated, cure, imported, expected):
    model, hazard = published(treated, cure), imported / 365

    def people(infected):
        return flows.human_steady_state(model, contact * infected + hazard, AT_ONCE)

    infected = brentq(lambda y: flows.prevalence(model, people(y)) - y, 1e-6, 1, xtol=1e-14)
    y, force = people(infected), contact * infected
    rates = np.asarray(episode_rates(model, flows.human_host(model, y, force + hazard, Effects()), y, force, hazard))
    found = contact * infectious_days(model, AT_ONCE), infected, 365 * rates.sum(), rates[1] / rates.sum()
    assert found == pytest.approx(expected, rel=1.3e-4)
    assert rates[2] / rates.sum() == pytest.approx(0.195 * bool(imported), abs=5e-4)


@given(st.floats(0, 0.99), st.floats(0, 1), st.floats(10, 400))
def test_r0_counts_the_relapses(treated, cure, days):
    f, s = 1 / days, 1 - treated + treated * cure
    closed = (1 - treated) * (LOSS + R) * (LOSS + f) / (R * (LOSS * (LOSS + R + f * s) + f * treated * cure * R))
    assert infectious_days(published(treated, cure, f), AT_ONCE) == pytest.approx(closed, rel=1e-6)


def test_the_general_analysis_counts_relapses_after_a_dormancy():
    rates = {"gamma1": R, "gamma_treated": None, "treated": None, "immunity": None}
    plain = SurveillanceModel(**BASIC, **rates)
    temperate = SurveillanceModel(**BASIC, **rates, relapse=F, hypnozoite_loss=LOSS, dormancy=230.0)
    again = R / (R + LOSS) * np.exp(-230 * LOSS) * F / (F + LOSS)
    assert temperate.states == ("S1", "L1", "I1", "B1", "H1", "D1", "S2", "L2", "I2")
    assert float(R0(temperate) / R0(plain)) == pytest.approx(1 / (1 - again), rel=0.005)  # deaths take the rest


@pytest.mark.parametrize(
    ("given", "said"), [({"relapse": F}, "needs hypnozoite_loss"), ({"radical_cure": 0.5}, "without relapse")]
)
def test_half_a_relapse_is_refused(given, said):
    with pytest.raises(InputError, match=said):
        SurveillanceModel(**BASIC, gamma1=R, **given)
