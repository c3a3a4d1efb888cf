"""Models that are built or copied without validation keep their structure."""

import jax
import numpy as np
import pytest

from jaxmal import InputError, SurveillanceModel, parameter
from jaxmal.drivers.coefficients import with_fields
from jaxmal.models.flows import unchecked

VALUES = {"a": 0.3, "e1": 0.4, "e2": 0.5, "d1": 1e-4, "d2": 0.1, "m": 3.0, "gamma1": 0.02}


def test_a_copy_takes_any_value_and_leaves_the_original_alone():
    model = SurveillanceModel(**VALUES, kernel1=12, kernel2=10, vector="aedes")
    copy = with_fields(model, {"e1": 7.0, "treated": None, "relapse": 0.1})
    assert (copy.e1, copy.treated, copy.relapse, copy.vector, copy.kernel1.tau) == (7.0, None, 0.1, "aedes", 12.0)
    assert (model.e1, model.treated, model.relapse) == (0.4, 0.0, None)


def test_an_unchecked_model_has_the_structure_of_a_checked_one():
    built = unchecked(SurveillanceModel, VALUES | {"e1": np.array([2.0, 3.0]), "vector": "aedes", "no_field": 1.0})
    usual = SurveillanceModel(**VALUES, kernel1=12, kernel2=10, vector="aedes")
    assert jax.tree.structure(built) == jax.tree.structure(usual)
    assert built.e1.tolist() == [2.0, 3.0] and built.gamma_treated == usual.gamma_treated


def test_placeholders_respect_the_declared_ranges():
    class Narrow(SurveillanceModel):
        large: float = parameter("at least 2", low=2.0)
        small: float = parameter("at most 0.1", high=0.1)

    assert Narrow.states == SurveillanceModel.states


def test_a_model_with_checks_of_its_own_is_built_from_the_values_given():
    class Ordered(SurveillanceModel):
        def __check_init__(self):
            if self.d1 >= self.d2:
                raise ValueError("Mosquitoes must die faster than people.")

    assert Ordered(**VALUES, kernel1=12, kernel2=10).states == SurveillanceModel.states
    with pytest.raises(InputError, match="Give its fields defaults.*die faster"):
        unchecked(Ordered, {})
    assert unchecked(Ordered, VALUES).d1 == VALUES["d1"]
