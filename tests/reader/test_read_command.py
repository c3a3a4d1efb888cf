import inspect
import os
import subprocess
import sys

from jaxmal.cli.options import with_reading_options
from jaxmal.reader.cases import read_cases

TABLE = "district,month,cases|=Ségou,2020-01,5|=Ségou,2020-03,7|Kita,2020-02,0"
TIDY = """location,start,end,cases,population
'=Ségou,2020-01-01,2020-01-31,5,1200
'=Ségou,2020-02-01,2020-02-29,,1200
'=Ségou,2020-03-01,2020-03-31,7,1200
Kita,2020-02-01,2020-02-29,0,1200
"""


def test_the_table_goes_to_standard_output_and_reads_back(run, write):
    result = run("read", write(TABLE), "--population", "1200")
    assert (result.code, result.out) == (0, TIDY)
    assert result.err.startswith("Read 2 places, monthly, 2020-01-01 to 2020-03-31: 12 cases, 1 unobserved period;")
    assert len(result.err.splitlines()) <= 2
    assert run("read", write(TIDY, "tidy.csv")).out == TIDY


def test_where_keeps_some_rows(run, write):
    assert run("read", write(TABLE), "--where", "district=kita").out.splitlines()[1:] == [
        "Kita,2020-02-01,2020-02-29,0,"
    ]


def test_bad_input_exits_with_2_and_prints_no_table(run, write):
    for arguments, message in (
        (["absent.csv"], "Cannot read absent.csv"),
        ([write(TABLE), "--cases", "csaes"], "Did you mean 'cases'?"),
        ([write(TABLE), "--where", "district"], "COLUMN=VALUE"),
        ([write(TABLE), "--where", "location=Kitta"], "Did you mean 'Kita'?"),
        ([write(TABLE), "--weeks", "cdc"], "iso, mmwr"),
        ([write(TABLE), "--population", "-4"], "at least 1"),
    ):
        result = run("read", *arguments)
        assert (result.code, result.out) == (2, "")
        assert message in result.err


def test_every_argument_of_read_cases_is_a_flag():
    flags = inspect.signature(with_reading_options(lambda series: None)).parameters
    assert set(flags) - {"files"} == set(inspect.signature(read_cases).parameters) - {"source", "on_fault"}


def test_a_fitting_command_gets_the_sound_places_and_the_faults_of_the_rest(write):
    rows = (
        f"{place},2020-{month},{cases}" for place, cases in (("A", 3), ("B", 0), ("C", -1)) for month in range(1, 13)
    )
    got = {}
    command = with_reading_options(lambda series, faults: got.update(series=series, faults=faults))
    command([write("district,month,cases|" + "|".join(rows))], population="100")
    assert [one.location for one in got["series"]] == ["A"]
    assert "every count is zero" in got["faults"]["B"] and "is negative" in got["faults"]["C"]


def test_reading_needs_neither_jax_nor_a_utf8_locale(write):
    script = "import sys; sys.modules['jax'] = None; from jaxmal.cli import main; main(sys.argv[1:])"
    locale = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-c", script, "read", write(TABLE), "--population", "1200"]
    assert subprocess.run(command, capture_output=True, env=locale, check=True).stdout.decode() == TIDY
