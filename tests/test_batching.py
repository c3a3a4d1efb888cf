"""Every job that maps over draws gives what one draw at a time does, on any devices, and suits a GPU.

`make gpu` runs the comparison of devices on a GPU. Here it also runs on four host devices.
"""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from solving.toys import MALARIA, SEEDED

import jaxmal
from jaxmal import _batching
from jaxmal._batching import Chunking, chunk_shape, default_devices, map_draws, preferring_cpu
from jaxmal._fusing import fused
from jaxmal._last_axis import vmap_last
from jaxmal.forecasting.elimination import years_to_freedom
from jaxmal.forecasting.projection import Projection
from jaxmal.inference.derived import second_stage_of
from jaxmal.inference.endemicity.posterior import SecondStagePosterior
from jaxmal.scenarios.baseline import Baseline
from jaxmal.scenarios.optimisation import Objective
from jaxmal.sensitivity.of_fit import fit_elasticities

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")  # it was stored with few draws

ROWS = np.random.default_rng(0).uniform(0.1, 0.9, (5, 3, 4))
NETS = jaxmal.Plan(jaxmal.Nets(0.6, start=60))
DRAWS = 8


def looped(x):
    def step(carry, row):
        return jnp.roll(carry, 1, axis=1) * x + row[0] * row[1], carry.sum(axis=0)

    end, sums = fused(jax.lax.scan)(jax.checkpoint(step), jnp.ones((3, 4)), (np.arange(3.0), x), reverse=True)
    return jnp.sum(end * sums)


FUNCTIONS = {
    "broadcasts": lambda x: jnp.where(x > 0.5, x[0] * x[:, :1], 2.0) / np.arange(1, 5) ** x.max(),
    "shapes": lambda x: jnp.concatenate([x.T.reshape(2, 6), np.ones((1, 6))])[::-1, 1:].repeat(2, axis=1),
    "indices": lambda x: (x[np.array([[2, 0]])], x[:, np.array([3, 3])], x[jnp.argmax(x[:, 0])], x.at[1].add(x[2])),
    "libraries": lambda x: jnp.linalg.solve(x @ x.T, jnp.cumsum(jax.nn.softplus(x), axis=1)),
    "running sums": lambda x: jax.lax.cumsum(x, axis=1, reverse=True) + jnp.cumsum(x > 0.5, axis=0),
    "constant": lambda x: jnp.arange(3),
    "scan": looped,
    "gradient": jax.grad(looped),
    "uneven loops": lambda x: jax.lax.while_loop(lambda y: y[0] > x[1, 1] / 50, lambda y: y * x[0], x[2]),
    "branches": lambda x: jax.lax.cond(x[0, 0] > 0.5, jnp.sin, jnp.cos, x),
}


def assert_close(found, expected, rtol):
    """To within `rtol` of each array's largest entry."""
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.shape(one) == np.shape(other)
        np.testing.assert_allclose(one, other, rtol=0, atol=rtol * np.abs(other[np.isfinite(other)]).max(initial=0))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_batch_on_the_last_axis_gives_what_vmap_does(name):
    function = FUNCTIONS[name]
    assert_close(*jax.jit(lambda rows: (vmap_last(function, rows), jax.vmap(function)(rows)))(ROWS), 1e-12)


def test_the_batch_stays_on_the_last_axis_through_a_loop():
    text = jax.jit(functools.partial(vmap_last, jax.grad(looped))).lower(ROWS).as_text()
    on_first_axis = [line for line in text.splitlines() if "tensor<5x3" in line and "transpose" not in line]
    assert len(on_first_axis) == 2  # the program's argument and result


def scaled(factor, power, draw):
    return looped(factor * draw) ** power


@pytest.mark.parametrize("chunking", [Chunking(2, 2), Chunking(2, 2, is_last=True)])
def test_draws_keep_their_order_across_chunks_and_devices(chunking):
    rows = np.concatenate([ROWS * share for share in (1.0, 0.9, 0.8, 0.7)])[:19]
    expected = np.asarray(jax.jit(jax.vmap(functools.partial(scaled, 0.5, 2)))(rows))
    assert_close(map_draws(scaled, 0.5, 2, draws=rows, chunking=chunking), expected, 1e-12)


def test_a_chunk_narrows_to_fit_in_memory(monkeypatch, programs):
    monkeypatch.setattr(_batching, "_CPU_BYTES", 100_000)
    with jax.default_device(jax.devices("cpu")[0]):
        found = map_draws(lambda draw: jnp.full(1000, draw), draws=np.arange(50.0))
    assert (found == np.arange(50)[:, None]).all() and [len(chunk) for _, chunk, _ in programs.values()] == [8]


def test_the_sampler_keeps_to_the_cpu_unless_a_device_was_chosen(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with preferring_cpu():
        assert jax.default_device.value == jax.devices("cpu")[0]
    with jax.default_device("gpu"), preferring_cpu():
        assert jax.default_device.value == "gpu"


def test_a_device_that_is_not_there_is_refused(run):
    assert "must be cpu or gpu" in run("analyse", "xiao_zou", "--device", "fast").err
    if jax.default_backend() == "cpu":
        refused = run("analyse", "xiao_zou", "--device", "gpu")
        assert refused.code == 2 and "finds no GPU" in refused.err and jax.default_device.value is None


def plans(fit):
    return Baseline.of(fit, 2, DRAWS, 0).run(jaxmal.Plan(), NETS)


def optimiser(fit):
    return Objective(Baseline.of(fit, 2, DRAWS, 0), NETS).cases_and_gradient(
        np.array([[[0.3], [45.0]], [[0.7], [200]]])
    )


def second_stage(fit):
    posterior = SecondStagePosterior(second_stage_of(fit)[0])
    positions = np.random.default_rng(0).standard_normal((DRAWS, len(posterior.stage.names)))
    return posterior.log_likelihood(positions), posterior.cases_left(positions)


def ensemble(_):
    sample = {"tau1": np.linspace(9, 20, DRAWS)}
    return jaxmal.ensemble(MALARIA, SEEDED, np.arange(0, 400, 30), sample=sample, step=4)["I1"].values


def forecast(fit):
    return Projection.of(fit, 6, DRAWS, np.random.default_rng(0)).map(Projection.expected)


def sensitivity(fit):
    return fit_elasticities(fit, Projection.of(fit, 12, DRAWS, np.random.default_rng(0)))


def elimination(fit):
    return years_to_freedom(fit, DRAWS)


SLOW = [
    pytest.param(job, marks=pytest.mark.slow)
    for job in (optimiser, second_stage, forecast, sensitivity, elimination, ensemble)
]
JOBS = [plans, *SLOW]


@pytest.fixture(scope="module")
def fit():
    return jaxmal.load_fit(Path(__file__).parent / "data" / "format3" / "netted")


@pytest.fixture
def programs(monkeypatch):
    """Collects each batched program that runs, with the shared numbers, the draws and the results of a chunk."""
    found, jitted = {}, _batching._jitted

    class Recording:
        def __init__(self, program, *others):
            self.program, self.run = program, jitted(program, *others)
            self.lower = self.run.lower

        def __call__(self, numbers, chunk):
            results = self.run(numbers, chunk)
            found[self.program] = numbers, chunk, results
            return results

    monkeypatch.setattr(_batching, "_jitted", Recording)
    return found


def lowered_for_cuda(program, numbers, chunk, count, platform="gpu"):
    """The text of a program over `count` draws, in the chunks of `platform`."""
    width, _ = chunk_shape(platform, count, Chunking())
    draws = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((max(count, width), *leaf.shape[1:]), leaf.dtype), chunk)
    traced = jax.jit(lambda *given: program(width, *given)).trace(numbers, draws)
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def sequential_steps(text):
    """The number of loops, and the length of each that has a fixed one."""
    return text.count("stablehlo.while"), re.findall(
        r"cond {\s+%\w+ = stablehlo.constant dense<(\d+)> : tensor<i", text
    )


def test_sequential_steps_show_a_loop_over_draws(programs):
    map_draws(scaled, 0.5, 2, draws=ROWS, chunking=Chunking(2, 2))
    ((program, (numbers, chunk, _)),) = programs.items()
    few, many = (sequential_steps(lowered_for_cuda(program, numbers, chunk, count, "cpu")) for count in (64, 4096))
    assert few == (2, ["2", "3"]) and many == (2, ["128", "3"])


@pytest.mark.parametrize("job", JOBS)
def test_on_a_gpu_more_draws_take_no_more_steps_and_the_host_is_never_called(job, fit, programs):
    job(fit)
    assert programs
    for program, (numbers, chunk, _) in programs.items():
        few, many = (lowered_for_cuda(program, numbers, chunk, count) for count in (64, 4096))
        assert sequential_steps(few) == sequential_steps(many), program.function
        assert not re.search("callback|infeed|outfeed|stablehlo.send|lapack", many), program.function


@pytest.mark.slow
@pytest.mark.parametrize("job", [plans, optimiser, second_stage])
def test_a_batch_gives_what_one_draw_alone_does(job, fit, programs):
    job(fit)
    for program, (numbers, chunk, results) in programs.items():
        shared = program.structure.unflatten(eqx.combine(numbers, list(program.static)))
        draw, found = jax.tree.map(lambda leaf: leaf[DRAWS - 1], (chunk, results))
        assert_close(found, jax.device_get(eqx.filter_jit(program.function)(*shared, draw)), 1e-10)


@pytest.mark.parametrize("job", JOBS)
def test_the_devices_agree_with_one_cpu(job, fit):
    cpu = jax.devices("cpu")[0]
    if list(default_devices()) == [cpu]:
        pytest.skip("needs a GPU, or JAX_NUM_CPU_DEVICES")
    with jax.default_device(cpu):
        expected = job(fit)
    assert_close(job(fit), expected, 1e-8)


@pytest.mark.parametrize("tests", ["keep_their_order", pytest.param("agree_with_one_cpu", marks=pytest.mark.slow)])
def test_four_host_devices_give_the_same_results(tests):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", __file__, "-k", f"{tests} and not four_host"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout
