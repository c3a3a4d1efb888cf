import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxmal._errors import InputError
from jaxmal.inference.results.assembly import convergence_remedy
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.inference.results.result import id_of, load_fit
from jaxmal.inference.results.storage import data_group
from jaxmal.posterior.priors import Prior
from jaxmal.report import markup
from jaxmal.report.fit_summary import terminal_summary
from jaxmal.report.page import report_html, write_report
from jaxmal.report.sections.posterior import r0_depends_on, verdicts

USUAL = [
    "cases",
    "endemicity",
    "transmission",
    "season",
    "identifiability",
    "parameters",
    "residuals",
    "diagnostics",
    "assumptions",
]


def with_data(tree, series, evidence=None, **changes):
    tree["constant_data"] = data_group(dataclasses.replace(series, **changes), evidence)


def test_the_page_opens_with_r0_and_has_every_section(example_fit, read):
    page = read(example_fit)
    assert list(page) == ["top", *USUAL]
    stated = re.search(r"R₀ is estimated at ([\d.]+) \(90% interval ([\d.]+) to ([\d.]+)\)", page["top"]).groups()
    assert list(map(float, stated)) == pytest.approx(np.quantile(example_fit.draws("R0"), [0.5, 0.05, 0.95]), abs=0.006)
    assert "could not pin down the biting rate" in page["top"]
    assert "an approximation" in page["top"] and "approximation" in terminal_summary(example_fit)
    assert "did not converge" not in " ".join(page.values())
    for phrase in ("not the threshold of a seasonal system", "taken as local", "at once", "Chitnis et al. 2008"):
        assert phrase in page["assumptions"]
    assert "Relapses" not in page["assumptions"] and "depletion" not in page["assumptions"]


def test_the_page_stands_alone_and_is_the_same_from_a_saved_fit(example_fit, tmp_path):
    path = write_report(example_fit, tmp_path / "new")
    page = path.read_text(encoding="utf-8")
    assert {one.name for one in path.parent.iterdir()} == {"report.html", "jaxmal_files.json"}
    assert not re.search(r"<script|<link|<img|src=|url\(|@import|\bnan\b|\bNone\b", page.replace("None of", ""))
    anchors = re.findall(r' id="([^"]+)"', page)
    assert len(anchors) == len(set(anchors))
    assert set(re.findall(r'href="([^"]*)"', page)) <= {f"#{anchor}" for anchor in anchors}
    assert report_html(load_fit(example_fit.save(tmp_path / "saved"))) == page


def test_a_report_imports_neither_arviz_nor_pyplot(example_fit, tmp_path):
    script = (
        "import sys; from jaxmal import load_fit, write_report; "
        "write_report(load_fit(sys.argv[1]), sys.argv[1]); assert not {'arviz', 'matplotlib.pyplot'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, example_fit.save(tmp_path)], check=True, timeout=300)
    assert (tmp_path / "report.html").stat().st_size < 500_000


@pytest.mark.parametrize("converged", [True, False])
def test_convergence_is_stated_at_the_top_in_the_diagnostics_and_in_the_terminal(variant, read, converged):
    def sampled(tree, summary, settings):
        summary["method"] = "nuts"
        for row in summary["parameters"].values():
            row |= {"rhat": 1.001, "ess_bulk": 900.0}
        if not converged:
            summary["parameters"]["R0"] |= {"rhat": None, "ess_bulk": 0.0}
            summary["diagnostics"] |= {"converged": False, "problems": ["the chains disagree on R0"]}

    fit = variant(sampled)
    page, terminal = read(fit), terminal_summary(fit)
    assert ("The sampler converged" in page["top"]) == ("Converged:" in terminal) == converged
    assert ("did not converge" in page["top"].split("R₀")[0]) == ("NOT CONVERGED" in terminal) == (not converged)
    assert ("the chains disagree on R0" in page["diagnostics"]) == (not converged)
    assert "approximation" not in page["top"] + terminal


def test_text_from_the_data_stays_text(example_fit, variant, read):
    name = '<script>alert("x")</script> & {{ 7*7 }} \x1b[2J'

    def named(tree, summary, settings):
        with_data(tree, example_fit.series, location=name, notes=(f"note {name}",))
        summary["location"], summary["data"]["warnings"] = name, [f"warning {name}"]
        summary["parameters"]["a"]["source"] = f"source {name}"

    fit = variant(named)
    page = read(fit)
    assert "<script" not in report_html(fit) and "\x1b" not in terminal_summary(fit)
    assert f"warning {name}" in page["top"]
    assert f"note {name}" in page["assumptions"] and f"source {name}" in page["assumptions"]


@pytest.mark.parametrize(
    ("change", "at_top", "assumed"),
    [
        ({"disease": "vivax"}, "Relapses are not modelled", "Relapses are not modelled"),
        ({"outbreak": True}, "R₀ is overstated", "a high R₀ and a tiny reporting fraction"),
    ],
)
def test_a_setting_brings_its_own_caveat(variant, read, change, at_top, assumed):
    page = read(variant(lambda tree, summary, settings: settings.update(change)))
    assert at_top in page["top"] and assumed in page["assumptions"]


def test_cases_are_not_called_local_when_many_are_imported(variant, read):
    fit = variant(lambda tree, summary, settings: summary["parameters"]["importation"].update(median=250.0))
    assumptions = read(fit)["assumptions"]
    assert "250 infections a year are taken as imported" in assumptions and "Nearly all" not in assumptions


def test_the_page_says_when_r0_leans_on_a_prior(variant, read):
    def tied(tree, summary, settings):
        tree["posterior"]["R0"] = 1 / tree["posterior"]["reporting"]

    assert r0_depends_on(variant(tied))[0] == "reporting"
    assert "R₀ depends on what was assumed for the method's own scale" in read(variant(tied))["top"]


def test_identifiability_is_put_in_words(variant, read):
    def account(tree, summary, settings):
        group = {"name": "m × a^2", "powers": {"m": 1.0, "a": 2.0}, "contraction": 0.914}
        survey = {"kind": "eir", "design": "four inoculation rates", "narrowing": 0.4}
        summary["parameters"]["m"] |= {"informed": True, "contraction": 0.8, "q05": 1.0, "q95": 4.0}
        summary["identifiability"] |= {"determined": [group], "confounded": [group], "measurements": [survey]}

    page = read(variant(account))
    assert "cannot tell apart mosquito density (m) and the biting rate (a)" in page["identifiability"]
    assert " m data and prior " in page["parameters"]
    assert page["identifiability"].count("remove 91%") == 1
    assert "four inoculation rates, which would narrow the interval of R₀ by about 40%" in page["top"]


def test_a_year_covered_in_part_is_marked_and_the_last_twelve_months_are_headlined(example_fit, variant, read):
    def cut_short(tree, summary, settings):
        for group in ("posterior", "posterior_predictive", "log_likelihood", "observed_data", "constant_data"):
            tree[group] = tree[group].to_dataset().isel(period=slice(54))
        del summary["endemicity"]["prevalence_2_10_by_period"]

    *_, last = example_fit.summary()["R0_by_year"]
    whole, cut = read(example_fit), read(variant(cut_short))
    assert "(part)" not in whole["transmission"] and f"{last} (part)" in cut["transmission"]
    assert f"R₀ in the last year{example_fit.summary()['R0_last_year']['median']:.2f}" in whole["top"]


def test_the_season_peaks_where_the_draws_do(variant, read):
    def peaked(tree, summary, settings):
        density = tree["posterior"]["density"]
        middle = (density["block"] + np.timedelta64(365, "h")).dt.dayofyear
        tree["posterior"]["density"] = density * 0 + 2 + np.cos(2 * np.pi * (middle - 288) / 365.25)

    season = read(variant(peaked))["season"]
    ratio = re.search(r"peaks in October, at ([\d.]+) times its low in April", season)[1]
    assert float(ratio) == pytest.approx(3, rel=0.06)


def test_covariate_effects_add_over_their_lags(example_fit, variant, read):
    def with_rain(tree, summary, settings):
        with_data(tree, example_fit.series, covariates={"rain (mm)": np.resize([10.0, 90.0], len(example_fit.series))})
        settings["covariates"] = {"rain (mm)": [0, 30]}
        tree["posterior"]["rain__mm_lag30"] = tree["posterior"]["R0"] * 0 + np.log(1.5)
        settings["priors"]["rain__mm_lag0"] = Prior("fixed", value=np.log(0.8)).to_dict()

    text = read(variant(with_rain))["covariates"]
    assert "rain (mm) of 40 (one standard deviation) goes with 20% more mosquitoes" in text
    assert "0 days −20%" in text and "30 days +50%" in text


def without_immunity(summary):
    del summary["endemicity"]
    for name in ("EIR", "fever_reporting", "R0_without_immunity"):
        del summary["parameters"][name]


@pytest.mark.parametrize("has_immunity", [True, False])
def test_a_survey_stands_beside_one_model(example_fit, variant, read, has_immunity):
    surveys = pd.DataFrame(
        [(example_fit.series.end[7], "prevalence", 30, 200, np.nan, np.nan)]
        + [(example_fit.series.start[9], "eir", np.nan, np.nan, 12.5, 0.3)],
        columns=["date", "kind", "positive", "tested", "value", "cv"],
    )

    def surveyed(tree, summary, settings):
        with_data(tree, example_fit.series, surveys)
        tree["posterior"]["prevalence"].values[..., 7] = 0.42
        summary["endemicity"]["surveys"] = {"0": {"median": 0.17, "q05": 0.11, "q95": 0.23}}
        if not has_immunity:
            without_immunity(summary)

    page = read(variant(surveyed))
    assert (
        f"15% 30 of 200 {17 if has_immunity else 42}%" in page["surveys"] and "per year 12.5 ± 30%" in page["surveys"]
    )
    # A survey of all ages does not belong on a chart of children.
    assert ("median survey" in page["transmission"]) != has_immunity


def test_the_page_the_terminal_and_the_summary_give_one_burden(example_fit, read):
    summary, page = example_fit.summary(), read(example_fit)
    table = {line.split()[0]: line.split()[1] for line in terminal_summary(example_fit).splitlines() if line}
    for key, name, tile, form in (
        ("prevalence", "prevalence_2_10", "Prevalence at ages 2 to 10", markup.percent),
        ("share_reported", "fever_reporting", "Cases reported", markup.percent),
        ("EIR", "EIR", "(EIR)", markup.number),
    ):
        median = (summary["parameters"] | summary["endemicity"])[name]["median"]
        assert summary["burden"][key]["median"] == median and table[name] == markup.number(median)
        assert tile + form(median) in page["top"] and form(median) in page["endemicity"]
    assert not {"reporting", "prevalence"} & set(table) and summary["method_only"] == ["reporting", "prevalence"]
    assert "nfections reported" not in page["top"] and "who are infectious" not in page["transmission"]
    assert "reporting of the method" in page["parameters"] and "reporting" in summary["parameters"]
    assert f"has {summary['endemicity']['effective_draws']:.0f} effective draws" in page["diagnostics"]


def test_without_immunity_the_burden_is_the_first_stages_and_a_past_is_shown(example_fit, variant, read):
    def with_past(tree, summary, settings):
        without_immunity(summary)
        past = {"start": str(example_fit.series.start[30]), "averted": {"median": 900, "q05": 500, "q95": 1300}}
        past["share_averted"] = {"median": 0.3, "q05": 0.2, "q95": 0.4}
        past["cases_without"] = dict.fromkeys(("median", "q05", "q95"), list(1.5 * example_fit.series.cases))
        summary["endemicity"] = {"effective_draws": 321.0, "past": past}

    fit = variant(with_past)
    page, terminal = read(fit), terminal_summary(fit)
    assert f"Infections reported{markup.percent(np.median(fit.draws('reporting')))}" in page["top"]
    assert f"Prevalence{markup.percent(np.median(fit.draws('prevalence')[:, -12:].mean(axis=1)))}" in page["top"]
    assert "\nreporting " in terminal and "\nprevalence " in terminal and "averted 900 cases" in terminal
    assert "900 reported cases" in page["past"] and "321 effective" in page["diagnostics"] and "endemicity" not in page


@pytest.mark.parametrize(("q95", "verdict"), [(0.099, "mostly data"), (0.101, "data and prior")])
def test_an_interval_that_spans_a_factor_of_100_is_not_mostly_data(variant, read, q95, verdict):
    def as_stored(tree, summary, settings):
        summary["identifiability"]["confounded"] = []
        for name in ("R0", "start"):
            summary["parameters"][name] |= {"informed": True, "contraction": 0.9, "q05": 0.001, "q95": q95}

    fit = variant(as_stored)
    assert verdicts(fit)["start"] == verdict
    assert ("The data say little about R₀" in read(fit)["top"]) == (verdict != "mostly data")


def test_the_remedy_suits_the_stage_that_did_not_converge():
    def remedy(*first):
        return convergence_remedy("fast", {"problems": ["few draws", *first], "second_stage_problems": ["few draws"]})

    assert "past campaigns" in remedy() and "nuts" not in remedy() and "nuts" in remedy("the search failed")
    assert convergence_remedy("fast", {"problems": ["the search failed"]}) == "Use --method nuts."


@pytest.mark.parametrize("name", ["format1/fit", "format2/pooled", "format2/sprayed", "format2/vivax"])
def test_a_stored_fit_shows_one_share_reported(name):
    fit = load_fit(Path(__file__).parents[1] / "data" / name)
    page, terminal = report_html(fit, simulates=False), terminal_summary(fit)
    has_immunity = "EIR" in fit.summary()["parameters"]
    assert ("<div>Cases reported" in page) == ("\nfever_reporting " in terminal) == has_immunity
    assert ("<div>Infections reported" in page) == ("\nreporting " in terminal) == (not has_immunity)


def test_another_model_gets_the_sections_that_apply(variant, read):
    def own_model(tree, summary, settings):
        tree.attrs["model"] = summary["model"] = "my_model"
        tree["posterior"] = tree["posterior"].to_dataset()[["expected", "a", "noise"]]
        summary["parameters"] = {name: summary["parameters"][name] for name in ("a", "noise")}
        summary["identifiability"] = {"determined": [], "confounded": [], "undetermined": ["a"], "measurements": []}
        for name in ("disease", "transmission", "R0_by_year", "endemicity", "burden"):
            del summary[name]

    fit = variant(own_model)
    page = read(fit)
    assert list(page) == ["top", *(name for name in USUAL if name not in ("endemicity", "transmission", "season"))]
    assert not re.search("R₀|R0|mosquito", " ".join(page.values()) + terminal_summary(fit))
    assert "my_model" in page["top"]


def write_forecast(folder, fit, thresholds):
    start, end = fit.series.future_periods(len(thresholds))
    horizons = np.arange(1, len(thresholds) + 1)
    rows = [
        (h, end[h - 1], "quantile", q, 100 * h * (0.5 + q)) for h in horizons for q in (0.05, 0.25, 0.5, 0.75, 0.95)
    ]
    columns = ["horizon", "target_end_date", "output_type", "output_type_id", "value"]
    files = {"forecast.csv": pd.DataFrame(rows, columns=columns).to_csv(index=False)}
    table = {"horizon": horizons, "start": start, "end": end, "median": 100 * horizons, "q05": 55 * horizons}
    table |= {"q95": 145 * horizons, "threshold": thresholds, "chance_above": 30 / np.array(thresholds)}
    ResultsFolder(folder).save(files | {"forecast_summary.csv": pd.DataFrame(table).to_csv(index=False)}, id_of(fit))


@pytest.mark.parametrize(
    ("thresholds", "said"),
    [
        ([150, 50, np.nan], "at its highest, 60%"),
        ([150], "threshold is 20%"),
        ([np.nan, np.nan], "too few past years to set one for these months"),
    ],
)
def test_a_forecast_in_the_folder_gets_a_section(example_fit, read, tmp_path, thresholds, said):
    write_forecast(tmp_path, example_fit, thresholds)
    text = read(example_fit, tmp_path)["forecast"]
    assert "about 100 cases" in text and "55 to 145" in text and said in text and "nan" not in text


@pytest.mark.parametrize("name", ["forecast.csv", "forecast_summary.csv"])
@pytest.mark.parametrize("content", ["", "horizon,value\n1,2\n"])
def test_a_damaged_forecast_is_named_and_the_old_report_stays(example_fit, tmp_path, name, content):
    write_forecast(tmp_path, example_fit, [150, 50])
    ResultsFolder(tmp_path).save({name: content, "report.html": "earlier"}, id_of(example_fit))
    with pytest.raises(InputError, match=name):
        write_report(example_fit, tmp_path)
    assert (tmp_path / "report.html").read_text() == "earlier"
