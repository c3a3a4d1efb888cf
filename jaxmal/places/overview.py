"""All places at a glance: one table, ranked by R0."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._files import spreadsheet_safe, write_text
from jaxmal.inference.inputs import observed_span
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.places import recent
from jaxmal.reader.series import CaseSeries
from jaxmal.report import markup
from jaxmal.report.terminal import aligned, printable

TABLE_FILE, INDEX_FILE = "places.csv", "index.html"
CONVERGED, NOT_CONVERGED, FAILED = "converged", "not converged", "failed"

_COLUMNS = (
    *("location", "status", "rank", "R0", "R0_q05", "R0_q95", "R0_contraction"),
    *("reporting", "reporting_q05", "reporting_q95", "start", "end", "observed", "cases", "cases_per_1000_per_year"),
    *("method", "message", "warnings", "folder", "region", "population", *recent.COLUMNS),
)
_TEXT = ("location", "region", "message", "warnings", "folder")
_SHOWN_IN_TERMINAL = 10


def write_overview(
    folder: Path, names: Mapping[str, str], places: Mapping[str, CaseSeries], faults: Mapping[str, str]
) -> pd.DataFrame:
    """`names` gives each place's folder, which holds a saved fit unless the place is in `faults`."""
    rows: list[dict[str, Any]] = [
        {"location": place, "status": FAILED, "message": why} for place, why in faults.items()
    ]
    fitted = sorted(places.keys() - faults.keys())
    lately = recent.recent_rows([observed_span(places[place]) for place in fitted]) if fitted else {}
    for place in fitted:
        summary = json.loads((folder / names[place] / "summary.json").read_bytes())
        rows.append(_row(places[place], summary) | lately[place] | {"folder": names[place]})
    # A number that cannot be relied on takes no rank.
    rows.sort(key=lambda row: ([CONVERGED, NOT_CONVERGED, FAILED].index(row["status"]), -_r0(row), row["location"]))
    table = pd.DataFrame([dict.fromkeys(_TEXT, "") | row for row in rows], columns=_COLUMNS)
    table["rank"] = np.where(table["status"] == CONVERGED, table.index + 1, np.nan)
    table = table.astype({"rank": "Int64", "observed": "Int64"})

    cells = table.assign(**{name: table[name].map(spreadsheet_safe) for name in _TEXT})
    # The byte order mark is how Excel knows that names are in UTF-8.
    write_text(folder / TABLE_FILE, "\ufeff" + cells.to_csv(index=False, float_format="%.10g", lineterminator="\r\n"))
    return table


def _r0(row: Mapping[str, Any]) -> float:
    return row.get("R0") or 0.0


def _row(series: CaseSeries, summary: Mapping[str, Any]) -> dict[str, Any]:
    data, diagnostics = summary["data"], summary["diagnostics"]
    person_days = series.population * series.completeness * np.diff(period_edges(series))
    row = {
        "location": series.location,
        "region": series.region,
        "population": series.population[-1],
        "status": CONVERGED if diagnostics["converged"] else NOT_CONVERGED,
        "R0_contraction": summary["parameters"]["R0"]["contraction"],
        **{name: data[name] for name in ("start", "end", "observed", "cases")},
        "cases_per_1000_per_year": 1000 * YEAR * data["cases"] / person_days[np.isfinite(series.cases)].sum(),
        "method": summary["method"],
        "message": "; ".join(diagnostics["problems"]),
        "warnings": " ".join(data["warnings"]),
    }
    for name in ("R0", "reporting"):
        estimate = summary["parameters"][name]
        row |= {name: estimate["median"], f"{name}_q05": estimate["q05"], f"{name}_q95": estimate["q95"]}
    return row


def terminal_overview(table: pd.DataFrame) -> str:
    """The head of what `fit_places` returns, and a count of the places by status."""
    ranked = table[table["status"] == CONVERGED]
    rows = [["", "place", "R0", "90% interval", "cases"]]
    for row in ranked.head(_SHOWN_IN_TERMINAL).to_dict("records"):
        ends = markup.span({"q05": row["R0_q05"], "q95": row["R0_q95"]})
        place = printable(row["location"])
        rows.append([str(row["rank"]), place, markup.number(row["R0"]), ends, markup.count(row["cases"])])
    lines = aligned(rows, numeric=(0, 2, 4)) if len(ranked) else []
    if len(ranked) > _SHOWN_IN_TERMINAL:
        lines.append(f"... and {len(ranked) - _SHOWN_IN_TERMINAL} more in {TABLE_FILE}")
    counts = [f"{times} {status}" for status, times in table["status"].value_counts(sort=False).items()]
    lines += ["", f"{len(table)} place{'s' * (len(table) > 1)}: {markup.listed(counts)}."]
    if (table["method"] == "fast").any():
        lines.append("The fast method is an approximation. Confirm what matters with --method nuts.")
    return "\n".join(lines).strip("\n")
