"""`jaxmal compare`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from jaxmal._errors import InputError


def command(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR DIR...", help="Saved fits of the same data.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Rank fits of the same data by how well each predicts a count from the others (PSIS-LOO)."""
    if len(folders) < 2:
        raise InputError("A comparison needs the folders of two fits or more, as in: jaxmal compare fixed exponential")
    from jaxmal.inference import compare

    result = compare(folders)
    if as_json:
        rows = result.table.rename_axis("name").reset_index().to_dict("records")
        typer.echo(json.dumps({"fits": rows, "verdict": result.verdict(), "warnings": result.warnings}, indent=2))
    else:
        typer.echo(repr(result))
