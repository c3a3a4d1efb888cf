"""`jaxmal analyse`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from jaxmal.cli.models import Changes, open_model


def command(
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

    from jaxmal.analysis import analyse

    analysis = analyse(opened.model, period=period, critical=critical or ())
    typer.echo(json.dumps(analysis.to_dict(), indent=2, allow_nan=False) if as_json else analysis)
