import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmal.report import markup
from jaxmal.report.charts import Chart, date_ticks, linear_ticks, log_ticks


def drawn(chart):
    """Each path's points and each label's position, as shares of the plot from its lower left corner."""
    markup = chart.__html__()
    size = np.array(re.search(r'viewBox="0 0 (\d+) (\d+)"', markup).groups(), float)
    paths = [np.array(re.findall(r"(-?\d+) (-?\d+)", path), float) for path in re.findall(r' d="([^"]*)"', markup)]
    across = {text: float(at) / 100 for at, text in re.findall(r'left:([\d.]+)%">([^<]*)', markup)}
    upward = {text: float(at) / 100 for at, text in re.findall(r'bottom:([\d.]+)%"><span>([^<]*)', markup)}
    return [path / size * [1, -1] + [0, 1] for path in paths], across, upward


@pytest.mark.parametrize(
    ("options", "values", "labels"),
    [
        ({}, [0, 2000, 4000], ["0", "2,000", "4,000"]),
        ({"log": True}, [0.1, 1, 100], ["0.1", "1", "100"]),
        ({"unit": "%"}, [0.01, 0.02, 0.04], ["1%", "2%", "4%"]),
    ],
)
def test_marks_line_up_with_the_labels_of_the_axes(options, values, labels):
    chart = Chart("title", **options)
    chart.line(np.array(["2001", "2003", "2008"], "datetime64[D]"), values)
    (points,), across, upward = drawn(chart)
    assert points[:, 0] == pytest.approx([across[year] for year in ("2001", "2003", "2008")], abs=0.002)
    assert points[:, 1] == pytest.approx([upward[label] for label in labels], abs=0.002)


def test_an_unobserved_period_is_a_gap_and_every_other_has_its_dot():
    values = np.where(np.arange(500) == 7, np.nan, 3.0)
    chart = Chart("title")
    chart.line(np.arange(500), values)
    chart.dots(np.arange(500), values)
    assert [path.count("M") for path in re.findall(r' d="([^"]*)"', chart.__html__())] == [2, 499]


@given(st.floats(-1000, 1000), st.floats(0.001, 1000), st.integers(2, 6))
def test_a_linear_axis_is_marked_where_matplotlib_would_mark_it(low, width, most):
    from matplotlib.ticker import MaxNLocator

    low, high = low + np.pi / 1000, low + width + np.e / 100  # no mark falls on an end
    marks = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
    assert list(linear_ticks(low, high, most)) == pytest.approx(marks[(marks >= low) & (marks <= high)])


@given(st.floats(-9, 9), st.floats(0.01, 20))
def test_a_log_axis_has_a_few_true_labels(low, width):
    ticks = log_ticks(low, low + width)
    assert 2 <= len(ticks) <= 6
    assert [np.log10(float(text.replace(",", ""))) for text in ticks.values()] == pytest.approx(list(ticks), abs=1e-8)


@given(st.integers(-20000, 25000), st.floats(np.log(12), np.log(36500)))
def test_a_date_axis_has_a_few_distinct_labels(first, log_days):
    ticks = date_ticks(first, first + np.exp(log_days))
    assert 2 <= len(set(ticks.values())) == len(ticks) <= 10


@given(st.floats(-14, 14), st.sampled_from([-1, 1]))
def test_a_number_keeps_two_significant_figures(power, sign):
    for written in (markup.number, markup.plain):
        assert float(written(sign * 10**power).replace(",", "")) == pytest.approx(sign * 10**power, rel=0.05)


def test_wording():
    assert [markup.number(value) for value in (0.998, 9.996, 1234.5, None)] == ["1.00", "10.0", "1,234", "n/a"]
    assert [markup.percent(share) for share in (0.00027, 0.1, 0.062)] == ["0.027%", "10%", "6.2%"]
    assert [markup.chance(share) for share in (0, 0.5, 1)] == ["under 1%", "50%", "over 99%"]
    assert [markup.listed(names, 3) for names in ("a", "ab", "abcde")] == ["a", "a and b", "a, b, c and 2 more"]
