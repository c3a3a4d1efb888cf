import pytest
from solving.toys import CASES, error, states_of

from jaxmal.models.model_file import load_model
from jaxmal.solving.simulation import simulate

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("name", CASES)
def test_default_settings_meet_the_independent_solver(name):
    given = load_model(CASES[name])
    run = simulate(given.model, given.initial, given.times, history=given.history)
    assert error(run, states_of(CASES[name])) < 1e-6
