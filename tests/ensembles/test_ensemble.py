import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from solving.toys import CASES, MALARIA, SEEDED, Feedback, Pipe, entered, feedback_solution

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal.drivers.coefficients import Periodic
from jaxmal.ensembles import batches
from jaxmal.ensembles.run import ensemble
from jaxmal.latencies.bounded import Fixed, Uniform
from jaxmal.latencies.gamma import Exponential
from jaxmal.solving.simulation import simulate
from jaxmal.solving.trajectory import Status

MODEL, ONE, TIMES = Feedback(0.05, Fixed(10.0)), {"y": 1.0}, np.arange(0.0, 65, 8)
SAMPLE = {"rate": np.linspace(0.01, 0.1, 11), "kernel": np.geomspace(0.01, 100, 11)}


def exact(rates, taus):
    return np.array([feedback_solution(rate, tau, TIMES, "empty")[0] for rate, tau in zip(rates, taus, strict=True)])


def test_every_member_of_a_sample_meets_the_tolerance_at_its_own_step(tmp_path):
    runs = ensemble(MODEL, ONE, TIMES, sample=pd.DataFrame(SAMPLE))
    assert runs.y.dims == ("member", "time") and runs.ok.all() and len(np.unique(runs.step)) > 1
    np.testing.assert_array_equal(runs.kernel, SAMPLE["kernel"])
    np.testing.assert_allclose(runs.y, exact(*SAMPLE.values()), atol=1e-4)
    runs.to_netcdf(tmp_path / "runs.nc", engine="h5netcdf")


def test_results_are_the_same_for_any_chunk():
    whole, chunked = (ensemble(MODEL, ONE, TIMES, sample=SAMPLE, chunk=chunk) for chunk in (None, 3))
    np.testing.assert_array_equal(whole.step, chunked.step)
    np.testing.assert_allclose(whole.y, chunked.y, rtol=0, atol=1e-14)


def test_a_large_sample_keeps_its_order_across_the_rows_of_a_chunk():
    rates, taus = np.linspace(0.01, 0.1, 2000), np.linspace(8, 2, 2000)
    runs = ensemble(MODEL, ONE, TIMES, sample={"rate": rates, "kernel": taus}, step=0.125)
    np.testing.assert_allclose(runs.y[::-37], exact(rates[::-37], taus[::-37]), atol=1e-5)


def test_results_are_the_same_on_one_device_and_on_four(tmp_path):
    script = f"""
import jax, numpy
from ensembles.test_ensemble import *
assert len(jax.devices()) == 4
numpy.save({str(tmp_path / "y.npy")!r}, ensemble(MODEL, ONE, TIMES, sample=SAMPLE).y)
"""
    tests = Path(__file__).parents[1]
    subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        cwd=tests,
        check=True,
    )
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), ensemble(MODEL, ONE, TIMES, sample=SAMPLE).y, atol=1e-14)


def test_the_gradient_of_a_batch_lowers_for_cuda_and_never_calls_the_host():
    def member(tau):
        return simulate(MALARIA.replace(kernel1=Fixed(tau, reach=30)), SEEDED, TIMES, step=4, throw=False)["I1"].sum()

    text = jax.export.export(jax.jit(jax.vmap(jax.grad(member))), platforms=["cuda"])(
        np.array([10, 12.5])
    ).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text


def test_a_published_case_is_among_the_members_of_a_grid():
    case = CASES["xz_fixed_above"]
    runs = ensemble(MALARIA, SEEDED, case["times"], grid={"m": [0.25, 3.0], "tau1": [5, 12, 20]}, step=0.5)
    assert runs.I1.dims == ("m", "tau1", "time")
    for m, name in [(0.25, "xz_fixed_below"), (3.0, "xz_fixed_above")]:
        found = runs[case["state_names"]].sel(m=m, tau1=12).to_dataarray().T
        np.testing.assert_allclose(found, CASES[name]["states"], atol=1e-6)


def test_plans_cross_with_labelled_latencies_and_initial_states():
    class Halved(eqx.Module):
        share: float

        def __call__(self, model):
            return model.replace(rate=self.share * model.rate)

    runs = ensemble(
        MODEL,
        ONE,
        TIMES,
        plans={"as now": Halved(1.0), "half": Halved(0.5)},
        grid={"kernel": {"short": Fixed(3.0), "spread": Exponential(0.2), "long": Fixed(20.0)}, "initial.y": [1, 3]},
        variables=["y", "outflow.wait"],
        step=0.5,
    )
    assert runs.y.dims == ("plan", "kernel", "initial.y", "time")
    half = runs.sel({"plan": "half", "initial.y": 3})
    np.testing.assert_allclose(half.y.sel(kernel=["short", "long"]), 3 * exact([0.025] * 2, [3, 20]), atol=1e-6)
    np.testing.assert_allclose(half["outflow.wait"], (3 - half.y) / 0.025, atol=1e-9)
    critically_damped = (1 + 0.1 * TIMES) * np.exp(-0.1 * TIMES)
    np.testing.assert_allclose(runs.y.sel(plan="as now", kernel="spread")[0], critically_damped, atol=1e-6)


class Shock(eqx.Module):
    """A death rate that is 0 until the day `jumps`."""

    jumps: float

    def __call__(self, t):
        return jnp.where(t < self.jumps, 0.0, 0.3)


@pytest.mark.parametrize("shared", [500, 0], ids=["one grid", "a grid each"])
def test_plans_whose_coefficients_jump_on_different_days(shared, monkeypatch):
    monkeypatch.setattr(batches, "_SHARED_JUMPS", shared)
    plans = {f"day {day}": {"decay": Shock(day)} for day in (20.3, 41.7)}
    runs = ensemble(Pipe(Fixed(5.0)), {"emerged": 0.0}, [18.0, 64.0], plans=plans, tolerance=1e-3)
    s = np.arange(0.0005, 59, 0.001)
    for day in (20.3, 41.7):
        total = 0.001 * np.sum((1 + 0.5 * np.cos(s / 3)) * np.exp(-0.3 * np.clip(s + 5 - day, 0, 5)))
        np.testing.assert_allclose(runs.emerged.sel(plan=f"day {day}"), [entered(13), total], atol=1e-3 * total)


def test_a_member_that_fails_spoils_no_other():
    sample = {"rate": [0.05, -1e200, 0.05], "kernel": [10, 10, 35]}
    with pytest.warns(JaxmalWarning, match="1 of 3 members failed"):
        runs = ensemble(Feedback(0.05, Fixed(10.0, reach=30)), ONE, TIMES, sample=sample, step=0.5)
    assert runs.status.values.tolist() == [Status.OK, Status.NOT_FINITE, Status.BEYOND_REACH]
    assert runs.y[1:].isnull().all()
    np.testing.assert_allclose(runs.y[:1], exact([0.05], [10]), atol=1e-6)


def test_single_precision_reports_its_rounding_error():
    runs = ensemble(MODEL, ONE, TIMES, sample=SAMPLE, precision="float32", step=0.125)
    truth = exact(*SAMPLE.values())
    actual = (np.abs(runs.y.values - truth).max(1) / np.abs(truth).max(1)).max()
    assert runs.y.dtype == np.float32 and 1e-8 < actual < 1e-4
    assert runs.rounding_error == pytest.approx(actual, rel=0.3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "needs a grid"),
        ({"grid": {"tua1": [1, 2]}}, "Did you mean 'tau1'"),
        ({"grid": {"a": 0.3}}, "a needs a list"),
        ({"grid": {"a": [0.3, -1]}}, "at least 0, not -1"),
        ({"grid": {"a": [0.3, "high"]}}, "not 'high'"),
        ({"grid": {"initial.I1": [0.1, np.nan]}}, "finite"),
        ({"sample": {"a": [0.3, np.nan]}}, "not nan"),
        ({"sample": {"a": [0.3], "m": [1, 2]}}, "a has 1, m has 2"),
        ({"sample": {"a": [0.3]}, "plans": {"nets": {"a": 0.1}}}, "more than one"),
        ({"sample": {"tau1": [3]}, "grid": {"kernel1": [Fixed(4)]}}, "more than one"),
        (
            {"grid": {"m": [Periodic(1, 0.5)], "m.sin": [0.2, 3]}, "model": MALARIA.replace(m=Periodic(1))},
            "at all times",
        ),
        (
            {"grid": {"kernel1.lo": [1, 8], "kernel1.hi": [9, 7]}, "model": MALARIA.replace(kernel1=Uniform(1, 9))},
            "lo < hi",
        ),
        ({"grid": {"a": [0.3]}, "variables": ["i1"]}, "Did you mean 'I1'"),
        ({"grid": {"a": [0.3]}, "precision": "float32", "tolerance": 1e-7}, "tolerance in float32"),
        ({"grid": {"a": [0.3]}, "chunk": 0}, "chunk must be"),
        ({"grid": dict.fromkeys(["a", "m", "d1", "d2"], np.linspace(0.1, 1, 1000))}, "more than this machine has"),
    ],
)
def test_bad_input_names_the_remedy(given, message):
    with pytest.raises(InputError, match=message):
        ensemble(**{"model": MALARIA, "initial": SEEDED, "times": TIMES} | given)


def test_a_plan_that_is_a_function_gives_what_it_gives_now():
    def last():
        runs = ensemble(MODEL, ONE, [8], plans={"changed": plan}, history="constant", step=2, progress=False)
        return runs.y.item()

    def plan(model):
        return model.replace(rate=factor * model.rate)

    for factor in (1.0, 2.0):
        assert last() == pytest.approx(1 - 0.4 * factor)
