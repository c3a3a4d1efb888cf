import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from scipy import optimize

from jaxmal.forecasting.projection import Projection, expected_cases
from jaxmal.models.model_file import load_model
from jaxmal.report.plots import plot_sensitivity
from jaxmal.report.terminal import sensitivity_text
from jaxmal.sensitivity.of_fit import log_r0_over_posterior, log_r0_over_prior
from jaxmal.sensitivity.summary import fit_sensitivity

MODEL = """
system = "ross_macdonald"
params = { a = 0.3, e1 = 0.5, e2 = 0.2, d1 = 0.01, d2 = 0.1, N = 100, M = 200 }
"""


@pytest.fixture(scope="module")
def found(example_fit):
    return fit_sensitivity(example_fit, over="posterior", draws=8)


@pytest.fixture(scope="module")
def projection(example_fit):
    return Projection.of(example_fit, 24, 8, np.random.default_rng(0))


def test_elasticities_of_a_fits_r0_equal_the_closed_forms(found, projection):
    gn = projection.draws.values["d2"] * projection.draws.values["tau2"]
    for name, expected in {"a": 2, "m": 1, "e1": 1, "e2": 1, "tau2": -gn, "d2": -1 - gn, "reporting": 0}.items():
        assert found.R0[name] == pytest.approx(expected, abs=1e-10), name
    numbers = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert [part["R0"]["tau2"] for part in (numbers["q05"], numbers, numbers["q95"])] == pytest.approx(
        np.quantile(-gn, [0.05, 0.5, 0.95])
    )


@pytest.mark.parametrize("name", ["a", "tau1", "tau2", "reporting_delay"])
def test_elasticities_of_a_fits_cases_equal_finite_differences(found, projection, name):
    def cases(factor):
        moved = eqx.tree_at(lambda o: o.draws.values[name], projection, projection.draws.values[name] * factor)
        return np.asarray(expected_cases(moved))[:, :60]

    expected = np.log(cases(np.exp(1e-6)) / cases(np.exp(-1e-6))) / 2e-6
    assert found.through_time["cases"][name] == pytest.approx(expected, abs=1e-5)


def test_elasticities_of_a_fits_endemic_state_equal_finite_differences(example_fit, found, projection):
    def log_prevalence(p, r0):
        days = (1 - p["treated"]) / (p["gamma1"] + p["d1"]) + p["treated"] / (p["gamma_treated"] + p["d1"])
        alive, imported = np.exp(-p["d1"] * p["tau1"]), days / 365.25 / 250_000

        def excess(x):
            hazard = r0 / (alive * days) * (x / (1 + p["a"] * p["e2"] * x / p["d2"]) + imported)
            return hazard * alive * days / (1 + hazard * ((1 - alive) / p["d1"] + alive * days)) - x

        return np.log(optimize.brentq(excess, 0, 1, xtol=1e-18))

    p, r0 = {name: rows[0] for name, rows in projection.draws.values.items()}, example_fit.draws("R0")[0]
    up, down = (log_prevalence(p | {"a": p["a"] * np.exp(h)}, r0 * np.exp(2 * h)) for h in (1e-6, -1e-6))
    assert found.endemic["prevalence"]["a"][0] == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_global_indices_are_of_the_fits_own_r0(example_fit, projection, found):
    function, inputs = log_r0_over_posterior(example_fit)
    assert float(function({k: v[3] for k, v in inputs.items()})) == pytest.approx(np.log(example_fit.draws("R0")[3]))
    residual = inputs["m"].var() / np.log(example_fit.draws("R0")).var()
    assert found.indices["m"]["total"] == pytest.approx(residual, rel=0.2)

    function, inputs = log_r0_over_prior(example_fit, projection)
    logs = {name: np.log(example_fit.draws(name, "prior")[3]) for name in inputs} | {"m": inputs["m"][3]}
    assert float(function(logs)) == pytest.approx(np.log(example_fit.draws("R0", "prior")[3]))
    assert inputs["a"].ppf(0.5) == pytest.approx(np.log(0.3))


def test_a_fit_is_tabled_and_drawn(found):
    assert "over the posterior" in sensitivity_text(found)
    titles = [axes.get_title("left") for axes in plot_sensitivity(found).axes]
    assert titles[:2] == ["R0", "Endemic prevalence"] and len(titles) == 5


def test_the_command_on_a_model(run, tmp_path):
    (file := tmp_path / "model.toml").write_text(MODEL)
    result = run("sensitivity", file, "--json", "--plot", tmp_path / "plot.svg")
    numbers = json.loads(result.out)
    assert numbers["R0"] == pytest.approx({"a": 2, "e1": 1, "e2": 1, "d1": -1, "d2": -1, "N": -1, "M": 1})
    # The endemic I1 is N (R0 - 1) / (R0 + a e2 / d2), with R0 = 18.
    assert numbers["endemic"]["I1"]["e1"] == pytest.approx(18 / 17 - 18 / 18.6)
    assert "<svg" in Path(tmp_path / "plot.svg").read_text()


@pytest.mark.slow
def test_the_command_on_patches_has_a_row_for_each_element(run, tmp_path):
    run("models", "xiao_zou_patches", "--starter", "--out", file := tmp_path / "patches.toml")
    numbers = json.loads(run("sensitivity", file, "--json").out)
    patches = [f"[{name}]" for name in load_model(file).model.patch]
    for rows in (numbers["R0"], numbers["endemic"][f"I1{patches[0]}"], numbers["through_time"][f"cases{patches[1]}"]):
        whole, *parts = (np.ravel(rows[f"m{patch}"])[-1] for patch in ("", *patches))
        assert whole > 0 and whole == pytest.approx(sum(parts))
    assert numbers["R0"]["m"] == pytest.approx(1) and sum("time_spent" in name for name in numbers["R0"]) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--global", "prior"], "give --range"),
        (["--range", "a=0.2"], "two numbers"),
        (["--range", "a=0.4:0.2"], "a higher one"),
        (["--range", "e1=0.5:2"], "at most 1"),
        (["--plot", "plot.txt"], "ending in .png"),
    ],
)
def test_a_bad_option_is_named(run, tmp_path, options, message):
    (file := tmp_path / "model.toml").write_text(MODEL)
    result = run("sensitivity", file, *options)
    assert result.code == 2 and message in result.err
