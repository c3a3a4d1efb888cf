"""Vector control: bed nets, indoor residual spraying and larval source management.

Default parameter values follow malariasimulation and its companion packages.
"""

import math
from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError
from jaxmal._runtime import is_traced
from jaxmal._types import Number
from jaxmal.drivers.effects import Effects
from jaxmal.interventions.base import (
    YEAR,
    Continuous,
    Intervention,
    choice_setting,
    duration,
    setting,
    stated,
    with_defaults,
)

# From the site package's net_efficacy_adjusted.csv. At each level of resistance: the probabilities that a new net kills
# and repels (dn0 and rn0 in malariasimulation), and the years in which its insecticide falls to 1/e.
_RESISTANCES = (0.0, 0.25, 0.5, 0.65, 0.75, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 1.0)
_PYRETHROID_YEARS = (3.81, 3.59, 3.34, 3.17, 3.03, 2.96, 2.88, 2.78, 2.67, 2.59, 2.55, 2.45)
_NETS = {
    "pyrethroid": (
        (0.341, 0.318, 0.287, 0.261, 0.237, 0.222, 0.201, 0.173, 0.131, 0.086, 0.062, 0.0),
        (0.637, 0.655, 0.678, 0.696, 0.712, 0.721, 0.732, 0.745, 0.759, 0.764, 0.763, 0.746),
        _PYRETHROID_YEARS,
    ),
    "pbo": (
        (0.496, 0.476, 0.442, 0.411, 0.377, 0.356, 0.325, 0.284, 0.222, 0.165, 0.139, 0.083),
        (0.500, 0.519, 0.550, 0.578, 0.607, 0.625, 0.649, 0.680, 0.721, 0.748, 0.758, 0.767),
        (3.81, 3.50, 3.05, 2.69, 2.40, 2.23, 2.06, 1.87, 1.67, 1.55, 1.51, 1.41),
    ),
    "pyrrole": (
        (0.542, 0.531, 0.514, 0.495, 0.475, 0.462, 0.441, 0.412, 0.360, 0.302, 0.270, 0.190),
        (0.456, 0.467, 0.483, 0.501, 0.519, 0.532, 0.550, 0.577, 0.622, 0.667, 0.690, 0.738),
        _PYRETHROID_YEARS,
    ),
}
# As Sherrard-Smith et al. (2022) model nets that are dipped again and again, and nets without insecticide.
_NETS["dipped"] = _NETS["pyrethroid"]
_UNTREATED = "untreated"
_LOSS_STEEPNESS = 20.0  # of the S-shaped curve of Bertozzi-Villa et al. (2021)
_GENERIC_SPRAY = {"kill": 0.86, "repel": 0.6, "half_life": YEAR / 2}
# Intercept and slope by day, on the logit scale, of killing, feeding and deterrence in experimental huts.
_SPRAYS = {
    "actellic": ((2.025, -0.009), (-2.222, 0.008), (-1.232, -0.009)),
    "bendiocarb": ((1.095, -0.025), (-1.278, 0.020), (-1.697, -0.025)),
    "sumishield": ((0.792, -0.007), (-1.382, 0.009), (-0.458, -0.007)),
}
_FEEDING_UNSPRAYED = 0.699  # the probability of feeding in an unsprayed hut


def _pyrethroid_curves(resistance: Number) -> tuple[tuple[Number, Number], ...]:
    """Return curves as in `_SPRAYS`, from the regressions on bioassay mortality of Sherrard-Smith et al. (2018)."""
    killed = jax.nn.sigmoid(-1.0599 + 2.3879 * (1 - resistance))
    fed = jax.nn.sigmoid(0.7675 - 3.1662 * (1 - resistance))
    decay = -0.002990 - 0.013624 * killed
    killing = (5.7774 * killed - 2.5875, decay)
    feeding = (5.2313 * fed - 2.9546, 0.012004 - 0.004870 * fed)
    deterrence = (0.082 * resistance - 2.651, decay)
    return killing, feeding, deterrence


class Nets(Intervention):
    """Distributions of bed nets, which `coverage` of people then sleep under.

    Args:
        coverage: The share of people, from 0 to 1, that each round reaches, chosen anew.
        start: The first round, as a day of the model; for a fit, a date or the days after its data end.
        rounds: How many rounds there are in a season.
        every: The days between those rounds.
        seasons: In how many successive years those rounds take place.
        cost: Of reaching one person in one round, in your currency.
        fixed_cost: Paid once in each place that gets it, whatever the coverage and the number of rounds.
        minimum_coverage: The least that a budget may buy, if it buys any. See `optimise_places` for the default.
        latest_start: Until when `optimise` may put off the start, given as `start` is. Without it the start stays.
        use: The share of the coverage that is in effect. Unless given it is 1, or is drawn where a plan is drawn.
        product: "pyrethroid", "pbo", "pyrrole", "dipped" (and dipped again as needed) or "untreated".
        resistance: The share of mosquitoes that survive a pyrethroid bioassay. Unless given it is 0, or is drawn where
            a plan is drawn.
        kill: The chance that a new net kills a mosquito, if not the product's.
        repel: The chance that a new net repels one, if not the product's.
        half_life: The days in which its insecticide halves, if not the product's.
        repel_floor: The chance of repelling that is left without insecticide.
        retention: The days in which half the nets go out of use.
        loss: How they go, "exponential" or "s-shaped". By default the first, or the second where a plan is drawn.

    Examples:
        >>> nets = jaxmal.Nets(0.8, product="pbo", resistance=0.6, rounds=2, every=1095)
        >>> nets.times.tolist()
        [0.0, 1095.0]
    """

    kind: ClassVar = "nets"

    every: Number | None = duration(None, usual=13)
    product: str = choice_setting("product", "pyrethroid", (*_NETS, _UNTREATED))
    resistance: Number = setting(0.0, high=1.0)
    kill: Number | None = setting(None, high=1.0)
    repel: Number | None = setting(None, high=1.0)
    half_life: Number | None = duration(None, usual=13)
    repel_floor: Number = setting(0.24, high=1.0)
    retention: Number = duration(1.6 * YEAR, usual=61)
    loss: str | None = choice_setting("loss", None, ("exponential", "s-shaped"))

    def __check_init__(self) -> None:
        if not is_traced(self):
            own = self.assumptions()
            if own["kill"] + own["repel"] > 1 + 1e-12:
                raise InputError(f"kill ({own['kill']:g}) and repel ({own['repel']:g}) add up to over 1. Lower one.")

    def product_figures(self, resistance: Number) -> dict[str, Any]:
        """What the product does to mosquitoes, whatever these nets state.

        Args:
            resistance: The share of them that survive a bioassay, or an array of such shares.

        Returns:
            Its `kill`, `repel` and `half_life`.
        """
        xp: ModuleType = jnp if is_traced(resistance) else np
        rows = _NETS.get(self.product, _NETS["pyrethroid"])
        kill, repel, years = (xp.interp(resistance, np.array(_RESISTANCES), np.array(row)) for row in rows)
        if self.product == _UNTREATED:
            kill = 0.0
            repel = self.repel_floor
        return {"kill": kill, "repel": repel, "half_life": years * YEAR * math.log(2)}

    def assumptions(self) -> dict[str, Any]:
        return with_defaults(super().assumptions(), self.product_figures(self.resistance))

    def protection(self, age: Number, width: float) -> tuple[Number, Number]:
        """The chances that a mosquito that seeks a sleeper is repelled, and that it is repelled or killed.

        Args:
            age: The days since the round.
            width: The days over which the solver averages, or 0 for the instant.

        Returns:
            The two chances.
        """
        own = self.assumptions()
        potency = 0.5 ** (age / own["half_life"])
        in_use = 0.5 ** (age / self.retention)
        if self.loss == "s-shaped":
            worn = jnp.minimum((age / self.retention) ** 2 / (1 + _LOSS_STEEPNESS / math.log(2)), 0.99)
            in_use = jnp.exp(-_LOSS_STEEPNESS * worn / (1 - worn))
        repelled = self.repel_floor + (own["repel"] - self.repel_floor) * potency
        return in_use * repelled, in_use * (repelled + own["kill"] * potency)


class Spraying(Intervention):
    """Indoor residual spraying of the homes of `coverage` of people.

    Args:
        coverage: The share of people, from 0 to 1, that each round reaches, chosen anew.
        start: The first round, as a day of the model; for a fit, a date or the days after its data end.
        rounds: How many rounds there are in a season.
        every: The days between those rounds.
        seasons: In how many successive years those rounds take place.
        cost: Of reaching one person in one round, in your currency.
        fixed_cost: Paid once in each place that gets it, whatever the coverage and the number of rounds.
        minimum_coverage: The least that a budget may buy, if it buys any. See `optimise_places` for the default.
        latest_start: Until when `optimise` may put off the start, given as `start` is. Without it the start stays.
        use: The share of the coverage that is in effect. Unless given it is 1, or is drawn where a plan is drawn.
        product: "generic", or "actellic", "bendiocarb", "sumishield" or "pyrethroid", which follow hut trials.
        kill: For "generic", the chance that fresh spray kills a mosquito.
        repel: For "generic", the chance that fresh spray repels one.
        half_life: For "generic", the days in which those chances halve.
        strength: For the other products, a factor on the odds of killing and of not feeding.
        durability: For the other products, a factor on how long the spray lasts.
        resistance: For "pyrethroid", the share of mosquitoes that survive a bioassay, by default as for `Nets`.
    """

    kind: ClassVar = "spraying"

    every: Number | None = duration(None, usual=13)
    product: str = choice_setting("product", "generic", ("generic", *_SPRAYS, "pyrethroid"))
    kill: Number | None = setting(None, high=1.0)
    repel: Number | None = setting(None, high=1.0)
    half_life: Number | None = duration(None, usual=13)
    strength: Number | None = setting(None, low=0.01, high=100.0)
    durability: Number | None = setting(None, low=0.01, high=100.0)
    resistance: Number | None = setting(None, high=1.0)

    def __check_init__(self) -> None:
        if self.product != "generic" and set(self.settings()) & set(_GENERIC_SPRAY):
            raise InputError(
                f"{self.product} has curves of its own, which strength and durability scale. "
                'For kill, repel or half_life use "generic".'
            )
        if self.product == "generic" and set(self.settings()) & {"strength", "durability"}:
            raise InputError("strength and durability scale a named product. Name one, or give kill and half_life.")
        if self.product != "pyrethroid" and self.resistance is not None:
            raise InputError(f'resistance is to pyrethroids, so it needs product = "pyrethroid", not {self.product}.')

    def assumptions(self) -> dict[str, Any]:
        defaults = {"generic": _GENERIC_SPRAY, "pyrethroid": {"resistance": 0.0}}
        return with_defaults(super().assumptions(), defaults.get(self.product, {}))

    def protection(self, age: Number, width: float) -> tuple[Number, Number]:
        """The chances that a mosquito that comes indoors is repelled, and that it is repelled or killed.

        Args:
            age: The days since the round.
            width: The days over which the solver averages, or 0 for the instant.

        Returns:
            The two chances.
        """
        own = self.assumptions()
        if self.product == "generic":
            potency = 0.5 ** (age / own["half_life"])
            repelled = own["repel"] * potency
            surviving = 1 - own["kill"] * potency
        else:
            curves = _SPRAYS.get(self.product) or _pyrethroid_curves(own["resistance"])
            shift = jnp.log(own.get("strength", 1.0))
            scaled_age = age / own.get("durability", 1.0)
            # Strength raises the odds of killing, lowers those of feeding, and leaves deterrence alone.
            killed, fed, deterred = (
                jax.nn.sigmoid(intercept + sign * shift + slope * scaled_age)
                for (intercept, slope), sign in zip(curves, (1, -1, 0), strict=True)
            )
            surviving = fed * (1 - deterred)
            leaving = jnp.maximum(1 - killed - _FEEDING_UNSPRAYED * fed, 0.0) * (1 - deterred) + deterred
            repelled = (1 - surviving) * leaving / (leaving + killed * (1 - deterred))
        return repelled, 1 - (1 - repelled) * surviving


def takes_resistance(one: Intervention) -> bool:
    """Whether its effect depends on a resistance to pyrethroids that it does not state."""
    given = stated(one).keys()
    if isinstance(one, Nets):
        return not (one.product == _UNTREATED or "resistance" in given or {"kill", "repel", "half_life"} <= given)
    return isinstance(one, Spraying) and one.product == "pyrethroid" and "resistance" not in given


class LarvalControl(Continuous):
    """Larval source management: removes the share `coverage` of breeding sites, for `days` or indefinitely.

    Args:
        coverage: The share of breeding sites, from 0 to 1, that each round takes out of use.
        start: The first round, as a day of the model; for a fit, a date or the days after its data end.
        rounds: How many rounds there are in a season.
        every: The days between those rounds.
        seasons: In how many successive years those rounds take place.
        cost: Of reaching one person in one round, in your currency.
        fixed_cost: Paid once in each place that gets it, whatever the coverage and the number of rounds.
        minimum_coverage: The least that a budget may buy, if it buys any. See `optimise_places` for the default.
        latest_start: Until when `optimise` may put off the start, given as `start` is. Without it the start stays.
        use: The share of the coverage that is in effect. Unless given it is 1, or is drawn where a plan is drawn.
        days: For how many days each round holds at full strength. Without it, a round lasts for good.
        upkeep: The cost of keeping it up for one person for a year, on top of the `cost` of each round.
    """

    kind: ClassVar = "larval_control"

    def effects(self, t: Number, width: float) -> Effects:
        return Effects(emergence=1 - self.covered(t, width))
