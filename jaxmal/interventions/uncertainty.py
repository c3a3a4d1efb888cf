"""Parameter uncertainty of interventions and mosquito feeding: Monte Carlo draws, and a summary of their ranges.

Each parameter of each kind of intervention has its own random stream. Plans therefore share common random numbers,
and differ only by their contents.
"""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxmal.drivers.coefficients import with_fields
from jaxmal.interventions.base import Intervention, stated
from jaxmal.interventions.control import DEFAULT_ALLOWANCE, Control, Feeding
from jaxmal.interventions.medical import CaseManagement, DrugRounds, Vaccination, clears_hypnozoites, highest_efficacy
from jaxmal.interventions.vector import Nets, Spraying, takes_resistance

Sample = Float[np.ndarray, " draw"]
#: Returns standard normal draws for a named parameter.
Normals = Callable[[str], Sample]
#: For each setting, its draws and the source of their distribution.
Draws = dict[str, tuple[Sample, str]]

_Z95 = special.ndtri(0.95)
_ASSUMED = "assumption"
_SPREAD_ASSUMED = "malariasimulation, with an assumed spread"
_HUTS = "hut trials (site package), with the spread of six fits by Sherrard-Smith et al. (2022)"
_SPRAY_HUTS = "hut trials (Sherrard-Smith et al. 2018), with an assumed spread between places"
_COUNTRIES = "40 African countries (Bertozzi-Villa et al. 2021, netz package)"
_BITES = "median of Sherrard-Smith et al. (2019), with an assumed spread"
_BIOASSAYS = "800 West African bioassays of 2015 to 2017 (Hancock et al. 2020)"
_RESISTANCE_QUARTILES = (0.19, 0.49, 0.81)
# The 5%, 50% and 95% quantiles of `use`, at the default allowance.
_USE = {
    "nets": ((0.70, 0.84, 0.95), f"use among those with a net in {_COUNTRIES}"),
    "spraying": ((0.45, 0.75, 0.90), "the site package, with an assumed spread"),
    "larval_control": ((0.30, 0.65, 0.90), _ASSUMED),
    "case_management": ((0.60, 0.85, 0.95), _ASSUMED),
    "drug_rounds": ((0.60, 0.85, 0.95), _ASSUMED),
    "radical_cure": ((0.60, 0.85, 0.95), _ASSUMED),
    "import_control": ((0.30, 0.65, 0.90), _ASSUMED),
    "vaccination": ((0.70, 0.90, 0.98), _ASSUMED),
}
_DRAWN_LOSS = "s-shaped"  # the curve with which the published retention times were estimated
_MIN_NET_FAILURE = 0.005  # keeps the logit of stopping a mosquito finite


def normals(count: int, seed: int, name: str) -> Sample:
    """Return `count` standard normal draws from the stream `name`. The first ones do not depend on `count`."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())]).standard_normal(count)


def _split_normal(z: Sample, points: Sequence[float] | np.ndarray) -> Sample:
    """Transform standard normal `z` to two half-normals, whose 5%, 50% and 95% quantiles are `points`."""
    low, middle, high = points
    return middle + z / _Z95 * np.where(z < 0, middle - low, high - middle)


def _split_logit_normal(z: Sample, points: tuple[float, float, float]) -> Sample:
    return special.expit(_split_normal(z, special.logit(points)))


def _logit_normal(z: Sample, median: Any, sd: float) -> Sample:
    return special.expit(special.logit(median) + sd * z)


def _feeding(feeding: Feeding, z: Normals) -> Draws:
    fixed = stated(feeding)
    indoors = np.clip(_split_logit_normal(z("indoors"), (0.65, 0.875, 0.97)), fixed.get("in_bed", 0.0), 0.999)
    species = "An. gambiae, arabiensis and funestus in malariasimulation and AnophelesModel"
    return {
        "human_blood_index": (_split_logit_normal(z("human_blood_index"), (0.49, 0.885, 0.94)), species),
        "indoors": (indoors, _BITES),
        "in_bed": (fixed.get("indoors", indoors) * _split_logit_normal(z("in_bed"), (0.80, 0.907, 0.96)), _BITES),
    }


def _nets(nets: Nets, z: Normals, resistance: Any) -> Draws:
    own = nets.assumptions()
    fixed = stated(nets)
    retention = np.exp(_split_normal(z("retention"), np.log([376.0, 597.0, 1274.0])))
    floor = np.minimum(_logit_normal(z("repel_floor"), own["repel_floor"], 0.4), fixed.get("repel", 1.0))
    found = {"retention": (retention, _COUNTRIES)}
    if nets.product == "untreated":
        floor = np.minimum(floor, 1 - own["kill"])
        barrier = {} if "repel_floor" in fixed else dict.fromkeys(("repel", "repel_floor"), (floor, _SPREAD_ASSUMED))
        return found | barrier
    defaults = nets.product_figures(resistance)
    stops = defaults["kill"] + defaults["repel"]
    stopped = _logit_normal(z("efficacy"), np.minimum(stops, 1 - _MIN_NET_FAILURE), 1.5)
    kill = stopped * _logit_normal(z("kill"), defaults["kill"] / stops, 0.4)
    repel = np.minimum(stopped - kill, 1 - fixed.get("kill", 0.0))
    return found | {
        "kill": (np.minimum(kill, 1 - fixed.get("repel", 0.0)), _HUTS),
        "repel": (repel, _HUTS),
        "half_life": (defaults["half_life"] * np.exp(0.35 * z("decay")), _HUTS),
        "repel_floor": (np.minimum(floor, fixed.get("repel", repel)), _SPREAD_ASSUMED),
    }


def _spraying(spray: Spraying, z: Normals) -> Draws:
    own = spray.assumptions()
    durability = np.exp(0.35 * z("decay"))
    if spray.product != "generic":
        return {"strength": (np.exp(0.5 * z("efficacy")), _SPRAY_HUTS), "durability": (durability, _SPRAY_HUTS)}
    source = "Imperial's deterministic model, with an assumed spread"
    return {
        "kill": (_logit_normal(z("efficacy"), own["kill"], 0.5), source),
        "repel": (_logit_normal(z("repel"), own["repel"], 0.5), source),
        "half_life": (own["half_life"] * durability, source),
    }


def _medicine(one: CaseManagement | DrugRounds | Vaccination, z: Normals) -> Draws:
    own = one.assumptions()
    efficacy = highest_efficacy(one) if isinstance(one, Vaccination) else own["efficacy"]
    found = {"efficacy": _logit_normal(z("efficacy"), efficacy, 0.6)}
    if isinstance(one, DrugRounds):
        found["protection_days"] = own["protection_days"] * np.exp(0.2 * z("decay"))
    if isinstance(one, Vaccination):
        found["durability"] = np.exp(0.25 * z("decay"))
    return {name: (values, _SPREAD_ASSUMED) for name, values in found.items()}


def _radical_cure(one: Intervention, z: Normals) -> Draws:
    own = one.assumptions()
    source = "Nekkab et al. (2021), with an assumed spread"
    spreads = {"g6pd_deficient": 0.6, "adherence": 0.6, "liver_efficacy": 0.4}
    return {name: (_logit_normal(z(name), own[name], sd), source) for name, sd in spreads.items() if own[name] < 1}


def _draws(one: Intervention | Feeding, stream: Normals, allowance: float = DEFAULT_ALLOWANCE) -> Draws:
    """Draw the uncertain settings that the user did not state."""

    def z(quantity: str) -> Sample:
        return stream(f"{getattr(one, 'kind', 'feeding')}.{quantity}")

    if isinstance(one, Feeding):
        found = _feeding(one, z)
    else:
        quantiles, source = _USE[one.kind]
        found = {"use": (_split_logit_normal(z("use") * allowance / DEFAULT_ALLOWANCE, quantiles), source)}
        if takes_resistance(one):
            # One stream for every kind, since all meet the same mosquitoes.
            scaled = stream("mosquitoes.resistance") * _Z95 / special.ndtri(0.75)
            found["resistance"] = _split_logit_normal(scaled, _RESISTANCE_QUARTILES), _BIOASSAYS
    if isinstance(one, Nets):
        found |= _nets(one, z, found["resistance"][0] if "resistance" in found else one.resistance)
    if isinstance(one, Spraying):
        found |= _spraying(one, z)
    if isinstance(one, CaseManagement | DrugRounds | Vaccination):
        found |= _medicine(one, z)
    if isinstance(one, Intervention) and clears_hypnozoites(one):
        found |= _radical_cure(one, z)
    fixed = stated(one)
    return {name: draws for name, draws in found.items() if name not in fixed}


def uncertain_quantities(control: Control) -> list[str]:
    """Name the standard normal numbers on which the draws of `control` depend."""
    names = set()

    def recording(name: str) -> Sample:
        names.add(name)
        return np.zeros(1)

    _draws(control.feeding, recording)
    for one in (*control.interventions, *control.past):
        _draws(one, recording)
    # Draw 0 has the medians, and each further draw moves one number. That of a stated setting changes nothing.
    ordered = sorted(names)
    moved = dict(zip(ordered, np.eye(len(ordered), len(ordered) + 1, 1), strict=True))
    leaves = np.array(jax.tree.leaves(drawn(control, len(ordered) + 1, 0, moved)))
    return [name for at, name in enumerate(ordered, 1) if np.any(leaves[:, at] != leaves[:, 0])]


def drawn(control: Control, count: int, seed: int, given: Mapping[str, Sample] | None = None) -> Control:
    """Return `control` with `count` draws in every leaf, as NumPy arrays. `given` replaces some of the `normals`."""

    @functools.cache
    def stream(name: str) -> Sample:
        return given[name] if given and name in given else normals(count, seed, name)

    def sample(one: Any, allowance: float = DEFAULT_ALLOWANCE) -> Any:
        found = _draws(one, stream, allowance)
        changes: dict[str, Sample | None] = {name: values for name, (values, _) in found.items()}
        if isinstance(one, Intervention):
            one.times  # noqa: B018  raises if the start is still a date
            changes |= dict.fromkeys(("latest_start", "minimum_coverage", "fixed_cost"))
        if isinstance(one, Nets) and one.loss is None:
            one = dataclasses.replace(one, loss=_DRAWN_LOSS)
        # The constructor would refuse arrays, since it validates single numbers.
        return jax.tree.map(lambda leaf: np.full(count, leaf, float), with_fields(one, changes))

    interventions = tuple(sample(one, control.allowance) for one in control.interventions)
    past = tuple(sample(one, control.past_allowance) for one in control.past)
    # The allowances are spent. Left in, each value would compile anew whatever takes the draws.
    return Control(interventions, sample(control.feeding), past, control.stop, control.top_up, control.keep_routines)


class Assumption(NamedTuple):
    """One setting of a plan. If it is drawn, `value` is its median and `low` to `high` its 90% interval.

    If it is fixed those two are None, and `source` is "stated" or "default".
    """

    name: str
    value: float | str
    low: float | None
    high: float | None
    source: str


def assumptions_of(one: Intervention | Feeding, allowance: float = DEFAULT_ALLOWANCE) -> list[Assumption]:
    """List the fixed and the drawn settings of an intervention under its plan's `allowance`, or of the feeding."""
    # Evenly spaced quantiles in shuffled order give the intervals almost without Monte Carlo error.
    evenly = special.ndtri((np.arange(4001) + 0.5) / 4001)
    draws = _draws(one, lambda name: evenly[np.argsort(normals(len(evenly), 0, name))], allowance)
    own = dataclasses.asdict(one) if isinstance(one, Feeding) else one.assumptions()
    if isinstance(one, Nets):
        own["loss"] = one.loss or _DRAWN_LOSS
    found = []
    for name in own | draws:
        if name in draws:
            median, low, high = np.quantile(draws[name][0], [0.5, 0.05, 0.95]).tolist()
            found.append(Assumption(name, median, low, high, draws[name][1]))
        else:
            source = "stated" if name in stated(one) or (name == "eligible" and "ages" in own) else "default"
            value = own[name] if isinstance(own[name], str) else float(own[name])
            found.append(Assumption(name, value, None, None, source))
    return found
