"""The second stage: what narrows the EIR, and what past campaigns did."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmal
from jaxmal.inference.endemicity.clinic import PRIORS, Steady
from jaxmal.inference.endemicity.estimation import estimate_endemicity
from jaxmal.inference.endemicity.posterior import LEVEL_ERROR, SecondStage
from jaxmal.inference.results.result import parameter_draws, settings_of
from jaxmal.inference.surveillance.settings import complete_settings, gather_settings
from jaxmal.models import flows


def second_stage(fit, level=None, evidence=None, under_five=None, **priors):
    """On the example's dates, at a constant `level` of cases per person-year."""
    series, first = fit.series, parameter_draws(fit)
    expected = level * series.population * ((series.end - series.start).astype(float) + 1) / 365.25
    first |= {"expected": np.tile(expected, (1000, 1)), "R_effective": np.ones((1000, 60))}
    series = dataclasses.replace(series, cases=expected, under_five=under_five and under_five * expected)
    settings = complete_settings(gather_settings(priors=priors), series)
    surveys = evidence and jaxmal.read_evidence(pd.DataFrame(evidence))
    return estimate_endemicity(SecondStage(series, settings, surveys, first))


def test_the_level_gives_the_posterior_that_plain_rejection_sampling_does(example_fit):
    rng = np.random.default_rng(0)
    values = {name: prior.quantile(rng.random(200_000)) for name, prior in PRIORS.items()}
    steady = Steady.of(values["fever_treated"], values["EIR"])
    reporting = values["fever_reporting"] * np.exp(LEVEL_ERROR * rng.standard_normal(200_000))
    level = 365.25 * reporting * flows.population_mean(steady.model, steady.positives(values))
    level[reporting > values["fever_treated"]] = np.inf
    for wanted in (0.01, 0.5):
        kept = values["EIR"][(np.abs(np.log(level / wanted)) < 0.05) & (values["EIR"] < 700)]
        # The 0.1% point of this statistic for 200 effective draws.
        assert stats.ks_2samp(kept, second_stage(example_fit, wanted).draws["EIR"]).statistic < 0.14


def test_a_survey_and_the_under_fives_narrow_and_move_the_eir(example_fit):
    def logs(**given):
        return np.log(second_stage(example_fit, 0.3, **given).draws["EIR"])

    def survey(positive):
        return {
            "date": ["2024-06"],
            "kind": "prevalence",
            "positive": positive,
            "tested": 500,
            "age_from": 2,
            "age_to": 10,
        }

    plain, low, high = logs(), logs(evidence=survey(65)), logs(evidence=survey(295))
    assert low.std() < 0.5 * plain.std() and high.std() < 0.67 * plain.std()
    assert np.exp([np.median(low), np.median(high)]) == pytest.approx([2, 50], rel=0.4)  # by Imperial's model
    assert np.median(logs(under_five=0.15)) + 1 < np.median(logs(under_five=0.55))


def test_a_prior_can_fix_the_eir_and_too_many_cases_are_pointed_out(example_fit):
    assert second_stage(example_fit, 0.3, EIR=12).draws["EIR"] == pytest.approx(12, rel=0.2)
    assert "Check the population" in second_stage(example_fit, 8.0).cautions[0]


def test_the_summary_and_the_report_give_both_reproduction_numbers(example_fit, tmp_path):
    rows = example_fit.summary()["parameters"]
    assert rows["R0_without_immunity"]["median"] > rows["R0"]["median"] and rows["EIR"]["q95"] > 2 * rows["EIR"]["q05"]
    page = jaxmal.write_report(example_fit, tmp_path).read_text(encoding="utf-8")
    assert "If nobody were immune" in page and "prevalence survey of 500 children" in page


def test_the_periodic_r0_is_that_of_the_general_analysis_in_the_average_year(example_fit):
    p = {name: rows[0] for name, rows in parameter_draws(example_fit).items()}
    density = example_fit.draws("density")[0, 3:63].reshape(5, 12).mean(axis=0)
    days = 365.25 / 96 * (np.arange(97) + 0.5)
    season = jaxmal.Interpolated(days, np.resize(np.repeat(density, 8), 97))
    names = ("a", "e1", "e2", "d1", "d2", "gamma1", "treated", "gamma_treated")
    model = jaxmal.SurveillanceModel(
        **{name: p[name] for name in names}, kernel1=p["tau1"], kernel2=p["tau2"], m=season
    )
    general = jaxmal.R0(model, period=365.25, start=days[0], points=96)
    assert example_fit.draws("R0_periodic")[0] == pytest.approx(float(general), rel=0.02)


def test_past_spraying_is_weighed_against_the_counts_and_stopping_it_brings_cases_back(run, tmp_path):
    months = pd.period_range("2020-01", periods=60, freq="M")
    usual = 2000 * np.exp(0.35 * np.cos(2 * np.pi * np.arange(60) / 12))
    spraying = {"coverage": 0.8, "product": "actellic", "start": "2022-01-01", "seasons": 3}
    (past := tmp_path / "past.json").write_text(json.dumps({"plan": [{"name": "Sprayed", "spraying": spraying}]}))

    def fitted(left):
        cases = np.random.default_rng(0).poisson(usual * np.interp(np.arange(60), [24, 30], [1, left]))
        pd.DataFrame({"month": months, "cases": cases, "population": 50_000}).to_csv(
            tmp_path / "cases.csv", index=False
        )
        done = run(
            "fit", tmp_path / "cases.csv", "--method", "fast", "--past", past, "--out", tmp_path / "out", "--overwrite"
        )
        assert "The past campaigns averted" in done.out
        return json.loads((tmp_path / "out" / "summary.json").read_text())["endemicity"]["past"]["share_averted"][
            "median"
        ]

    # One plan, and two invented falls in the counts. Each estimate lies between its fall and the other.
    strong, weak = fitted(0.25), fitted(0.6)
    assert 0.33 < weak < strong - 0.1 and strong < 0.72
    fit = jaxmal.load_fit(tmp_path / "out")
    found = jaxmal.compare_plans(fit, {"stop": jaxmal.Plan(stop=True)}, years=2, draws=8, progress=False)
    assert 1.3 < np.median(found.cases[1, :, 12:].sum(axis=1) / found.cases[0, :, 12:].sum(axis=1)) < 3
    assert any("kept at the strength" in note for note in found.notes) and settings_of(fit).past is not None
    assert "without the campaigns" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"past": jaxmal.Nets(0.5, start="2026-01-01")}, "after the data end"),
        ({"past": jaxmal.Nets(0.5, start="1980-01-01")}, "years before the counts"),
        ({"past": jaxmal.Plan(stop=True)}, "must list campaigns"),
        ({"past": jaxmal.Nets(0.5, start="2022-01-01"), "disease": "zika", "config": {"outbreak": True}}, "outbreak"),
        ({"priors": {"EIR": 3}, "disease": "dengue"}, "for falciparum"),
        ({"priors": {"R0_without_immunity": 3}}, "takes no prior"),
        ({"priors": {"fever_treated": 1.5}}, "at most 1"),
    ],
)
def test_what_the_second_stage_cannot_use_is_refused_before_fitting(options, message, example_file):
    with pytest.raises(jaxmal.InputError, match=message):
        jaxmal.fit(example_file, **options)


def test_stopping_needs_a_past(example_fit):
    with pytest.raises(jaxmal.InputError, match="Plan 'A'.*--past"):
        jaxmal.compare_plans(example_fit, {"A": jaxmal.Plan(stop=True)})
