"""A country's surveys: each place's own, and those of a region or of all, which inform their places jointly."""

import datetime
import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxmal._errors import InputError, JaxmalWarning, SolverError
from jaxmal._files import Json, csv_text
from jaxmal._runtime import in_float64
from jaxmal.forecasting.panel import Arrays, ArrayStore, resumable_map
from jaxmal.inference.endemicity.posterior import ERROR_BEFORE_COUNTS, SURVEY_ERROR, SecondStage, SecondStagePosterior
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.inference.surveillance.settings import AreaSurveys, Occasion, Settings, complete_settings, gather_settings
from jaxmal.inference.surveillance.timeline import YEAR
from jaxmal.interventions.ages import MAX_AGE
from jaxmal.places.centres import place_rng
from jaxmal.places.country import SURVEYS_FILE, SavedPlace
from jaxmal.places.pooling import laplace_centre
from jaxmal.places.propagation import Measurements, propagate
from jaxmal.posterior import smc
from jaxmal.reader.evidence import read_evidence, with_age_and_test
from jaxmal.reader.place_names import ALL, PlaceNames, picks_places
from jaxmal.reader.series import CaseSeries
from jaxmal.reader.tables.sources import Source

_PARTICLES = 256  # only means and covariances are needed, and the errors of the places' means average out
_AREA_ERROR = SURVEY_ERROR / 2  # the survey's own, in the logit: it has many clusters


class AreaSurvey(NamedTuple):
    location: str
    occasion: Occasion
    positive: float
    tested: float
    people: dict[str, float]  # in each place under it, at its date
    years_unseen: float  # by which it precedes the counts


class Surveys(NamedTuple):
    """A run's surveys, matched to the places that can be fitted."""

    table: pd.DataFrame | None  # as it was read
    own: dict[str, pd.DataFrame]
    of_areas: list[AreaSurvey]

    @classmethod
    def of(
        cls, source: Source | None, names: PlaceNames, places: Mapping[str, CaseSeries], settings: Settings
    ) -> "Surveys":
        if source is None:
            return cls(None, {}, [])
        evidence = read_evidence(source)
        labels = evidence.get("location", pd.Series("", evidence.index))
        if len(names.regions) > 1 and (labels == "").any():
            raise InputError("With many places, each survey needs its `location`: a place, a region or all.")
        try:
            areas = names.matched(labels[~labels.isin([ALL, ""])], "surveys")
        except InputError as error:
            raise InputError(f"--evidence: {error} For the whole country, write all.") from None
        if (is_part := picks_places(settings.reading)) and (labels == ALL).any():
            message = "The surveys of all are passed over, since --where picks only some of their places."
            warnings.warn(message, JaxmalWarning, stacklevel=3)
        own: dict[str, list[int]] = {}
        of_areas = []
        for at, (label, row) in enumerate(zip(labels, with_age_and_test(evidence).to_dict("records"), strict=True)):
            area = areas.get(label)
            is_whole = not label or (label == ALL and not is_part)
            under = names.places_in(area) if area else names.regions if is_whole else []
            if not (fitted := [places[place] for place in under if place in places]):
                continue
            name, day = area.name if area else ALL, np.datetime64(row["date"], "D")
            if day > (end := max(series.end[-1] for series in fitted)):
                raise InputError(f"The survey of {name} dated {day} follows its last count, of {end}. Check the date.")
            if len(under) == 1:
                own.setdefault(fitted[0].location, []).append(at)
            elif not complete_settings(settings, fitted[0]).has_immunity:
                raise InputError(f"The survey of {name!r} is of several places, so needs falciparum without imports.")
            else:
                of_areas.append(_area_survey(name, day, row, fitted))
        rows = evidence.drop(columns="location", errors="ignore")
        return cls(evidence, {place: rows.iloc[at].reset_index(drop=True) for place, at in own.items()}, of_areas)

    def of_place(self, place: str) -> pd.DataFrame | None:
        """A place's own surveys. An empty table stands in the place of any that an earlier fit had."""
        return None if self.table is None else self.own.get(place, pd.DataFrame())

    def records(self) -> Json:
        assert self.table is not None
        return json.loads(self.table.astype({"date": str}).to_json(orient="records", double_precision=15))

    def digest(self, place: str | None = None) -> str:
        """Hash a place's own surveys or, without one, all the surveys. It is "" if there are none."""
        own = {name: rows.to_csv() for name, rows in sorted(self.own.items()) if place in (name, None)}
        content = [own, [] if place else list(map(repr, self.of_areas))]
        return f" with {hashlib.sha256(json.dumps(content).encode()).hexdigest()}" if any(content) else ""

    def inform(self, place: str, pool: bool) -> bool:
        """Whether the surveys of areas inform this place. In a pooled run, they inform those outside them too."""
        return any(pool or place in survey.people for survey in self.of_areas)

    def write_fitted(self, folder: Path, names: Mapping[str, str]) -> None:
        """Set each survey of an area beside the weighted mean of its places' fits, whose folders have these `names`."""
        if not self.of_areas:
            return
        summaries = {place: SavedPlace.read(folder / name).summary for place, name in names.items()}
        fitted = {place: summary.get("endemicity", {}).get("area_surveys") for place, summary in summaries.items()}
        rows = []
        for survey in self.of_areas:
            at = self.occasions.index(survey.occasion)
            pairs = [(fitted[place][at]["mean"], count) for place, count in survey.people.items() if fitted.get(place)]
            mean = np.average([share for share, _ in pairs], weights=[count for _, count in pairs]) if pairs else np.nan
            measured = survey.positive / survey.tested
            row = {"location": survey.location, **survey.occasion.model_dump(), "tested": survey.tested}
            rows.append(row | {"measured": measured, "fitted": mean, "places": len(pairs)})
            (logit,), ((variance,),) = _logits_and_errors([survey])
            if abs(special.logit(mean) - logit) > 2 * np.sqrt(variance):
                message = (
                    f"The survey of {survey.location} on {survey.occasion.date} found {measured:.1%}, and the fits"
                )
                warnings.warn(f"{message} give {mean:.1%}. Check its ages, and the populations.", JaxmalWarning, 3)
        results = ResultsFolder(folder)
        results.save({SURVEYS_FILE: csv_text(pd.DataFrame(rows))}, results.fit_id())

    @property
    def occasions(self) -> tuple[Occasion, ...]:
        return tuple(dict.fromkeys(survey.occasion for survey in self.of_areas))


def _area_survey(name: str, day: np.datetime64, row: Mapping[Any, Any], places: Sequence[CaseSeries]) -> AreaSurvey:
    if row["kind"] != "prevalence":
        raise InputError(f"A survey of {name} as a whole must be of prevalence. Give its {row['kind']} for one place.")
    ages = np.nan_to_num(row["age_from"]), np.nan_to_num(row["age_to"], nan=MAX_AGE)
    occasion = Occasion(date=day.astype(datetime.date), age_from=ages[0], age_to=ages[1], test=row["test"])
    people = {one.location: float(one.population[np.searchsorted(one.end[:-1], day)]) for one in places}
    unseen = np.mean([max((one.start[0] - day).item().days, 0) for one in places]) / YEAR
    return AreaSurvey(name, occasion, row["positive"], row["tested"], people, float(unseen))


def with_area_surveys(
    surveys: Surveys, jobs: Mapping[str, tuple[CaseSeries, Settings, int]], store: ArrayStore, progress: bool
) -> dict[str, Settings]:
    """Add what the surveys of areas say to the settings of the `jobs`, which also have the periods to pad to."""
    occasions = surveys.occasions

    def with_rows(name: str, rows: np.ndarray) -> Settings:
        told = AreaSurveys(occasions=occasions, rows=np.round(rows, 5).tolist())
        return gather_settings(jobs[name][1], area_surveys=told)

    def sampled(likelihoods: Mapping[str, np.ndarray]) -> dict[str, Arrays]:
        def draws(name: str) -> Arrays:
            series, _, periods = jobs[name]
            settings = complete_settings(with_rows(name, likelihoods[name]), series)
            return _logit_prevalence(series, settings, periods, surveys.own.get(series.location))

        names = {f"{name} under {np.round(rows, 5).tolist()}": name for name, rows in likelihoods.items()}
        resumable_map(draws, names, store, "Sharing out the surveys" if progress else "")
        return {name: store[key] for key, name in names.items()}

    first = {name: arrays["logits"] for name, arrays in sampled(dict.fromkeys(jobs, np.empty(0))).items() if arrays}
    places = {name: jobs[name][0] for name in sorted(first)}
    if not (seen := [one for one in surveys.of_areas if any(own.location in one.people for own in places.values())]):
        return {}

    def resample(rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        again = sampled({list(places)[at]: rows[at] for at in chosen})
        return np.array([arrays.get("logits", first[name]) for name, arrays in again.items()])

    people = np.array([[one.people.get(series.location, 0) for series in places.values()] for one in seen])
    columns = np.array([occasions.index(one.occasion) for one in seen])
    measurements = Measurements(people / people.sum(axis=1, keepdims=True), columns, *_logits_and_errors(seen))
    regions = np.unique([series.region or f"{name} alone" for name, series in places.items()], return_inverse=True)[1]
    found = propagate(np.array([first[name] for name in places]), regions, measurements, resample)
    return {name: with_rows(name, rows) for name, rows in zip(places, found, strict=True)}


@in_float64
def _logit_prevalence(series: CaseSeries, settings: Settings, periods: int, own: pd.DataFrame | None) -> Arrays:
    """Draws of a place's logit prevalence on each occasion, with its `own` surveys. Empty if it fails."""
    try:
        series, _, _, centre = laplace_centre(series, settings, periods)
        posterior = SecondStagePosterior(stage := SecondStage(series, settings, own, centre))
        sampled = smc.sample(posterior.log_likelihood, len(stage.names), _PARTICLES, 0, place_rng(series, settings))
        logits = stage.logit_prevalence(posterior.reconstruct(sampled.positions))
    except (InputError, SolverError, ValueError, ArithmeticError):  # its own fit will say why
        return {}
    return {"logits": logits} if np.isfinite(logits).all() else {}


def _logits_and_errors(
    surveys: Sequence[AreaSurvey],
) -> tuple[Float[np.ndarray, " survey"], Float[np.ndarray, "survey survey"]]:
    """The surveys' logits, and the covariance of their errors, of which the model's own is common to all."""
    positive, negative = np.array([(one.positive, one.tested - one.positive) for one in surveys]).T + 0.5
    unseen = ERROR_BEFORE_COUNTS**2 * np.array([one.years_unseen for one in surveys])
    return np.log(positive / negative), np.diag(1 / positive + 1 / negative + _AREA_ERROR**2 + unseen) + SURVEY_ERROR**2
