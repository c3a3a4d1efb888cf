import json
from pathlib import Path

import numpy as np
import pytest

import jaxmal
from jaxmal.drivers.effects import relative_traits
from jaxmal.inference.surveillance.dynamics import PlaceInputs
from jaxmal.inference.surveillance.settings import as_saved, complete_settings, gather_settings
from jaxmal.inference.surveillance.timeline import Timeline


def test_aedes_lives_longest_near_23_degrees_and_saved_fits_keep_their_curves():
    death = relative_traits("aedes", np.array([12.0, 23.4, 25.0, 36.0, -5.0])).death
    assert death == pytest.approx([29.84 / 10.81, 29.84 / 30.2, 1, 29.84 / 6.87, 29.84], rel=2e-3)

    plain = jaxmal.read_cases(Path(jaxmal.__file__).parent / "data" / "simulated_cases.csv")[0]
    series = jaxmal.CaseSeries("cold", plain.start, plain.end, plain.cases, 1e5, covariates={"degrees": 12.0})
    settings = complete_settings(gather_settings(disease="dengue", temperature="degrees"), series)
    stored = json.loads(settings.model_dump_json())
    released = {name: value for name, value in stored.items() if name != "revision"}
    for saved, expected in ((stored, death[0]), (released, 1)):
        traits = PlaceInputs.of(series, as_saved(saved), Timeline.of(series, settings), 12).traits
        np.testing.assert_allclose(traits.death, expected)
