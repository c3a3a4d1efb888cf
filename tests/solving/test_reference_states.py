from unittest import mock

import diffrax
import equinox as eqx
import pytest
from solving.toys import CASES, Feedback, error, states_of

from jaxmal.latencies.bounded import Fixed
from jaxmal.models.model_file import load_model
from jaxmal.solving import integration
from jaxmal.solving.runge_kutta import HistoryRK4
from jaxmal.solving.simulation import simulate

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_there_are_47_cases():
    assert len(CASES) == 47


@pytest.mark.parametrize("name", CASES)
def test_default_settings_meet_the_independent_solver_through_diffeqsolve(name, monkeypatch):
    monkeypatch.setattr(integration, "_integrate", mock.Mock(wraps=integration._integrate))
    given = load_model(CASES[name])
    run = simulate(given.model, given.initial, given.times, history=given.history)
    assert error(run, states_of(CASES[name])) < 1e-6
    assert {call.kwargs["by_scan"] for call in integration._integrate.call_args_list} == {False}


@pytest.mark.parametrize("step", [None, 0.5])
def test_a_run_that_is_not_by_scan_is_what_diffeqsolve_returns(step, monkeypatch):
    """Only a new program calls diffeqsolve, so this uses a class of its own, and the cases share their programs."""

    class Fresh(Feedback):
        pass

    def doubled(terms, solver, **options):
        assert isinstance(solver, HistoryRK4)
        solution = diffeqsolve(terms, solver, **options)
        return eqx.tree_at(lambda found: found.controller_state[-1].states["y"], solution, replace_fn=lambda y: 2 * y)

    diffeqsolve = diffrax.diffeqsolve
    monkeypatch.setattr(diffrax, "diffeqsolve", doubled)
    run = simulate(Fresh(0.05, Fixed(10.0)), {"y": 1.0}, [5, 20], step=step)
    assert run["y"] == pytest.approx([2.0, 1.0])
