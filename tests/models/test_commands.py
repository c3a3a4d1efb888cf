import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxmal.models.model_file import load_model
from jaxmal.models.published.systems import SYSTEMS

CASES = json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text())["cases"]
CASE = next(case for case in CASES if case["id"] == "rm_above")


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.json").write_text(json.dumps(CASE))
    return "model.json"


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_system_is_listed_described_and_has_a_starter(name, run, tmp_path):
    assert f"\n{name} " in "\n" + run("models").out
    path = tmp_path / "model.toml"
    assert run("models", name, "--starter", "--out", path).code == 0
    assert path.read_text() == run("models", name, "--starter").out
    opened, described = load_model(path), run("models", name).out
    assert type(opened.model) is SYSTEMS[name]
    assert all(f"\n{parameter} " in described for parameter in vars(opened.model).keys() - {"control"})


def test_simulate_writes_the_states_at_the_times_asked_for(run, model):
    assert run("simulate", model, "--out", "out/run.csv", "--plot").code == 0
    table = pd.read_csv("out/run.csv")
    assert list(table) == ["time", *CASE["state_names"]]
    assert table["time"].tolist() == CASE["times"]
    assert np.all(np.abs(table.to_numpy()[:, 1:] - CASE["states"]) <= 1e-6 * np.max(CASE["states"], axis=0))
    assert Path("out/run.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_takes_changes_and_a_name_for_its_plot(run, model):
    table = pd.read_csv(io.StringIO(run("simulate", "--plot", "named.svg", model, "--set", "a=0").out))
    assert table["I1"].to_numpy() == pytest.approx(20 * np.exp(-0.03 * table["time"].to_numpy()), abs=2e-5)
    assert "<svg" in Path("named.svg").read_text()


def test_analyse_gives_a_readable_account(run, model):
    text = run("analyse", model, "--set", "M=1000", "--critical", "M").out
    for line in (
        "R0 = 6 ",
        "R0 = 1 at M = 166.66667",
        "Disease-free equilibrium: unstable",
        "Endemic equilibrium: stable",
    ):
        assert line in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("models xiao_zu", "Did you mean 'xiao_zou'"),
        ("models --starter", "Name a system"),
        ("models sveir --starter --out model.json", "model.json exists"),
        ("analyse absent.toml", "Cannot read absent.toml"),
        ("analyse xiao_zou", "is a system, not a file"),
        ("analyse model.json --set e1=2", "at most 1"),
        ("analyse model.json --set e1", "a name and a number"),
        ("analyse model.json --critical d22", "Did you mean 'd2'"),
        ("analyse model.json --period 0", "period must be above 0"),
        ("simulate model.json --out model.json", "would overwrite"),
        ("simulate model.json --out .", "is a folder"),
        ("simulate model.json --plot run.doc", "ending in .png"),
    ],
)
def test_bad_input_exits_with_2_and_loses_nothing(arguments, message, run, model):
    result = run(*arguments.split())
    assert (result.code, result.out) == (2, "")
    assert message in result.err
    assert json.loads(Path(model).read_text()) == CASE
