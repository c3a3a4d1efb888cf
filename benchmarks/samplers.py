"""Effective samples per second on Surat's first ten years, beside CmdStan and Metropolis.

    python benchmarks/samplers.py SERIES_FOLDER [--draws N] [--build DIR] [--metropolis]

CMDSTAN must name CmdStan's folder, as it does in an active conda environment that holds it.

Each sampler meets the same posterior, and is judged by its worst bulk ESS among the parameters and noise scales. Times
are processor time without compilation. Ours includes finding the Laplace approximation, which the others are given.
"""

import argparse
import filecmp
import functools
import json
import os
import resource
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import jaxmal
from jaxmal._parallel import thread_map
from jaxmal.inference.surveillance.density import harmonics
from jaxmal.inference.surveillance.problem import SurveillanceProblem, starting_points
from jaxmal.inference.surveillance.settings import complete_settings, gather_settings
from jaxmal.inference.surveillance.timeline import BLOCK
from jaxmal.posterior.calibration import Calibration
from jaxmal.posterior.diagnostics import rhat_and_ess
from jaxmal.posterior.estimation import estimate
from jaxmal.posterior.priors import unbounded
from jaxmal.posterior.sampling import potentials_and_gradients

STAN_CHAINS = 4
STAN_WARMUP = 50  # for the step size alone
METROPOLIS_ROUNDS = 12
METROPOLIS_KEPT = 250  # draws in each round
METROPOLIS_THINNING = 100


class Row(NamedTuple):
    compiling: float
    seconds: float
    steps: int  # of the draws that are kept
    draws: np.ndarray  # by chain, draw and unknown: the standardised noise scales, then the parameters


def laplace(calibration: Calibration) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre of the scales and the position, and a square root of their covariance."""
    rescaling = calibration.rescaling
    return np.append(calibration.scales, rescaling.centre), block_diag(calibration.scale_spread, rescaling.basis)


def cost(function: Callable[[], Any], repeats: int) -> tuple[float, float]:
    """Return the seconds to compile, and for each later call."""
    times = [time.process_time()]
    for count in (1, repeats):
        for _ in range(count):
            jax.block_until_ready(function())
        times.append(time.process_time())
    each = (times[2] - times[1]) / repeats
    return times[1] - times[0] - each, each


def stan_data(problem: SurveillanceProblem) -> dict[str, Any]:
    dynamics, prior, reporting = problem.dynamics, problem.density_prior, problem.reporting
    space = problem.parameters
    fixed = dict(zip(space.fixed_names, space.fixed, strict=True))
    lags = max(dynamics.reporting_lags, *dict(dynamics.latency_lags).values()) + 1

    def reported(rates: jax.Array) -> jax.Array:
        episodes = jnp.append(0.0, jnp.cumsum(rates) * dynamics.step)[lags - dynamics.reporting_lags :]
        return dynamics.reported(fixed | {"reporting": 1.0}, episodes, problem.edges)[0]

    days = np.asarray(jax.jit(jax.jacrev(reported))(np.ones(lags + problem.blocks * dynamics.steps_per_block)))
    width = (days > 1e-12).sum(axis=1).max()
    first = np.minimum(np.argmax(days > 1e-12, axis=1), days.shape[1] - width)
    years = (np.arange(problem.blocks) + 0.5) / 12
    sizes = {"periods": len(days), "blocks": problem.blocks, "knots": prior.knots, "lags": lags, "width": width}
    return (
        fixed
        | sizes
        | {
            "steps_per_block": dynamics.steps_per_block,
            "h": dynamics.step,
            "one_person": problem.place.one_person,
            "cases": problem.counts.cases.astype(int),
            "exposure": reporting.exposure,
            "period_blocks": reporting.period_blocks + 1,
            "first_step": first + 1,
            "days_reported": np.take_along_axis(days, first[:, None] + np.arange(width), axis=1),
            "waves": prior.waves,
            "year": harmonics(BLOCK * np.arange(12)),
            "between_knots": np.maximum(1 - np.abs(years[:, None] - np.arange(prior.knots)), 0),
            "mean_knot_weights": prior.mean_knot_weights,
            "period_waves": reporting.period_waves,
            "block_waves": reporting.block_waves,
            "centre": space.centre,
            "spread": space.spread,
            "scale_centre": problem.scales.centre,
            "scale_spread": problem.scales.spread,
            "beta_shapes": space.arguments[1:3],
        }
    )


def run(*command: object, folder: object) -> float:
    """Run a program, and return its processor time."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([*map(str, command)], cwd=str(folder), check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def cmdstan(problem: SurveillanceProblem, calibration: Calibration, starts: np.ndarray, draws: int, build: Path) -> Row:
    """Check Stan's log density against ours, then run its NUTS from posterior draws with a dense metric."""

    def stan(*arguments: str, **files: dict[str, Any]) -> tuple[float, pd.DataFrame]:
        for name, content in files.items():
            (build / f"{name}.json").write_text(json.dumps(content, default=lambda array: array.tolist()))
        common = "data", "file=data.json", "output", "file=out.csv", "sig_figs=15"
        return run(build / "samplers", *arguments, *common, folder=build), pd.read_csv(build / "out.csv", comment="#")

    source = Path(__file__).with_suffix(".stan")
    if not ((build / source.name).exists() and filecmp.cmp(source, build / source.name)):  # else make would start again
        shutil.copy(source, build)
    flags = "STANCFLAGS=--O1", "CXXFLAGS_PROGRAM=-O3 -DSTAN_NO_RANGE_CHECKS"
    compiling = run("make", *flags, build / "samplers", folder=os.environ["CMDSTAN"])

    split = len(problem.scales)
    _, theirs = stan("log_prob", "unconstrained_params=at.json", data=stan_data(problem), at={"params_r": starts})
    potentials, *gradients = potentials_and_gradients(problem, starts[:, split:], starts[:, :split])
    gaps = np.ptp(theirs["lp__"] + potentials), np.abs(theirs.to_numpy()[:, 1:] + np.hstack(gradients[::-1])).max()
    print("Stan's log density differs from ours by a constant to {:.0e}, and its gradient by {:.0e}.".format(*gaps))
    if not max(gaps) < 1e-3:
        raise SystemExit("So samplers.stan is no longer the same model.")

    root = laplace(calibration)[1]
    cuts = np.cumsum([split, len(problem.parameters), problem.blocks, 6, 6 * problem.density_prior.knots])
    options = (
        f"sample num_warmup={STAN_WARMUP} num_samples={draws} adapt init_buffer=0 window=0 term_buffer={STAN_WARMUP} "
        "algorithm=hmc metric=dense_e metric_file=metric.json stepsize=0.1 init=start.json random"
    ).split()
    chains = []
    for seed, start in enumerate(starts, 1):
        names = ("scales", "standard", "anchors", "season", "innovations", "habits")
        named = dict(zip(names, np.split(start, cuts), strict=True))
        named["innovations"] = named["innovations"].reshape(-1, 6).T
        chains.append(stan(*options, f"seed={seed}", start=named, metric={"inv_metric": root @ root.T}))
    seconds, tables = zip(*chains, strict=True)
    table = pd.concat(tables)
    print(f"{table['divergent__'].sum():.0f} of Stan's {len(table)} draws diverged.")
    kept = np.stack([one.filter(regex="^(scales|standard)").to_numpy() for one in tables])
    return Row(compiling, sum(seconds), table["n_leapfrog__"].sum(), kept)


def metropolis(problem: SurveillanceProblem, calibration: Calibration) -> Row:
    """The covariance and the step adapt in the first third of the rounds (Haario et al. 2001), which is free."""
    split = len(problem.scales)
    mode, first_root = laplace(calibration)

    @jax.jit
    def walk(x: jax.Array, root: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        def step(state: tuple, given: tuple) -> tuple[tuple, jax.Array]:
            proposal = state[0] + given[0]
            value = problem.potential(proposal[split:], proposal[:split])
            accepted = given[1] > value - state[1]
            return jax.tree.map(functools.partial(jnp.where, accepted), (proposal, value), state), accepted

        def thinned(state: tuple, keys: jax.Array) -> tuple[tuple, tuple]:
            moves = jax.random.normal(keys[0], (METROPOLIS_THINNING, len(x))) @ root.T
            state, accepted = jax.lax.scan(
                step, state, (moves, jax.random.exponential(keys[1], (METROPOLIS_THINNING,)))
            )
            return state, (state[0], accepted.mean())

        first = x, problem.potential(x[split:], x[:split])
        return jax.lax.scan(thinned, first, jax.random.split(key, (METROPOLIS_KEPT, 2)))[1]

    def chain(seed: int) -> np.ndarray:
        rounds = [mode[None]]
        root = first_root
        size = 1 / np.sqrt(len(mode))
        for iteration, key in enumerate(jax.random.split(jax.random.key(seed), METROPOLIS_ROUNDS)):
            draws, accepted = map(np.asarray, walk(rounds[-1][-1], size * root, key))
            rounds.append(draws)
            if iteration < METROPOLIS_ROUNDS // 3:
                size *= np.exp(3 * (accepted.mean() - 0.234))
                root = np.linalg.cholesky(0.9 * first_root @ first_root.T + 0.1 * np.cov(np.vstack(rounds).T))
        return np.vstack(rounds[1 + METROPOLIS_ROUNDS // 3 :])[:, : split + len(problem.parameters)]

    compiling, each = cost(lambda: walk(mode, 0.01 * first_root, jax.random.key(0)), 1)
    draws = np.stack(list(thread_map(chain, (1, 2))))
    steps = draws.shape[0] * draws.shape[1] * METROPOLIS_THINNING
    return Row(compiling, each / METROPOLIS_KEPT / METROPOLIS_THINNING * steps, steps, draws)


def main(given: argparse.Namespace, build: Path) -> None:
    series = jaxmal.read_cases(given.folder / "surat.csv")[0].head(120)
    settings = complete_settings(gather_settings(), series)
    problem = SurveillanceProblem.of(series, settings)
    fits = []
    arguments = (problem, starting_points(problem, series, settings), "nuts", settings.sampler)
    compiling, seconds = cost(lambda: fits.append(estimate(*arguments, np.random.default_rng(0))), 1)
    found = fits[-1]
    scales = [unbounded(settings.priors[name], found.draws[name]) for name in problem.scales.names]
    scales = (np.stack(scales, axis=-1) - problem.scales.centre) / problem.scales.spread
    draws = np.concatenate([scales, found.positions], axis=-1)
    judged = draws[..., : len(problem.scales) + len(problem.parameters)]
    rows = {"jaxmal": Row(compiling, seconds, found.statistics["n_steps"].sum(), judged)}
    if "CMDSTAN" in os.environ:
        rows["CmdStan"] = cmdstan(problem, found.calibration, draws[:STAN_CHAINS, -1], given.draws, build)
    if given.metropolis:
        rows["Adaptive random-walk Metropolis"] = metropolis(problem, found.calibration)

    print(
        "| Sampler | Compiling (s) | Sampling (s) | Steps | R-hat | ESS | ESS a second | Largest gap in a mean (sd) |"
    )
    print("|---" * 8 + "|")
    for name, row in rows.items():
        rhats, sizes = zip(*map(rhat_and_ess, np.moveaxis(row.draws, -1, 0)), strict=True)
        gap = np.abs((row.draws.mean(axis=(0, 1)) - judged.mean(axis=(0, 1))) / judged.std(axis=(0, 1))).max()
        print(
            f"| {name} | {row.compiling:.0f} | {row.seconds:.1f} | {row.steps:,.0f} | {max(rhats):.3f} "
            f"| {min(sizes):.0f} | {min(sizes) / row.seconds:.3g} | {gap:.2f} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=500, help="of each of Stan's chains")
    parser.add_argument("--build", type=Path, help="a folder that keeps Stan's program between runs")
    parser.add_argument("--metropolis", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as scratch:
        main(options, (options.build or Path(scratch)).resolve())
