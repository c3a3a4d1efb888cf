"""A fit saved in format version 3, of simulated counts, opens whole and means what it meant. Never save it again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmal
from jaxmal.inference import derived

KEPT = Path(__file__).parents[1] / "data" / "format3"


def test_it_opens_and_its_report_shows_its_past_and_its_plans(tmp_path):
    folder = shutil.copytree(KEPT / "netted", tmp_path / "netted")
    fit = jaxmal.load_fit(folder)
    assert fit.summary() == json.loads((folder / "summary.json").read_text())
    page = jaxmal.write_report(fit, folder).read_text(encoding="utf-8")
    assert "Past campaigns" in page and "Top up" in page


@pytest.mark.filterwarnings("ignore::jaxmal._errors.ConvergenceWarning")
def test_its_plans_go_on_from_its_stored_second_stage(monkeypatch):
    monkeypatch.delattr(derived, "estimate_endemicity")
    plans = jaxmal.load_plans(KEPT / "plan.toml")
    found = jaxmal.compare_plans(jaxmal.load_fit(KEPT / "netted"), plans.plans, years=2, draws=20, progress=False)
    np.testing.assert_allclose(
        found.table()["cases"], pd.read_csv(KEPT / "netted" / "scenarios.csv")["cases"], rtol=0.01
    )
