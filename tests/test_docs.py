"""The manual's code runs, and gives what the pages say of it. CONTRIBUTING.md says which blocks are run."""

import ast
import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxmal

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
LESSONS = ROOT / "docs" / "lessons"


def blocks(page):
    """Each fenced block's language, the file that it stands for if any, and its text."""
    return re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', page.read_text(encoding="utf-8"), re.M | re.S)


def has_code(page):
    return any(
        kind == "python" or (kind == "sh" and re.search("^jaxmal ", code, re.M)) for kind, _, code in blocks(page)
    )


@pytest.fixture
def follow(run, tmp_path, monkeypatch):
    """Do what a page says, in an empty folder. Returns its Python variables."""
    monkeypatch.chdir(tmp_path)

    def follow_page(page, after_command=lambda: None):
        namespace = {"__name__": "__main__"}
        for kind, file, code in blocks(page):
            if file:
                Path(file).write_text(code, encoding="utf-8")
            elif kind == "python":
                exec(compile(code, page.name, "exec"), namespace)
            elif kind == "sh":
                for line in re.findall("^jaxmal (.*)", code.replace("\\\n", " "), re.M):
                    command, _, target = line.partition(" > ")
                    done = run(*shlex.split(command, comments=True))
                    assert done.code == 0, f"{line}\n{done.err}"
                    if target:
                        Path(target.split()[0]).write_text(done.out, encoding="utf-8")
                    after_command()
        plt.close("all")
        return namespace

    return follow_page


# What a page's example sets out to show, from its variables.
SHOWS = {
    "README.md": lambda v: (
        f"R0 is {v['r0']:.2f}, and each further day of mean latency lowers it by {-v['gradient']:.2f}."
        in (ROOT / "README.md").read_text(encoding="utf-8")
    ),
    "analysis.md": lambda v: (
        np.allclose([v["invasion_number"], v["fitness"]], [1.2, 0.003])
        and round(v["diagram"].bifurcations["R0"][0], 2) == 0.67
    ),
    "ensembles.md": lambda v: (v["runs"].I1.sel(time=360).diff("plan") < 0).all() and v["runs"].ok.size == 1200,
    "own-model.md": lambda v: (
        jaxmal.R0(v["model"]) == pytest.approx(2.5) and not jaxmal.is_stable(v["model"], "endemic")
    ),
    "sensitivity.md": lambda v: (
        v["at_fixed_emergence"]["d2"] == pytest.approx(-2 - v["model"].d2 * v["model"].kernel2.mean)
    ),
    "solving.md": lambda v: np.all(v["gradients"] < 0) and v["later"]["I1"][0] == pytest.approx(v["run"]["I1"][-1]),
    "scenarios.md": lambda v: np.all(v["found"].averted[1] > 0),
}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if has_code(page) and page.parent != LESSONS], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs(page, follow, example_file, example_fit):
    shutil.copytree(ROOT / "examples", "examples")
    shutil.copy(example_file, "cases.csv")
    jaxmal.write_report(example_fit, example_fit.save("out"))
    variables = follow(page)
    if page.name in SHOWS:
        assert SHOWS[page.name](variables)


def test_the_lesson_on_a_district_finds_the_true_eir_and_the_net_that_it_recommends(follow):
    follow(LESSONS / "district.md")
    eir = jaxmal.load_fit("lakeside").summary()["parameters"]["EIR"]
    assert eir["q05"] < 11.5 < eir["q95"]  # the truth, as inference/make_country.py prints it
    plans = pd.read_csv("lakeside/scenarios.csv", encoding="utf-8-sig").query("year == 'all'").set_index("plan")
    assert plans["averted"].idxmax() == "Pyrrole nets"
    assert plans["share_averted"][["Pyrethroid nets", "Pyrrole nets"]].tolist() == pytest.approx([0.23, 0.35], abs=0.05)
    assert plans["cost_per_case_averted"].max() < 1.15 * plans["cost_per_case_averted"].min()


def keep_three_districts():
    """The other three would only add to the time."""
    for file, column in (("data/simulated_districts.csv", "district"), ("data/simulated_campaigns.csv", "location")):
        pd.read_csv(file).query(f"{column} in ['Lakeside', 'Plains', 'Highlands']").to_csv(file, index=False)


def test_the_lesson_on_a_country_gives_alerts_a_deliverable_budget_and_what_to_order(follow):
    follow(LESSONS / "country.md", after_command=keep_three_districts)
    sheets = pd.read_excel("country/results.xlsx", sheet_name=None, engine="openpyxl")
    places = sheets["Places"].set_index("location")
    assert (places["status"] == "converged").all() and list(places["alert"].dropna().index) == ["Plains"]
    assert sheets["Surveys"]["fitted"].item() == pytest.approx(406 / 2500, abs=0.03)
    page = Path("country/index.html").read_text(encoding="utf-8")
    assert "Map: Cases per 1,000" in page and "Not on the maps" not in page
    (best,) = sheets["Budget curve"].query("chosen").itertuples()
    assert best.cost <= 900_000 and best.averted >= max(best.equal_split, best.highest_burden_first)
    netted = sheets["Budget"].query("kind == 'nets' and location != 'all'")
    assert set(netted["coverage"]) == {0.8}
    ordered = sheets["Commodities"].query("item == 'nets' and location == 'all' and year == 'all'")["quantity"].item()
    assert ordered == pytest.approx(places["population"][netted["location"]].sum() * 0.8 / 1.8 * 1.1, rel=1e-3)


def test_the_lesson_on_a_model_agrees_with_its_formula(follow):
    found = follow(LESSONS / "model.md")
    days = 0.65 / (1 / 200 + 4e-5) * (1 + 0.1 / 200 / (1 / 110 + 4e-5))
    r0 = 0.3**2 * 0.5 * 0.13 / 0.12 * np.exp(-4e-5 * 22 - 0.12 * 11) * days
    assert jaxmal.R0(found["model"]) == pytest.approx(r0)
    assert f"R0 is {r0:.2f}" in (LESSONS / "model.md").read_text(encoding="utf-8")
    assert found["slope"] == pytest.approx(-0.12 * r0)
    contraction = found["fit"].table()["contraction"]
    assert contraction["R0"] > 0.8 and contraction["ending"] < 0.2


@pytest.mark.slow  # the quick tier runs it as examples/nets_by_patch.py
def test_the_lesson_on_patches_prints_its_tables(follow, capsys):
    found = follow(LESSONS / "patches.md")
    printed = capsys.readouterr().out
    assert all(table in printed for kind, _, table in blocks(LESSONS / "patches.md") if kind == "text")
    averted = found["burden"] - found["with_gradient"](found["plans"]["by gradient"])[0][1]
    assert averted[0] / averted.sum() == pytest.approx(2 / 5, abs=0.03)


def is_python(code):
    try:
        return any(isinstance(node, ast.Call | ast.Import | ast.ImportFrom) for node in ast.walk(ast.parse(code)))
    except SyntaxError:
        return False


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_python_escapes_the_tests_as_text(page):
    assert not [code for kind, _, code in blocks(page) if kind != "python" and is_python(code)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r'(?:\]\(|src=")(?!https?:|#)([^)#\s"]+)', page.read_text(encoding="utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_citation_is_of_this_version():
    assert f"\nversion: {jaxmal.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
