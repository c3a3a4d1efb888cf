"""Deaths under a plan, from the programme's own ratio to reported cases or else from a published one."""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxmal.inference.endemicity.history import RECENT_YEARS
from jaxmal.inference.results.result import Fit, settings_of
from jaxmal.inference.surveillance.timeline import YEAR, day_number
from jaxmal.interventions.uncertainty import normals
from jaxmal.reader.series import CaseSeries
from jaxmal.scenarios.baseline import Baseline

# Deaths per episode, which WHO takes where it has no better figure; and an assumed sd of their log.
_FATALITY, _FATALITY_SD = {"falciparum": 0.00256, "vivax": 0.000375}, 0.5
_FEW_DEATHS = 2  # in a period, so that others must have had none


def counted_deaths(series: CaseSeries) -> tuple[float, float] | None:
    """Return the deaths and the cases of the last years in which both were counted, or None without such cases."""
    deaths = series.deaths
    if deaths is None or not (known := np.isfinite(deaths + series.cases)).any():
        return None
    # DHIS2 stores no zeros. Leaving such blanks out would keep only the periods in which someone died.
    stated = deaths[known & (series.cases > 0)]
    if stated.size and 0 < stated.min() <= _FEW_DEATHS:
        known = np.isfinite(series.cases) & (np.arange(len(known)) >= known.argmax())
    days = day_number(series.start)
    used = known & (days > day_number(series.end[known][-1]) - RECENT_YEARS * YEAR - 1)
    cases = series.cases[used].sum()
    return (np.nansum(deaths[used]), cases) if cases else None


def fatality_of(fit: Fit, baseline: Baseline) -> tuple[str, Float[np.ndarray, " draw"], str] | None:
    """Return the outcome from which deaths follow, the deaths for each one of it, and a note of whose ratio that is."""
    disease = settings_of(fit).disease
    if counted := counted_deaths(fit.series):
        deaths, cases = counted
        # The posterior of a Poisson rate under Jeffreys' prior. Each place's ratio is drawn independently.
        levels = special.ndtr(normals(baseline.count, baseline.seed, f"fatality in {fit.series.location}"))
        note = (
            "Deaths averted are reported deaths, at the programme's own ratio to reported cases in its last "
            f"{RECENT_YEARS} years."
        )
        return "cases", special.gammaincinv(deaths + 0.5, levels) / cases, note
    # Without immunity, falciparum's episodes are infections, most of which would be no illness.
    if disease != "vivax" and not baseline.has_immunity:
        return None
    note = (
        f"Deaths averted are rough: {100 * _FATALITY[disease]:g}% of true episodes, the ratio that WHO takes for "
        f"{disease} where it has no better figure. For the programme's own ratio, fit with --deaths."
    )
    spread = np.exp(_FATALITY_SD * normals(baseline.count, baseline.seed, "fatality"))
    return "episodes", _FATALITY[disease] * spread, note
