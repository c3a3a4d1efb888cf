"""Which stage takes a survey, by its date."""

import pandas as pd
import pytest

import jaxmal
from jaxmal.report.page import report_html


def survey(date, **changes):
    return pd.DataFrame([{"date": date, "kind": "prevalence", "positive": 1, "tested": 2000} | changes])


def test_a_survey_before_the_counts_moves_the_burden_and_not_r0(example_file, example_fit):
    fit = jaxmal.fit(example_file, method="fast", evidence=survey("2019-06-15"), progress=False)
    before, after = (one.summary() for one in (example_fit, fit))
    assert after["parameters"]["R0"] == before["parameters"]["R0"]
    for name, sign in (("prevalence", -1), ("EIR", -1), ("share_reported", 1)):
        assert sign * (after["burden"][name]["median"] / before["burden"][name]["median"] - 1) > 0.25
    assert "from before the counts" in report_html(fit)


@pytest.mark.parametrize(
    ("evidence", "disease"),
    [
        (survey("2019-06-15"), "vivax"),
        (survey("2019-06-15", kind="parity"), "falciparum"),
        (survey("2025-06-15"), "falciparum"),
        (survey("2025-06-15", age_from=2, age_to=10), "falciparum"),
    ],
)
def test_a_survey_that_no_stage_can_use_is_refused(example_file, evidence, disease):
    with pytest.raises(jaxmal.InputError, match="lies outside the counts"):
        jaxmal.fit(example_file, evidence=evidence, disease=disease)
