"""The reference cases, and random models of the same forms, which reuse their compilations."""

import json
from pathlib import Path

import numpy as np

from jaxmal.models.model_file import load_model

CASES = {
    case["id"]: case for case in json.loads((Path(__file__).parents[1] / "data/reference.json").read_text())["cases"]
}


def model_of(case):
    return load_model(CASES[case]).model


def shuffled(model, rng, *, spread=3.0, stretch=(1.0, 1.0)):
    """Each parameter scaled by up to `spread` either way, and each latency by a factor in `stretch`."""
    changes = {}
    for name, value in model.parameters().items():
        described = model.describe(name)
        if "." not in name:
            low, high = stretch if described.kind == "latency" else (1 / spread, spread)
            changes[name] = min(float(value) * np.exp(rng.uniform(np.log(low), np.log(high))), described.high)
    if "b1" in changes:
        changes |= {"b1": changes["d1"], "b2": changes["d2"]}
    if "q" in changes:
        changes["q"], changes["p"] = sorted((changes["p"], changes["q"]))
    return model.replace(**changes)
