import numpy as np
import pytest

from jaxmal.reader.cases import read_cases


@pytest.fixture
def write(tmp_path):
    """Save an invented table, whose rows are separated by "|"."""

    def write_table(text, name="cases.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(text.replace("|", "\n").encode(encoding))
        return path

    return write_table


@pytest.fixture
def read(write):
    return lambda text, **options: read_cases(write(text), **options)


@pytest.fixture
def counts():
    """Each place's counts, with None for an unobserved period."""
    return lambda found: {one.location: [None if np.isnan(n) else n for n in one.cases] for one in found}
