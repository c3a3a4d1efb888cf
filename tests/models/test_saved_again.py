"""A model file, as editors and word processors save it."""

import json
import tomllib
from pathlib import Path

import pytest

from jaxmal import InputError, load_model

KEPT = Path(__file__).parents[1] / "data" / "format1" / "model.toml"
TEXT = KEPT.read_text(encoding="utf-8")
SAME = {
    "byte order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "Windows-1252": b"# R\xe9union\n" + TEXT.encode(),
    "Windows lines": TEXT.replace("\n", "\r\n").encode(),
    "stray spaces and empty rows": TEXT.replace("\n", "  \n\n ").encode(),
    "JSON": json.dumps(tomllib.loads(TEXT)).encode(),
}
REFUSED = {
    "curly quotes": TEXT.replace('"', "\u201d").encode(),
    "not UTF-8": "# Évora\n".encode("cp850") + TEXT.encode(),
    "line \\d+": TEXT.replace("0.", "0,").encode(),
}


@pytest.mark.parametrize("way", SAME)
def test_it_gives_the_same_model(way, tmp_path):
    (tmp_path / "model.toml").write_bytes(SAME[way])
    again, kept = load_model(tmp_path / "model.toml"), load_model(KEPT)
    assert again.model.parameters() == kept.model.parameters() and again.initial == kept.initial


@pytest.mark.parametrize("cause", REFUSED)
def test_or_a_message_that_names_the_cause(cause, tmp_path):
    (tmp_path / "model.toml").write_bytes(REFUSED[cause])
    with pytest.raises(InputError, match=cause):
        load_model(tmp_path / "model.toml")
