import json
import subprocess
import sys

import pandas as pd
import pytest


def test_from_example_to_forecast(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "simulated" in run("example", "cases.csv").out
    done = run("fit", "cases.csv", "--method", "fast")
    out = tmp_path / "cases_fit"
    assert done.code == 0 and "R0" in done.out and "report.html" in done.out
    assert {path.name for path in out.iterdir()} == {
        "summary.json",
        "fitted.csv",
        "posterior.nc",
        "report.html",
        "jaxmal_files.json",
    }
    summary = json.loads((out / "summary.json").read_text())
    assert summary["format_version"] == 3 and {"converged", "divergences", "draws"} <= set(summary["diagnostics"])
    for name in ("R0", "a", "e1", "e2", "tau1", "tau2", "reporting"):
        assert {"median", "q05", "q95", "rhat", "ess_bulk", "prior_median", "contraction"} <= set(
            summary["parameters"][name]
        )

    before = (out / "report.html").read_text()
    assert run("forecast", out, "--horizon", 4).code == 0
    assert len(pd.read_csv(out / "forecast.csv")) == 4 * 23
    assert "threshold" in (out / "report.html").read_text().replace("threshold", "", before.count("threshold"))

    assert "would overwrite" in run("forecast", out, "--covariate-file", out / "forecast.csv").err
    again = run("fit", "cases.csv", "--method", "fast")
    assert again.code == 2 and "--overwrite" in again.err and (out / "forecast.csv").exists()


def test_backtest_prints_scores_by_horizon(run, example_file, tmp_path):
    done = run("backtest", example_file, "--origins", 2, "--horizon", 2, "--scores", tmp_path / "scores.csv")
    assert done.code == 0 and "crps_log" in done.out and "seasonal naive forecast" in done.out
    assert len(pd.read_csv(tmp_path / "scores.csv")) == 8


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table.assign(cases=0), [], "every count is zero"),
        (lambda table: table.assign(cases=4000 * (table.index == 30)), [], "2022-07 (4,000)"),
        (lambda table: table.assign(population=150), [], "population of 150"),
        (lambda table: table.head(5), [], "at least 12"),
        (lambda table: table.drop(columns="population"), [], "--population"),
        (lambda table: table, ["--disease", "measles"], "falciparum"),
        (lambda table: table, ["--method", "slow"], "nuts"),
        (lambda table: table, ["--config", "absent.toml"], "absent.toml"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(run, example_file, tmp_path, change, options, message):
    change(pd.read_csv(example_file)).to_csv(tmp_path / "cases.csv", index=False)
    done = run("fit", tmp_path / "cases.csv", "--out", tmp_path / "out", *options)
    assert done.code == 2 and message in done.err and "Traceback" not in done.err
    assert not (tmp_path / "out").exists()


def test_example_leaves_another_file_alone(run, tmp_path):
    (tmp_path / "mine.csv").write_text("mine")
    assert run("example", tmp_path / "mine.csv").code == 2
    assert (tmp_path / "mine.csv").read_text() == "mine"


def test_the_example_country_is_written_whole_or_not_at_all(run, tmp_path):
    assert run("example", "--country", tmp_path / "new").code == 0
    counts = pd.read_csv(tmp_path / "new" / "simulated_districts.csv")
    areas = json.loads((tmp_path / "new" / "simulated_map.geojson").read_text())["features"]
    assert counts["district"].value_counts().to_dict() == {area["properties"]["district"]: 60 for area in areas}
    (tmp_path / "simulated_map.geojson").write_text("mine")
    assert run("example", "--country", tmp_path).code == 2
    assert [path.read_text() for path in tmp_path.glob("*.*")] == ["mine"]
    assert run("example", "cases.csv", "--country", tmp_path / "new").code == 2


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["read", "FILE"]])
def test_help_and_read_do_not_import_jax(arguments, example_file):
    arguments = [str(example_file) if word == "FILE" else word for word in arguments]
    done = subprocess.run([sys.executable, "-Ximporttime", "-m", "jaxmal", *arguments], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "typer" in imported and "jax" not in imported


def test_an_update_repeats_the_flags_of_the_earlier_fit(run, example_file, tmp_path):
    table = pd.read_csv(example_file).rename(columns={"cases": "a"}).drop(columns="population").assign(b=7)
    table.loc[59, "a"] = 120
    table[:-1].to_csv(tmp_path / "may.csv", index=False)
    table.to_csv(tmp_path / "june.csv", index=False)
    flags = "--cases", "a", "--population", 250_000, "--unobserved", "2021-03", "--keep-counts"
    assert not run("fit", tmp_path / "may.csv", "--method", "fast", "--out", tmp_path / "old", *flags).code
    done = run("fit", tmp_path / "june.csv", "--method", "fast", "--out", tmp_path / "new", "--from", tmp_path / "old")
    assert "As in the earlier fit: --cases, --population, --unobserved." in done.err
    cases = pd.read_csv(tmp_path / "new" / "fitted.csv")["cases"]
    assert cases.isna().sum() == 1 and cases.iloc[-1] == 120


def test_a_backtest_scores_no_count_that_is_set_aside(run, example_file, tmp_path):
    table = pd.read_csv(example_file)
    table.loc[[56, 59], "cases"] = 99_999
    table.to_csv(tmp_path / "cases.csv", index=False)
    assert not run("backtest", tmp_path / "cases.csv", "--origins", 1, "--horizon", 3, "--scores", tmp_path / "s").code
    assert set(pd.read_csv(tmp_path / "s")["cases"]) == set(table["cases"][57:59])
