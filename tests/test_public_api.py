"""The public API is what the manual shows, and it keeps working. To record additions: python tests/test_public_api.py

It holds each name in `jaxmal` with its arguments, each command with its flags, and those members of a class whose
names appear as code in the README, the manual's pages or the examples. Other members are free to change.
"""

import dataclasses
import inspect
import json
import re
from pathlib import Path

import typer

import jaxmal
from jaxmal.cli import app

ROOT = Path(__file__).parents[1]
RELEASED = ROOT / "tests" / "data" / "public_api.json"


def names_in_python(code):
    """The attributes, calls, definitions and keywords, outside comments."""
    code = re.sub(r"#.*", "", code)
    return set(re.findall(r"(?<=\.)\w+|\w+(?=\(| ?=)", code))


def names_in_page(text):
    """The names in a page's Python blocks and inline code."""
    blocks = re.findall(r"^```python.*?^```", text, re.M | re.S)
    prose = re.sub(r"^ *```.*?^ *```", "", text, flags=re.M | re.S)
    spans = [span for span in re.findall(r"`([^`]+)`", prose) if not span.startswith(("--", "jaxmal "))]
    return names_in_python("\n".join(blocks)) | set(re.findall(r"\w+", " ".join(spans)))


def shown_names():
    """The names that users are shown. The page on the architecture is about internals."""
    pages = [ROOT / "README.md", *(page for page in (ROOT / "docs").rglob("*.md") if page.name != "architecture.md")]
    names = set()
    for page in pages:
        names |= names_in_page(page.read_text(encoding="utf-8"))
    for example in (ROOT / "examples").glob("*.py"):
        names |= names_in_python(example.read_text(encoding="utf-8"))
    return names


def arguments(function):
    """Each in order, marked `*` if it is keyword-only and `=` if it is optional."""
    return [
        f"{'*' * (one.kind is one.KEYWORD_ONLY)}{one.name}{'=' * (one.default is not one.empty)}"
        for one in inspect.signature(function).parameters.values()
        if one.name != "self" and one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
    ]


def surface():
    """Every name, member and command that exists now, with its arguments."""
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


def public_surface():
    """The surface without the members that the manual does not show. Members are matched by name, in any class."""
    shown = shown_names()
    return {name: value for name, value in surface().items() if "." not in name or name.split(".")[1] in shown}


def breaks(released, now):
    positional = [name.rstrip("=") for name in released if not name.startswith("*")]
    faults = [] if [name.rstrip("=") for name in now[: len(positional)]] == positional else ["the order changed"]
    faults += [f"{name} is gone or required" for name in released if name not in now and f"{name}=" not in now]
    return faults + [f"{name} is new and required" for name in now if name not in released and not name.endswith("=")]


def test_every_released_name_argument_and_flag_still_works():
    released, now = json.loads(RELEASED.read_text()), surface()
    assert not set(released) - set(now)
    assert not {name: faults for name in released if (faults := breaks(released[name], now[name]))}


def test_the_record_holds_what_the_manual_shows_and_nothing_else():
    assert public_surface() == json.loads(RELEASED.read_text()), __doc__


def test_only_code_shows_a_name():
    page = "The mean is `latency.sd`, or `--step`.\n```python\nfit.table(draws=3)  # or .plot()\n```\n"
    assert names_in_page(page) == {"latency", "sd", "table", "draws"}


def test_a_break_is_noticed_and_an_addition_is_not():
    assert not breaks(["a", "*b="], ["a", "c=", "*b="])
    assert all(breaks(["a", "*b="], now) for now in (["a"], ["c=", "a", "*b="], ["a", "*b"], ["a", "*b=", "*c"]))


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert not [name for name in jaxmal.__all__ if f"`{name}`" not in page]


if __name__ == "__main__":
    if RELEASED.exists():
        test_every_released_name_argument_and_flag_still_works()
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in public_surface().items())
    RELEASED.write_text("{\n" + ",\n".join(rows) + "\n}\n")
