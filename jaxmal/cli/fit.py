"""The commands `jaxmal fit`, for one place or many, and `jaxmal compare`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxmal._errors import InputError, SolverError
from jaxmal._files import note_inputs
from jaxmal.cli.options import echo_some, with_fitting_options

if TYPE_CHECKING:
    from jaxmal.inference.surveillance.settings import Settings
    from jaxmal.reader.series import CaseSeries


@with_fitting_options
def fit_command(
    *,
    series: "list[CaseSeries]",
    faults: dict[str, str],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="For the results. [default: FILE_fit]")] = None,
    method: Annotated[
        str | None, typer.Option(metavar="nuts|fast", help="Exact sampling (the default), or an approximation.")
    ] = None,
    settings: "Settings",
    evidence: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Surveys to fit too, with a `location` if there are many places. Repeatable."
        ),
    ] = None,
    earlier: Annotated[
        Path | None,
        typer.Option("--from", metavar="DIR", help="Update an earlier fit with new months, keeping its options."),
    ] = None,
    pool: Annotated[
        bool | None,
        typer.Option(help="Let the places of a file learn from one another, and save them small.", show_default=False),
    ] = None,
    map_file: Annotated[
        Path | None,
        typer.Option("--map", metavar="FILE", help="Boundaries: GeoJSON, TopoJSON, GeoPackage or shapefile."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Fit on a Dask cluster: its address, or its scheduler file.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace results already in DIR.")] = False,
) -> None:
    """Estimate R0 and the transmission parameters from case counts, and write a report."""
    from jaxmal.reader.checks import screened, series_warnings

    assert out is not None
    note_inputs(*evidence or ())
    kept = [screened(one, settings.keep_counts)[0] for one in series]  # each fit gives its own warning of this
    echo_some((note for one, new in zip(series, kept, strict=True) for note in new.notes[len(one.notes) :]), "notes")
    doubts = {one.location: series_warnings(one, bool(settings.reporting_change), bool(settings.past)) for one in kept}
    echo_some((f"Warning: {place}: {text}" for place, own in doubts.items() for text in own), "warnings")
    if len(series) + len(faults) == 1 and scheduler is None and not pool and map_file is None:
        _fit_one(series[0], settings, evidence, earlier, out, overwrite)
        return
    from jaxmal.places.fitting import fit_places
    from jaxmal.places.overview import FAILED, terminal_overview

    table = fit_places(
        series,
        out,
        config=settings,
        pool=pool,
        map_file=map_file,
        scheduler=scheduler,
        overwrite=overwrite,
        faults=faults,
        earlier=earlier,
        evidence=evidence,
    )
    typer.echo(terminal_overview(table))
    typer.echo(f"Table: {out / 'places.csv'}\nIndex: {out / 'index.html'}")
    if (table["status"] == FAILED).all():
        raise SolverError("No place could be fitted. The table gives the reason for each.")


def _fit_one(
    series: "CaseSeries",
    settings: "Settings",
    evidence: list[Path] | None,
    earlier: Path | None,
    out: Path,
    overwrite: bool,
) -> None:
    from jaxmal.inference.fitting import fit_series
    from jaxmal.inference.results.folder import ResultsFolder
    from jaxmal.inference.results.result import load_fit, save_or_rescue
    from jaxmal.inference.results.storage import OWN_FILES, require_free
    from jaxmal.reader.evidence import read_evidence
    from jaxmal.report.fit_summary import terminal_summary
    from jaxmal.report.page import REPORT_FILE, write_report

    require_free(out, overwrite, (*OWN_FILES, REPORT_FILE))
    run = ResultsFolder(out).run()
    surveys = read_evidence(evidence) if evidence else None
    if run and not (evidence or earlier) and ResultsFolder(out).fit_id():
        surveys = load_fit(out).evidence
    fit = fit_series(series, settings, surveys, progress=True, earlier=load_fit(earlier) if earlier else None)
    save_or_rescue(fit, out, overwrite)
    typer.echo(terminal_summary(fit))
    if reason := fit.summary()["diagnostics"].get("nuts_took_over"):
        typer.echo(f"NUTS took over from the fast method: {reason}.")
    typer.echo(f"Report: {write_report(fit, out)}")
    if run:
        from jaxmal.places.page import write_national_page

        typer.echo(f"The results of all places together were removed. Page: {write_national_page(run.path)}")


def compare_command(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR DIR...", help="Saved fits of the same data.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Rank fits of the same data by how well each predicts a count from the others (PSIS-LOO)."""
    if len(folders) < 2:
        raise InputError("A comparison needs the folders of two fits or more, as in: jaxmal compare fixed exponential")
    from jaxmal.inference.results.comparison import compare

    result = compare(folders)
    if as_json:
        rows = result.table.rename_axis("name").reset_index().to_dict("records")
        typer.echo(json.dumps({"fits": rows, "verdict": result.verdict(), "warnings": result.warnings}, indent=2))
    else:
        typer.echo(repr(result))
