"""The commands `jaxmal models`, `jaxmal simulate`, `jaxmal analyse` and `jaxmal sensitivity`."""

import dataclasses
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxmal._errors import InputError
from jaxmal._files import csv_text, folder_of, write_text
from jaxmal.cli.options import Seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxmal.models.model_file import ModelFile


_PLOT_SUFFIXES = (".png", ".svg", ".pdf")

Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter, as in tau2=14 or m.sin=0.5. May repeat."),
]


def open_model(path: Path, changes: Sequence[str] | None) -> "ModelFile":
    """Load a model file, and apply the NAME=VALUE `changes` of --set."""
    from jaxmal.models.model_file import load_model
    from jaxmal.models.published.systems import SYSTEMS

    if str(path) in SYSTEMS and not path.is_file():
        raise InputError(f"{path} is a system, not a file. Make one: jaxmal models {path} --starter --out model.toml")
    values = {}
    for change in changes or ():
        name, _, value = change.partition("=")
        try:
            values[name.strip()] = float(value)
        except ValueError:
            raise InputError(f"--set takes a name and a number, as in a=0.25, not {change!r}.") from None
    opened = load_model(path)
    return dataclasses.replace(opened, model=opened.model.replace(**values))


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _description(system: str) -> str:
    from jaxmal.models.parameters import dimension_fields
    from jaxmal.models.published.systems import parameters_of, summary_of, system_named

    kinds = {"coefficient": "may vary in time", "latency": "any latency", "constant": "constant"}
    rows = [(name, p.meaning, p.unit or "-", p.allowed, kinds[p.kind]) for name, p in parameters_of(system).items()]
    for dim in dimension_fields(system_named(system)):
        rows.append((dim, f"names; every state and parameter is by {dim}", "-", "a list", "optional"))
    return "\n\n".join(
        [
            f"{system}: {summary_of(system)}\nStates: {', '.join(system_named(system).states)}",
            _table([("parameter", "meaning", "unit", "allowed", "kind"), *rows]),
            f"For a file to start from: jaxmal models {system} --starter --out model.toml",
        ]
    )


def models_command(
    system: Annotated[str | None, typer.Argument(help="Show this system's states and parameters.")] = None,
    starter: Annotated[bool, typer.Option("--starter", help="Print a model file for the system.")] = False,
    out: Annotated[Path | None, typer.Option(help="Write that file here, unless one exists.")] = None,
) -> None:
    """List the published systems, describe one, or give a model file to start from."""
    from jaxmal.models import model_file
    from jaxmal.models.published.systems import SYSTEMS, summary_of

    if system is None and (starter or out):
        raise InputError("Name a system, as in: jaxmal models xiao_zou --starter")
    if system is None:
        typer.echo(_table([(name, summary_of(name)) for name in SYSTEMS]))
        typer.echo("\nFor its parameters and units: jaxmal models NAME. For a file to start from, add --starter.")
    elif out:
        if out.exists():
            raise InputError(f"{out} exists. Give another name, or remove it first.")
        write_text(out, model_file.starter(system))
        typer.echo(f"Wrote {out}. Next: jaxmal analyse {out}", err=True)
    else:
        typer.echo(model_file.starter(system).rstrip() if starter else _description(system))


def _model_and_plot_paths(files: list[Path], out: Path | None, plot: bool) -> tuple[Path, Path | None]:
    """Split the arguments into the model file and the plot to write, if any.

    A Typer option cannot both stand alone and take a value, so the file after --plot arrives as an argument.
    """
    pictures = [path for path in files if plot and path.suffix.lower() in _PLOT_SUFFIXES]
    models = [path for path in files if path not in pictures]
    if len(models) != 1 or len(pictures) > 1:
        endings = ", ".join(_PLOT_SUFFIXES)
        raise InputError(f"Give one model file, and after --plot at most one file ending in {endings}.")
    picture = None
    if plot:
        picture = pictures[0] if pictures else (out or Path(models[0].name)).with_suffix(".png")
    if out and out.is_dir():
        raise InputError(f"--out must be a file, but {out} is a folder. Try {out / 'run.csv'}.")
    if out and out.resolve() in [path.resolve() for path in (models[0], picture) if path]:
        raise InputError(f"--out would overwrite {out}. Give a name that ends in .csv.")
    return models[0], picture


def _image(figure: "Figure", path: Path, dpi: int) -> bytes:
    """Render a figure in the format that the ending of `path` names."""
    file = io.BytesIO()
    figure.savefig(file, format=path.suffix[1:].lower(), dpi=dpi)
    return file.getvalue()


def simulate_command(
    files: Annotated[list[Path], typer.Argument(metavar="MODEL", help="A model file, TOML or JSON.")],
    out: Annotated[Path | None, typer.Option(help="The CSV file to write. By default, standard output.")] = None,
    plot: Annotated[
        bool, typer.Option("--plot", help="Also draw the states, beside the CSV or in the PNG, SVG or PDF named next.")
    ] = False,
    changes: Changes = None,
    tolerance: Annotated[float, typer.Option(help="The error allowed in each state, relative to its peak.")] = 1e-6,
) -> None:
    """Solve a model file through time, from day 0. The columns are time, any patch, and the states."""
    path, picture = _model_and_plot_paths(files, out, plot)
    opened = open_model(path, changes)
    if opened.initial is None or opened.times is None:
        raise InputError(f"{path} needs `initial` and `times`. 'jaxmal models xiao_zou --starter' shows both.")

    from jaxmal.inference.results.folder import require_own, save_own
    from jaxmal.models.published.systems import name_of
    from jaxmal.solving.simulation import simulate

    require_own(out, picture)
    run = simulate(opened.model, opened.initial, opened.times, history=opened.history, start=0.0, tolerance=tolerance)
    results: dict[Path, str | bytes] = {}
    if out:
        results[out] = csv_text(run.to_frame())
    else:
        typer.echo(csv_text(run.to_frame()), nl=False)
    if picture:
        from jaxmal.report.plots import plot_trajectory

        results[picture] = _image(plot_trajectory(run, title=name_of(opened.model)), picture, 150)
    if results:
        save_own(results)
        typer.echo(f"Wrote {' and '.join(map(str, results))}.", err=True)


def analyse_command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file, TOML or JSON.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for other programs.")] = False,
    critical: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Find this parameter's value at R0 = 1. May repeat.")
    ] = None,
    period: Annotated[
        float | None, typer.Option(metavar="DAYS", help="Take the coefficients of the first DAYS days to repeat.")
    ] = None,
    changes: Changes = None,
) -> None:
    """Give a model's R0, equilibria and stability, and the published results that apply to it."""
    opened = open_model(model, changes)

    from jaxmal.analysis.summary import analyse

    analysis = analyse(opened.model, period=period, critical=critical or ())
    typer.echo(json.dumps(analysis.to_dict(), indent=2, allow_nan=False) if as_json else analysis)


_FIT_PLOT = "sensitivity.png"


def _parse_ranges(given: list[str]) -> dict[str, tuple[float, float]]:
    ranges = {}
    for text in given:
        name, _, ends = text.partition("=")
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            raise InputError(f"--range takes a name and two numbers, as in a=0.2:0.4, not {text!r}.") from None
        ranges[name.strip()] = low, high
    return ranges


def sensitivity_command(
    source: Annotated[Path, typer.Argument(metavar="MODEL|DIR", help="A model file, or what `jaxmal fit` wrote.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for other programs.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=f"Draw it in this PNG, SVG or PDF. A fit gets DIR/{_FIT_PLOT} otherwise."),
    ] = None,
    over: Annotated[
        str | None, typer.Option("--global", metavar="prior|posterior", help="For a fit: global indices over this.")
    ] = None,
    draws: Annotated[int | None, typer.Option(metavar="N", help="For a fit: posterior draws, by default 200.")] = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="NAME=LOW:HIGH", help="For a model: global indices over these. May repeat."),
    ] = None,
    period: Annotated[
        float | None, typer.Option(metavar="DAYS", help="For a model: take its first DAYS days to repeat.")
    ] = None,
    changes: Changes = None,
    seed: Seed = 0,
) -> None:
    """Give the elasticities of R0, the endemic state and the cases to every parameter, and global indices."""
    is_fit = source.is_dir() or source.suffix == ".nc"
    misplaced = (
        {"--range": ranges, "--period": period, "--set": changes} if is_fit else {"--global": over, "--draws": draws}
    )
    for option, value in misplaced.items():
        if value not in (None, []):
            advice = " For global indices give --range NAME=LOW:HIGH." if option == "--global" else ""
            raise InputError(f"{option} is for a {'model file' if is_fit else 'fit'}, which {source} is not.{advice}")
    if plot and plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise InputError(f"--plot needs a file ending in {', '.join(_PLOT_SUFFIXES)}, not {plot}.")
    varied = _parse_ranges(ranges or [])

    from jaxmal.inference.results.folder import ResultsFolder, require_own, save_own
    from jaxmal.report.terminal import sensitivity_text
    from jaxmal.sensitivity.summary import DEFAULT_DRAWS, fit_sensitivity, model_sensitivity

    require_own(plot)
    if is_fit:
        from jaxmal.inference.results.result import id_of, load_fit

        results = ResultsFolder(folder_of(source))
        fit = load_fit(source)
        if not plot:
            results.require_replaceable([_FIT_PLOT])
        found = fit_sensitivity(fit, over=over, draws=DEFAULT_DRAWS if draws is None else draws, seed=seed)
    else:
        file = open_model(source, changes)
        found = model_sensitivity(
            file.model, file.initial, file.times, history=file.history, ranges=varied, period=period, seed=seed
        )
    typer.echo(json.dumps(found.to_dict(), indent=1, allow_nan=False) if as_json else sensitivity_text(found))
    if plot or is_fit:
        from jaxmal.report.plots import plot_sensitivity

        if plot:
            save_own({plot: _image(plot_sensitivity(found), plot, 130)})
        else:
            plot = results.path / _FIT_PLOT
            results.save({_FIT_PLOT: _image(plot_sensitivity(found), plot, 130)}, id_of(fit))
        typer.echo(f"Wrote {plot}.", err=True)
