"""What all interventions share: a coverage, a calendar of rounds and a price."""

import dataclasses
import datetime
import math
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError, require_count, unknown_name
from jaxmal._runtime import is_traced
from jaxmal._types import Array, Number
from jaxmal.drivers.coefficients import as_real, is_numeric
from jaxmal.drivers.effects import Effects
from jaxmal.interventions.rounds import YEAR, Course, covered_by

MOST_ROUNDS = 200


class Unstated(float):
    """A default, as against the same number given by the user: only a default may be drawn."""


def _as_number(given: Number | None) -> Number | None:
    return given if isinstance(given, Unstated) else as_real(given)


def setting(default: Any = dataclasses.MISSING, *, low: float = 0.0, high: float = math.inf, **options: Any) -> Any:
    """Declare a number and its range. It may be None only if that is its default."""
    options = {"converter": _as_number, "kw_only": True, **options}
    default = Unstated(default) if isinstance(default, float) else default
    return eqx.field(default=default, metadata={"range": (low, high)}, **options)


def choice_setting(key: str, default: str | None, known: Iterable[str]) -> Any:
    def as_known(given: str | None) -> str | None:
        name = str(given).strip().casefold()
        if name not in known and given is not default:
            raise unknown_name(key, str(given), known)
        return None if given is None else name

    return eqx.field(default=default, converter=as_known, static=True, kw_only=True)


def _as_day(given: Number | str | datetime.date | np.datetime64 | None) -> Number | datetime.date | None:
    if isinstance(given, str | np.datetime64):
        try:
            return datetime.date.fromisoformat(str(given).strip()[:10])
        except ValueError:
            raise InputError(
                f"{given!r} is not a date. Write one such as 2026-03-01, or a number of days without quotes."
            ) from None
    if isinstance(given, datetime.date):
        return given.date() if isinstance(given, datetime.datetime) else given
    return _as_number(given)


def _as_count(given: float) -> float:
    return int(given) if isinstance(given, float) and given.is_integer() else given


class Checked(eqx.Module):
    """A value whose settings are held to their ranges."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_date = isinstance(value, datetime.date) and field.metadata.get("converter") is _as_day
            if "range" not in field.metadata or is_date or is_traced(value) or value is field.default is None:
                continue
            low, high = field.metadata["range"]
            if not is_numeric(value) or np.ndim(value) or not np.isfinite(value):
                hint = " Write it without quotes, with a decimal point." if isinstance(value, str) else ""
                raise InputError(f"{field.name} must be one finite number, not {value!r:.60}.{hint}")
            if not low <= value <= high:
                allowed = f"at least {low:g}" if math.isinf(high) else f"from {low:g} to {high:g}"
                hint = f" For {value:g}%, write {value / 100:g}." if high <= 1 < value <= 100 else ""
                raise InputError(f"{field.name} must be {allowed}, not {value:g}.{hint}")


def stated(value: Checked) -> dict[str, Any]:
    """The settings that the user gave. A name or a count that equals its default changes nothing, and is left out."""
    found = {}
    for field in dataclasses.fields(value):
        given = getattr(value, field.name)
        if not (
            given is None or isinstance(given, Unstated) or ("range" not in field.metadata and given == field.default)
        ):
            found[field.name] = given
    return found


class Intervention(Checked):
    """Rounds that each reach the share `coverage`, chosen anew.

    Args:
        coverage: The share of people, from 0 to 1, that each round reaches, chosen anew.
        start: The first round, as a day of the model; for a fit, a date or the days after its data end.
        rounds: How many rounds there are in a season.
        every: The days between those rounds.
        seasons: In how many successive years those rounds take place.
        cost: Of reaching one person in one round, in your currency.
        latest_start: Until when `optimise` may put off the start, given as `start` is. Without it the start stays.
        use: The share of the coverage that is in effect. Unless given it is 1, or is drawn where a plan is drawn.
    """

    #: Its name in a plan file.
    kind: ClassVar[str]

    coverage: Number = setting(high=1.0, kw_only=False)
    start: Any = setting(0.0, low=-math.inf, converter=_as_day)
    rounds: int = eqx.field(default=1, converter=_as_count, static=True, kw_only=True)
    every: Number | None = setting(None, low=1.0)
    seasons: int = eqx.field(default=1, converter=_as_count, static=True, kw_only=True)
    cost: Any = setting(None)
    latest_start: Any = setting(None, low=-math.inf, converter=_as_day)
    use: Number | None = setting(None, high=1.0)

    def __check_init__(self) -> None:
        require_count("rounds", self.rounds, 1, MOST_ROUNDS)
        require_count("seasons", self.seasons, 1, MOST_ROUNDS // self.rounds)
        if self.rounds > 1 and self.every is None:
            raise InputError(f"{self.rounds} rounds need `every`, the days between them.")
        if self.rounds == 1 and self.every is not None:
            raise InputError("`every` needs `rounds`, which says how many there are. Give both, or neither.")

    @property
    def times(self) -> Array:
        """The day of each round."""
        if isinstance(self.start, datetime.date):
            raise InputError(f"A model has no calendar. Give the start of {self.kind} as a day, not as {self.start}.")
        season, within = np.divmod(np.arange(self.seasons * self.rounds), self.rounds)
        return self.start + YEAR * season + within * (0.0 if self.every is None else self.every)

    @property
    def jumps(self) -> Array:
        return self.times

    @property
    def reached(self) -> Number:
        """The people reached over all rounds at full coverage, per person in the population."""
        return self.rounds * self.seasons

    @property
    def in_effect(self) -> Number:
        """The share that a round protects: `coverage` times `use`."""
        return self.coverage if self.use is None else self.coverage * self.use

    @property
    def is_endless(self) -> bool:
        """Whether it goes on at full strength until it is stopped."""
        return False

    def price(self, population: float, days: float) -> float:
        """What it costs at full coverage.

        Every round and its booster is paid for.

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
        """What it does other than through the feeding cycle.

        Args:
            t: The time, in days.
            width: The days around that time over which to average, or 0 for the instant.

        Returns:
            Factors on the rates of transmission, where 1 is no change, and rates of clearance per day.
        """
        return Effects()

    def assumptions(self) -> dict[str, Any]:
        """Its own parameters, with those that the product supplies.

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
        """The same, with days in place of its dates.

        Args:
            origin: The date of day 0.

        Returns:
            A new intervention.
        """
        dates = {name: day for name, day in self.settings().items() if isinstance(day, datetime.date)}
        return dataclasses.replace(self, **{name: (day - origin).days for name, day in dates.items()})


class Lasting(Intervention):
    """A measure that holds at full strength for `days` after each round, or else for good.

    Args:
        days: For how many days each round holds at full strength. Without it, a round lasts for good.
        upkeep: The cost of keeping it up for one person for a year, on top of the `cost` of each round.
    """

    days: Number | None = setting(None, low=1.0)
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
        """How much of it is in force.

        Args:
            t: The time, in days.
            width: The days around that time over which to average, or 0 for the instant.

        Returns:
            The share covered, from 0 to 1.
        """
        return covered_by([Course(self)], [1.0], t, width)
