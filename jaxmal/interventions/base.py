"""The base classes of interventions (coverage, rounds and cost), and the arithmetic of overlapping rounds."""

import dataclasses
import datetime
import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._errors import InputError, require_count, unknown_name
from jaxmal._runtime import is_traced
from jaxmal._types import Array, Number
from jaxmal.drivers.coefficients import as_real, is_numeric
from jaxmal.drivers.effects import Effects

YEAR = 365.25
MAX_ROUNDS = 200
_DAYS_IN = {"day": 1.0, "week": 7.0, "month": YEAR / 12, "year": YEAR}
_WITH_UNIT = re.compile(rf"\s*(-?\d{{1,9}}(?:\.\d*)?(?:e-\d+)?)\s*({'|'.join(_DAYS_IN)})s?\s*", re.IGNORECASE)

#: A value for each round, at one time or an array of times.
ByRound = Float[jax.Array, "*time round"]


class Default(float):
    """A default value, as distinct from the same number given by the user. Only defaults are sampled."""


class Days(float):
    """A time that was written with its unit, and so is meant however unusual it is."""


class Years(float):
    """The same, for an age."""


def in_unit(unit: type[Days | Years], given: Any) -> Any:
    """Convert a text such as "6 months" to `unit`. Anything else is taken to be in that unit already."""
    if isinstance(given, str) and (match := _WITH_UNIT.fullmatch(given)):
        return unit(float(match[1]) * (_DAYS_IN[match[2].lower()] / (YEAR if unit is Years else 1)))
    return _as_number(given)


def _as_number(given: Number | None) -> Number | None:
    return given if isinstance(given, Default | Days | Years) else as_real(given)


def setting(default: Any = dataclasses.MISSING, *, low: float = 0.0, high: float = math.inf, **options: Any) -> Any:
    """Declare a numeric field and its range. It may be None only if that is its default."""
    options = {"converter": _as_number, "kw_only": True, **options}
    default = Default(default) if isinstance(default, float) else default
    return eqx.field(default=default, metadata={"range": (low, high), **options.pop("metadata", {})}, **options)


def duration(default: float | None, *, usual: float = 1.0) -> Any:
    """Declare a time in days, which may be written with a unit. A bare number under `usual` must mean another unit."""
    return setting(default, low=1.0, converter=functools.partial(in_unit, Days), metadata={"usual": usual})


def choice_setting(key: str, default: str | None, known: Iterable[str]) -> Any:
    """Declare a static field that takes one of the names `known`, in any case."""

    def as_known(given: str | None) -> str | None:
        name = str(given).strip().casefold()
        if name not in known and given is not default:
            raise unknown_name(key, str(given), known)
        return None if given is None else name

    return eqx.field(default=default, converter=as_known, static=True, kw_only=True)


def _as_day(given: Number | str | datetime.date | np.datetime64 | None) -> Number | datetime.date | None:
    if isinstance(days := in_unit(Days, given), Days):
        return float(days)
    if isinstance(given, str | np.datetime64):
        try:
            return datetime.date.fromisoformat(str(given).strip()[:10])
        except ValueError:
            raise InputError(
                f"{given!r} is not a date. Write one such as 2026-03-01, a number of days without quotes, or "
                'a time such as "2 months".'
            ) from None
    if isinstance(given, datetime.date):
        return given.date() if isinstance(given, datetime.datetime) else given
    return _as_number(given)


def _as_count(given: float) -> float:
    return int(given) if isinstance(given, float) and given.is_integer() else given


class Validated(eqx.Module):
    """A module whose `setting` fields are checked against their ranges."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_date = isinstance(value, datetime.date) and field.metadata.get("converter") is _as_day
            is_off = value is None and field.default is None
            if "range" not in field.metadata or is_date or is_off or is_traced(value):
                continue
            low, high = field.metadata["range"]
            if field.name == "coverage" and isinstance(value, Array) and value.ndim == 1 and value.size:
                value = value[np.argmin((low <= value) & (value <= high))]  # by patch: the first that is out of range
            if not is_numeric(value) or np.ndim(value) or not np.isfinite(value):
                hint = " Write it without quotes, with a decimal point." if isinstance(value, str) else ""
                if isinstance(value, str) and "usual" in field.metadata:
                    hint = ' Write days without quotes, or a time in days, weeks, months or years, such as "2 years".'
                elif field.name == "coverage" and np.iterable(value) and not hint:
                    hint = " A model with patches also takes a NumPy array, in the order of its patches."
                raise InputError(f"{field.name} must be one finite number, not {value!r:.60}.{hint}")
            if 0 < value < field.metadata.get("usual", 0) and type(value) in (float, np.float64):
                meant = f'"{value:g} {"years" if value <= 5 else "months"}"'
                raise InputError(
                    f"{field.name} is in days, and {value:g} is too few to be meant. Write the unit, as in {meant}."
                )
            if not low <= value <= high:
                allowed = f"at least {low:g}" if math.isinf(high) else f"from {low:g} to {high:g}"
                hint = f" For {value:g}%, write {value / 100:g}." if high <= 1 and 2 <= value <= 100 else ""
                raise InputError(f"{field.name} must be {allowed}, not {value:g}.{hint}")


def stated(value: Validated) -> dict[str, Any]:
    """Return the settings that the user gave, except names and counts that equal their defaults."""
    settings = {}
    for field in dataclasses.fields(value):
        given = getattr(value, field.name)
        if given is None or isinstance(given, Default):
            continue
        if "range" in field.metadata or given != field.default:
            settings[field.name] = given
    return settings


def with_defaults(settings: dict[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return `settings`, followed by those `defaults` that it lacks."""
    return settings | {name: value for name, value in defaults.items() if name not in settings}


class Intervention(Validated):
    """An intervention given in rounds, each of which reaches the share `coverage`, independently of the others.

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
    """

    #: Its name in a plan file.
    kind: ClassVar[str]

    coverage: Number = setting(high=1.0, kw_only=False)
    start: Any = setting(0.0, low=-math.inf, converter=_as_day)
    rounds: int = eqx.field(default=1, converter=_as_count, static=True, kw_only=True)
    every: Number | None = duration(None, usual=7)
    seasons: int = eqx.field(default=1, converter=_as_count, static=True, kw_only=True)
    cost: Any = setting(None)
    fixed_cost: Any = setting(None)
    minimum_coverage: Any = setting(None, high=1.0)
    latest_start: Any = setting(None, low=-math.inf, converter=_as_day)
    use: Number | None = setting(None, high=1.0)

    def __check_init__(self) -> None:
        require_count("rounds", self.rounds, 1, MAX_ROUNDS)
        require_count("seasons", self.seasons, 1, MAX_ROUNDS // self.rounds)
        if self.rounds > 1 and self.every is None:
            raise InputError(f"{self.rounds} rounds need `every`, the days between them.")
        if self.rounds == 1 and self.every is not None:
            raise InputError("`every` needs `rounds`, which says how many there are. Give both, or neither.")
        if self.fixed_cost is not None and self.cost is None:
            raise InputError("`fixed_cost` comes on top of `cost`, so give that too. It may be 0.")
        least = self.minimum_coverage
        if least is not None and not is_traced(self) and np.any((self.coverage > 0) & (self.coverage < least)):
            raise InputError(f"minimum_coverage is {least:g}, which is above the coverage. Lower it, or raise that.")

    @property
    def times(self) -> Float[Array, " round"]:
        """The day of each round."""
        if isinstance(self.start, datetime.date):
            raise InputError(f"A model has no calendar. Give the start of {self.kind} as a day, not as {self.start}.")
        season, within = np.divmod(np.arange(self.seasons * self.rounds), self.rounds)
        return self.start + YEAR * season + within * (0.0 if self.every is None else self.every)

    @property
    def jumps(self) -> Array:
        """The days on which its effect is discontinuous."""
        return self.times

    @property
    def reached(self) -> Number:
        """The people reached over all rounds at full coverage, per person in the population."""
        return self.rounds * self.seasons

    def delivered(self, days: Float[np.ndarray, " day"]) -> Float[np.ndarray, " day"]:
        """The people reached before each of `days`, in the terms of `reached`. A vaccine counts its doses."""
        # Rounded up, so that the anniversary of a year's first day is never the last day of a leap year.
        return np.asarray(self.reached * np.mean(np.ceil(self.times) < days[:, None], axis=1))

    @property
    def in_effect(self) -> Number:
        """The share that a round protects: `coverage` times `use`."""
        return self.coverage if self.use is None else self.coverage * self.use

    @property
    def is_endless(self) -> bool:
        """Whether it continues at full strength until it is stopped."""
        return False

    def price(self, population: float, days: float) -> float:
        """The total cost at full coverage, including every round and its booster, but not the `fixed_cost`.

        Args:
            population: The people in the place.
            days: Upkeep and routines are paid from day 0 to this day.

        Returns:
            The total, in the currency of `cost`, or NaN if it has none.
        """
        return math.nan if self.cost is None else float(population * self._price_per_person(days))

    def _price_per_person(self, days: float) -> Number:
        return self.cost * self.reached

    def unpriced(self) -> str | None:
        """What `price` leaves out, such as a further dose or upkeep.

        Returns:
            A sentence for the reader, or None if nothing is left out.
        """
        return None

    def effects(self, t: Number, width: float) -> Effects:
        """Its effects on transmission, other than those through the mosquito's feeding cycle.

        Args:
            t: The time, in days.
            width: The days around that time over which to average, or 0 for the instant.

        Returns:
            Factors on the rates of transmission, where 1 is no change, and rates of clearance per day.
        """
        return Effects()

    def assumptions(self) -> dict[str, Any]:
        """The parameters of its effect, with the product's defaults filled in.

        Returns:
            Each value, by the name of its argument.
        """
        shared = {field.name for field in dataclasses.fields(Intervention)} - {"use"} | {"upkeep", "booster_cost"}
        return {name: value for name, value in self.settings().items() if name not in shared}

    def settings(self) -> dict[str, Any]:
        """Its arguments, without those that are off.

        Returns:
            Each value, by name.
        """
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in given.items() if value is not None and value is not False}

    def counted_from(self, origin: datetime.date) -> Self:
        """A copy with its dates converted to days since `origin`.

        Args:
            origin: The date of day 0.

        Returns:
            A new intervention.
        """
        dates = {name: day for name, day in self.settings().items() if isinstance(day, datetime.date)}
        return dataclasses.replace(self, **{name: (day - origin).days for name, day in dates.items()})


class Continuous(Intervention):
    """An intervention that holds at full strength for `days` after each round, or else indefinitely.

    Args:
        days: For how many days each round holds at full strength. Without it, a round lasts for good.
        upkeep: The cost of keeping it up for one person for a year, on top of the `cost` of each round.
    """

    days: Number | None = duration(None, usual=7)
    upkeep: Number | None = setting(None)

    def __check_init__(self) -> None:
        if self.days is None and self.rounds * self.seasons > 1:
            raise InputError(f"Repeated rounds of {self.kind} need `days`, the length of each. Without it, one lasts.")
        if self.upkeep is not None and self.cost is None:
            raise InputError("`upkeep` comes on top of `cost`, so give that too. It may be 0.")

    @property
    def is_endless(self) -> bool:
        return self.days is None

    def _price_per_person(self, days: float) -> Number:
        ends = days if self.days is None else self.times + self.days
        kept = np.sum(np.clip(ends, 0, days) - np.clip(self.times, 0, days))
        return super()._price_per_person(days) + (self.upkeep or 0.0) * kept / YEAR

    def unpriced(self) -> str | None:
        if self.cost is None or self.upkeep is not None or (self.days is not None and self.days <= YEAR):
            return None
        length = "for good" if self.days is None else f"for {self.days:g} days"
        return (
            f"The cost of {self.kind.replace('_', ' ')} leaves out its upkeep: it is paid for once and lasts {length}. "
            "Give `upkeep`, per person and year."
        )

    @property
    def jumps(self) -> Array:
        return self.times if self.days is None else jnp.concatenate([self.times, self.times + self.days])

    def covered(self, t: Number, width: float) -> jax.Array:
        """The effective coverage at time `t`.

        Args:
            t: The time, in days.
            width: The days around that time over which to average, or 0 for the instant.

        Returns:
            The share covered, from 0 to 1.
        """
        return combined_coverage([Schedule(self)], [1.0], t, width)


def time_since(times: Number, t: Number, width: float) -> tuple[ByRound, ByRound]:
    """For each of `times`, along a last axis, return whether it has passed by `t`, and the days since.

    With a `width`, return the share of a window of that many days around `t` that lies after it, and the mean age in
    that share. A fixed time grid can then place a round between its steps, with a gradient in the round's date.
    """
    since = jnp.maximum(jnp.asarray(t)[..., None] + width / 2 - times, 0.0)
    if not width:
        return (jnp.asarray(t)[..., None] >= times) * 1.0, since
    begun = jnp.minimum(since / width, 1.0)
    return begun, since - begun * width / 2


def is_active(times: Number, days: Number | None, t: Number, width: float) -> ByRound:
    """Return 1 for each round at `times` that is under way, and 0 otherwise. A round lasts `days`, or indefinitely."""
    ended = 0.0 if days is None else time_since(times + days, t, width)[0]
    return time_since(times, t, width)[0] - ended


class Schedule(NamedTuple):
    """The rounds of one intervention, and whether they are repeated or stopped after day 0."""

    intervention: Any
    #: For past rounds that are continued: the day on which each is first repeated. It then repeats yearly.
    renewals: Float[jax.Array, " round"] | None = None
    #: The day on which a routine or a lasting measure is cut short.
    until: Number | None = None
    #: Whether the boosters that fall due from day 0 are withheld.
    is_stopped: bool = False

    def dates(self, t: Number) -> ByRound:
        """Return the day from which each round's age counts at `t`."""
        if self.renewals is None:
            return jnp.asarray(self.intervention.times)
        repeats = jnp.maximum(jnp.ceil((jnp.asarray(t)[..., None] - self.renewals) / YEAR), 0)
        return self.intervention.times + YEAR * repeats

    def at(self, t: Number, width: float) -> tuple[ByRound, ByRound]:
        """Return the coverage that each round has reached at `t`, and its age in days."""
        begun, age = time_since(self.intervention.times, t, width)
        if self.renewals is not None:
            now = jnp.asarray(t)[..., None]
            is_renewed = now > self.renewals
            begun = jnp.where(is_renewed, 1.0, begun)
            age = jnp.where(is_renewed, now - self.dates(t), age)
        return self.intervention.in_effect * begun, age


def continued_schedules(past: Sequence[Intervention]) -> list[Schedule]:
    """Continue past interventions of one kind after day 0, each round at the strength of its latest year.

    A round of the last year ages until its anniversary, and an older one until day 0. But if the last year had rounds,
    an older one waits for the anniversary of the one nearest in the calendar. Renewed at day 0 it would be as young
    as that one, and a yearly programme would continue with twice its rounds.
    """
    ageing = [jnp.asarray(one.times) for one in past if not one.is_endless]
    if not ageing:
        return [Schedule(one) for one in past]
    all_times = jnp.concatenate(ageing)
    is_recent = all_times > -YEAR

    def renewals(times: Array) -> jax.Array:
        apart = jnp.abs((times[:, None] - all_times + YEAR / 2) % YEAR - YEAR / 2)
        nearest = all_times[jnp.argmin(jnp.where(is_recent, apart, YEAR), axis=-1)]
        return jnp.maximum(jnp.where(times > -YEAR, times, nearest) + YEAR, 0.0)

    return [Schedule(one, None if one.is_endless else renewals(one.times)) for one in past]


def concatenate_last(parts: Sequence[Array]) -> jax.Array:
    """Concatenate arrays along their last axes, broadcasting the other axes."""
    shape = jnp.broadcast_shapes(*(jnp.shape(part)[:-1] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, (*shape, jnp.shape(part)[-1])) for part in parts], axis=-1)


def latest_round_shares(dates: ByRound, coverage: ByRound, until: ByRound | None = None) -> ByRound:
    """Return for each round the share of people for whom it is the latest, where rounds reach people independently.

    Of two rounds on one day, the second counts as later. A round is not replaced by those from its `until` on.
    """
    count = coverage.shape[-1]
    if count == 1:
        return coverage

    # Round by round, since all pairs at once would fill the memory with many draws and steps.
    def replace(remaining: jax.Array, other: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        index, day, share = (value[..., None] for value in other)
        replaces = (day > dates) | ((day == dates) & (index > np.arange(count)))
        if until is not None:
            replaces &= day < until
        return remaining * (1 - replaces * share), None

    others = (jnp.arange(count), jnp.moveaxis(dates, -1, 0), jnp.moveaxis(coverage, -1, 0))
    return jax.lax.scan(replace, coverage, others, unroll=min(count, 12))[0]


def mean_protection(schedules: Sequence[Schedule], t: Number, width: float) -> Any:
    """Return the population mean of `protection(age)`, where each person has that of their latest round."""
    coverages, ages = zip(*(schedule.at(t, width) for schedule in schedules), strict=True)
    dates = concatenate_last([schedule.dates(t) for schedule in schedules])
    shares = latest_round_shares(dates, concatenate_last(coverages))
    protections = [schedule.intervention.protection(age, width) for schedule, age in zip(schedules, ages, strict=True)]
    return jax.tree.map(lambda *each: jnp.sum(shares * concatenate_last(each), axis=-1), *protections)


def combined_coverage(
    schedules: Sequence[Schedule], efficacies: Sequence[Number], t: Number, width: float
) -> jax.Array:
    """Return the joint effective coverage of `Continuous` interventions, each scaled by its efficacy."""
    parts = []
    for schedule, efficacy in zip(schedules, efficacies, strict=True):
        one = schedule.intervention
        start = schedule.dates(t)
        end = start + (jnp.inf if one.days is None else one.days)
        if schedule.until is not None:
            end = jnp.minimum(end, schedule.until)
        active = is_active(one.times, one.days if schedule.until is None else end - start, t, width)
        if schedule.renewals is not None:
            now = jnp.asarray(t)[..., None]
            active = jnp.where(now > schedule.renewals, now < end, active)
        parts.append((start, end, efficacy * one.in_effect * active))
    starts, ends, coverages = map(concatenate_last, zip(*parts, strict=True))
    until = ends - 1e-6  # rounding must not make consecutive rounds overlap
    return jnp.sum(latest_round_shares(starts, coverages, until), axis=-1)
