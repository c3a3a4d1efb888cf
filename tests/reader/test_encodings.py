"""Properties of `read_text`, on seeded random tables."""

import random

import pytest

from jaxmal._files import EncodingError, read_text

WESTERN = ["Ségou", "São Tomé", "Côte d’Ivoire", "Maranhão", "Nariño", "Thiès", "Conceição", "Évora", "Gao", "Tete"]
SYMBOLS = ["≥5", "≤", "±", "µ", "°", "€", "½", "…", "—", "→", "✓", "🦟", "²", "×", "§", "‰", "β", "λ"]
CYRILLIC = ["Хатлон", "Согд", "Душанбе", "Куляб", "Ош"]
CHINESE = ["云南", "海南", "河南省", "腾冲", "盈江县"]
ANYTHING = [*WESTERN, *SYMBOLS, *CYRILLIC, *CHINESE, "ঢাকা", "አዲስ", "ไทย", "Hà Nội", "سودان"]
TITLES = ["", "Année;Région", ",,,,,,,,,,,,,,,,,,", "# ----------------", '{"model":', "# coding: cp1252"]


def tables(names, count=100):
    rng = random.Random(0)
    for _ in range(count):
        chosen = rng.sample(names, rng.choice([1, 2, 5]))
        rows = [("district", "month", "cases")]
        for _ in range(rng.choice([1, 2, 30, 400])):
            rows.append((rng.choice(chosen), f"2020-{rng.randint(1, 12):02}", str(rng.randrange(999))))
        title = rng.choice(TITLES if names[0] in WESTERN else [""])
        yield rng.choice(["\n", "\r\n"]).join([title, *map(rng.choice(",;\t").join, rows)])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_unicode_reads_exactly(encoding):
    for text in ["", "a", *ANYTHING, *tables(ANYTHING), *tables(SYMBOLS), *tables(CYRILLIC)]:
        assert read_text(text.encode(encoding), "table").content == text


def test_utf16_with_a_big_endian_mark_reads_exactly():
    for text in tables(ANYTHING):
        assert read_text(f"\ufeff{text}".encode("utf-16-be"), "table").content == text


def test_windows_1252_reads_exactly_and_is_named():
    for text in [*WESTERN, *tables(WESTERN)]:
        assert read_text(text.encode("cp1252"), "table") == (text, "utf_8" if text.isascii() else "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_one_accent_far_into_a_large_file_reads_exactly(encoding):
    text = "North,2020-01,15\n" * 700_000 + "Ségou,2020-01,3\n" + "North,2020-01,15\n" * 1000
    raw = text.encode(encoding)
    assert [read_text(raw, "table").content] == [text]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        *((one, ANYTHING) for one in ("UTF8", "utf-8-sig", "utf-16", "UTF-16LE", "utf-16-be", "gb18030")),
        *((one, CYRILLIC) for one in ("cp1251", "Windows-1251", "koi8-r", "iso-8859-5")),
        *((one, ["Ségou", "Nariño", "Évora", "Pará", "Gao"]) for one in ("latin-1", "cp850", "macroman")),
        ("gbk", CHINESE),
    ],
)
def test_a_stated_encoding_reads_exactly(encoding, names):
    for text in tables(names, 20):
        assert read_text(text.encode(encoding), "table", encoding).content == text


def test_a_utf16_mark_outranks_a_stated_encoding():
    """One --encoding serves all the files of a command."""
    assert read_text("Ségou".encode("utf-16"), "table", "cp1251").content == "Ségou"


def test_bytes_that_break_the_stated_encoding_are_refused():
    with pytest.raises(EncodingError, match="table: the text is not UTF-8. Save the file again as UTF-8"):
        read_text("Ségou".encode("cp1252"), "table", "utf-8")


def test_other_scripts_and_damaged_utf8_are_refused():
    others = [text.encode("cp1251") for text in tables([*CYRILLIC[:4], "Гиссар"])] + [
        text.encode("gbk") for text in tables(CHINESE)
    ]
    for raw in [*others, "Ségou,Thiès,".encode() + b"S\xe9gou"]:
        with pytest.raises(EncodingError, match="Save the file again as UTF-8"):
            read_text(raw, "table")
