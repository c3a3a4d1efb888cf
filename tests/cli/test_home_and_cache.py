"""What the command keeps outside its results is a convenience: no result depends on it."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from jaxmal import JaxmalWarning, _runtime, load_fit
from jaxmal.inference.results.result import tree_of
from jaxmal.posterior import identifiability

CACHE_VARIABLES = ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR", "JAX_COMPILATION_CACHE_DIR")
COMPILES = """
from jaxmal.cli import configure_jax
configure_jax()
import jax, numpy
def doubled(x): return 2 * x
print(sum(jax.jit(doubled)(numpy.ones(size)).tolist()[0] for size in (1, 2)))
"""


def python(code, home):
    kept = {name: value for name, value in os.environ.items() if name not in CACHE_VARIABLES}
    environment = kept | {"HOME": str(home), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done


def test_compiling_and_judging_draws_need_no_writable_home(tmp_path):
    (tmp_path / "home").touch()
    judges = """
import sys
from jaxmal.posterior.diagnostics import leave_one_out, rhat_and_ess
draws = numpy.random.default_rng(0).normal(size=(4, 500))
leave_one_out(draws[..., None])
print(round(rhat_and_ess(draws)[0], 1), "arviz" in sys.modules)
"""
    done = python(COMPILES + judges, tmp_path / "home")
    assert done.stdout.split() == ["4.0", "1.0", "False"] and "compilation cache" not in done.stderr


def test_a_damaged_entry_is_compiled_again(tmp_path):
    python(COMPILES, tmp_path)
    damaged, _ = (tmp_path / ".cache" / "jaxmal").glob("jit_doubled-*")
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert python(COMPILES, tmp_path).stdout == "4.0\n"


@pytest.mark.parametrize(("chosen", "left"), [(False, "ad"), (True, "abcd")])
def test_only_our_own_cache_is_cut_to_the_entries_last_used(tmp_path, monkeypatch, chosen, left):
    folder = tmp_path / "jaxmal"
    folder.mkdir()
    entries = {"a": "a-cache", "b": "b-cache", "c": "c-cache", "d": "d-cache"}
    (folder / "notes.txt").write_bytes(bytes(500))
    for name, (read, written) in {"a": (9, 1), "b": (2, 2), "c": (3, 3), "d": (4, 4)}.items():
        (folder / entries[name]).write_bytes(bytes(100))
        os.utime(folder / entries[name], (read, written))
    monkeypatch.setattr(_runtime, "MAX_CACHE_BYTES", 250)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    if not chosen:
        monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    _runtime.enable_compilation_cache()
    assert sorted(path.name for path in folder.iterdir()) == [*map(entries.get, left), "notes.txt"]


@pytest.mark.parametrize("spoil", [lambda out: out.touch(), lambda out: (out / "summary.json").mkdir(parents=True)])
def test_a_fit_whose_folder_is_lost_while_it_runs_is_saved_elsewhere(
    run, example_file, example_fit, tmp_path, monkeypatch, spoil
):
    def fit_series(*_, **__):
        spoil(tmp_path / "out")
        return example_fit

    monkeypatch.setattr("jaxmal.inference.fitting.fit_series", fit_series)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    done = run("fit", shutil.copy(example_file, tmp_path), "--out", tmp_path / "out", "--overwrite")
    rescued = Path(re.search(r"saved in (.*) instead", done.err)[1])
    assert done.code == 2
    saved = tree_of(load_fit(rescued))["posterior"]
    for name, draws in tree_of(example_fit)["posterior"].variables.items():  # dates come back in a finer unit
        np.testing.assert_array_equal(saved[name], draws)


def test_singular_information_costs_only_the_account_of_it(example_file, example_fit, monkeypatch):
    from jaxmal import fit
    from jaxmal.report.page import report_html

    monkeypatch.setattr(identifiability, "_confounded", lambda covariance: np.linalg.inv(0 * covariance))
    with pytest.warns(JaxmalWarning, match="could not be worked out"):
        kept = fit(example_file, method="fast", progress=False)
    np.testing.assert_array_equal(kept.draws("R0"), example_fit.draws("R0"))
    assert "What the data can tell" in report_html(kept)
