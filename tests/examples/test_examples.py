import math
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxmal.models import load_model

FOLDER = Path(__file__).parents[2] / "examples"

# What each script sets out to show, from its variables and what it prints.
SHOWS = {
    "latency_shape": lambda v, out: v["exponential"] / v["fixed"] == pytest.approx(math.e / 2) and v["fixed"] < 1,
    "lyapunov_functional": lambda v, out: np.all(np.diff(v["functional"].values) < 0) and out.startswith("holds"),
    "own_model": lambda v, out: pytest.approx(0.3 * 0.15**2 / math.e / (0.1 * 0.03 * 0.4)) == v["analysis"].R0,
    "unit_square": lambda v, out: v["delayed"]["x"].max() > 4 and v["latent"]["I1"].max() < 1,
    "vaccination_rate": lambda v, out: "0.0243 a day" in out and "no rate is enough" in out,
    "vector_bias": lambda v, out: v["critical"] == pytest.approx(0.1 * 0.041 * math.e / (0.12 * 0.02 * 3)),
    "zhang_jia_song": lambda v, out: "2: permanence, R0 = 714.2" in out and "4: extinction, R0 = 0.05679" in out,
}


@pytest.mark.parametrize("name", SHOWS)
def test_an_example_draws_its_result(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    variables = runpy.run_path(str(FOLDER / f"{name}.py"))
    plt.close("all")
    assert SHOWS[name](variables, capsys.readouterr().out)
    assert plt.imread(f"{name}.png").std() > 0


@pytest.mark.parametrize("path", sorted((FOLDER / "models").iterdir()), ids=lambda path: path.name)
def test_an_example_model_file_is_complete(path):
    opened = load_model(path)
    assert tuple(opened.initial) == opened.model.states
    assert opened.times[-1] >= 365
