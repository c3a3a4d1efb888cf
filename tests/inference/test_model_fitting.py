import pickle
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxmal
from jaxmal import Channel, Fixed, Gamma, InputError, JaxmalWarning, Latency, Model, Periodic, Prior, parameter
from jaxmal.inference.any_model.fitting import fit_model
from jaxmal.inference.any_model.observed import ObservedModel
from jaxmal.inference.any_model.priors import fixed_values
from jaxmal.inference.any_model.series import Observable
from jaxmal.inference.results.comparison import compare
from jaxmal.inference.results.result import load_fit
from jaxmal.report.page import write_report

POPULATION = 400_000
CLIFF = 0.26
TRUTH = {"beta": 0.5, "gamma": 0.2, "tau": 8.0, "kernel.sd": 4.0, "initial.I": 1e-4, "reporting": 0.2, "R0": 2.5}
WEEKS = 30


class Fever(Model):
    """An SEIR model that cannot be solved once `gamma` passes CLIFF."""

    kernel: Latency
    beta: float = parameter("infections by one case", "1/day")
    gamma: float = parameter("recovery", "1/day")

    states: ClassVar = ("S", "I")
    infected: ClassVar = ("I",)

    def channels(self):
        return {"incubation": Channel(self.kernel)}

    def inflow(self, t, y):
        return {"incubation": self.beta * y["S"] * y["I"]}

    def field(self, t, y, outflow):
        ruin = jnp.where((self.gamma > CLIFF) & (y["I"] > 0.01) & (t > 0) & (y["S"] < 0.9), jnp.nan, 0.0)
        return {"S": ruin - self.inflow(t, y)["incubation"], "I": outflow["incubation"] - self.gamma * y["I"]}

    def disease_free(self):
        return {"S": 1.0}

    def new_infections(self, t, y, outflow):
        return {"I": outflow["incubation"]}


def weekly_onsets(beta, gamma, first, weeks=WEEKS):
    """By SciPy: a gamma latency of mean 8 and sd 4 is four stages, each left at 0.5 a day."""

    def slopes(t, y):
        infections, leaving = beta * y[0] * y[5], 0.5 * y[1:5]
        return [-infections, *(np.append(infections, leaving[:-1]) - leaving), leaving[-1] - gamma * y[5], leaving[-1]]

    days = 7.0 * np.arange(weeks + 1)
    return np.diff(
        solve_ivp(slopes, days[[0, -1]], [1 - first, 0, 0, 0, 0, first, 0], t_eval=days, rtol=1e-10, atol=1e-14).y[6]
    )


EXPECTED = POPULATION * TRUTH["reporting"] * weekly_onsets(TRUTH["beta"], TRUTH["gamma"], TRUTH["initial.I"])
CASES = np.random.default_rng(1).negative_binomial(200, 200 / (200 + EXPECTED)).astype(float)
CASES[[0, 12]] = np.nan
DATA = pd.DataFrame({"date": pd.date_range("2021-01-04", periods=WEEKS, freq="7D"), "cases": CASES})
MODEL = Fever(Gamma.from_mean(6, 3), beta=0.3, gamma=0.15)
INITIAL = {"S": lambda y: 1 - y["I"], "I": 1e-3}


def lognormal(median, sd):
    return Prior("lognormal", median=median, sd=sd)


PRIORS = {
    "beta": lognormal(0.35, 0.5),
    "gamma": lognormal(0.2, 0.04),
    "tau": lognormal(7.5, 0.1),
    "kernel.sd": lognormal(3.7, 0.1),
    "initial.I": lognormal(3e-4, 1.2),
}


def fitted(model=MODEL, data=DATA, **changes):
    options = {"initial": INITIAL, "observed": "outflow.incubation", "units": "fractions", "priors": PRIORS}
    return fit_model(model, data, **options | {"population": POPULATION, "progress": False} | changes)


@pytest.fixture(scope="module")
def fever_fit():
    return fitted(sampler={"warmup": 150})


def test_a_model_from_outside_the_package_recovers_the_truth(fever_fit):
    assert fever_fit.converged
    for name, truth in TRUTH.items():
        low, high = np.quantile(fever_fit.draws(name), [0.005, 0.995])
        assert low < truth < high, name
    assert fever_fit.table().loc[["R0", "beta", "initial.I", "reporting"], "informed"].all()
    np.testing.assert_allclose(fever_fit.draws("R0"), fever_fit.draws("beta") / fever_fit.draws("gamma"), rtol=1e-9)
    np.testing.assert_allclose(np.median(fever_fit.draws("expected"), axis=0)[3:20], EXPECTED[3:20], rtol=0.1)


def test_it_saves_loads_and_gets_a_report(fever_fit, tmp_path):
    again = load_fit(fever_fit.save(tmp_path))
    assert again.summary() == fever_fit.summary()
    np.testing.assert_array_equal(again.draws("kernel.sd"), fever_fit.draws("kernel.sd"))
    page = write_report(again, tmp_path).read_text(encoding="utf-8")
    assert "Fever" in page and "kernel.sd" in page and "R₀ is estimated at" in page
    with pytest.raises(InputError, match="does not hold your model"):
        jaxmal.forecast(again, horizon=2)
    assert pickle.loads(pickle.dumps(fever_fit)).summary() == fever_fit.summary()


@pytest.mark.slow
def test_its_forecast_goes_on_as_the_epidemic_would(fever_fit):
    ahead = jaxmal.forecast(fever_fit, 2).summary()
    assert ahead["start"].iloc[0] == DATA["date"].iloc[-1] + pd.Timedelta(weeks=1)
    truth = POPULATION * TRUTH["reporting"] * weekly_onsets(0.5, 0.2, 1e-4, WEEKS + 2)[-2:]
    assert np.all((ahead["q05"] <= truth) & (truth <= ahead["q95"]) & (ahead["q95"] < 3 * truth + 5))


def test_the_fast_method_is_close_to_nuts(fever_fit):
    fast = fitted(method="fast")
    assert abs(np.median(fast.draws("R0")) - np.median(fever_fit.draws("R0"))) < 0.5 * fever_fit.draws("R0").std()
    with pytest.warns(JaxmalWarning, match="^fast: "):
        assert compare({"nuts": fever_fit, "fast": fast}).table.loc["nuts", "p_loo"] == pytest.approx(3.5, abs=1.5)


@pytest.mark.filterwarnings("ignore::jaxmal.JaxmalWarning")
@pytest.mark.parametrize("method", ["nuts", "fast"])
def test_a_draw_at_which_the_solver_fails_is_rejected_and_counted(method):
    sampler = {"chains": 2, "warmup": 150, "draws": 200, "max_draws": 200, "target_accept": 0.99}
    result = fitted(priors=PRIORS | {"gamma": lognormal(0.23, 0.08)}, method=method, sampler=sampler)
    gamma, summary = result.draws("gamma"), result.summary()
    assert summary["solver"]["rejected"] > 0
    assert CLIFF - 0.01 < gamma.max() <= CLIFF
    assert np.isfinite(result.draws("expected")).all()
    assert len(np.unique(gamma[-100:])) > 50
    if method == "fast":
        assert len(gamma) + summary["solver"]["rejected"] == 400


def infections(model, t, y, outflow):
    return POPULATION * model.beta * y["S"] * y["I"]


class Plain(Model):
    """SIR, with nothing declared for analysis."""

    beta: float
    gamma: float
    states: ClassVar = ("S", "I")

    def field(self, t, y, outflow):
        return {"S": -self.beta * y["S"] * y["I"], "I": (self.beta * y["S"] - self.gamma) * y["I"]}


def test_the_step_is_halved_until_expected_counts_meet_the_tolerance():
    def exact(beta):
        days = np.append(-7, 7.0 * np.arange(WEEKS + 1))
        solution = solve_ivp(
            lambda t, y: [-beta * y[0] * y[1], (beta * y[0] - 0.2) * y[1]],
            days[[0, -1]],
            [0.999, 1e-3],
            t_eval=days,
            rtol=1e-11,
            atol=1e-14,
        )
        return -POPULATION * np.diff(solution.y[0, 1:])

    result = fitted(
        Plain(0.3, 0.2),
        DATA.assign(cases=np.round(exact(0.35))),
        observed=infections,
        units="counts",
        population=None,
        start=-7,
        priors={"beta": lognormal(0.3, 0.2), "reporting": 1, "noise": 0.05},
        method="fast",
        tolerance=1e-4,
    )
    solver, beta = result.summary()["solver"], result.draws("beta")
    assert solver["step"] < 4 and solver["error"] <= 1e-4
    assert np.median(beta) == pytest.approx(0.35, rel=0.005)
    np.testing.assert_allclose(result.draws("expected")[0], exact(beta[0]), atol=1e-4 * exact(beta[0]).max())
    assert "R0" not in result.table().index
    assert result.table().loc["gamma", ["fixed", "median"]].tolist() == [True, 0.2]


SEASONAL = jaxmal.xiao_zou(
    a=0.3, e1=0.4, e2=0.5, d1=0.002, d2=0.1, gamma1=0.03, m=Periodic(3, 1), kernel1=12, kernel2=Gamma(25, 2.5)
)
FRACTIONS = {"S1": 0.98, "L1": 0.0, "I1": 0.02, "S2": 0.99, "L2": 0.0, "I2": 0.01}
OBSERVED = ObservedModel(SEASONAL, FRACTIONS, "empty", (), 0.0, 1461.0, reproduction=("R0",))


def test_r0_of_a_seasonal_model_is_at_its_mean_coefficients():
    survival = np.exp(-0.002 * 20) * (2.5 / 2.6) ** 25
    assert OBSERVED.derived({"tau1": 20.0})["R0"] == pytest.approx(3 * 0.09 * 0.2 * survival / (0.1 * 0.032), rel=1e-9)


def test_a_season_that_dips_below_zero_is_not_admitted():
    admitted = jax.jit(jax.vmap(OBSERVED.admits))(
        {"m.sin": np.array([2.9, 3.1, 1]), "initial.I1": np.array([0, 0, -1.0])}
    )
    assert admitted.tolist() == [True, False, False]


def test_the_observed_inflow_is_the_channels_own():
    states = {"S": 0.9, "I": 0.005}
    model, days = MODEL.replace(kernel=Fixed(8)), np.arange(0.0, 30, 2)
    observables = (Observable("cases", "", "inflow.incubation", is_share=False),)
    integrals, _ = ObservedModel(model, states, lambda t: states, observables, 0.0, 30.0).run({}, days, step=2.0)
    run = jaxmal.simulate(model, states, days, history=lambda t: states, step=2.0)
    assert integrals[-1, 0] > 0.05
    np.testing.assert_allclose(integrals[:, 0], 0.9 - run["S"], atol=1e-12)


def test_only_what_no_prior_moves_is_stated_as_fixed():
    held = fixed_values(OBSERVED, {"tau2": lognormal(10, 0.1), "initial.I1": lognormal(0.01, 0.1)})
    assert {"a", "m.sin", "kernel2.shape", "initial.S1"} <= set(held)
    assert not {"tau2", "kernel2.rate", "initial.I1"} & set(held)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": "outflow.incubating"}, "Did you mean 'outflow.incubation'"),
        ({"units": "people"}, "Unknown units"),
        ({"population": None}, "no population"),
        ({"priors": {"bta": 1}}, "Did you mean 'beta'"),
        ({"priors": {"beta": Prior("normal", mean=1, sd=1)}}, "Prior of beta: the parameter must be at least 0"),
        ({"priors": {"I": 0.1}}, "Choose from: initial.I"),
        ({"priors": {"initial.S": 0.9}}, "Unknown initial value"),
        ({"priors": {"R0": 2}}, "takes no prior"),
        ({"priors": {"reporting": 0.5}}, "Nothing is left to fit"),
        ({"priors": {"reporting": lognormal(0.5, 1)}}, "at most 1"),
        ({"priors": PRIORS | {"kernel.shape": lognormal(9, 1)}}, "kernel.shape cannot be set freely"),
        ({"priors": PRIORS | {"initial.I": lognormal(3, 0.1)}}, "an initial state is negative"),
        ({"model": MODEL.replace(kernel=Fixed(8))}, "sd of a Fixed latency"),
        ({"model": MODEL.replace(beta=Periodic(0.3, 0.1))}, "its parts: beta.mean"),
        ({"initial": {"S": 1}}, "no value for I"),
        ({"start": 3}, "start must be 0"),
        ({"sampler": {"chain": 2}}, "Did you mean 'chains'"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(changes, message):
    with pytest.raises(InputError, match=message):
        fitted(**changes)
