"""The commands that work on model files: `jaxmal models`, `jaxmal simulate` and `jaxmal analyse`."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxmal._errors import InputError
from jaxmal._files import csv_text, replacing, write_csv, write_text

if TYPE_CHECKING:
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
    from jaxmal.models.published.systems import parameters_of, summary_of, system_named

    kinds = {"coefficient": "may vary in time", "latency": "any latency", "constant": "constant"}
    rows = [(name, p.meaning, p.unit or "-", p.allowed, kinds[p.kind]) for name, p in parameters_of(system).items()]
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


def simulate_command(
    files: Annotated[list[Path], typer.Argument(metavar="MODEL", help="A model file, TOML or JSON.")],
    out: Annotated[Path | None, typer.Option(help="The CSV file to write. By default, standard output.")] = None,
    plot: Annotated[
        bool, typer.Option("--plot", help="Also draw the states, beside the CSV or in the PNG, SVG or PDF named next.")
    ] = False,
    changes: Changes = None,
    tolerance: Annotated[float, typer.Option(help="The error allowed in each state, relative to its peak.")] = 1e-6,
) -> None:
    """Solve a model file through time, from day 0. The columns are time and the states."""
    path, picture = _model_and_plot_paths(files, out, plot)
    opened = open_model(path, changes)
    if opened.initial is None or opened.times is None:
        raise InputError(f"{path} needs `initial` and `times`. 'jaxmal models xiao_zou --starter' shows both.")

    from jaxmal.models.published.systems import name_of
    from jaxmal.solving.simulation import simulate

    run = simulate(opened.model, opened.initial, opened.times, history=opened.history, start=0.0, tolerance=tolerance)
    if out:
        write_csv(out, run.to_frame())
    else:
        typer.echo(csv_text(run.to_frame()), nl=False)
    if picture:
        from jaxmal.report.plots import plot_trajectory

        with replacing(picture) as scratch:
            plot_trajectory(run, title=name_of(opened.model)).savefig(scratch, dpi=150)
    if out or picture:
        typer.echo(f"Wrote {' and '.join(str(written) for written in (out, picture) if written)}.", err=True)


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
