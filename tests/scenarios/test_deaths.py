"""Deaths averted at a programme's own ratio."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxmal.scenarios import deaths

NAN = np.nan


def counts(series, died):
    return SimpleNamespace(start=series.start, end=series.end, cases=np.full(60, 100.0), deaths=np.array(died, float))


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
