import dataclasses
import shutil

import numpy as np
import pytest

from jaxmal.places.fitting import fit_places


@pytest.fixture(scope="session")
def places(example_fit):
    """Simulated: the example's counts, thinned. They have its shape, so they need no compilation of their own."""
    whole, rng = example_fit.series, np.random.default_rng(0)

    def place(name, share, months):
        return dataclasses.replace(whole, location=name, cases=rng.binomial(whole.cases.astype(int), share)).head(
            months
        )

    return [place("North", 1, 60), place("São Tomé", 0.5, 60), place("=1+1 <b>", 0.2, 48), place("../up", 0.1, 60)]


@pytest.fixture(scope="session")
def local_run(places, tmp_path_factory):
    folder = tmp_path_factory.mktemp("places")
    return folder, fit_places(places, folder, config={"method": "fast"}, progress=False)


@pytest.fixture
def folder(local_run, tmp_path):
    """A copy of that run, to change."""
    return shutil.copytree(local_run[0], tmp_path / "run")
