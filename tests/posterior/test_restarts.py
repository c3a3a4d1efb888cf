"""When the sampler stops, draws more, or starts again."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxmal.posterior.diagnostics import STRICT, Convergence
from jaxmal.posterior.estimation import _Action, _Attempt, _fast_policy, _next_action, _nuts_policy, _shortfall
from jaxmal.posterior.options import SamplerOptions

WITH_ANOMALIES = SimpleNamespace(active=np.ones(5, bool))
NUTS = _nuts_policy(WITH_ANOMALIES, SamplerOptions())
WITHOUT_ANOMALIES = _nuts_policy(SimpleNamespace(active=np.zeros(0, bool)), SamplerOptions())
FAST = _fast_policy(WITH_ANOMALIES, SamplerOptions())
FIRST = _Attempt(0, (0.8, 0.95, 0.99))
SECOND = _Attempt(1, (0.8, 0.95, 0.99))
LAST = _Attempt(3, (0.99,))


def action(policy, attempt, ess=1000, divergent_share=0.0, budget=2000, is_pilot=False, drawn=250):
    fails = ess < policy.limits.headline[1] or divergent_share > policy.limits.divergent
    verdict = Convergence({}, {"R0": ess}, ["a problem"] if fails else [])
    return _next_action(
        policy, attempt, verdict, drawn=drawn, divergent_share=divergent_share, budget=budget, is_pilot=is_pilot
    )


def test_converged_draws_are_kept_unless_they_are_a_pilot_run():
    assert action(NUTS, FIRST) is _Action.STOP
    assert action(NUTS, FIRST, is_pilot=True) is _Action.RESTART


def test_slow_mixing_restarts_the_chains_ever_less_readily():
    assert action(NUTS, FIRST, ess=300) is _Action.EXTEND
    assert action(NUTS, FIRST, ess=150) is _Action.RESTART
    assert action(NUTS, SECOND, ess=150) is _Action.EXTEND
    assert action(NUTS, SECOND, ess=100) is _Action.RESTART
    assert action(NUTS, LAST, ess=5) is _Action.EXTEND
    assert action(WITHOUT_ANOMALIES, FIRST, ess=5) is _Action.EXTEND


def test_divergences_refine_the_map_first_and_then_raise_the_target():
    assert action(NUTS, FIRST, divergent_share=0.01) is _Action.RESTART
    assert action(NUTS, SECOND, divergent_share=0.01) is _Action.RESTART_WITH_HIGHER_TARGET
    assert action(WITHOUT_ANOMALIES, FIRST, divergent_share=0.01) is _Action.RESTART_WITH_HIGHER_TARGET
    assert action(NUTS, LAST, divergent_share=0.01) is _Action.EXTEND


def test_a_restart_needs_the_budget_for_a_whole_batch():
    assert action(NUTS, FIRST, ess=5, budget=249) is _Action.EXTEND
    assert action(NUTS, FIRST, ess=5, budget=0.5) is _Action.STOP


def test_the_fast_method_restarts_once_and_never_extends():
    assert action(FAST, _Attempt(0, FAST.target_accepts), ess=39, budget=250) is _Action.RESTART
    assert action(FAST, _Attempt(1, FAST.target_accepts), ess=5) is _Action.STOP


def test_a_fast_run_of_few_draws_is_held_to_the_same_limits_and_draws_on():
    brief = _fast_policy(WITH_ANOMALIES, SamplerOptions(draws=20))
    first = _Attempt(0, brief.target_accepts)
    assert brief.limits == FAST.limits
    assert action(brief, first, ess=13, drawn=20) is _Action.EXTEND
    assert action(brief, first, ess=45, drawn=60) is _Action.STOP
    assert action(brief, first, ess=13, drawn=250) is _Action.RESTART


def test_the_last_attempt_takes_a_third_of_the_shortest_step_that_diverged():
    attempt = FIRST.restarted(_Action.RESTART, 0.01)
    assert attempt.max_step_size == np.inf
    attempt = attempt.restarted(_Action.RESTART_WITH_HIGHER_TARGET, 0.09)
    assert attempt.max_step_size == np.inf
    attempt = attempt.restarted(_Action.RESTART_WITH_HIGHER_TARGET, 0.6)
    assert attempt.max_step_size == pytest.approx(0.03)


@pytest.mark.parametrize(("sizes", "shortfall"), [({"R0": 250, "noise": 250}, 1), ({"R0": 900, "noise": 50}, 4)])
def test_the_draws_still_needed_follow_the_quantity_furthest_from_its_own_limit(sizes, shortfall):
    assert _shortfall(Convergence({}, sizes, []), STRICT) == pytest.approx(shortfall)
