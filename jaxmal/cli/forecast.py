"""The commands `jaxmal forecast` and `jaxmal backtest`, each for one place or a country's folder."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from jaxmal._errors import InputError, require_count
from jaxmal._files import folder_of, note_inputs, require_not_input, require_writable, write_csv
from jaxmal.cli.options import POPULATIONS_NOTE, Folder, Seed, with_fitting_options

if TYPE_CHECKING:
    from jaxmal.forecasting.backtesting import Backtest
    from jaxmal.forecasting.forecasts import Forecast
    from jaxmal.inference.surveillance.settings import Settings
    from jaxmal.reader.series import CaseSeries


def forecast_command(
    folder: Folder,
    horizon: Annotated[int, typer.Option(metavar="N", help="How many periods ahead.")] = 6,
    covariate_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The covariates' future. Without it, past years stand in.")
    ] = None,
    samples: Annotated[int, typer.Option(metavar="N", help="Sample trajectories to write after the quantiles.")] = 0,
    seed: Seed = 0,
) -> None:
    """Forecast cases from a fit, or from a run of many places: DIR/forecast.csv in hubverse form, and a fan chart."""
    from jaxmal.forecasting.forecasts import DEFAULT_DRAWS, FORECAST_FILES, MAX_HORIZON, forecast, read_future
    from jaxmal.inference.results.folder import ResultsFolder
    from jaxmal.inference.results.result import load_fit
    from jaxmal.places.country import is_country
    from jaxmal.reader.series import population_note
    from jaxmal.report.page import REPORT_FILE, write_report

    require_count("--horizon", horizon, 1, MAX_HORIZON)
    require_count("--samples", samples, 0, DEFAULT_DRAWS)
    note_inputs(covariate_file)
    if is_country(folder):
        _forecast_country(folder, horizon, covariate_file, samples, seed)
        return
    fit = load_fit(folder)
    folder = folder_of(folder)
    ResultsFolder(folder).require_replaceable([*FORECAST_FILES, REPORT_FILE])
    covariates = None if covariate_file is None else read_future(fit, covariate_file, horizon)
    ahead = cast("Forecast", forecast(fit, horizon, covariates=covariates, seed=seed))
    written = ahead.save(folder, samples=samples)
    _echo_summary(ahead)
    typer.echo(population_note(fit.series, horizon))
    typer.echo(f"Forecast: {written}\nReport: {write_report(fit, folder)}")


def _forecast_country(folder: Path, horizon: int, covariate_file: Path | None, samples: int, seed: int) -> None:
    from jaxmal.forecasting.totals import TOTAL, is_total
    from jaxmal.places.forecasts import forecast_places

    ahead = forecast_places(folder, horizon, covariate_file=covariate_file, samples=samples, seed=seed)
    places = sum(not is_total(label) for label in ahead)
    typer.echo(f"The total of {places} place{'s' * (places > 1)}:")
    _echo_summary(ahead[TOTAL])
    typer.echo(POPULATIONS_NOTE)
    typer.echo(f"Forecast of each place and the total: {folder / 'forecast.csv'}\nPage: {folder / 'index.html'}")


def _echo_summary(ahead: "Forecast") -> None:
    import pandas as pd

    table = pd.concat([ahead.summary(), ahead.total().assign(horizon="all")])
    table = table.rename(columns={"q05": "5%", "q95": "95%", "chance_above": "chance above it"})
    formats = {"threshold": "{:.0f}".format, "chance above it": "{:.0%}".format}
    typer.echo(table.to_string(index=False, na_rep="", formatters=formats))


@with_fitting_options
def _backtest_files(
    *,
    series: "list[CaseSeries]",
    horizon: Annotated[int, typer.Option(metavar="N", help="How many periods ahead.")] = 6,
    origins: Annotated[int, typer.Option(metavar="N", help="How many forecasts to make.")] = 8,
    stride: Annotated[
        int | None, typer.Option(metavar="N", help="Periods between origins. [default: up to five months]")
    ] = None,
    scores: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every forecast's scores as CSV.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file of scores.")] = False,
    method: Annotated[
        str | None, typer.Option(metavar="nuts|fast", help="How to fit at each origin. [default: fast]")
    ] = None,
    settings: "Settings",
) -> None:
    """Forecast from past dates, each time from the data before, and score that against a seasonal naive forecast.

    In place of FILE, the folder of a run of many places scores each of them and their total, in DIR/backtest.csv.
    """
    from jaxmal.forecasting.backtesting import backtest

    if scores is not None:
        require_writable(scores.parent, "--scores")
        require_not_input(scores)
        if scores.exists() and not overwrite:
            raise InputError(f"{scores} exists. Give --scores another name, or add --overwrite.")
    result = backtest(series, horizon=horizon, origins=origins, stride=stride, config=settings)
    _echo_backtest(result)
    if scores is not None:
        write_csv(scores, result.scores)


@functools.wraps(_backtest_files)
def backtest_command(**arguments: Any) -> None:
    if not any(path.is_dir() for path in arguments["files"]):
        _backtest_files(**arguments)
        return
    from jaxmal.places.country import SCORES_FILE
    from jaxmal.places.forecasts import backtest_places

    folder, *more = arguments.pop("files")
    wanted = {name: arguments.pop(name) for name in ("horizon", "origins", "stride")}
    method = arguments.pop("method") or "fast"
    if more or any(value not in (None, [], ()) and value is not False for value in arguments.values()):
        raise InputError(
            "A folder is backtested with the data and settings of its run. Give one, and no options but --horizon, "
            "--origins, --stride and --method."
        )
    _echo_backtest(backtest_places(folder, method=method, **wanted))
    typer.echo(f"Scores of each place and the total: {folder / SCORES_FILE}")


def _echo_backtest(result: "Backtest") -> None:
    typer.echo(result.summary().to_string(float_format="{:.3g}".format))
    typer.echo(f"\n{result.verdict()}")
