import gc
import os
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

if version("jaxlib").startswith("0.10."):  # halves the time spent compiling; later releases dropped the flag
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("JAXMAL_SLOW_TESTS"):
        pytest.skip("slow: set JAXMAL_SLOW_TESTS=1")


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each compiled kernel maps memory, and Linux aborts a process at 65,530 maps, which the suite would reach."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        import jax

        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="module")
def unoptimised():
    """Halves the compiling of a module whose runs are short. The program is the same, and LLVM does not polish it."""
    import jax

    option = "jax_disable_most_optimizations"
    known = option in jax.config.values
    if known:
        jax.config.update(option, True)
    yield
    if known:
        jax.config.update(option, False)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the real surveillance files in ../shared/data, which may not be redistributed")
    return folder


@pytest.fixture(scope="session")
def example_file():
    """Sixty simulated months, from a solver that shares no code with the package."""
    return Path(__file__).parents[1] / "jaxmal" / "data" / "simulated_cases.csv"


@pytest.fixture(scope="session")
def example_fit(example_file):
    from jaxmal.inference.fitting import fit

    return fit(example_file, method="fast", progress=False)


@pytest.fixture
def run(capsys):
    """Run a jaxmal command in this process."""
    from jaxmal.cli import main

    def run_command(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stopped.value.code, out=out, err=err)

    return run_command
