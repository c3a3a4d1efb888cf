"""Effective samples per second on Surat's first ten years: python benchmarks/samplers.py SERIES_FOLDER

Each sampler meets the same posterior and is judged by its worst bulk ESS among the parameters. Times are processor
time without compilation. Ours includes calibration and warm-up. The baselines start at its centre and pay for no
warm-up. Textbook NumPyro would take days, so its steps per effective sample are measured on our stepper and
multiplied by the measured cost of a gradient through a stock diffrax chain. The response of density to prevalence is
left out for all, which spares the baselines a restart of their solver every month.
"""

import functools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS

import jaxmal
from jaxmal._parallel import thread_map
from jaxmal.inference.surveillance.density import anomalies_from
from jaxmal.inference.surveillance.problem import SurveillanceProblem, starting_points
from jaxmal.inference.surveillance.reporting import log_reporting_seasonality
from jaxmal.inference.surveillance.settings import complete_settings, gather_settings
from jaxmal.inference.surveillance.timeline import BLOCK
from jaxmal.posterior.calibration import Calibration
from jaxmal.posterior.diagnostics import rhat_and_ess
from jaxmal.posterior.estimation import estimate

STAGES = 20  # of each latency, as a chain
REPORTING_STAGES = 11
TEXTBOOK_DRAWS = 150  # per chain, after as many of warm-up
METROPOLIS_ROUNDS = 12
METROPOLIS_KEPT = 250  # draws in each round
METROPOLIS_THINNING = 100


def stepper_cases(problem: SurveillanceProblem, values: Any, log_density: jax.Array) -> jax.Array:
    draw = problem.at_draw(values)
    return problem.reporting.exposure * draw.reported(draw.run(log_density), problem.edges)[0].sum(axis=0)


def chain_cases(problem: SurveillanceProblem, values: Any, log_density: jax.Array) -> jax.Array:
    """Solve the same model with each latency a chain of stages, by Tsit5."""
    draw = problem.at_draw(values)
    first = draw.first
    p = values | {"epsilon": draw.kinetics.model.epsilon}
    pools = first.levels.pools
    rates = STAGES / p["tau1"], STAGES / p["tau2"], REPORTING_STAGES / p["reporting_delay"]

    def stage_derivatives(stages: jax.Array, inflow: jax.Array, rate: jax.Array, death: Any) -> jax.Array:
        return jnp.append(inflow, rate * stages[:-1]) - (rate + death) * stages

    def field(t: jax.Array, y: tuple, _: None) -> tuple:
        s1, slow, fast, s2, i2, latent1, latent2, unreported, _ = y
        hazard1 = p["a"] * p["e1"] * jnp.exp(log_density[(t // BLOCK).astype(int)]) * (i2 + p["epsilon"])
        hazard2 = p["a"] * p["e2"] * (slow + fast)
        patent = rates[0] * latent1[-1]
        return (
            p["d1"] - (hazard1 + p["d1"]) * s1 + p["gamma1"] * slow + p["gamma_treated"] * fast,
            (1 - p["treated"]) * patent - (p["gamma1"] + p["d1"]) * slow,
            p["treated"] * patent - (p["gamma_treated"] + p["d1"]) * fast,
            p["d2"] - (hazard2 + p["d2"]) * s2,
            rates[1] * latent2[-1] - p["d2"] * i2,
            stage_derivatives(latent1, hazard1 * s1, rates[0], p["d1"]),
            stage_derivatives(latent2, hazard2 * s2, rates[1], p["d2"]),
            stage_derivatives(unreported, hazard1, rates[2], 0),
            rates[2] * unreported[-1],
        )

    inflows = first.histories["L1"][0], first.histories["L2"][0], p["start"]
    stages = (
        inflow / rate * (rate / (rate + death)) ** np.arange(1, count + 1)
        for inflow, rate, death, count in zip(
            inflows, rates, (p["d1"], p["d2"], 0), (STAGES, STAGES, REPORTING_STAGES), strict=True
        )
    )
    start = (*(pools[name] for name in ("S1", "I1", "T1", "S2", "I2")), *stages, first.levels.episodes)
    days = problem.edges * problem.dynamics.step
    solution = diffrax.diffeqsolve(
        *(diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, days[-1], 0.5, start),
        saveat=diffrax.SaveAt(ts=days),
        stepsize_controller=diffrax.PIDController(rtol=1e-3, atol=1e-10),
        max_steps=20_000,
    )
    return problem.reporting.exposure * p["reporting"] * jnp.diff(solution.ys[-1])


def innovations_potential(problem: SurveillanceProblem, cases: Callable[..., jax.Array], x: jax.Array) -> jax.Array:
    """Return the non-centred potential: of parameters, scales, coefficients and innovations, standard a priori."""
    cuts = np.cumsum(
        [
            len(problem.parameters),
            len(problem.scales),
            problem.density_prior.size,
            problem.reporting.period_waves.shape[1],
        ]
    )
    standard, scales, coefficients, reporting_season, innovations = jnp.split(x, cuts)
    values = problem.parameters.values(standard) | problem.scales.values(scales)
    log_density = (
        jnp.log(values["m"]) + problem.density_prior(values, coefficients) + anomalies_from(values, innovations)
    )
    amplitude = problem.density_prior.with_amplitude(values, coefficients)[1][problem.reporting.period_blocks]
    log_expected = jnp.log(cases(problem, values, log_density) + 1e-6)
    log_expected += log_reporting_seasonality(values, problem.reporting.period_waves, reporting_season, amplitude)
    counts = problem.counts.log_likelihood(log_expected, values).sum()
    priors = problem.parameters.log_density(standard) + problem.scales.log_density(scales)
    return jnp.sum(x[cuts[1] :] ** 2) / 2 - priors - counts


def mode_as_innovations(problem: SurveillanceProblem, calibration: Calibration) -> np.ndarray:
    at = calibration.linearisation.prediction
    scales = calibration.scales
    named = problem.scales.values(scales)
    ar = named["anomaly_ar"]
    anomalies = at.anomalies
    innovations = (
        np.append(anomalies[0] * np.sqrt(1 - ar**2), anomalies[1:] - ar * anomalies[:-1]) / named["anomaly_sd"]
    )
    standard, coefficients, _ = np.split(at.standard, [len(problem.parameters), -len(anomalies)])
    return np.concatenate([standard, scales, coefficients, innovations])


def worst_ess(draws: np.ndarray) -> float:
    """Return the least bulk ESS of draws by chain, draw and parameter."""
    return min(rhat_and_ess(draws[..., column])[1] for column in range(draws.shape[-1]))


def cost(function: Callable[[], Any], repeats: int) -> tuple[float, float]:
    """Return the seconds to compile, and for each later call."""
    times = [time.process_time()]
    for count in (1, repeats):
        for _ in range(count):
            jax.block_until_ready(function())
        times.append(time.process_time())
    each = (times[2] - times[1]) / repeats
    return times[1] - times[0] - each, each


def textbook_steps_per_sample(problem: SurveillanceProblem, mode: np.ndarray) -> float:
    def chain(seed: int) -> tuple[np.ndarray, int]:
        kernel = NUTS(potential_fn=functools.partial(innovations_potential, problem, stepper_cases))
        sampler = MCMC(kernel, num_warmup=TEXTBOOK_DRAWS, num_samples=TEXTBOOK_DRAWS, progress_bar=False)
        sampler.run(jax.random.key(seed), init_params=jnp.asarray(mode), extra_fields=("num_steps",))
        return np.asarray(sampler.get_samples()), int(sampler.get_extra_fields()["num_steps"].sum())

    draws, steps = zip(*list(thread_map(chain, (1, 2))), strict=True)
    return sum(steps) / worst_ess(np.stack(draws)[..., : len(problem.parameters) + len(problem.scales)])


def metropolis(problem: SurveillanceProblem, calibration: Calibration) -> tuple[float, float, float]:
    """Return the seconds to compile and for a step, and the steps per effective sample.

    It is given our latent variables and, as its first proposal, our Laplace approximation. The covariance and the
    step adapt during the first third of the rounds (Haario et al. 2001).
    """
    rescaling = calibration.rescaling
    split = len(problem.scales)
    mode = np.concatenate([calibration.scales, rescaling.centre])
    first_root = jax.scipy.linalg.block_diag(calibration.scale_spread, rescaling.basis)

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
    return compiling, each / METROPOLIS_KEPT / METROPOLIS_THINNING, steps / worst_ess(draws)


def main(folder: Path) -> None:
    series = jaxmal.read_cases(folder / "surat.csv")[0].head(120)
    settings = complete_settings(gather_settings(priors={"response": 0}), series)
    problem = SurveillanceProblem.of(series, settings)
    found = []
    given = (problem, starting_points(problem, series, settings), "nuts", settings.sampler)
    compiling, seconds = cost(lambda: found.append(estimate(*given, np.random.default_rng(0))), 1)
    steps = found[-1].statistics["n_steps"].sum()
    calibration = found[-1].calibration
    rows = {"jaxmal": (compiling, seconds / steps, steps / min(found[-1].verdict.ess_bulk.values()))}

    mode = mode_as_innovations(problem, calibration)
    per_sample = textbook_steps_per_sample(problem, mode)
    textbook = {"Textbook NumPyro, diffrax chain": chain_cases, "The same on our stepper": stepper_cases}
    for name, cases in textbook.items():
        gradient = jax.jit(jax.value_and_grad(functools.partial(innovations_potential, problem, cases)))
        rows[name] = (*cost(functools.partial(gradient, mode), 20), per_sample)
    rows["Adaptive random-walk Metropolis"] = metropolis(problem, calibration)

    print("| Sampler | Compilation (s) | ms a step | Steps per effective sample | ESS a second | jaxmal is faster by |")
    print("|---" * 6 + "|")
    ours = np.prod(rows["jaxmal"][1:])
    for name, (compiling, each, steps) in rows.items():
        figures = [steps, 1 / (each * steps), each * steps / ours]
        if name in textbook:  # their run holds only a handful of effective draws
            figures = [float(f"{figure:.0e}") for figure in figures]
        print("| {} | {:.0f} | {:.2f} | {:,.0f} | {:.3g} | {:,.0f}× |".format(name, compiling, each * 1e3, *figures))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]))
