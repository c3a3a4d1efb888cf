"""A gradient's time in a program that used JAX before jaxmal: python benchmarks/fusing.py

It is timed beside the same gradient under XLA's global flag for fused loops, which must be set before JAX starts.
"""

import os
import subprocess
import sys
import time

FLAG = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"


def milliseconds() -> float:
    """The least processor time of the gradient of ten years of `xiao_zou`, in daily steps."""
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.random.key(0)
    from solvers import PARAMETERS, prevalence

    gradient = jax.jit(jax.grad(lambda parameters: prevalence(parameters, step=1)))
    times = []
    for _ in range(20):
        began = time.process_time()
        for _ in range(10):
            gradient(PARAMETERS).block_until_ready()
        times.append(100 * (time.process_time() - began))
    return min(times)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(f"{sys.argv[1]}: {milliseconds():.2f} ms")
    else:
        for label, flags in {"JAX used first": "", "With the global flag": FLAG}.items():
            subprocess.run([sys.executable, __file__, label], env=os.environ | {"XLA_FLAGS": flags}, check=True)
