"""`write_report`, which assembles a fit's HTML report: its cases and what lies ahead, R0, then each section."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxmal._files import PathLike
from jaxmal.forecasting.alerts import periods_in
from jaxmal.forecasting.forecasts import SUMMARY_FILE
from jaxmal.inference.results.assembly import has_second_stage_burden
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.inference.results.result import Fit, id_of, settings_of
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.posterior.diagnostics import HEADLINE
from jaxmal.reader.series import population_note
from jaxmal.report import markup
from jaxmal.report.markup import Section, render
from jaxmal.report.opening import opening_html
from jaxmal.report.saved import SavedTables
from jaxmal.report.sections.common import (
    burden_of,
    estimated,
    is_method_only,
    is_surveillance,
    meaning,
    r0_last_year,
    topic,
)
from jaxmal.report.sections.endemicity import (
    elimination_section,
    endemicity_section,
    past_section,
    r0_if_imported,
    testing_section,
)
from jaxmal.report.sections.fitted import (
    cases_section,
    covariates_section,
    season_section,
    surveys_section,
    transmission_section,
)
from jaxmal.report.sections.forecast import forecast_section
from jaxmal.report.sections.posterior import (
    MOSTLY_DATA,
    OF_BURDEN,
    Residuals,
    diagnostics_section,
    identifiability_section,
    parameters_section,
    r0_depends_on,
    residuals_section,
    useful_measurements,
    verdicts,
)
from jaxmal.report.sections.projections import scenarios_section

REPORT_FILE = "report.html"

_DISEASES = {"falciparum": "Falciparum malaria", "vivax": "Vivax malaria", "dengue": "Dengue", "zika": "Zika"}
_PERIODIC_R0_RATIO = 1.25  # a periodic R0 this many times R0 leads the page
_PAIRED_TOPICS = {("e1", "e2"): "the chances that a bite infects", ("tau1", "tau2"): "the two latencies"}


def write_report(fit: Fit, folder: PathLike) -> Path:
    """Write a fit as one page that needs no other file and no network.

    Args:
        fit: From `fit` or `load_fit`.
        folder: Where to write report.html, in place of any earlier one. A forecast or scenarios saved there get a
            section, if they came from this fit.

    Returns:
        The path of the page.

    Examples:
        >>> jaxmal.write_report(fit, "results").name
        'report.html'
    """
    ResultsFolder(folder).save({REPORT_FILE: report_html(fit, Path(folder))}, id_of(fit))
    return Path(folder) / REPORT_FILE


def report_html(fit: Fit, folder: Path | None = None, *, simulates: bool = True) -> str:
    """Return the HTML of the report. With `simulates` off, it omits the chance of elimination, which takes seconds."""
    summary = fit.summary()
    residuals = Residuals.of(fit)
    settings = settings_of(fit) if is_surveillance(fit) else None
    rule = settings.threshold if settings else "two-sd"
    own = SavedTables(folder, id_of(fit)) if folder else None
    forecast = _own_forecast(fit, own, settings) if own and settings else None
    run = ResultsFolder(folder).run() if folder else None
    opening = opening_html(fit.series, rule, own, SavedTables(run.path, run.fit_id()) if run else None)
    sections = [
        cases_section(fit),
        past_section(fit),
        endemicity_section(fit),
        elimination_section(fit, simulates),
        transmission_section(fit),
        testing_section(fit),
        season_section(fit),
        covariates_section(fit),
        surveys_section(fit),
        identifiability_section(fit),
        parameters_section(fit),
        residuals_section(fit, residuals),
        diagnostics_section(fit),
        _assumptions_section(fit),
    ]
    return str(
        render(
            "report",
            summary=summary,
            subject=subject_of(summary),
            dates=markup.dates(fit.series),
            noun=markup.period_noun(fit.series),
            settings=settings,
            opening=opening,
            ahead=[section for section in (forecast, scenarios_section(fit, folder)) if section],
            misfits=residuals.misfits,
            sections=[section for section in sections if section],
            **_findings(fit),
        )
    )


def _own_forecast(fit: Fit, saved: SavedTables, settings: Settings) -> Section | None:
    notes = [population_note(fit.series, len(saved.rows(SUMMARY_FILE)))]
    if weight := settings.statistical_weight:
        share = markup.percent(weight)
        notes.append(f"It is {share} a statistical model of the past counts, and for the rest the transmission model.")
    return forecast_section(fit.series, saved, notes=" ".join(reversed(notes)))


def subject_of(summary: dict[str, Any]) -> str:
    return _DISEASES.get(summary.get("disease", ""), f"Model {summary['model']}")


def _topics(fit: Fit, names: list[str]) -> list[str]:
    topics = {name: topic(fit, name) for name in names}
    for pair, both in _PAIRED_TOPICS.items():
        if is_surveillance(fit) and set(pair) <= set(names):
            topics |= dict.fromkeys(pair, both)
    return list(dict.fromkeys(topics.values()))


def _findings(fit: Fit) -> dict[str, Any]:
    """Return the values for the opening sentences and the headline figures."""
    summary = fit.summary()
    parameters = summary["parameters"]
    settings = settings_of(fit) if is_surveillance(fit) else None
    rows = estimated(fit)
    labels = verdicts(fit)
    named = [name for name in rows if name != "R0" and (name in HEADLINE or settings is None)]
    if has_second_stage_burden(summary):
        named = [name for name in (*named, *OF_BURDEN) if not is_method_only(fit, name) and labels[name] != "fixed"]

    varies = summary.get("transmission") == "flexible" and len(fit.series) > periods_in(fit.series, 12)
    periodic = parameters.get("R0_periodic") if settings and settings.temperature else None
    periodic_leads = periodic and periodic["median"] > _PERIODIC_R0_RATIO * parameters["R0"]["median"]
    return {
        "r0": parameters.get("R0"),
        "r0_informed": labels.get("R0") == MOSTLY_DATA,
        "r0_naive": parameters.get("R0_without_immunity") if settings and settings.has_immunity else None,
        "r0_periodic": periodic if periodic_leads else None,
        "if_imported": r0_if_imported(fit),
        "informed": _topics(fit, [name for name in named if labels[name] == MOSTLY_DATA]),
        "uninformed": _topics(fit, [name for name in named if labels[name] != MOSTLY_DATA]),
        "depends_on": _topics(fit, r0_depends_on(fit)),
        "best_measurement": next(iter(useful_measurements(fit)), None),
        "r0_latest": r0_last_year(summary) if varies else None,
        "burden": burden_of(fit) if settings else None,
        "verdicts": labels,
    }


def _assumptions_section(fit: Fit) -> Section:
    summary, series = fit.summary(), fit.series
    values = {
        "settings": settings_of(fit) if is_surveillance(fit) else None,
        "model": summary["model"],
        "parameters": summary["parameters"],
        "meanings": {name: meaning(fit, name) for name in summary["parameters"]},
        "notes": series.notes,
        "has_imported": series.imported is not None,
        "has_tested": series.tested is not None,
        "population": (series.population[0], series.population[-1]) if np.isfinite(series.population).all() else None,
        "least_complete": float(series.completeness.min()),
    }
    return Section("assumptions", "Assumptions", values)
