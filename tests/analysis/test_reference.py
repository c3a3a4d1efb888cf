import json

import pytest
from analysis.cases import CASES


def close(found, expected, tolerance):
    if expected is None or found is None:
        return found is expected
    if isinstance(expected, list):
        found, expected = complex(*found), complex(*expected)
    return found == pytest.approx(expected, rel=tolerance, abs=0)


@pytest.mark.parametrize("name", CASES)
def test_the_command_meets_the_reference(name, run, tmp_path):
    case = CASES[name]
    path = tmp_path / "model.json"
    path.write_text(json.dumps({key: case[key] for key in ("system", "params", "initial", "times")}))
    result = run("analyse", path, "--json")
    assert (result.code, result.err) == (0, "")
    found = json.loads(result.out)
    for key in ("R0", "R0_ngm"):
        assert close(found[key], case[key], 1e-5 if found["period"] else 1e-8)
    for at in ("disease_free", "endemic"):
        assert close(found["equilibria"][at], case["equilibria"][at], 1e-8)
        assert close(found["leading_root"][at], case["leading_root"][at], 1e-6)
    assert {key: found["extras"][key] for key in case["extras"]} == pytest.approx(case["extras"], rel=1e-6)
    if case["R0"] is not None:
        assert found["stable"]["disease_free"] == (case["R0"] < 1)
    if case["equilibria"]["endemic"]:
        assert found["stable"]["endemic"] == (name not in ("xz_oscillating", "rxb_leaves_square"))
