"""What has been released keeps working. To record additions: python tests/test_public_api.py"""

import dataclasses
import inspect
import json
from pathlib import Path

import typer

import jaxmal
from jaxmal.cli import app

RELEASED = Path(__file__).parent / "data" / "public_api.json"


def arguments(function):
    """Each in order, marked `*` if it is keyword-only and `=` if it is optional."""
    return [
        f"{'*' * (one.kind is one.KEYWORD_ONLY)}{one.name}{'=' * (one.default is not one.empty)}"
        for one in inspect.signature(function).parameters.values()
        if one.name != "self" and one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
    ]


def surface():
    found = {}
    for name in jaxmal.__all__:
        value = getattr(jaxmal, name)
        if not inspect.isclass(value):
            found[name] = arguments(value)
            continue
        found[name] = arguments(value.__init__) if inspect.isfunction(value.__init__) else []
        own = {key for base in value.__mro__ if base.__module__.startswith("jaxmal") for key in vars(base)}
        own |= {field.name for field in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
        for key in sorted(key for key in own if not key.startswith("_") and key != "model_config"):
            member = getattr(value, key, None)
            found[f"{name}.{key}"] = arguments(member) if inspect.isfunction(member) else []
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for option in command.params for flag in option.opts if flag.startswith("-"))
        found[f"jaxmal {name}"] = [f"*{flag}=" for flag in flags]
    return found


def breaks(released, now):
    positional = [name.rstrip("=") for name in released if not name.startswith("*")]
    faults = [] if [name.rstrip("=") for name in now[: len(positional)]] == positional else ["the order changed"]
    faults += [f"{name} is gone or required" for name in released if name not in now and f"{name}=" not in now]
    return faults + [f"{name} is new and required" for name in now if name not in released and not name.endswith("=")]


def test_every_released_name_argument_and_flag_still_works():
    released, now = json.loads(RELEASED.read_text()), surface()
    assert not set(released) - set(now)
    assert not {name: faults for name in released if (faults := breaks(released[name], now[name]))}


def test_additions_are_deliberate():
    assert surface() == json.loads(RELEASED.read_text()), __doc__


def test_a_break_is_noticed_and_an_addition_is_not():
    assert not breaks(["a", "*b="], ["a", "c=", "*b="])
    assert all(breaks(["a", "*b="], now) for now in (["a"], ["c=", "a", "*b="], ["a", "*b"], ["a", "*b=", "*c"]))


def test_every_public_name_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert not [name for name in jaxmal.__all__ if f"`{name}`" not in page]


if __name__ == "__main__":
    if RELEASED.exists():
        test_every_released_name_argument_and_flag_still_works()
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    RELEASED.write_text("{\n" + ",\n".join(rows) + "\n}\n")
