"""The commands `jaxmal read`, which prints case files as they are understood, and `jaxmal example`."""

import sys
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxmal._errors import InputError
from jaxmal._files import csv_text, write_files
from jaxmal.cli.options import echo_some, with_reading_options

if TYPE_CHECKING:
    from jaxmal.reader.series import CaseSeries


@with_reading_options
def read_command(series: "list[CaseSeries]") -> None:
    """Print case files as they are understood, as CSV, and check the counts."""
    import pandas as pd

    from jaxmal.reader.checks import check_series

    echo_some((f"Warning: {one.location}: {text}" for one in series for text in check_series(one)), "warnings")
    table = pd.concat([one.to_frame() for one in series], ignore_index=True)
    if "completeness" in table:
        table["completeness"] = table["completeness"].fillna(1.0)
    # UTF-8 whatever the locale, so that the output reads back.
    sys.stdout.flush()
    sys.stdout.buffer.write(csv_text(table).encode())
    sys.stdout.buffer.flush()


def example_command(
    file: Annotated[Path | None, typer.Argument(help="Where to write them. [default: simulated_cases.csv]")] = None,
    country: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Write the lessons' simulated country instead: six districts, a map, campaigns and surveys.",
        ),
    ] = None,
) -> None:
    """Write five years of simulated monthly cases, to try jaxmal on."""
    data = files("jaxmal") / "data"
    if country is None:
        file = file or Path("simulated_cases.csv")
        _write_new({file: (data / "simulated_cases.csv").read_text(encoding="utf-8")})
        typer.echo(f"Wrote simulated cases to {file}. Next: jaxmal fit {file}")
        return
    if file is not None:
        raise InputError(f"--country writes several files into its folder. Leave out {file}.")
    texts = {country / one.name: one.read_text(encoding="utf-8") for one in (data / "country").iterdir()}
    _write_new(texts)
    typer.echo(f"Wrote a simulated country to {country}: {', '.join(sorted(path.name for path in texts))}.")
    counts, outlines = country / "simulated_districts.csv", country / "simulated_map.geojson"
    typer.echo(f"Next: jaxmal fit {counts} --map {outlines} --method fast")


def _write_new(texts: dict[Path, str]) -> None:
    """Write the files, or none of them if any would overwrite different content."""
    for path, text in texts.items():
        if path.exists() and path.read_bytes() != text.encode():
            raise InputError(f"{path} exists. Give another name.")
    write_files(texts)
