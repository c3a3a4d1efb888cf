"""`jaxmal example`."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from jaxmal._errors import InputError
from jaxmal._files import write_text


def command(file: Annotated[Path, typer.Argument(help="Where to write them.")] = Path("simulated_cases.csv")) -> None:
    """Write five years of simulated monthly cases, to try jaxmal on."""
    text = (files("jaxmal") / "data" / "simulated_cases.csv").read_text(encoding="utf-8")
    if file.exists() and file.read_bytes() != text.encode():
        raise InputError(f"{file} exists. Give another name.")
    write_text(file, text)
    typer.echo(f"Wrote simulated cases to {file}. Next: jaxmal fit {file}")
