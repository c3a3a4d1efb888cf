"""Deaths averted at a programme's own ratio."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import jaxmal
from jaxmal.inference.results import storage
from jaxmal.inference.results.result import tree_of
from jaxmal.scenarios import deaths

NAN = np.nan


def counts(series, died):
    return dataclasses.replace(series, cases=np.full(60, 100.0), deaths=np.array(died, float))


@pytest.mark.parametrize(
    ("died", "expected"),
    [
        ([9] * 24 + [1, 0] * 18, (18, 3600)),  # only the last three years
        ([1, 0] * 24 + [NAN] * 12, (18, 3600)),  # that have both counts
        ([20, NAN] * 30, (360, 1800)),  # blanks among many deaths are unknown
        ([NAN] * 36 + [1, NAN, NAN] * 8, (8, 2400)),  # and among few, with no 0, they are none
        ([NAN] * 60, None),
    ],
)
def test_which_periods_give_the_ratio(example_fit, died, expected):
    assert deaths.counted_deaths(counts(example_fit.series, died)) == expected


def test_deaths_are_read_from_a_table_and_from_a_line_list(run, tmp_path):
    (file := tmp_path / "cases.csv").write_text("month,cases,deaths\n2020-01,10,1\n2020-02,20,0\n2020-03,9,2")
    assert [line.split(",")[-1] for line in run("read", file, "--deaths", "deaths").out.split()] == ["deaths", *"102"]
    file.write_text("date,died\n2020-01-05,no\n2020-01-09,yes\n2020-02-11,no\n2020-02-28,no")
    (series,) = jaxmal.read_cases(file, line_list=True, frequency="monthly", deaths="died")
    assert list(series.deaths) == [1, 0]


def test_a_saved_fit_gives_deaths_at_its_own_ratio_with_the_chance_in_their_count(example_fit, tmp_path):
    series = dataclasses.replace(example_fit.series, deaths=np.tile([1.0, 0, 0], 20))
    tree = tree_of(example_fit).copy()
    tree["constant_data"] = storage.data_group(series, None)
    fit = jaxmal.load_fit(jaxmal.Fit(tree).save(tmp_path))
    found = jaxmal.compare_plans(fit, {"nets": jaxmal.Nets(0.5)}, years=2, draws=8, progress=False)
    assert "programme's own ratio to reported cases" in " ".join(found.notes)
    ratios = found.deaths / found.cases
    assert np.ptp(ratios, axis=(0, 2)).max() < 1e-12 < np.ptp(ratios)
    many = deaths.fatality_of(fit, SimpleNamespace(count=4000, seed=0))[1] * series.cases[-36:].sum()
    assert np.quantile(many, [0.05, 0.5, 0.95]) == pytest.approx(stats.chi2.ppf([0.05, 0.5, 0.95], 25) / 2, rel=0.04)
