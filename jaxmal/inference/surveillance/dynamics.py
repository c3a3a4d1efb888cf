"""The transmission model of a fit: from one draw's parameters and mosquito densities to expected reported cases.

Time is divided into blocks of about a month, each with one density and several steps of the positive solver.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Bool, Float

from jaxmal._compiling import fingerprint
from jaxmal._errors import InputError
from jaxmal._types import Array, Flag, Number
from jaxmal.drivers.effects import Effects, Traits, relative_traits
from jaxmal.inference.surveillance import force_predictor
from jaxmal.inference.surveillance.density import extended_covariate
from jaxmal.inference.surveillance.parameters import DISEASES, declared_parameters
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import BLOCK, INTRODUCTION_SD, YEAR, Timeline, day_number, interval_means
from jaxmal.latencies.base import Latency, Mixture
from jaxmal.models import flows
from jaxmal.models.base import Values, equations, generic_arguments
from jaxmal.models.compartments import is_zero
from jaxmal.models.flow_analysis import infectious_days, r0_per_mosquito
from jaxmal.models.flows import FlowModel, prevalence
from jaxmal.posterior.priors import Prior
from jaxmal.reader.series import CaseSeries
from jaxmal.solving.delays.grid import as_arrays
from jaxmal.solving.positive import lags
from jaxmal.solving.positive.periodic_r0 import periodic_r0
from jaxmal.solving.positive.stepping import (
    RELAPSES,
    DiscreteModel,
    Levels,
    PositiveSolver,
    PositiveState,
    StepInputs,
    integrate_positive,
    scan_steps,
    scheduled_outflows,
    steady_state,
)

_EXTREME = 1 - 1e-5  # histories are sized for this quantile of the priors
_MEMORY_BLOCKS = 48  # the time constant of the mean prevalence to which density responds
_THERMAL_REACH_DAYS = 180  # cold has no limit on the incubation, but few mosquitoes live this long


class Run(NamedTuple):
    """The trajectory of one draw."""

    levels: Levels  # at the edges of the steps
    log_density: Float[Array, " block"]


def _with_long_incubation(short: Latency, values: Values) -> Latency:
    """Mix `short` with the long incubation of vivax, if the fit has one."""
    if "long_tau" not in values:
        return short
    long = lags.shaped_latency("lognormal", values["long_tau"], values["long_cv"])
    return Mixture([short, long], [1 - values["long_share"], values["long_share"]])


def _declared_equations(model: FlowModel, t: Number) -> list[object]:
    y = flows.by_pool(model, generic_arguments(model, t)[1])
    shares = [flow.episodes for flow in model.flows(y, t, flows.NO_EFFECTS)]
    return [*equations(model, t), model.episodes(y, t), shares]


class Dynamics(eqx.Module):
    """The model structure that a fit's settings choose. It holds no arrays, so it is static under jit."""

    declaration: type[FlowModel] = eqx.field(static=True)
    options: tuple[tuple[str, object], ...] = eqx.field(static=True)  # the model's fields that no draw changes
    steps_per_block: int = eqx.field(static=True)
    shapes: tuple[str, str] = eqx.field(static=True)  # the families of the human and mosquito latencies
    latency_lags: tuple[tuple[str, int], ...] = eqx.field(static=True)  # the steps of history for each latency
    reporting_lags: int = eqx.field(static=True)
    revision: int = eqx.field(default=2, static=True)
    fingerprint: Hashable = eqx.field(default=None, static=True)  # of a user's declaration, as it is now

    @classmethod
    def of(cls, settings: Settings, timeline: Timeline) -> "Dynamics":
        """Choose the structure, with histories long enough for nearly every latency that the priors allow."""
        priors = settings.priors
        shapes = (str(settings.latency1), str(settings.latency2))

        def needed(mean: str, cv: str, shape: str) -> int:
            if mean not in priors:
                return 0
            spread = float(priors[cv].quantile(0.999)) if cv in priors else 0.0
            return lags.lags_needed(mean, shape, float(priors[mean].quantile(_EXTREME)), spread, timeline.step)

        long = needed("long_tau", "long_cv", "lognormal")
        thermal = int(_THERMAL_REACH_DAYS / timeline.step) if settings.temperature else 0
        waits = {"L2": max(needed("tau2", "tau2_cv", shapes[1]), thermal)}
        optional = [name for name, one in declared_parameters(settings.declaration).items() if one.optional]
        options: dict[str, object] = {
            name: None for name in optional if name in priors and priors[name].support == (0, 0)
        }
        options["vector"] = DISEASES[settings.disease].vector
        for level in (1 - _EXTREME, _EXTREME):
            values = {name: float(prior.quantile(level)) for name, prior in priors.items()}
            model = flows.unchecked(settings.declaration, values | options)
            for pool in model.pools():
                if pool.wait is model.kernel1:
                    waits[pool.name] = max(needed("tau1", "tau1_cv", shapes[0]), long)
                elif pool.wait is not None:
                    days = float(pool.wait.longest(lags.LOST_SHARE / 2))
                    count = lags.lags_holding(f"The pool {pool.name}, under these priors,", days, timeline.step)
                    waits[pool.name] = max(waits.get(pool.name, 0), count)
        reporting = max(needed("reporting_delay", "reporting_cv", "lognormal"), long)
        return cls(
            declaration=settings.declaration,
            options=tuple(options.items()),
            steps_per_block=timeline.steps_per_block,
            shapes=shapes,
            latency_lags=tuple(waits.items()),
            reporting_lags=reporting,
            revision=settings.revision,
            fingerprint=fingerprint(_declared_equations, as_arrays(model)),
        )

    @property
    def step(self) -> float:
        return BLOCK / self.steps_per_block

    @property
    def mosquito_lags(self) -> int:
        return dict(self.latency_lags)["L2"]

    def model(self, values: Values) -> FlowModel:
        """Return the model at one draw. A parameter that the draw lacks has its default."""
        short = lags.shaped_latency(self.shapes[0], values["tau1"], values.get("tau1_cv"))
        kernel2 = lags.shaped_latency(self.shapes[1], values["tau2"], values.get("tau2_cv"))
        kernels = {"kernel1": _with_long_incubation(short, values), "kernel2": kernel2}
        return flows.unchecked(self.declaration, {**values, **kernels, **dict(self.options)})

    def counts_relapses(self, priors: Mapping[str, Prior]) -> bool:
        """Return whether the model has relapses and counts them as episodes, which a user's own model may not."""
        if "relapse" not in priors or "relapse" in dict(self.options):
            return False
        values = {name: float(prior.quantile(0.5)) for name, prior in priors.items()}
        model = flows.unchecked(self.declaration, values | dict(self.options))
        ones = np.ones(np.shape(flows.turnover(model)))
        declared = model.flows({pool.name: ones for pool in model.pools()}, ones, flows.NO_EFFECTS)
        return any(not is_zero(flow.episodes) for flow in declared)

    def kinetics(self, values: Values, one_person: Number) -> tuple[DiscreteModel, jax.Array]:
        """Discretise one draw's model. Also return whether its latencies fit within the histories."""
        model = self.model(values)
        counts = dict(self.latency_lags)
        shares = {}
        all_fit = jnp.asarray(True)
        waits = [(pool.name, pool.wait, flows.turnover(model)) for pool in model.pools() if pool.wait is not None]
        for name, wait, death in [*waits, ("L2", model.kernel2, model.d2)]:
            shares[name], fits = lags.surviving_shares(
                wait, death, self.step, counts[name], tilts_fully=self.revision < 2
            )
            all_fit &= fits
        # The share of mosquitoes that the imported infections keep infectious. They arrive with their latency over.
        survival = DiscreteModel(model, shares, self.step).survival
        days = infectious_days(model, survival) / model.kernel1.laplace(model.d1)
        imported = values["importation"] / YEAR * one_person * days
        epsilon = model.a * model.e2 * imported * survival["L2"] / model.d2
        model = flows.unchecked(type(model), vars(model) | {"epsilon": epsilon})
        return DiscreteModel(model, shares, self.step), all_fit

    def r0_per_mosquito(self, values: Values, traits: Traits | None = None) -> Any:
        """Return R0 with one mosquito per human at baseline, under constant relative `traits`."""
        biting, death, development = traits or Traits(1.0, 1.0, 1.0)
        model = self.model({**values, "a": values["a"] * biting, "d2": values["d2"] * death})
        survival = model.kernel2.laplace(model.d2 / development)
        return r0_per_mosquito(model, infectious_days(model), survival) / death

    def imported(self, values: Values, one_person: Number) -> jax.Array | None:
        """Return the imported force of infection in each step, if the draw has an `import_rate` by block."""
        if "import_rate" not in values:
            return None
        return jnp.repeat(values["import_rate"], self.steps_per_block) * one_person / (YEAR * values["reporting"])

    def thermal_inputs(self, model: FlowModel, traits: Traits | None) -> tuple[StepInputs, Number]:
        """Return the inputs that temperature sets in each step, and whether the incubation fits within its history."""
        if traits is None:
            return StepInputs(), True
        speed, death = (jnp.concatenate([jnp.ones(self.mosquito_lags), x]) for x in (traits.development, traits.death))
        integral = model.kernel2.cdf_integral
        shares, fits = lags.clocked_shares(integral, model.d2, speed, death, self.step, self.mosquito_lags)
        ones = jnp.ones_like(traits.death)
        effects = Effects(*(usual * ones for usual in Effects()))._replace(biting=traits.biting, death=traits.death)
        return StepInputs(effects=effects, mosquito_shares=shares), fits

    def controlled_inputs(self, kinetics: DiscreteModel, traits: Traits | None, control: Effects) -> StepInputs:
        """Return the inputs of each step under `traits` and `control`, which start `mosquito_lags` steps earlier."""
        model = kinetics.model
        lead = self.mosquito_lags
        shares = plain = kinetics.shares["L2"]
        killing = model.d2 * (1.0 if traits is None else traits.death) * (control.death - 1)
        effects = flows.by_class(model, control) if np.ndim(control.exposure) > 1 else control
        if traits is not None:
            # The shares at the baseline temperature, tilted fully as `clocked_shares` tilts them.
            plain = lags.surviving_shares(model.kernel2, model.d2, self.step, lead, tilts_fully=True)[0]
            shares = self.thermal_inputs(model, traits)[0].mosquito_shares[lead:]  # type: ignore[index]
            effects = effects._replace(biting=effects.biting * traits.biting, death=effects.death * traits.death)
        survival = lags.control_survival(model.kernel2, model.d2, plain, shares, killing, self.step)
        return StepInputs(jax.tree.map(lambda rows: rows[lead:], effects), shares * survival)

    def periodic_r0(
        self, kinetics: DiscreteModel, density: jax.Array, traits: Traits | None, control: Effects
    ) -> jax.Array:
        """Return R0 if the `density`, `traits` and `control` of these steps repeated for ever.

        With a first axis of years, return each year's, starting each search from the year before.
        """
        steps = density.shape[-1]
        lead_in = np.arange(-self.mosquito_lags, steps) % steps

        def of_year(guess: jax.Array, year: tuple) -> tuple[jax.Array, jax.Array]:
            repeated = jax.tree.map(lambda rows: jnp.asarray(rows)[lead_in], year[1:])
            return periodic_r0(kinetics, year[0], self.controlled_inputs(kinetics, *repeated), guess)[::-1]

        first, years = jnp.ones(steps), (density, traits, control)
        return (of_year(first, years) if density.ndim == 1 else jax.lax.scan(of_year, first, years))[1]

    def reported(self, values: Values, episodes: jax.Array, edges: np.ndarray) -> tuple[jax.Array, jax.Array]:
        """Return the reported cases per person between `edges`, and whether the delay fits within its history.

        `edges` are in steps, and the cumulative `episodes` begin `reporting_lags` steps before step 0.
        """
        by_origin, fits = self.reported_by_origin(values, episodes, edges)
        return by_origin.sum(axis=0), fits

    def reported_by_origin(self, values: Values, episodes: jax.Array, edges: np.ndarray) -> tuple[jax.Array, jax.Array]:
        """Return what `reported` does, with a row for each origin that `episodes` has a column for."""
        delay = lags.shaped_latency("lognormal", values["reporting_delay"], values["reporting_cv"])
        shares, fits = lags.emerging_shares(_with_long_incubation(delay, values), self.step, self.reporting_lags)
        below = jnp.minimum(jnp.floor(edges).astype(int), len(episodes) - self.reporting_lags - 2)

        def delayed(own: jax.Array) -> jax.Array:
            # Whole windows, since the gradient of indexing entry by entry is many times slower.
            recent = jax.vmap(lambda first: jax.lax.dynamic_slice(own, (first,), (self.reporting_lags + 2,)))(below)
            before, after = (recent @ jnp.pad(shares[::-1], ends) for ends in ((0, 1), (1, 0)))
            return (before + (edges - below) * (after - before)) / shares.sum()

        def undelayed(own: jax.Array) -> jax.Array:
            before, after = (own[below + self.reporting_lags + later] for later in (0, 1))
            return before + (edges - below) * (after - before)

        origins = episodes.reshape(len(episodes), -1).T
        totals = jnp.stack([undelayed(own) if at == RELAPSES else delayed(own) for at, own in enumerate(origins)])
        return jnp.maximum(jnp.diff(totals), 0.0) * values["reporting"], fits


def step_temperatures(
    series: CaseSeries, name: str, timeline: Timeline, blocks: int, future: Mapping[str, np.ndarray] | None = None
) -> Float[np.ndarray, " step"]:
    """Return the mean of the covariate `name` in each step. Outside its record it has the usual season."""
    known, degrees = extended_covariate(series, name, future)
    if not np.all((degrees > -60) & (degrees < 60)):
        raise InputError(f"{series.location}: {name!r} must be in degrees C, -60 to 60.")
    return interval_means(known, degrees, timeline.step_edges(blocks))


class PlaceInputs(eqx.Module):
    """A place's external inputs to the dynamics: its temperature, the timing of an outbreak and its population."""

    traits: Traits | None
    outbreak_days: np.ndarray | None  # step edges, counted from the start of the series
    one_person: np.ndarray  # the reciprocal of the population

    @classmethod
    def of(
        cls,
        series: CaseSeries,
        settings: Settings,
        timeline: Timeline,
        blocks: int,
        future: Mapping[str, np.ndarray] | None = None,
    ) -> "PlaceInputs":
        traits = None
        if settings.temperature:
            degrees = step_temperatures(series, settings.temperature, timeline, blocks, future)
            relative = relative_traits(DISEASES[settings.disease].vector, degrees)
            traits = Traits(*map(np.asarray, relative))
            if settings.revision < 2 and DISEASES[settings.disease].vector == "aedes":
                traits = traits._replace(death=np.ones_like(traits.death))
        days = timeline.step_edges(blocks) - day_number(series.start[0]) if settings.outbreak else None
        return cls(traits, days, np.asarray(1 / series.population[0]))


class ModelDraw(NamedTuple):
    """The model of a place at one draw of its parameters, ready to run from the steady state `first`."""

    dynamics: Dynamics
    values: Values
    kinetics: DiscreteModel
    first: PositiveState
    inputs: StepInputs
    is_valid: Flag  # whether its latencies fit within the histories

    @classmethod
    def of(cls, dynamics: Dynamics, place: PlaceInputs, values: Values) -> "ModelDraw":
        kinetics, fits = dynamics.kinetics(values, place.one_person)
        inputs, thermal_fits = dynamics.thermal_inputs(kinetics.model, place.traits)
        if place.outbreak_days is not None:
            arrived = ndtr((place.outbreak_days - values["introduction"]) / INTRODUCTION_SD)
            inputs = inputs._replace(introduced=jnp.diff(arrived) * place.one_person)
        imported = dynamics.imported(values, place.one_person)
        first = steady_state(kinetics, values.get("start", 0.0), None if imported is None else imported[0])
        return cls(dynamics, values, kinetics, first, inputs._replace(imported=imported), fits & thermal_fits)

    def run(self, log_density: Float[Array, " block"]) -> Run:
        """Step through a block for each entry of `log_density`."""
        return Run(self.run_until(log_density, None)[0], log_density)

    def run_until(self, log_density: Float[Array, " block"], steps: int | None) -> tuple[Levels, PositiveState]:
        """Take the first `steps` steps of that run. Return the levels at their edges, and the state after them."""
        density = jnp.repeat(jnp.exp(log_density), self.dynamics.steps_per_block)
        drive, inputs = jax.tree.map(lambda rows: rows[:steps], (density, self.inputs))
        levels, _, end = integrate_positive(self.kinetics, self.first, drive, inputs)
        return levels, end

    def anchored_run(self, anchors: jax.Array, active: Array, softness: Array | None) -> tuple[Run, Number]:
        """Run, choosing each block's density so that its predicted episodes equal its anchor.

        `anchors` are log episodes per person per day, and include relapses if there is a `softness`. A block that is
        not `active` keeps the density of the one before. Each density depends on earlier blocks only, so the change of
        variables has a triangular Jacobian. Its log determinant is returned after the run.
        """
        dynamics, _, kinetics, first, inputs, _ = self
        steps = dynamics.steps_per_block
        model = kinetics.model
        steady_predictor = force_predictor.steady_predictor(kinetics)
        thermal = None if inputs.mosquito_shares is None else force_predictor.thermal_predictor(kinetics, inputs, steps)

        def relapse_rate(state: PositiveState) -> Number:
            return 0.0 if softness is None else flows.population_mean(model, state.episode_rate[RELAPSES])

        def anchored_density(
            carry: tuple[Number, Number], state: PositiveState, row: tuple
        ) -> tuple[tuple, Number, Any]:
            last_density, earlier_relapses = carry
            target, step_softness, predictor, is_anchor = row
            latest_relapses = relapse_rate(state)
            relapses = None
            if step_softness is not None:
                relapses = force_predictor.predicted_relapses(latest_relapses, earlier_relapses, kinetics.step)
                target = force_predictor.from_bites(target, relapses, step_softness)
            pools = state.levels.pools
            force = (predictor or steady_predictor).force(model, pools["I2"], state.histories["L2"])
            density = jnp.where(
                is_anchor, target / flows.population_mean(model, model.episodes(pools, force)), last_density
            )
            return (density, latest_relapses), density, relapses

        scheduled = {
            name: scheduled_outflows(shares, first.histories[name])
            for name, shares in kinetics.shares.items()
            if name != "L2"
        }
        solver = PositiveSolver(
            kinetics, first._replace(histories=first.histories | scheduled), scheduled=tuple(scheduled)
        )
        targets = jnp.exp(anchors)
        # One flat loop over the steps, since nested loops cost more to compile and to differentiate.
        by_step = jax.tree.map(lambda rows: jnp.repeat(rows, steps, axis=0), (targets, softness, thermal))
        is_anchor = jnp.outer(active, np.arange(steps) == 0).ravel()
        carry: tuple[Number, Number] = (jnp.ones(()), relapse_rate(first))
        levels, density, relapses, _ = scan_steps(solver, inputs, anchored_density, carry, (*by_step, is_anchor))
        run = Run(levels, jnp.log(density[::steps]))
        return run, 0.0 if softness is None else force_predictor.log_jacobian(targets, relapses[::steps], softness)

    def reported(self, run: Run, edges: np.ndarray) -> tuple[Float[jax.Array, "origin period"], jax.Array]:
        """Return the reported cases per person between `edges`, and whether every delay fits within its history."""
        model = self.kinetics.model
        steady = flows.population_mean(model, self.first.episode_rate) * self.dynamics.step
        before = jnp.tensordot(np.arange(-self.dynamics.reporting_lags, 0.0), steady, axes=0)
        episodes = jnp.concatenate([before, flows.population_mean(model, run.levels.episodes)])
        per_person, fits = self.dynamics.reported_by_origin(self.values, episodes, edges)
        return per_person, fits & self.is_valid

    def log_response(self, run: Run) -> Float[jax.Array, " block"]:
        """Return the term in each block's log density that is the feedback of prevalence."""
        at_starts = jax.tree.map(lambda rows: rows[: -1 : self.dynamics.steps_per_block], run.levels)
        log_prevalence = self._log_prevalence(at_starts)
        return jax.lax.scan(_update_mean, log_prevalence[0], log_prevalence)[1] * -self.values["response"]

    def with_response(
        self, log_density: Float[Array, " block"], responds: Bool[Array, " block"]
    ) -> Float[jax.Array, " block"]:
        """Run the model, and return `log_density` with that feedback added in each block that `responds`."""
        steps = self.dynamics.steps_per_block

        def feedback(
            carry: tuple[jax.Array, jax.Array], state: PositiveState, row: tuple
        ) -> tuple[tuple, jax.Array, jax.Array]:
            baseline, is_responsive, starts_block = row
            mean, excess = _update_mean(carry[0], self._log_prevalence(state.levels))
            updated = mean, baseline - jnp.where(is_responsive, self.values["response"] * excess, 0.0)
            mean, adjusted = (jnp.where(starts_block, new, old) for new, old in zip(updated, carry, strict=True))
            return (mean, adjusted), jnp.exp(adjusted), adjusted

        starts_block = np.arange(steps * len(log_density)) % steps == 0
        rows = jnp.repeat(log_density, steps), jnp.repeat(responds, steps), starts_block
        start = self._log_prevalence(self.first.levels), jnp.zeros(())
        return scan_steps(PositiveSolver(self.kinetics, self.first), self.inputs, feedback, start, rows)[2][::steps]

    def _log_prevalence(self, levels: Levels) -> jax.Array:
        return jnp.log(prevalence(self.kinetics.model, levels.pools))


def _update_mean(mean: jax.Array, log_prevalence: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the running mean of log prevalence one block later, and by how much this block lies above it."""
    excess = log_prevalence - mean
    return mean + excess / _MEMORY_BLOCKS, excess
