"""Fits to several series, on data that SciPy simulates."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxmal
from jaxmal import InputError, Prior, Share
from jaxmal.inference.any_model.fitting import _observed_model
from jaxmal.inference.any_model.likelihood import JointLikelihood
from jaxmal.inference.any_model.observed import ObservedModel
from jaxmal.inference.any_model.priors import completed_priors
from jaxmal.inference.any_model.series import read_observations

NAMES = ["town", "farms", "lake"]
PEOPLE = np.array([60_000.0, 25_000.0, 8_000.0])
TIME_SPENT = np.array([[0.9, 0.07, 0.03], [0.1, 0.7, 0.2], [0.02, 0.18, 0.8]])
BETA = np.array([0.006, 0.015, 0.03])
RECOVERY, FIRST, REPORTING = 0.01, 0.02, 0.3
MONTHS = pd.date_range("2020-01-01", periods=31, freq="MS")  # 24 are fitted
DAYS = (MONTHS - MONTHS[0]).days.to_numpy()


class Islands(jaxmal.Model):
    beta: float = jaxmal.parameter("transmission", "1/day", dims="patch")
    population: float = jaxmal.parameter("residents", dims="patch")
    time_spent: float = jaxmal.parameter("shares of time", high=1, dims=("patch", "patch"), shares=True)
    patch: tuple = jaxmal.dimension()

    states = infected = ("I",)
    dims = "patch"

    def new_infections(self, t, y, outflow):
        met = (self.population * y["I"]) @ self.time_spent / (self.population @ self.time_spent)
        return {"I": (1 - y["I"]) * (self.time_spent @ (self.beta * met))}

    def field(self, t, y, outflow):
        return {"I": self.new_infections(t, y, outflow)["I"] - RECOVERY * y["I"]}

    def disease_free(self):
        return {}


def infections(model, t, y, outflow):
    return model.new_infections(t, y, outflow)["I"]


def slopes(t, y):
    met = np.einsum("kj,k,k->j", TIME_SPENT, PEOPLE, y[:3]) / np.einsum("kj,k->j", TIME_SPENT, PEOPLE)
    new = (1 - y[:3]) * np.einsum("ij,j,j->i", TIME_SPENT, BETA, met)
    return [*(new - RECOVERY * y[:3]), *new]


TRUTH = solve_ivp(slopes, DAYS[[0, -1]], [FIRST] * 3 + [0] * 3, dense_output=True, rtol=1e-10, atol=1e-13).sol
EXPECTED = REPORTING * PEOPLE[:, None] * np.diff(TRUTH(DAYS)[3:])  # by patch and month
RNG = np.random.default_rng(0)
CASES = RNG.negative_binomial(100, 100 / (100 + EXPECTED[:, :24]))
# The rows are in another order than the model's patches.
COUNTS = pd.DataFrame({"patch": np.repeat(NAMES, 24), "date": np.tile(MONTHS[:24], 3), "cases": CASES.ravel()})[::-1]
SURVEYS = pd.DataFrame({"patch": NAMES * 2, "date": ["2020-09-15"] * 3 + ["2021-10-02"] * 3, "tested": 800})
PREVALENCE = TRUTH([258.5, 640.5])[:3].T.ravel()
SURVEYS["positive"] = RNG.binomial(800, PREVALENCE)
MODEL = Islands(beta=[0.01] * 3, population=PEOPLE, time_spent=TIME_SPENT, patch=NAMES)
BROAD = Prior("lognormal", median=0.015, sd=0.7)
SETUP = {
    "data": {"cases": COUNTS, "survey": SURVEYS},
    "observed": {"cases": infections, "survey": Share("I")},
    "initial": {"I": FIRST},
    "units": "fractions",
    "priors": {"beta": BROAD, "noise.survey": 0},
}


def fitted(model=MODEL, **changes):
    return jaxmal.fit_model(model, **SETUP | {"method": "fast", "progress": False} | changes)


def observations(data=SETUP["data"], observed=SETUP["observed"], population=None, model=MODEL):
    return read_observations(model, data, observed, "fractions", population, False)


@pytest.fixture(scope="module")
def joint(unoptimised):
    return fitted()


def test_each_patch_gets_its_own_truth(joint):
    assert joint.converged
    truths = {f"beta[{name}]": beta for name, beta in zip(NAMES, BETA, strict=True)}
    truths |= {f"patch_R0[{name}]": beta / RECOVERY for name, beta in zip(NAMES, BETA, strict=True)}
    for name, truth in (truths | {"reporting.cases": REPORTING, "noise.cases": 0.1}).items():
        low, high = np.quantile(joint.draws(name), [0.005, 0.995])
        assert low < truth < high and joint.table().loc[name, "informed"], name
    np.testing.assert_allclose(joint.draws("patch_R0"), joint.draws("beta") / RECOVERY, rtol=1e-6)
    truth = np.append(EXPECTED[:, :24], 800 * PREVALENCE.reshape(2, 3).T)
    np.testing.assert_allclose(np.median(joint.draws("expected"), axis=0), truth, rtol=0.1)


def test_it_is_labelled_and_opens_again(joint, tmp_path):
    again = jaxmal.load_fit(joint.save(tmp_path))
    assert again.summary() == joint.summary() and joint.summary()["data"]["cases"] == CASES.sum()
    pd.testing.assert_frame_equal(again.fitted(), joint.fitted(), check_dtype=False)
    np.testing.assert_array_equal(again.idata.posterior["beta"].sel(patch="lake")[0], joint.draws("beta[lake]"))
    assert again.fitted().query("series == 'cases' and label == 'farms'")["cases"].tolist() == CASES[1].tolist()
    assert [axes.get_title("left") for axes in again.plot().axes][2:4] == ["cases: lake", "survey: town"]
    with pytest.warns(jaxmal.JaxmalWarning, match="fast"):
        assert jaxmal.compare({"saved": again, "kept": joint}).table["difference"].eq(0).all()


def test_its_forecast_holds_what_came_next(joint):
    ahead = jaxmal.forecast(joint, 6)
    table = ahead.summary()
    assert table["start"].tolist() == MONTHS[24:30].tolist() * 6 and table["label"].tolist()[5:7] == NAMES[:2]
    truth = np.append(EXPECTED[:, 24:], TRUTH((DAYS[24:30] + DAYS[25:]) / 2)[:3])
    np.testing.assert_allclose(np.median(ahead.expected, axis=0), truth, rtol=0.06)
    assert np.all((table["q05"] < truth) & (truth < table["q95"]))
    np.testing.assert_allclose((ahead.draws / ahead.expected).std(axis=0)[:12], 0.11, atol=0.03)
    assert len(ahead.plot().axes) == 6


def test_the_likelihood_and_its_draws_are_those_of_scipy():
    cases, tested, mean = np.array([7, np.nan, 12, 0]), np.array([np.nan, np.nan, 40, 25]), np.array([5, 3, 10, 2.5])
    likelihood = JointLikelihood(cases, tested, np.array([0, 0, 1, 1]), ["noise.cases", "noise.survey"])
    share = mean[2:] / tested[2:]
    counts = stats.nbinom(1 / 0.3**2, 1 / (1 + mean[0] * 0.3**2))
    shares = stats.betabinom([40, 25], 1 / (0.5**2 * (1 - share)), 1 / (0.5**2 * share))
    found = likelihood.log_likelihood(jnp.log(mean), {"noise.cases": 0.3, "noise.survey": 0.5})
    np.testing.assert_allclose(found, [counts.logpmf(7), 0, *shares.logpmf([12, 0])], rtol=1e-6)
    found = likelihood.log_likelihood(jnp.log(mean), {"noise.cases": 0.3, "noise.survey": 0.0})
    np.testing.assert_allclose(found[2:], stats.binom([40, 25], share).logpmf([12, 0]), rtol=1e-4)
    noises = {"noise.cases": np.full(20_000, 0.3), "noise.survey": np.full(20_000, 0.5)}
    draws = likelihood.draw(np.random.default_rng(0), np.tile(mean, (20_000, 1)), noises)
    np.testing.assert_allclose(draws.var(axis=0)[[0, 2, 3]], [counts.var(), *shares.var()], rtol=0.05)


@pytest.mark.parametrize(
    ("model", "given", "free"),
    [
        (MODEL, {"beta": [BROAD, 0.01, BROAD]}, ["beta[town]", "beta[lake]"]),
        (MODEL, {"beta": {"farms": BROAD}}, ["beta[farms]"]),
        (MODEL, {"beta[town]": 0.01, "beta": BROAD}, ["beta[farms]", "beta[lake]"]),
        (MODEL.replace(beta=0.01), {"beta": BROAD}, ["beta"]),
        (MODEL.replace(beta=0.01), {"beta": BROAD, "beta[town]": 0.01}, ["beta[farms]", "beta[lake]"]),
        (MODEL, {"time_spent[town,lake]": Prior("beta", alpha=2, beta=50)}, ["time_spent[town,lake]"]),
        (MODEL, {"initial.I": BROAD}, [f"initial.I[{name}]" for name in NAMES]),
    ],
)
def test_priors_are_given_for_an_array_or_its_elements(model, given, free):
    priors = completed_priors(_observed_model(model, {"I": FIRST}, "empty", observations(), 0), given)
    of_series = ["reporting.cases", "noise.cases", "noise.survey"]
    assert [name for name, prior in priors.items() if not prior.is_fixed] == free + of_series


def test_counts_are_read_alike_in_each_layout(tmp_path):
    COUNTS.rename(columns={"patch": "district"}).to_csv(tmp_path / "cases.csv", index=False)
    wanted = observations(COUNTS, infections).rows
    assert wanted["people"].tolist() == np.repeat(PEOPLE, 24).tolist()
    for source in (tmp_path / "cases.csv", jaxmal.read_cases(tmp_path / "cases.csv")):
        pd.testing.assert_frame_equal(observations(source, infections).rows, wanted)
    by_name = pd.Series(2 * PEOPLE, NAMES)
    assert observations(COUNTS, infections, by_name).rows["people"].equals(2 * wanted["people"])
    ages = Islands(beta=0.01, population=PEOPLE, time_spent=TIME_SPENT, patch=[0.5, 5.0, 15.0])
    by_age = COUNTS.assign(patch=COUNTS["patch"].map(dict(zip(NAMES, ages.patch, strict=True))))
    assert observations(by_age, infections, model=ages).rows["cases"].equals(wanted["cases"])


def with_data(**series):
    return {"data": SETUP["data"] | series}


def observing(**series):
    return {"observed": SETUP["observed"] | series}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"priors": {"beta[lakes]": BROAD}}, r"beta\[lakes\].*Did you mean 'lake'"),
        ({"priors": {"beta": {"coast": BROAD}}}, r"beta\[coast\].*town, farms, lake"),
        ({"priors": {"initial.I[3]": BROAD}}, r"initial.I\[3\].*Unknown patch '3'"),
        ({"priors": {"beta[town,lake]": BROAD}}, r"There is no beta\[town,lake\]"),
        ({"priors": {"beta": [BROAD] * 2}}, r"beta has the shape \(3,\), and its priors \(2,\)"),
        ({"priors": {"time_spent": Prior("beta", alpha=2, beta=2)}}, "time_spent.*sum to 1"),
        ({"priors": {"beta": BROAD, "reporting.survey": 1}}, "'reporting.survey'"),
        ({"priors": {"patch_R0": BROAD}}, "takes no prior"),
        ({"population": PEOPLE[:2]}, r"'cases'.*has the shape \(2,\)"),
        ({"observed": infections}, "data has 'cases', 'survey', and observed has no names"),
        (observing(cases=lambda model, t, y, outflow: y["I"][:2]), r"'cases'.*shape \(2,\).*patch of 3"),
        (observing(cases=lambda model, t, y, outflow: y["I"].sum()), "'cases'.*by patch"),
        (observing(survey=Share("I[town]")), "'survey'.*is by patch, and"),
        (observing(survey=Share("J")), "'survey'.*Unknown state 'J'"),
        (with_data(cases=COUNTS.replace("lake", "coast")), "'cases'.*Unknown patch 'coast'"),
        (with_data(cases=COUNTS[:24].drop(columns="patch")), "'cases'.*a column named patch"),
        (with_data(cases=COUNTS.assign(cases=0)), "'cases'.*no case"),
        ({"priors": {"beta": pd.Series(BETA, NAMES)[::-1]}}, "prior of beta lists each patch in another order"),
        (with_data(cases=CASES), "'cases'.*DataFrame"),
        (with_data(survey=SURVEYS.drop(columns="patch")), "'survey'.*needs a column 'patch'"),
        (with_data(survey=SURVEYS.assign(positive=801)), "'survey'.*801.*from zero to the number tested"),
        (with_data(survey=SURVEYS.assign(positive=0.2)), "'survey'.*whole number"),
    ],
)
def test_a_wrong_shape_or_a_missing_element_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        fitted(**changes)


def test_a_model_under_a_plan_is_fitted_with_the_R0_that_it_has_without():
    rates = {"a": 0.3, "e1": 0.4, "e2": 0.5, "d1": 0, "d2": 0.1, "gamma1": 0.03, "kernel1": 12, "kernel2": 10, "m": 1}
    patches = jaxmal.xiao_zou_patches(**rates, population=[10, 10], time_spent=np.eye(2))
    for model in (jaxmal.xiao_zou(**rates), patches):
        planned = jaxmal.Plan(jaxmal.Nets(0.8))(model)
        observed = ObservedModel(planned, dict.fromkeys(planned.states, 0.0), "empty", (), 0, 365, reproduction=("R0",))
        assert observed.admits({"m": 2.0})
        assert observed.derived({"m": 2.0})["R0"] == pytest.approx(2 * 0.3**2 * 0.4 * 0.5 * np.exp(-1) / (0.1 * 0.03))
