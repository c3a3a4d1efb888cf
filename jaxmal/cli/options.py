"""Options that several commands share, and decorators that add the reading and fitting options to a command."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import UnionType
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxmal._errors import InputError
from jaxmal._files import note_inputs
from jaxmal._runtime import use_device

if TYPE_CHECKING:
    from jaxmal.inference.surveillance.settings import Settings
    from jaxmal.reader.series import CaseSeries

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="What `jaxmal fit --out` wrote.")]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same result.")]
POPULATIONS_NOTE = "Each place's population goes as far as it was given, and is then held at its last value."
_MAX_LINES = 10
_KEYWORD = inspect.Parameter.KEYWORD_ONLY


def _option(kind: type | UnionType, metavar: str | None, help_text: str, *flag: str) -> Any:
    return Annotated[kind, typer.Option(*flag, metavar=metavar, help=help_text, show_default=False)]


def _text(metavar: str, help_text: str) -> tuple[Any, None]:
    return _option(str | None, metavar, help_text), None


def _texts(metavar: str, help_text: str, *flag: str) -> tuple[Any, None]:
    return _option(list[str] | None, metavar, f"{help_text} Repeatable.", *flag), None


def _switch(flag: str, help_text: str) -> tuple[Any, bool]:
    return _option(bool, None, help_text, flag), False


_FILES = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Case counts: CSV, Excel, Parquet, R, Stata or SPSS.")
]

# By keyword of `read_cases`: the annotation and the default.
_READING_OPTIONS = {
    "cases": _texts("COLUMN", "The counts: a column or indicator, or a pattern such as '*Confirmed*' to sum."),
    "period": _texts("COLUMN", "The column of dates or periods, or each of its parts (year, week)."),
    "location": _texts("COLUMN", "The column of place names."),
    "where": _texts("COLUMN=VALUE", "Keep only these rows; location=NAME picks a place in any layout."),
    "population": _text("NUMBER|COLUMN|FILE", "The population at risk."),
    "covariates": _texts("NAME", "A column to keep as a covariate, such as rainfall.", "--covariate"),
    "covariate_file": _text("FILE", "Another file that holds the covariates, at any time step."),
    "completeness": _text("COLUMN", "The share of reports received, which scales the expected counts."),
    "under_five": _texts("NAME", "The cases under five: a column, indicator or pattern; in a line list, the age."),
    "imported": _texts("NAME", "The imported cases; in a line list, a yes/no column or COLUMN=VALUE."),
    "tested": _texts("NAME", "The people tested: a column, indicator or pattern."),
    "suspected": _texts("NAME", "The people suspected of malaria: a column, indicator or pattern."),
    "cases_only": _switch("--cases-only", "Use no imports, tests, ages, reports or species that a flag does not name."),
    "deaths": _texts("NAME", "Malaria deaths, for your own fatality ratio; in a line list, yes/no or COLUMN=VALUE."),
    "since": _text("DATE", "The day or period with which the record starts."),
    "until": _text("DATE", "The day or period with which it ends. A line list has zeros up to then."),
    "leave_out": _texts("LABEL", "Do not count this column, place or period."),
    "missing": _texts("TEXT", "A cell that says this, such as '<5' or 999, is an unknown count."),
    "sum_over": _texts("COLUMN", "Add up the rows that differ in this column, such as age group, or any: row."),
    "frequency": _text("daily|weekly|monthly|...", "The length of a period; shorter ones are added up."),
    "places_across": _switch("--places-across", "Each column of counts is a place."),
    "line_list": _switch("--line-list", "Each row is one case."),
    "sheet": _text("NAME", "The sheet of a workbook, or a pattern for several."),
    "date_order": _text("dmy|mdy|ymd", "The order in dates such as 01/02/2024."),
    "weeks": _text("iso|mmwr", "Numbered weeks start on Monday (iso) or on Sunday (mmwr)."),
    "week_ending": _switch("--week-ending", "A weekly row's date is the week's last day, not its first."),
    "time_zone": _text("ZONE", "The zone of dates that have a time, such as Africa/Nairobi or UTC+3."),
    "decimal": _text("point|comma", "The decimal mark."),
    "encoding": _text("NAME", "The text encoding, such as cp1251."),
    "dashes": _text("zero|blank", "What a count of '-' means."),
    "blanks_as_zeros": _switch("--blanks-as-zeros", "Blank and absent periods had no cases (DHIS2 drops zeros)."),
    "drop_last": _switch("--drop-last", "Leave out the last reported period, as only partly reported."),
    "zero_runs_unobserved": _switch("--zero-runs-unobserved", "Take suspect runs of zeros as missing reports."),
    "unobserved": _texts("PERIOD", "Take a period, such as 2020-04 or 2020-04..2020-06, as unobserved."),
    "explain": _switch("--explain", "Show in full which cells were counted, and why the others were not."),
}

# By name: the type, the placeholder and the help.
_FITTING_OPTIONS = {
    "disease": (str, "NAME", "falciparum, vivax, dengue or zika. [default: as the file says, or else falciparum]"),
    "region": (
        str,
        "NAME",
        "Whose vivax relapses: temperate, tropical, south-east-asia, melanesia, south-america, south-asia or africa.",
    ),
    "transmission": (str, "KIND", "constant, seasonal or flexible (the default, except for a short outbreak)."),
    "latency": (str, "SHAPE", "Of both latencies: fixed, exponential, gamma, lognormal or uniform."),
    "temperature": (str, "COLUMN", "Degrees C, to drive biting, mosquito survival and the incubation period."),
    "imported_share": (float, "SHARE", "The share of cases that you believe imported, if there is no --imported."),
    "reporting_change": (str, "DATE", "Estimate a step in the share reported, such as when rapid tests arrived."),
    "past": (
        Path,
        "FILE",
        "Dated earlier campaigns: a table with a row for each round, or a TOML plan file.",
    ),
    "keep_counts": (bool, None, "Fit even the counts that the series cannot have produced, such as final zeros."),
    "threshold": (str, "RULE", "Of epidemics: two-sd (earlier years' mean + 2 sd; the default) or quartile."),
    "strata": (str, "CUTS", "Of a country's places, in cases per 1,000 a year. [default: WHO's 100,250,450]"),
    "config": (Path, "FILE", "A TOML file of settings and priors. The other options override it."),
    "seed": (int, "N", "The same seed gives the same result. [default: 0]"),
}


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the FILE... argument and the reading options, in place of its parameter `series`.

    `series` receives the list of CaseSeries, once what was understood has gone to standard error. A command that
    also has a parameter `faults` is one that fits. From a file of many places it receives the fittable ones in
    `series`, and in `faults` the message for each other place, by name. A lone place's fault is always raised.
    """
    parameters = inspect.signature(command, eval_str=False).parameters
    merged = [inspect.Parameter("files", _KEYWORD, annotation=_FILES)]
    merged += [one.replace(kind=_KEYWORD) for name, one in parameters.items() if name not in ("series", "faults")]
    merged += [
        inspect.Parameter(name, _KEYWORD, annotation=annotation, default=default)
        for name, (annotation, default) in _READING_OPTIONS.items()
    ]

    @functools.wraps(command)
    def reading_command(files: list[Path], **arguments: Any) -> None:
        from jaxmal.reader.refusal import Refusal, suggested_commands

        options = {name: value for name in _READING_OPTIONS if (value := arguments.pop(name, None))}
        note_inputs(*files, options.get("population"), options.get("covariate_file"))
        faults: dict[str, str] = {}
        if "faults" in parameters:
            arguments["faults"] = faults
        try:
            series = _read(files, options, faults.__setitem__ if "faults" in parameters else None)
        except Refusal as refusal:
            raise InputError(f"{refusal}{suggested_commands(files, options, refusal, _read)}") from None
        echo_some(dict.fromkeys(note for one in series for note in one.notes), "notes")
        command(series=_fittable(series, faults) if "faults" in parameters else series, **arguments)

    return _with_signature(reading_command, merged)


def _read(
    files: list[Path], options: Mapping[str, Any], on_fault: Callable[[str, str], None] | None = None
) -> "list[CaseSeries]":
    from jaxmal.reader.cases import read_cases

    return read_cases(files, **{**options, "where": _conditions(options.get("where", [])), "on_fault": on_fault})


def echo_some(lines: Iterable[str], kind: str) -> None:
    """Print the first few `lines` to standard error, and count the rest."""
    lines = list(lines)
    for line in lines[:_MAX_LINES]:
        typer.echo(line, err=True)
    if len(lines) > _MAX_LINES:
        typer.echo(f"... and {len(lines) - _MAX_LINES} more {kind}; --where location=NAME shows a place's.", err=True)


def _conditions(given: list[str]) -> dict[str, list[str]]:
    conditions: dict[str, list[str]] = {}
    for condition in given:
        column, equals, value = condition.partition("=")
        if not equals or not column.strip():
            raise InputError(f"--where takes COLUMN=VALUE, such as district=North, not {condition!r}.")
        conditions.setdefault(column.strip(), []).append(value)
    return conditions


def _fittable(series: "list[CaseSeries]", faults: dict[str, str]) -> "list[CaseSeries]":
    from jaxmal.reader.series import PlaceFault

    good = []
    for one in series:
        try:
            one.require_fittable()
            good.append(one)
        except InputError as error:
            faults[one.location] = PlaceFault(str(error), one.population[-1])
    if not good:
        first = next(iter(faults.values()))
        raise InputError(first if len(faults) == 1 else f"None of the {len(faults)} places can be fitted. {first}")
    return good


def with_fitting_options(command: Callable[..., None]) -> Callable[..., None]:
    """As `with_reading_options`, and with the model's options in place of the parameter `settings`.

    A command's own `method` goes into the settings too, and an `out` of None becomes a name after the first file.
    """
    reading_command = with_reading_options(command)
    own = inspect.signature(command).parameters
    fitting = [
        inspect.Parameter(name, _KEYWORD, annotation=_option(kind | None, placeholder, text, _flag(name)), default=None)
        for name, (kind, placeholder, text) in _FITTING_OPTIONS.items()
    ]
    merged = []
    for name, parameter in inspect.signature(reading_command).parameters.items():
        merged += fitting if name == "settings" else [parameter]

    @functools.wraps(command)
    def fitting_command(**arguments: Any) -> None:
        from jaxmal.inference.results.folder import ResultsFolder
        from jaxmal.inference.surveillance.settings import DEFAULT_LAGS, covariates_named, gather_settings

        options = {name: arguments.pop(name) for name in _FITTING_OPTIONS} | {"method": arguments["method"]}
        if "out" in own and arguments["out"] is None:
            arguments["out"] = Path(f"{arguments['files'][0].stem}_{command.__module__.rpartition('.')[2]}")
        shape = options.pop("latency")
        settings = gather_settings(**options, latency1=shape, latency2=shape)
        if earlier := arguments.get("earlier") or ("earlier" in own and _updated_run(arguments)):
            settings = _continued(settings, arguments, earlier)
        elif "earlier" in own and (place := ResultsFolder(arguments["out"])).run() and place.fit_id():
            # A place of a run keeps its past and surveys, but not the method, which may be what failed.
            settings = _continued(gather_settings(settings, method=settings.method), arguments, place.path)
        settings = gather_settings(settings, reading=_to_repeat(arguments) or None)
        flagged = arguments["covariates"] or []
        if flagged:
            lags = dict.fromkeys(flagged, DEFAULT_LAGS) | (settings.covariates or {})
            settings = gather_settings(settings, covariates=lags)
        arguments["covariates"] = covariates_named(settings)
        reading_command(settings=settings, **arguments)

    return _with_signature(fitting_command, merged)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _to_repeat(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the reading options that hold for a later file too. A saved fit keeps them, so none is a path."""
    passing = {"covariates", "covariate_file", "until", "drop_last", "explain"}
    if os.path.exists(arguments["population"] or ""):
        passing.add("population")
    return {name: arguments[name] for name in _READING_OPTIONS if name not in passing and arguments[name]}


def _updated_run(arguments: Mapping[str, Any]) -> Path | None:
    """Return the folder of --out if it holds a run of many places that the files, read with its flags, carry on."""
    from jaxmal.places.country import recorded_request

    if not (before := recorded_request(arguments["out"]).get("settings")):
        return None
    from jaxmal.places.fitting import is_update

    given = {
        name: arguments[name]
        for name in _READING_OPTIONS
        if arguments[name] and not name.startswith(("explain", "covariate"))
    }
    # If the run's flags no longer fit, as when a sheet was renamed, an update must say so rather than drop them all.
    for options in (before.get("reading", {}) | given, given):
        with contextlib.suppress(InputError):
            series = _read(arguments["files"], options, lambda place, message: None)
            return arguments["out"] if is_update(arguments["out"], series) else None
    return None


def _continued(settings: "Settings", arguments: dict[str, Any], folder: Path) -> "Settings":
    """Fill in the reading `arguments` that were not given, and return the settings, from the fit in `folder`."""
    from jaxmal.inference.results.result import load_fit, settings_of
    from jaxmal.inference.surveillance.updating import carried_over
    from jaxmal.places.country import is_country, recorded_request, recorded_settings

    before = recorded_settings(folder) if is_country(folder) else settings_of(load_fit(folder), "--from")
    if before is None:
        return settings
    kept = {name: before.reading[name] for name in _READING_OPTIONS if name in before.reading and not arguments[name]}
    continued = carried_over(settings, before)
    others = [name for name in ("method", "past") if getattr(continued, name) != getattr(settings, name)]
    others += [name for name in ("evidence", "pool") if recorded_request(folder).get(name) and arguments[name] is None]
    if kept or others:
        typer.echo(f"As in the earlier fit: {', '.join(map(_flag, [*kept, *others]))}.", err=True)
    arguments |= kept
    return continued


def with_device_option(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command `--device`."""
    text = "Compute only on this. By default a GPU, if there is one, takes the batches, and the CPU the sampler."
    option = inspect.Parameter("device", _KEYWORD, annotation=_option(str | None, "cpu|gpu", text), default=None)

    @functools.wraps(command)
    def on_device(device: str | None, **arguments: Any) -> None:
        if device is not None:
            use_device(device)
        command(**arguments)

    return _with_signature(on_device, [*inspect.signature(command).parameters.values(), option])


def _with_signature(command: Callable[..., None], parameters: list[inspect.Parameter]) -> Callable[..., None]:
    """Typer reads a command's options from its signature and annotations."""
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {one.name: one.annotation for one in parameters}
    return command
