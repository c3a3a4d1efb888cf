"""Files that ask for more than can be done are refused at once, by the name of the limit."""

import functools
import json
import tomllib

import numpy as np
import pytest

import jaxmal
from jaxmal import Fixed, InputError, Mixture
from jaxmal.models.model_file import starter

STARTER = tomllib.loads(starter("xiao_zou"))
FIXED = {"type": "fixed", "tau": 12}


def with_params(**params):
    return STARTER | {"params": STARTER["params"] | params}


def nested_model(depth):
    opening, closing = '{"type": "mixture", "weights": [1], "components": [', "]}"
    return json.dumps(with_params(kernel1="@")).replace('"@"', opening * depth + json.dumps(FIXED) + closing * depth)


@pytest.mark.parametrize(
    "content",
    [
        STARTER | {"times": [0, 1e9]},
        STARTER | {"times": [1e299]},
        STARTER | {"times": [0, 2e6]},
        with_params(m={"mean": 3, "sin": 1, "period": 1e-300}),
        with_params(kernel1=FIXED | {"tau": 1e9}) | {"initial": STARTER["initial"] | {"history": "constant"}},
        with_params(kernel1={"type": "lognormal", "mu": 9, "sigma": 2}, d1=0) | {"times": [0, 5e5]},
    ],
)
def test_too_much_work_is_refused_before_it_starts(run, tmp_path, monkeypatch, content):
    monkeypatch.setattr("jaxmal.solving.refinement.cut_grid", None)
    (tmp_path / "model.json").write_text(json.dumps(content))
    done = run("simulate", tmp_path / "model.json")
    assert done.code == 2 and done.err.count("\n") == 1 and "over the solver's limit of" in done.err


@pytest.mark.parametrize(
    "solve", [jaxmal.simulate, functools.partial(jaxmal.ensemble, grid={"a": [0.2]}), jaxmal.diffrax_arguments]
)
@pytest.mark.parametrize(("last", "step"), [(1e9, None), (5e7, 1.0), (100, 1e-320)])
def test_every_way_to_solve_checks_its_work(solve, last, step):
    waits = {name: {"type": "exponential", "rate": 0.1} for name in ("kernel1", "kernel2")}
    opened = jaxmal.load_model(with_params(**waits))
    with pytest.raises(InputError, match="limit of 10,000,000 steps"):
        solve(opened.model, opened.initial, [0.3, last], step=step)


@pytest.mark.parametrize("command", ["analyse", "simulate", "sensitivity"])
@pytest.mark.parametrize(
    "text",
    [nested_model(49), nested_model(5000), "a = " + "[" * 5000 + "]" * 5000, "a." * 2000 + "a = 1"],
    ids=["mixture", "beyond the parser", "lists", "dotted keys"],
)
def test_deep_nesting_is_refused(run, tmp_path, command, text):
    (tmp_path / "model").write_text(text)
    done = run(command, tmp_path / "model")
    assert done.code == 2 and done.err.count("\n") == 1 and "over 100 deep" in done.err


def test_the_deepest_mixture_allowed_is_its_one_component(tmp_path):
    (tmp_path / "model.json").write_text(nested_model(48))
    deep, plain = (jaxmal.load_model(one).model for one in (tmp_path / "model.json", with_params(kernel1=FIXED)))
    np.testing.assert_allclose(jaxmal.R0(deep), jaxmal.R0(plain), rtol=1e-12)


def test_values_made_in_python_have_the_same_limit(example_file):
    endless = {}
    endless["priors"] = [endless, endless]
    for read in (jaxmal.load_model, jaxmal.load_plans, lambda config: jaxmal.fit(example_file, config=config)):
        with pytest.raises(InputError, match="over 100 deep"):
            read(endless)
    with pytest.raises(InputError, match="may nest 50 deep"):
        functools.reduce(lambda inner, _: Mixture([inner], [1]), range(400), Fixed(12))
