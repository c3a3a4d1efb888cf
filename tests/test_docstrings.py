"""Each function, class and method of the public API describes its arguments, and what it returns."""

import dataclasses
import enum
import inspect
import json
import re
from pathlib import Path

import jaxmal

PUBLIC_API = Path(__file__).parent / "data" / "public_api.json"


def described(text):
    """The names that have an entry under "Args:" or "Attributes:"."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", text, re.MULTILINE)
    return set(re.findall(r"^    \**(\w+): \S", "".join(sections), re.MULTILINE))


def faults_of(value):
    text, is_class = inspect.getdoc(value) or "", inspect.isclass(value)
    if not text:
        return ["no docstring"]
    if is_class and issubclass(value, Exception | enum.Enum):
        return []
    signature = inspect.signature(value.__init__ if is_class and not hasattr(value, "_fields") else value)
    names = [name for name in signature.parameters if name not in ("self", "cls") and not name.startswith("_")]
    known = described(text)
    faults = [] if is_class else [f"{name} is described but is no argument" for name in known - set(names)]
    if dataclasses.is_dataclass(value):  # a model's parameter carries its own meaning and unit
        declared = {field.name: field.metadata.get("parameter") for field in dataclasses.fields(value)}
        known |= {name for name, parameter in declared.items() if parameter and parameter.meaning}
    faults += [f"{name} is not described" for name in names if name not in known]
    if not is_class and signature.return_annotation is not None and not re.search(r"^Returns:\n    \S", text, re.M):
        faults.append("what it returns is not described")
    return faults


def public():
    """The names in `jaxmal`, and the methods that test_public_api.py records because the manual shows them."""
    for name in jaxmal.__all__:
        yield name, getattr(jaxmal, name)
    for name in json.loads(PUBLIC_API.read_text()):
        if "." in name:
            owner, key = name.split(".")
            member = getattr(getattr(jaxmal, owner), key, None)
            if inspect.isfunction(member) or inspect.ismethod(member):
                yield name, member


def test_every_argument_and_result_is_described():
    found = dict(public())
    assert {"fit", "Nets", "Nets.price", "Gamma.from_mean", "xiao_zou.field"} <= set(found)
    assert not {name: faults for name, value in found.items() if (faults := faults_of(value))}


def test_an_omission_is_noticed():
    def weigh(nets, days, *, seed=0) -> float:
        """It speaks of days: but only in passing.

        Args:
            nets: How many.
            sed: Misspelt.
        """

    assert faults_of(weigh) == [
        "sed is described but is no argument",
        "days is not described",
        "seed is not described",
        "what it returns is not described",
    ]
