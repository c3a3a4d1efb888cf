"""Reading and writing plan files: named plans, a time horizon and a budget, in TOML or JSON, or as a table."""

import dataclasses
import datetime
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from jaxmal._errors import InputError, require_count, unknown_name, within
from jaxmal._files import Json, PathLike, note_inputs, read_settings, require_shallow
from jaxmal.drivers.coefficients import is_numeric
from jaxmal.interventions.ages import MAX_AGE
from jaxmal.interventions.base import Days, Default, Validated, Years, stated
from jaxmal.interventions.control import DEFAULT_ALLOWANCE, KINDS, Feeding
from jaxmal.models.plan import EVERYWHERE, TARGET_KEYS, Plan, Target, checked_allowance
from jaxmal.reader.campaigns import read_rounds
from jaxmal.reader.place_names import ALL

T = TypeVar("T")
Kind = TypeVar("Kind", bound=Validated)

FORMAT_VERSION = 1
AS_NOW = "as now"  # the name of the status-quo scenario
DEFAULT_YEARS = 3
MAX_YEARS = 25
MAX_PLANS = 50
MAX_NAME_LENGTH = 120
_ABOUT_THE_PAST = ("stop", "top_up", "keep_routines")
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".dta", ".sav", ".zip", ".gz")
_EXAMPLE = '[[plan]], then name = "Nets", then nets = { coverage = 0.8 }, each on a line of its own'


@dataclasses.dataclass(frozen=True)
class PlanFile:
    """The contents of a plan file, ready for `compare_plans(fit, plans, years=years)`."""

    plans: dict[str, Plan]
    years: int
    budget: float | None


def load_plans(source: PathLike | pd.DataFrame | Mapping[str, Json]) -> PlanFile:
    """Read a plan file.

    Args:
        source: A TOML or JSON file, or a dictionary of its keys: `plan`, and perhaps `years`, `budget`, `feeding` and
            `allowance`. Or a CSV file, workbook or DataFrame with a row for each round: its `location`, `measure`,
            `start`, `coverage` and any other key of that measure, and its `plan` if there are several.

    Returns:
        A record of the `plans` by name, the `years` and the `budget`, ready for `compare_plans` or `optimise`.
    """
    if isinstance(source, Mapping):
        require_shallow(source, "The dictionary of plans")
        return _read(source)
    if isinstance(source, pd.DataFrame):
        return _read(_content_of_table(source))
    note_inputs(source)
    content = _content_of_table(source) if _is_table(Path(source)) else read_settings(source)
    with within(str(source)):
        return _read(content)


def _is_table(path: Path) -> bool:
    if path.suffix.lower() == ".txt" and path.is_file():  # as Excel saves tables, and Notepad plan files
        with path.open("rb") as file:
            return not set(file.read(4096)) & set(b"={")
    return path.suffix.lower() in _TABLE_SUFFIXES


def _content_of_table(source: PathLike | pd.DataFrame) -> dict[str, Any]:
    """Return the plan file that a table of rounds stands for, with one measure for all the places that get it alike."""
    keys = {field.name for kind in KINDS.values() for field in dataclasses.fields(kind)}
    plans: dict[str, dict[str, Any]] = {}
    measures: dict[str, dict[str, Any]] = {}
    seen: dict[tuple[str, str], str] = {}
    for one in read_rounds(source, KINDS, sorted({*keys, "incidence_from", "incidence_below"})):
        key = repr((one.plan, one.measure, one.settings, one.location == ALL))
        if (first := seen.setdefault((key, one.location), one.where)) != one.where:
            raise InputError(f"{one.where} repeats row {first.rpartition(' ')[2]}. Keep one of them.")
        if key not in measures:
            with within(one.where):
                _build(KINDS[one.measure], one.settings, TARGET_KEYS)
            measures[key] = one.settings
            plans.setdefault(one.plan, {"name": one.plan}).setdefault(one.measure, []).append(one.settings)
        if one.location != ALL:
            measures[key].setdefault("places", []).append(one.location)
    return {"plan": list(plans.values())}


def check_names(names: list[str]) -> None:
    """Raise an InputError unless the names of plans are few enough, distinct and printable."""
    if len(names) > MAX_PLANS:
        raise InputError(f"There are {len(names)} plans, and one comparison holds {MAX_PLANS}. Split them.")
    for name in names:
        if not isinstance(name, str) or not name.strip() or len(name) > MAX_NAME_LENGTH:
            raise InputError(f"Each plan needs a name, as text of 1 to {MAX_NAME_LENGTH} characters, not {name!r:.60}.")
        if any(ord(character) < 32 or "\x7f" <= character <= "\x9f" or _is_surrogate(character) for character in name):
            raise InputError(f"The name {name!r} must be one line of text, without tabs or control characters.")
        if name.strip().casefold() == AS_NOW:
            raise InputError(f"{AS_NOW!r} is the name of carrying on unchanged, which is always run. Choose another.")
        if names.count(name) > 1:
            raise InputError(f"Two plans are named {name!r}. Rename one.")


def _is_surrogate(character: str) -> bool:
    """Whether it is half of a surrogate pair, which JSON can spell but UTF-8 cannot encode."""
    return "\ud800" <= character <= "\udfff"


def checked_budget(budget: float) -> float:
    if not is_numeric(budget) or not 0 <= budget < math.inf:
        raise InputError(f"budget must be a number from 0 up, without quotes or a currency, not {budget!r:.60}.")
    return float(budget)


def _table(value: Json, keys: Iterable[str]) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"It must be a table of named values, such as {{ coverage = 0.8 }}, not {value!r:.60}.")
    for key, entry in value.items():
        if key not in keys:
            raise unknown_name("key", key, keys)
        if type(entry) is int and abs(entry) > 1e300:
            raise InputError(f"{key} is too large a number.")
    return value


def _listed(value: T | list[T]) -> list[T]:
    return value if isinstance(value, list) else [value]


def _build(kind: type[Kind], given: Json, others: Sequence[str] = ()) -> Kind:
    fields = dataclasses.fields(kind)
    table = _table(given, [*(field.name for field in fields), *others])
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in table:
            raise InputError(f"There is no {field.name}. Give it as a share, such as {field.name} = 0.8.")
    return kind(**{key: value for key, value in table.items() if key not in others})


def _target(table: Mapping[str, Any], outer: Target = EVERYWHERE) -> Target:
    """Return the target of a table, which inherits the keys that it does not give from `outer`."""
    return dataclasses.replace(outer, **{key: table[key] for key in TARGET_KEYS if key in table})


def _read(content: Mapping[str, Any]) -> PlanFile:
    version = content.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        remedy = "Write numbers without quotes" if isinstance(version, str) else "Upgrade jaxmal"
        raise InputError(f"format_version is {version!r}, and this jaxmal reads {FORMAT_VERSION}. {remedy}.")
    if not content.get("plan") and "plans" not in content:
        raise InputError(f"There is no plan. Write {_EXAMPLE}.")
    _table(content, ("format_version", "years", "budget", "feeding", "allowance", "plan"))
    budget = content.get("budget")
    years = content.get("years", DEFAULT_YEARS)
    years = int(years) if isinstance(years, float) and years.is_integer() else years
    require_count("years", years, 1, MAX_YEARS)
    with within("feeding"):
        feeding = _build(Feeding, content.get("feeding", {}))
    allowance = checked_allowance(content.get("allowance", DEFAULT_ALLOWANCE))
    tables = _listed(content["plan"])
    if not all(isinstance(table, Mapping) and "name" in table for table in tables):
        raise InputError(f"Each plan must be a table with a name. Write {_EXAMPLE}.")
    check_names([table["name"] for table in tables])
    plans = {table["name"]: _plan(table, feeding, allowance) for table in tables}
    return PlanFile(plans, years, None if budget is None else checked_budget(budget))


def _plan(table: Mapping[str, Any], feeding: Feeding, allowance: float) -> Plan:
    interventions = []
    targets = []
    with within(f"plan {table['name']!r}"):
        for key in ("years", "budget", "allowance"):
            if key in table:
                raise InputError(f"{key} holds for the whole file. Move it to the top, above the first [[plan]].")
        whole = _target(_table(table, ("name", *_ABOUT_THE_PAST, *KINDS, *TARGET_KEYS)))
        for kind, given in table.items():
            with within(kind):
                for one in _listed(given) if kind in KINDS else ():
                    interventions.append(_build(KINDS[kind], one, TARGET_KEYS))
                    targets.append(_target(one, whole))
        given = {key: table[key] for key in _ABOUT_THE_PAST if key in table}
        plan = Plan(*interventions, feeding=feeding, allowance=allowance, targets=targets, stop_target=whole, **given)
        if not interventions and not plan.stop:
            raise InputError(f"It has no intervention. Add `stop`, or one of: {', '.join(KINDS)}.")
    return plan


def _settings_as_json(settings: Validated) -> dict[str, Json]:
    def plain(value: Any) -> Json:
        if isinstance(value, datetime.date):
            return value.isoformat()
        if isinstance(value, tuple):
            return [plain(part) for part in value]
        if isinstance(value, Days | Years):
            return f"{value} {'days' if isinstance(value, Days) else 'years'}"
        return value.item() if hasattr(value, "item") else value

    return {key: plain(value) for key, value in stated(settings).items()}


def plan_table(plan: Plan, name: str = "plan") -> dict[str, Any]:
    """Convert `plan` to JSON data that `load_plans` reads back, with its interventions grouped by kind.

    It holds only the settings that were stated, so that the rest can still be drawn.
    """
    own: dict[str, Any] = {"name": name, **plan.stop_target.stated()}
    for key, kinds in (("stop", plan.stop), ("top_up", plan.top_up)):
        if kinds:
            own[key] = len(kinds) == len(KINDS) or list(kinds)
    if plan.keep_routines:
        own["keep_routines"] = True
    for one, target in zip(plan.interventions, plan.targets, strict=True):
        if plan.stop_target.stated().keys() - target.stated().keys():
            raise InputError("A plan file cannot hold `stop` for some places beside measures for all. Name theirs too.")
        own.setdefault(one.kind, []).append(target.stated() | _settings_as_json(one))
    allowance = {} if isinstance(plan.allowance, Default) else {"allowance": plan.allowance}
    return {"format_version": FORMAT_VERSION, **allowance, "feeding": _settings_as_json(plan.feeding), "plan": [own]}


def with_units(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return a `plan_table` with the unit on each time or age that might be refused as meant in another.

    A saved fit's past is read this way, since the fit was made with just those figures.
    """

    def spelled(kind: str, one: Mapping[str, Any]) -> dict[str, Any]:
        usual = {field.name: field.metadata.get("usual", -math.inf) for field in dataclasses.fields(KINDS[kind])}
        short = [key for key, value in one.items() if is_numeric(value) and value < usual.get(key, -math.inf)]
        found = {**one, **{key: f"{one[key]} days" for key in short}}
        if "ages" in one and is_numeric(high := one["ages"][1]) and 15 < high < MAX_AGE:
            found["ages"] = [one["ages"][0], f"{high} years"]
        return found

    (own,) = table["plan"]
    return {**table, "plan": [own | {kind: [spelled(kind, one) for one in own[kind]] for kind in own if kind in KINDS}]}


def plan_text(name: str, plan: Plan, years: int) -> str:
    """Return the text of a TOML plan file that holds one plan."""

    def lines(table: Mapping[str, Json]) -> list[str]:
        return [
            f"{key} = {value if key in ('start', 'latest_start') else json.dumps(value, ensure_ascii=False)}"
            for key, value in table.items()
        ]

    top: dict[str, Any] = plan_table(plan, name) | {"years": years}
    feeding = top.pop("feeding")
    (own,) = top.pop("plan")
    sections = [lines(top)]
    if feeding:
        sections.append(["[feeding]", *lines(feeding)])
    sections.append(["[[plan]]", *lines({key: value for key, value in own.items() if key not in KINDS})])
    for one, target in zip(plan.interventions, plan.targets, strict=True):
        sections.append([f"[[plan.{one.kind}]]", *lines(target.stated() | _settings_as_json(one))])
    return "\n\n".join("\n".join(section) for section in sections) + "\n"
