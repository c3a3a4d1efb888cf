import math
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxmal.models.model_file import load_model

FOLDER = Path(__file__).parents[2] / "examples"


def marks_the_critical_rates(variables, out):
    """From R0 = k (beta S + beta1 V) at the disease-free state."""
    k = 10 * 0.2 / 0.21 * 6 * (0.6 / 0.73) ** 3
    exact = [(k * 0.001 - 0.01) / (1 - k * beta1 / 0.06) for beta1 in (0, 0.0002)]
    dots = [float(line.get_xdata()[0]) for line in variables["axes"].lines if line.get_marker() == "o"]
    return dots[:2] == pytest.approx(exact) and not np.isfinite(dots[2]) and "no rate is enough" in out


def persists_twice_and_dies_out_twice(variables, out):
    infected = variables["first"].states.index("I_H")
    last = np.array([panel.lines[infected].get_ydata()[-1] for panel in variables["panels"].flat])
    r0 = 0.19 * (0.4 / 0.11) * 0.29 * (0.29 / 0.011) / (0.33 * 0.044)
    titled = f"1: permanence, R0 = {r0:.4g}" in out and "2: permanence, R0 = 714.2" in out
    return titled and "4: extinction, R0 = 0.05679" in out and all(last[:2] > 1) and all(last[2:] < 1e-4)


def beats_the_rules_and_random_plans(variables, out):
    people, best = variables["people"], variables["plans"]["by gradient"]
    others = np.minimum(np.random.default_rng(0).dirichlet([0.3] * 4, 40) * 20_000 / people, 0.8)
    is_best = all(variables["share_left"](other)[0] > variables["share_left"](best)[0] - 1e-9 for other in others)
    averted, step = variables["averted"], np.array([0, 1e-6, 0, 0])
    assert variables["share_left"](step)[0] - 1 == pytest.approx(
        variables["slope"] @ step / variables["total"], rel=1e-3
    )
    return is_best and best @ people < 20_000.01 and averted["by gradient"] > 1.8 * averted["highest burden first"]


# What each script sets out to show, from its variables and what it prints.
SHOWS = {
    "latency_shape": lambda v, out: v["exponential"] / v["fixed"] == pytest.approx(math.e / 2) and v["fixed"] < 1,
    "lyapunov_functional": lambda v, out: np.all(np.diff(v["functional"].values) < 0) and out.startswith("holds"),
    "nets_by_patch": beats_the_rules_and_random_plans,
    "own_model": lambda v, out: pytest.approx(0.3 * 0.15**2 / math.e / (0.1 * 0.03 * 0.4)) == v["analysis"].R0,
    "resistance": lambda v, out: v["fit"].converged and v["gain"][1] < 0.4 < v["gain"][2] < v["gain"][1] + 0.15,
    "unit_square": lambda v, out: v["delayed"]["x"].max() > 4 and v["latent"]["I1"].max() < 1,
    "vaccination_rate": marks_the_critical_rates,
    "vector_bias": lambda v, out: v["critical"] == pytest.approx(0.1 * 0.041 * math.e / (0.12 * 0.02 * 3)),
    "zhang_jia_song": persists_twice_and_dies_out_twice,
}


def test_every_script_is_checked():
    assert {path.stem for path in FOLDER.glob("*.py")} == {*SHOWS, "own_declaration"}  # which has a file of its own


@pytest.mark.parametrize("name", SHOWS)
def test_an_example_draws_its_result(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name])
    variables = runpy.run_path(str(FOLDER / f"{name}.py"))
    plt.close("all")
    assert SHOWS[name](variables, capsys.readouterr().out)
    assert plt.imread(f"{name}.png").std() > 0


@pytest.mark.slow
def test_kelch13_spreads_in_uganda_as_fast_as_was_published(real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["resistance", str(real_data / "field" / "uganda_kelch13.csv")])
    variables = runpy.run_path(str(FOLDER / "resistance.py"))
    assert variables["fit"].converged and 0.25 < variables["gain"][0] < 0.53  # Meier-Scherling et al. 2024


@pytest.mark.parametrize("path", sorted((FOLDER / "models").iterdir()), ids=lambda path: path.name)
def test_an_example_model_file_is_complete(path):
    opened = load_model(path)
    assert tuple(opened.initial) == opened.model.states
    assert opened.times[-1] >= 365
