"""The command `jaxmal sensitivity`, for a model file or a saved fit."""

import json
from pathlib import Path
from typing import Annotated

import typer

from jaxmal._errors import InputError
from jaxmal._files import folder_of, replacing
from jaxmal.cli.models import Changes, open_model
from jaxmal.cli.plans import Seed

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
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

    from jaxmal.inference.results.result import load_fit
    from jaxmal.report.plots import plot_sensitivity
    from jaxmal.report.terminal import sensitivity_text
    from jaxmal.sensitivity.summary import DEFAULT_DRAWS, fit_sensitivity, model_sensitivity

    if is_fit:
        found = fit_sensitivity(load_fit(source), over=over, draws=DEFAULT_DRAWS if draws is None else draws, seed=seed)
        plot = plot or folder_of(source) / _FIT_PLOT
    else:
        file = open_model(source, changes)
        found = model_sensitivity(
            file.model, file.initial, file.times, history=file.history, ranges=varied, period=period, seed=seed
        )
    typer.echo(json.dumps(found.to_dict(), indent=1, allow_nan=False) if as_json else sensitivity_text(found))
    if plot:
        with replacing(plot) as scratch:
            plot_sensitivity(found).savefig(scratch, dpi=130)
        typer.echo(f"Wrote {plot}.", err=True)
