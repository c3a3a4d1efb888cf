"""A fused loop gives what the plain loop does under every transformation, and asks for one kernel only where it may."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmal
from jaxmal._fusing import fused

ONE_KERNEL = "xla_cpu_small_call"
START = np.linspace(0.1, 0.9, 5)
STEPS = {
    "arithmetic": lambda y, k: jnp.sin(y) * y[k % 5],
    "scatter": lambda y, k: y.at[jnp.array([k % 5, (k + 2) % 5])].add(y[0]),
    "solve": lambda y, k: jnp.linalg.solve(jnp.eye(5) + jnp.outer(y, y), y),
    "sort": lambda y, k: jnp.sort(jnp.cos(3 * y)),
    "long sum": lambda y, k: jnp.sin(y[:, None] * jnp.linspace(0, 1, 1000)).mean(1),
    "matrices": lambda y, k: jnp.tanh(jnp.outer(y, y) @ jnp.cos(jnp.outer(y, y)))[0],
}
TRANSFORMS = {
    "grad": jax.grad,
    "hessian": jax.hessian,
    "vmap of grad": lambda f: lambda y: jax.vmap(jax.grad(f), (0, 0))(jnp.stack([y, y / 2]), jnp.arange(2)),
    "grad of vmap": lambda f: jax.grad(lambda y: jax.vmap(f, (None, 0))(y, jnp.arange(2)).sum()),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f)),
}


def total(scan, step):
    def run(y, shift=0):
        first = (y, 2 * y)  # XLA finds that the second is never read
        (end, _), path = scan(lambda ys, k: ((step(ys[0], k + shift), ys[0]), ys[0][0]), first, jnp.arange(4))
        return end.sum() + path.sum()

    return run


def compiled(function):
    """With the options of a user's own jit, which conftest.py has changed."""
    options = {"xla_cpu_use_fusion_emitters": True} if "fusion_emitters" in os.environ.get("XLA_FLAGS", "") else {}
    return jax.jit(function, compiler_options=options)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_transformations_agree_with_the_plain_loop(transform):
    ours, plain = (TRANSFORMS[transform](total(s, STEPS["arithmetic"])) for s in (fused(jax.lax.scan), jax.lax.scan))
    np.testing.assert_allclose(compiled(ours)(START), jax.jit(plain)(START), rtol=1e-12)


@pytest.mark.parametrize("step", STEPS)
def test_a_loop_that_cannot_be_one_kernel_still_runs(step):
    ours, plain = (total(scan, STEPS[step]) for scan in (fused(jax.lax.scan), jax.lax.scan))
    np.testing.assert_allclose(compiled(ours)(START), plain(START), rtol=1e-12)


def test_both_passes_of_a_gradient_ask_on_a_cpu_and_neither_on_a_gpu():
    model = jaxmal.xiao_zou(a=0.3, e1=0.4, e2=0.5, m=3, d1=0.002, d2=0.1, gamma1=0.03, kernel1=12, kernel2=9)
    initial = {"S1": 0.98, "L1": 0, "I1": 0.02, "S2": 0.99, "L2": 0, "I2": 0.01}
    gradient = jax.grad(lambda a: jaxmal.simulate(model.replace(a=a), initial, [0, 60], step=2.0)["I1"][-1])
    traced = jax.jit(gradient).trace(0.3)
    assert traced.lower(lowering_platforms=("cpu",)).as_text().count(ONE_KERNEL) >= 2
    assert ONE_KERNEL not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "while_loop" not in os.environ.get("XLA_FLAGS", "")
