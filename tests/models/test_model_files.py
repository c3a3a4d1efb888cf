import math
import tomllib
from pathlib import Path

import numpy as np
import pytest

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal.drivers.coefficients import Interpolated, Periodic
from jaxmal.latencies.bounded import Fixed
from jaxmal.latencies.gamma import Gamma
from jaxmal.models.model_file import load_model, starter
from jaxmal.models.published.systems import xiao_zou

KEPT = Path(__file__).parents[1] / "data" / "format1" / "model.toml"


def content(**changes):
    return tomllib.loads(starter("xiao_zou")) | changes


def test_a_file_of_format_1_opens_whole():
    opened = load_model(KEPT)
    model = opened.model
    assert type(model) is xiao_zou
    assert (model.e1, model.e2, model.d1, model.gamma1, model.kernel2) == (0.4, 1, 0.002, 0.03, Fixed(9))
    assert model.a == Periodic(0.3, 0.1, -0.05, 365)
    assert [model.m(50), model.m(365 + 150), model.d2(25), model.d2(1000)] == pytest.approx([2.5, 3, 0.15, 0.2])
    kinds = ["Fixed", "Exponential", "Erlang", "Gamma", "LogNormal", "Weibull", "Uniform"]
    assert [type(part).__name__ for part in model.kernel1.components] == kinds
    assert model.kernel1.mean == pytest.approx((12 + 10 + 8 + 14 + math.exp(2.545) + 6 + 2 * 10) / 8)
    assert model.kernel1.reach == 2000
    assert opened.initial == {"S1": 0.98, "L1": 0, "I1": 0.02, "S2": 0.99, "L2": 0, "I2": 0.01}
    assert opened.times.tolist() == [10, 15, 20, 25, 30]
    assert opened.history(-math.pi)["I1"] == pytest.approx(0.7 * 0.02)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"gama1": 1}, "Did you mean 'gamma1'"),
        ({"e1": 1.5}, "e1 .* at least 0 and at most 1, not 1.5"),
        ({"d2": 0}, "d2 .* above 0"),
        ({"a": "0,3"}, "a must be a finite number"),
        ({"a": math.nan}, "a must be a finite number"),
        ({"a": True}, "a must be a finite number"),
        ({"m": {"mean": 1, "sin": 2}}, "at all times, but runs from -1 to 3"),
        ({"m": {"times": [1, 0], "values": [1, 2]}}, "m: The times .* must increase"),
        ({"kernel1": -1}, "kernel1 .* at least 0"),
        ({"kernel1": {"type": "gama"}}, "kernel1: .* Did you mean 'gamma'"),
    ],
)
def test_a_bad_parameter_is_named_with_its_remedy(params, message):
    with pytest.raises(InputError, match=message):
        load_model(content(params=content()["params"] | params))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"system": "xiao_zhou"}, "Did you mean 'xiao_zou'"),
        ({"format_version": 2}, "Upgrade jaxmal"),
        ({"params": {"a": 1}}, "No value is given for e1, e2"),
        ({"initial": {"state": {"S1": 1}}}, "no value for L1, I1"),
        ({"initial": content()["initial"] | {"history": "emty"}}, "Did you mean 'empty'"),
        ({"times": [3, 2]}, "times: .* increase"),
        ({"times": {"stop": 1e12}}, "at most 10,000,000"),
    ],
)
def test_a_bad_file_is_named_with_its_remedy(changes, message):
    with pytest.raises(InputError, match=message):
        load_model(content(**changes))


def test_an_unknown_key_is_not_ignored_silently():
    with pytest.warns(JaxmalWarning, match="Did you mean 'times'"):
        load_model(content(time=[1]))


def test_parameters_are_replaced_by_name():
    model = load_model(content()).model.replace(m=Periodic(3, 1))
    changed = model.replace(tau2=20, **{"m.sin": 2})
    assert isinstance(changed.kernel2, Gamma)
    assert (changed.kernel2.mean, changed.kernel2.sd, changed.at(365.25 / 4).m) == pytest.approx((20, 4, 5))
    assert (model.value("tau2"), model.m.sin) == pytest.approx((10, 1))
    with pytest.raises(InputError, match="at all times"):
        model.replace(**{"m.sin": 4})


def test_a_periodic_table_joins_its_last_value_to_its_first():
    table = Interpolated([10, 20], [1, 3], period=30)
    assert np.asarray(table(np.array([-20.0, 0, 15, 30, 40]))) == pytest.approx([1, 2, 2, 2, 1])
