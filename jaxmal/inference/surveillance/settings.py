"""The settings of a fit of the surveillance model, and their validation.

`gather_settings` reads what a user gives, `complete_settings` fills in the defaults and priors for one series, and
`as_saved` reads the settings of a saved fit.
"""

import datetime
import functools
import operator
import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import pydantic

from jaxmal._errors import InputError, unknown_name
from jaxmal._files import Json, PathLike, read_settings
from jaxmal.inference.surveillance.parameters import (
    ASSUMED,
    COVARIATE_PRIOR,
    DISEASES,
    MEANINGS,
    REGIONS,
    SECOND_STAGE,
    STEP_PRIOR,
    declared_defaults,
    declared_parameters,
    meaning_of,
)
from jaxmal.models.flow_analysis import check_declaration
from jaxmal.models.flows import FlowModel
from jaxmal.models.plan import Plan
from jaxmal.models.plan_file import load_plans, plan_table, with_units
from jaxmal.models.transmission import SurveillanceModel
from jaxmal.posterior.options import SamplerOptions, Strict, validated
from jaxmal.posterior.priors import Prior, PriorLike, as_prior, require_within
from jaxmal.reader.series import CaseSeries

Numbers = tuple[pydantic.FiniteFloat, ...]
LatencyShape = Literal["fixed", "exponential", "gamma", "lognormal", "uniform"]
ThresholdRule = Literal["two-sd", "quartile"]
Lag = Annotated[int, pydantic.Field(ge=0, le=365)]

DEFAULT_LAGS = (0, 30, 60)
LONGEST_OUTBREAK_DAYS = 550
EARLIEST_INTRODUCTION_DAYS = 120
STATISTICAL_WEIGHT = 0.8
LEAST_PERIODS_A_SIDE = 3  # of a change in reporting
_FLEXIBLE_ONLY = (
    *("trend_sd", "drift_sd", "amplitude_sd", "persistence"),
    *("anomaly_sd", "anomaly_ar", "habit_sd", "response"),
)


class Extrapolation(Strict):
    """The statistical forecast of log cases per person in each period after a series, without its outliers."""

    mean: Numbers
    sd: Numbers
    shares: Numbers  # of ordinary, odd and far-out periods, and of slips


class PooledTerms(Strict):
    """What a pooled fit takes from the other places. The season and shocks add to its own log mosquito density."""

    places: int  # in the run
    season: Numbers = ()  # a weight for each of the harmonics
    shocks: Numbers = ()  # by block of this place's fit
    shock_sd: float = pydantic.Field(default=0.0, ge=0)  # of a further month's common shock
    shock_ar: float = pydantic.Field(default=0.0, ge=0, lt=1)
    extrapolation: Extrapolation | None = None
    second_stage: dict[str, tuple[float, float]] = {}  # the mean and sd of unknowns, where their prior is N(0, 1)

    def unknown_shock(self, block: int) -> float:
        """Return the standard deviation of a block's common shock: 0 if other places have reported that month."""
        return self.shock_sd if block >= len(self.shocks) else 0.0

    def shocks_over(self, blocks: int) -> np.ndarray:
        """Return the known shocks, followed by the decay of the last."""
        known = np.array(self.shocks or (0.0,))
        return np.append(known, known[-1] * self.shock_ar ** np.arange(1, blocks - len(known) + 1))[:blocks]


class Occasion(Strict):
    """When a survey of prevalence was made, of whom, and by which test."""

    date: datetime.date
    age_from: float
    age_to: float
    test: str


class AreaSurveys(Strict):
    """What the surveys of its region and country say of one place's logit prevalence x on their `occasions`."""

    occasions: tuple[Occasion, ...]
    rows: tuple[Numbers, ...] = ()  # [A b] of the log likelihood, which is -|A x - b|^2 / 2


class OwnModel(Strict):
    """What a saved fit keeps of a user's declaration, whose code it cannot hold."""

    name: str
    words: dict[str, tuple[str, str]]  # each parameter's meaning and topic


class Settings(Strict):
    """Every option of a fit. None leaves a choice to `completed`, which makes it from the disease and the dates."""

    format_version: Literal[1] = 1
    disease: Literal["falciparum", "vivax", "dengue", "zika"] = "falciparum"
    region: str | None = None
    transmission: Literal["constant", "seasonal", "flexible"] | None = None
    outbreak: bool | None = None
    latency1: LatencyShape | None = None
    latency2: LatencyShape | None = None
    covariates: dict[str, tuple[Lag, ...]] | None = None
    temperature: str | None = None
    imported_share: float | None = None
    reporting_change: datetime.date | None = None
    keep_counts: bool = False  # fit even those that the series cannot have produced
    threshold: ThresholdRule = "two-sd"  # of an epidemic, for alerts and forecasts
    strata: Numbers | None = None  # cuts of the cases per 1,000 people a year, if not WHO's
    reading: dict[str, Any] = {}  # the columns and flags with which the counts were read, for an update to repeat
    priors: dict[str, Any] = {}
    method: Literal["nuts", "fast"] = "nuts"
    seed: int = pydantic.Field(default=0, ge=0, lt=2**32)
    sampler: SamplerOptions = SamplerOptions()
    statistical_weight: float | None = pydantic.Field(default=None, ge=0, le=1)  # in forecasts; older fits have none
    shared: PooledTerms | None = None  # set by pooling
    area_surveys: AreaSurveys | None = None  # set by a run of many places
    # A saved fit runs on as it was fitted, and only such a fit may have revision 1. There temperature leaves the deaths
    # of Aedes alone, and deaths shorten each latency on the grid by a few hours.
    revision: Literal[1, 2] = 2
    past: dict[str, Any] | None = None  # earlier campaigns, as a plan file of one plan
    imports: bool = False  # whether they have a rate of their own, as `completed` finds
    second_stage: dict[str, Any] = {}  # the priors given for it, which `completed` takes out of `priors`
    model: Any = pydantic.Field(default=None, exclude=True)
    own_model: OwnModel | None = None

    @property
    def is_malaria(self) -> bool:
        return DISEASES[self.disease].vector == "anopheles"

    @property
    def has_immunity(self) -> bool:
        """Whether the model with ages and immunity applies."""
        return self.disease == "falciparum" and not (self.outbreak or self.imports or self.model or self.own_model)

    @property
    def declaration(self) -> type[FlowModel]:
        if self.own_model and self.model is None:
            name = self.own_model.name
            raise InputError(
                f"This is a fit of your own model {name}, and a saved fit holds no code. "
                f"Run it on from Python, opened with jaxmal.load_fit(folder, model={name})."
            )
        return self.model or SurveillanceModel

    def words_for(self, name: str) -> tuple[str, str]:
        """Return a parameter's meaning, and what a sentence calls it."""
        if self.own_model and name in self.own_model.words:
            return self.own_model.words[name]
        meaning = meaning_of(name, self.model or SurveillanceModel)
        return meaning.text, meaning.topic or name

    @pydantic.field_validator("past", mode="before")
    @classmethod
    def _as_one_plan(cls, given: object) -> dict[str, Any] | None:
        if given is None:
            return None
        if isinstance(given, str | os.PathLike | Mapping | pd.DataFrame):
            given = functools.reduce(operator.add, load_plans(given).plans.values())
        plan = given if isinstance(given, Plan) else Plan(given)  # type: ignore[arg-type]
        if plan.stop or plan.top_up or not plan.interventions:
            raise InputError(
                "The past must list campaigns, and cannot have `stop` or `top_up`. Those belong in a later plan."
            )
        return plan_table(plan, "past")

    @pydantic.field_validator("model")
    @classmethod
    def _as_declaration(cls, given: object) -> object:
        if given is not None and not (isinstance(given, type) and issubclass(given, FlowModel)):
            raise ValueError(
                f"model must be a subclass of jaxmal.FlowModel, the class itself and given from Python, not "
                f"{given!r:.60}. jaxmal.fit_model fits any other model."
            )
        return None if given is SurveillanceModel else given

    @pydantic.field_validator("region")
    @classmethod
    def _as_region(cls, given: str | None) -> str | None:
        name = given and "-".join(given.casefold().replace("_", " ").split())
        if name is not None and name not in REGIONS:
            raise ValueError(f"region is {given!r:.60}. It chooses the strains of vivax: {', '.join(REGIONS)}.")
        return name

    @pydantic.field_validator("imported_share")
    @classmethod
    def _as_share(cls, given: float | None) -> float | None:
        if given is not None and not 0 <= given < 1:
            hint = f" For {given:g}%, write {given / 100:g}." if 1 < given < 100 else ""
            raise ValueError(f"imported_share must be at least 0 and below 1, not {given:g}.{hint}")
        return given

    @pydantic.field_validator("reporting_change", mode="before")
    @classmethod
    def _as_date(cls, given: str | datetime.date | None) -> datetime.date | None:
        text = str(given).strip()[:10]
        try:
            return None if given is None else datetime.date.fromisoformat(text + "-01-01"[max(len(text) - 4, 0) :])
        except ValueError:
            raise ValueError(f"reporting_change is {given!r:.60}. Write a date such as 2019-07-15.") from None

    @pydantic.field_validator("strata", mode="before")
    @classmethod
    def _as_cuts(cls, given: Any) -> list[float] | None:
        if given is None:
            return None
        try:
            cuts = np.array(given.replace(",", " ").split() if isinstance(given, str) else given, float, ndmin=1)
        except (TypeError, ValueError):
            cuts = np.empty(0)
        if cuts.ndim > 1 or not cuts.size or not np.all(np.diff(cuts, prepend=0) > 0):
            raise ValueError(f"strata is {given!r:.60}. Give rising cases per 1,000 a year, such as 100,250,450.")
        return cuts.tolist()

    @pydantic.field_validator("covariates", mode="before")
    @classmethod
    def _with_default_lags(cls, given: Json) -> Json:
        names = [given] if isinstance(given, str) else given
        return dict.fromkeys(map(str, names), DEFAULT_LAGS) if isinstance(names, list | tuple) else given

    @pydantic.field_validator("priors", "second_stage")
    @classmethod
    def _as_priors(cls, given: dict[str, PriorLike]) -> dict[str, Prior]:
        return {name: as_prior(name, prior) for name, prior in given.items()}

    @pydantic.field_serializer("priors", "second_stage")
    def _as_tables(self, priors: dict[str, Prior]) -> dict[str, dict[str, str | float]]:
        return {name: prior.to_dict() for name, prior in priors.items()}


Config = PathLike | Mapping[str, Json | Prior | Plan | pd.DataFrame | datetime.date | type[FlowModel]] | Settings | None


def gather_settings(config: Config = None, **options: Any) -> Settings:
    """Return the settings in `config`, overridden by every option that is not None."""
    if config is None or isinstance(config, Settings):
        base = config or Settings()
    else:
        origin = "" if isinstance(config, Mapping) else str(config)
        base = validated(Settings, config if isinstance(config, Mapping) else read_settings(config), origin)
        if base.revision == 1:
            raise InputError(
                f"{origin or 'The settings'}: revision = 1 is only for fits that were saved with it, as its latencies "
                "are too short. Remove `revision`. Those fits still open, and --from still updates them."
            )
    given = {name: value for name, value in options.items() if value is not None}
    given["priors"] = base.priors | dict(given.get("priors", {}))
    return validated(Settings, {name: getattr(base, name) for name in base.model_fields_set} | given)


def covariates_named(settings: Settings) -> list[str]:
    """Return the columns that the settings use as covariates or as temperature."""
    return list(dict.fromkeys([*(settings.covariates or ()), *filter(None, [settings.temperature])]))


def coefficient_name(covariate: str, lag: int) -> str:
    """Name a covariate's coefficient without punctuation, which netCDF restricts in names."""
    return f"{''.join(c if c.isalnum() else '_' for c in covariate).strip('_') or 'covariate'}_lag{lag}"


def has_imports(settings: Settings, series: CaseSeries) -> bool:
    """Whether imported cases have a rate of their own."""
    return series.imported is not None or bool(settings.imported_share)


def shows_change(settings: Settings, series: CaseSeries) -> bool:
    """Whether there are enough counts on each side of the change in reporting."""
    day = np.datetime64(settings.reporting_change, "D")
    seen = np.isfinite(series.cases)
    return min(seen[series.end < day].sum(), seen[series.start >= day].sum()) >= LEAST_PERIODS_A_SIDE


def _refuse_conflicts(settings: Settings, series: CaseSeries) -> None:
    if settings.region and settings.disease != "vivax":
        raise InputError("--region chooses the strains of vivax. Add --disease vivax, or leave it out.")
    if series.imported is not None and settings.imported_share is not None:
        raise InputError(
            "--imported-share stands in for the counts of imports that the file has. Drop it, or add --cases-only."
        )
    if series.imported is not None and not np.isfinite(series.imported + series.cases).any():
        raise InputError(f"{series.location} has no count of imported cases. Use --imported-share for --imported.")
    if settings.outbreak and has_imports(settings, series):
        raise InputError("A closed outbreak has no imported cases. Drop `outbreak`, or the imports with --cases-only.")
    if series.suspected is not None and series.tested is None:
        raise InputError("--suspected gives the testing rate only with --tested. Give both, or neither.")
    if settings.reporting_change and not shows_change(settings, series):
        raise InputError(
            f"--reporting-change {settings.reporting_change} needs {LEAST_PERIODS_A_SIDE} observed periods on each "
            f"side, and {series.location} runs from {series.start[0]} to {series.end[-1]}. Check the date."
        )


def _with_disease(settings: Settings, series: CaseSeries) -> Settings:
    """Take the disease that the series names. One that has no model here may be fitted as another, if that is asked."""
    if series.disease is None:
        return settings
    is_stated = "disease" in settings.model_fields_set
    if series.disease not in DISEASES:
        if is_stated:
            return settings
        raise InputError(
            f"The cases of {series.location} are of {series.disease}, which has no model here. To fit them as another "
            f"disease, give --disease: {', '.join(DISEASES)}."
        )
    if is_stated and settings.disease != series.disease:
        raise InputError(
            f"The cases of {series.location} are of {series.disease} by the file, not {settings.disease}. Give "
            f"--disease {series.disease}, or --cases-only if the file misleads."
        )
    return settings.model_copy(update={"disease": series.disease})


def complete_settings(settings: Settings, series: CaseSeries) -> Settings:
    """Return `settings` with every choice made and a prior for each parameter. No choice depends on the counts."""
    settings = _with_disease(settings, series)
    disease = DISEASES[settings.disease]
    _refuse_conflicts(settings, series)
    days = int((series.end[-1] - series.start[0]) / np.timedelta64(1, "D")) + 1
    outbreak = settings.outbreak
    if outbreak is None:
        is_short = days <= LONGEST_OUTBREAK_DAYS and settings.transmission != "flexible"
        outbreak = disease.vector == "aedes" and is_short and not has_imports(settings, series)
    transmission = settings.transmission or ("constant" if outbreak else "flexible")
    if outbreak and transmission == "flexible":
        raise InputError("A closed outbreak needs constant or seasonal transmission. Drop one of the two options.")
    covariates = settings.covariates
    if covariates is None:
        covariates = {name: DEFAULT_LAGS for name in series.covariates if name != settings.temperature}
    for name in [*covariates, *filter(None, [settings.temperature])]:
        if name not in series.covariates:
            raise InputError(f"The settings use {name!r}, which the series lacks. Read it with --covariate {name}.")
    weight = settings.statistical_weight
    if weight is None:
        is_routine = transmission == "flexible" and 7 <= days / len(series) <= 31
        knows_more = settings.model or settings.reporting_change  # than the statistical model could be told
        weight = STATISTICAL_WEIGHT if is_routine and not knows_more else 0.0
    chosen = settings.model_copy(
        update={
            "statistical_weight": weight,
            "outbreak": outbreak,
            "imports": has_imports(settings, series),
            "transmission": transmission,
            "covariates": {name: tuple(sorted(set(lags))) for name, lags in covariates.items()},
            "latency1": settings.latency1 or disease.latency1,
            "latency2": settings.latency2 or disease.latency2,
        }
    )
    chosen = _with_second_stage(chosen)
    priors = _priors_in_use(chosen, days)
    own = None
    if chosen.model is not None:
        check_declaration(chosen.model, {name: float(prior.quantile(0.5)) for name, prior in priors.items()})
        words = {name: chosen.words_for(name) for name in declared_parameters(chosen.model)}
        own = OwnModel(name=chosen.model.__name__, words=words)
    return chosen.model_copy(update={"priors": priors, "own_model": own})


def _with_second_stage(settings: Settings) -> Settings:
    """Move the priors of the second stage's parameters out of `priors`, and check them."""
    second = settings.second_stage | {name: prior for name, prior in settings.priors.items() if name in SECOND_STAGE}
    if second and not settings.has_immunity:
        raise InputError(f"{min(second)} belongs to the model with immunity, for falciparum without imports. Drop it.")
    if settings.past and settings.outbreak:
        raise InputError("A closed outbreak is too short to weigh past campaigns. Drop --past, or fit it as endemic.")
    for name, prior in second.items():
        if name not in SECOND_STAGE or name.startswith("R0"):
            raise InputError(f"{name} follows from the other parameters and takes no prior. Set one on EIR or m.")
        meaning = SECOND_STAGE[name]
        require_within(name, prior, meaning.low, meaning.high, may_be_low=meaning.may_be_low)
    first = {name: prior for name, prior in settings.priors.items() if name not in second}
    return settings.model_copy(update={"priors": first, "second_stage": second})


def _default_priors(settings: Settings) -> dict[str, Prior]:
    """Return the disease's prior for each parameter that has one, or else the model's default as a fixed value."""
    declared = declared_parameters(settings.declaration)
    of_disease = DISEASES[settings.disease].priors | REGIONS.get(settings.region or "", {})
    if taken := [name for name in declared if name in MEANINGS and name != "m"]:
        raise InputError(f"A fit has its own use for the name {taken[0]!r}. Rename that parameter of the model.")
    defaults = {name: prior for name, prior in of_disease.items() if name in declared or name in MEANINGS}
    for name, value in declared_defaults(settings.declaration).items():
        inherited = declared_defaults(SurveillanceModel).get(name, declared_defaults(FlowModel).get(name, value))
        if value is not None and (name not in defaults or value != inherited):
            defaults[name] = Prior("fixed", value=value, source="the model's default")
    for name in declared:
        if name not in {*defaults, *settings.priors, *declared_defaults(settings.declaration)}:
            raise InputError(f"The model's parameter {name} has no prior. Give one, as in priors={{{name!r}: 0.1}}.")
    return defaults


def _priors_in_use(settings: Settings, days: int) -> dict[str, Prior]:
    """Merge the user's priors with the defaults, check them, and drop or fix the parameters that have no effect."""
    defaults = _default_priors(settings)
    declared = declared_parameters(settings.declaration)
    defaults["introduction"] = Prior("uniform", lo=-EARLIEST_INTRODUCTION_DAYS, hi=days, source=ASSUMED)
    if settings.outbreak:
        defaults["importation"] = Prior("fixed", value=0, source="assumption: a closed outbreak")
    if settings.imports:
        defaults["importation"] = Prior("fixed", value=0, source="imported cases have a rate of their own")
    if settings.reporting_change:
        defaults["reporting_step"] = STEP_PRIOR
    elif "reporting_step" in settings.priors:
        raise InputError("reporting_step needs its date. Add --reporting-change, or drop its prior.")
    coefficients = [coefficient_name(name, lag) for name, lags in (settings.covariates or {}).items() for lag in lags]
    if len(set(coefficients)) < len(coefficients):
        raise InputError("Two covariates have names that differ only in punctuation. Rename one column.")
    defaults |= dict.fromkeys(coefficients, COVARIATE_PRIOR)
    for name, prior in settings.priors.items():
        if name in ("R0", "R0_periodic"):
            raise InputError(f"{name} follows from the other parameters and takes no prior. Set one on m to move it.")
        if name not in defaults and name not in declared:
            raise unknown_name("parameter", name, defaults | declared | SECOND_STAGE)
        meaning = meaning_of(name, settings.declaration)
        require_within(name, prior, meaning.low, meaning.high, may_be_low=meaning.may_be_low)
    priors = defaults | settings.priors
    _refuse_degenerate(settings, priors)

    for name, needs in _unused(settings, priors).items():
        if name in settings.priors:
            raise InputError(f"{name} plays no part in this fit: it needs {needs}. Change that, or drop its prior.")
        if name in declared:  # the equations still name it, and a scenario may add treatment
            median = float(priors[name].quantile(0.5))
            priors[name] = Prior("fixed", value=median, source=f"without effect: it needs {needs}")
        else:
            del priors[name]
    return priors


def as_saved(stored: Mapping[str, Any], model: type[FlowModel] | None = None) -> Settings:
    """Read the settings of a saved fit. Whatever has been added to the model since is switched off."""
    past = stored.get("past") and with_units(stored["past"])
    settings = validated(Settings, {"revision": 1, **stored, "past": past, "model": model}, "The saved fit")
    # The declaration's own parameters need no entry: they fall back on their defaults.
    defaults = {name: prior for name, prior in DISEASES[settings.disease].priors.items() if name in MEANINGS}
    off = {
        name: Prior("fixed", value=MEANINGS[name].low, source="off") for name in defaults if MEANINGS[name].may_be_low
    }
    unused = _unused(settings, off | settings.priors)
    absent = {name: prior for name, prior in off.items() if name not in settings.priors and name not in unused}
    return settings.model_copy(update={"priors": settings.priors | absent})


def _refuse_degenerate(settings: Settings, priors: Mapping[str, Prior]) -> None:
    for name in ("anomaly_ar", "persistence"):
        if priors[name].support[0] == 1:
            raise InputError(f"Prior of {name}: the parameter must be below 1.")
    if settings.model is None and "relapse" in priors and "hypnozoite_loss" not in priors:
        raise InputError(f"A fit of {settings.disease} has no relapses. Use --disease vivax, or drop that prior.")
    for name, shape in (("tau1_cv", settings.latency1), ("tau2_cv", settings.latency2)):
        if shape == "uniform" and priors[name].support[1] > 3**-0.5:
            raise InputError(f"Prior of {name}: a uniform latency needs a value, or a uniform prior, below 0.577.")
    if settings.outbreak and priors["introduction"].quantile(1e-5) < -3650:
        raise InputError("Prior of introduction: it must start within ten years of the series. Narrow it.")


def _unused(settings: Settings, priors: Mapping[str, Prior]) -> dict[str, str]:
    """Return the parameters that these settings leave out, with what each needs."""
    rules = [
        (settings.latency1 in ("fixed", "exponential"), ["tau1_cv"], "a gamma, lognormal or uniform latency1"),
        (settings.latency2 in ("fixed", "exponential"), ["tau2_cv"], "a gamma, lognormal or uniform latency2"),
        (priors["long_share"].support[1] == 0, ["long_tau", "long_cv"], "long_share above 0"),
        (bool(settings.outbreak), ["start"], "outbreak = false"),
        (not settings.outbreak, ["introduction"], "outbreak = true"),
        (settings.transmission == "constant", ["season_sd"], "seasonal or flexible transmission"),
        (settings.transmission != "flexible", _FLEXIBLE_ONLY, "flexible transmission"),
    ]
    for name, one in declared_parameters(settings.model or SurveillanceModel).items():
        if one.needs and name in priors:
            rules.append((one.needs not in priors or priors[one.needs].support[1] == 0, [name], f"{one.needs} above 0"))
    return {name: needs for applies, names, needs in rules if applies for name in names}
