"""Invented files in ../shared that were once misread or refused, each with its right result."""

import csv
import io
import json
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[3] / "shared" / "faults" / "files"
CASES = json.loads((FOLDER / "cases.json").read_text(encoding="utf-8")) if FOLDER.is_dir() else []
ABSENT = pytest.param({"file": ""}, marks=pytest.mark.skip(reason="needs the files in ../shared/faults"))


@pytest.mark.parametrize("case", CASES or [ABSENT], ids=lambda case: case["file"])
def test_each_file_is_read_right_or_refused_by_its_cause(case, run, monkeypatch):
    monkeypatch.chdir(FOLDER)
    result = run("read", case["file"], *case["flags"])
    assert case.get("expect_warning", "") in result.err
    if result.code:
        assert result.code == 2
        assert any(word in result.err for word in case.get("may_refuse", [])), result.err
        return
    rows = list(csv.DictReader(io.StringIO(result.out)))
    found = {
        "expect_total": sum(float(row["cases"] or 0) for row in rows),
        "expect_places": len({row["location"] for row in rows}),
        "expect_first_start": min(row["start"] for row in rows),
        "expect_first_population": float(rows[0]["population"]) if rows[0]["population"] else None,
    }
    assert {key: found[key] for key in found if key in case} == {key: case[key] for key in found if key in case}
