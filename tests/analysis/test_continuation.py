"""Branches of equilibria, against a table from the roots of a quadratic and against closed forms."""

import numpy as np
import pytest
from analysis.test_own_model import MODEL as WANING
from analysis.test_populations import ALONE, MODEL, STRAINS, alone, closed_form
from scipy.optimize import fsolve

import jaxmal
from jaxmal import InputError

pytestmark = pytest.mark.usefixtures("unoptimised")

BIASED = jaxmal.vector_bias_ode(N=1000, M=1000, mu=1e-4, eta=0.1, delta=0.01, kappa=0.25, p=0.1, q=1, beta=0.03)


@pytest.fixture(scope="module")
def backward():
    return jaxmal.continuation(BIASED, "beta", 0.02, 0.05)


@pytest.mark.parametrize(
    ("beta", "expected"), [(0.026, []), (0.028, [623.93, 840.91]), (0.032, [394.38, 901.21]), (0.04, [18.02, 939.07])]
)
def test_both_branches_of_a_backward_bifurcation(backward, beta, expected):
    found = backward.at(beta).sort_values("I")
    assert found["I"].tolist() == pytest.approx([0, *expected], abs=0.005)
    assert found["stable"].tolist() == [True, False, True][: len(found)]


def test_the_fold_is_found_and_drawn(backward):
    fold, crossing = backward.bifurcations.itertuples()
    assert fold.kind == "fold" and 0.026 < fold.beta < 0.028
    assert [len(jaxmal.endemic_equilibria(BIASED.replace(beta=fold.beta * side))) for side in (0.999, 1.001)] == [0, 2]
    assert (crossing.kind, crossing.R0, crossing.I) == ("transcritical", pytest.approx(1, abs=1e-6), 0)
    drawn = [(line.get_linestyle(), max(line.get_ydata(), default=None)) for line in backward.plot().axes[0].lines]
    assert ("--", pytest.approx(fold.I)) in drawn and ("-", backward.branches["I"].max()) in drawn


@pytest.mark.slow
def test_oscillations_begin_where_a_root_is_imaginary():
    def characteristic(unknowns):
        z, days = 1j * unknowns[0], unknowns[1]
        value = z + 0.3 / (1 + 0.2 * days) * (1 + 0.2 * (1 - np.exp(-z * days)) / z)
        return value.real, value.imag

    (hopf,) = jaxmal.continuation(WANING, "immunity", 5, 100).bifurcations.itertuples()
    assert hopf.kind == "Hopf" and hopf.immunity == pytest.approx(fsolve(characteristic, [0.17, 25])[1], rel=1e-6)


@pytest.mark.slow
def test_a_branch_is_followed_to_a_latency_of_0():
    model = alone(MODEL, 2).replace(kernel2=jaxmal.Fixed(10.0))
    found = jaxmal.continuation(model, "tau2", 0, 60)
    (crossing,) = found.bifurcations.itertuples()
    assert crossing.tau2 == pytest.approx(10 + np.log(jaxmal.R0(model)) / model.d2, rel=1e-6)
    assert found.at(0)["I1"].max() == pytest.approx(float(jaxmal.endemic_equilibrium(model.replace(tau2=0))["I1"]))


@pytest.mark.slow
def test_patches_become_endemic_where_R0_is_1():
    (crossing,) = jaxmal.continuation(MODEL, "m", 0.01, 10).bifurcations.itertuples()
    assert crossing.m == pytest.approx(MODEL.m.mean() / closed_form(MODEL), rel=1e-6)


@pytest.mark.slow
def test_strains_exchange_their_stability_where_their_R0_are_equal():
    found = jaxmal.continuation(STRAINS, "beta[resistant]", 0.01, 0.3)
    expected = 0.25 / ALONE[1] * np.array([1, ALONE[0]])
    assert np.unique(found.bifurcations["beta[resistant]"].round(6)) == pytest.approx(expected, abs=1e-6)
    for beta, winner in ((0.1, "I[sensitive]"), (0.2, "I[resistant]")):
        assert found.at(beta).query("stable")[["I[sensitive]", "I[resistant]"]].idxmax(axis=1).tolist() == [winner]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("beta", 0.05, 0.02), "a low value and a higher one"), (("betta", 0, 1), "'beta'"), (("p", 0.5, 2), "at most 1")],
)
def test_a_bad_range_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        jaxmal.continuation(BIASED, *arguments)
