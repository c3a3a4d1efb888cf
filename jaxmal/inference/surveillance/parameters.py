"""The parameters of a fit: their descriptions, allowed ranges and default priors for each disease."""

import dataclasses
import math
from typing import Any, NamedTuple

from jaxmal.models.flows import FlowModel
from jaxmal.models.parameters import Parameter
from jaxmal.models.published.ross_macdonald import XiaoZou
from jaxmal.posterior.priors import Prior

_SUPPLIED = ("kernel1", "kernel2", "epsilon")  # the fit makes these from tau1, tau2 and importation


class Meaning(NamedTuple):
    """A parameter's description and bounds.

    One that `may_be_low` is switched off at its lower bound, which is how a saved fit that lacks it is read.
    """

    text: str
    low: float = 0.0
    high: float = math.inf
    may_be_low: bool = False
    topic: str = ""  # what a sentence calls it


MEANINGS = {
    "R0": Meaning("basic reproduction number, human to human", topic="R₀"),
    "R0_periodic": Meaning("the same through the seasons of an average year: below 1, transmission fades"),
    "tau1": Meaning("days from the bite until a human is infectious", topic="the latency in people"),
    "tau2": Meaning("days until an infected mosquito is infectious", topic="the latency in mosquitoes"),
    "tau1_cv": Meaning("spread of tau1 between people: sd over mean"),
    "tau2_cv": Meaning("spread of tau2 between mosquitoes: sd over mean"),
    "long_share": Meaning(
        "share of infections with the long incubation", high=1, may_be_low=True, topic="the share of long incubations"
    ),
    "long_tau": Meaning("days of the long incubation"),
    "long_cv": Meaning("spread of the long incubation: sd over mean"),
    "reporting": Meaning(
        "share of new infections that are reported as cases", high=1, topic="the share of infections reported"
    ),
    "reporting_step": Meaning(
        "odds of being reported after the change in reporting, over those before", topic="the step in reporting"
    ),
    "relapse_share": Meaning("share of episodes that are relapses", high=1, topic="the share of relapses"),
    "habit_sd": Meaning("size of the yearly pattern in which months are over- or under-reported", may_be_low=True),
    "reporting_delay": Meaning("days from the bite to the report"),
    "reporting_cv": Meaning("spread of the reporting delay: sd over mean"),
    "m": Meaning("mosquitoes per human: the mean of a year, before trend and anomalies", topic="mosquito density"),
    "importation": Meaning("infections brought in from elsewhere, per year", may_be_low=True),
    "start": Meaning("force of infection before the series, per day", topic="transmission before the series"),
    "introduction": Meaning(
        "day of the first infection, counted from the start of the series",
        low=-math.inf,
        topic="the date of the first infection",
    ),
    "feeding_cycle": Meaning("days between a mosquito's egg batches"),
    "season_sd": Meaning("size of the annual cycle of log mosquito density", may_be_low=True),
    "trend_sd": Meaning("size of slow changes in log mosquito density", may_be_low=True),
    "drift_sd": Meaning("size of slow changes in the annual cycle", may_be_low=True),
    "amplitude_sd": Meaning("size of slow changes in the log of the annual cycle's amplitude", may_be_low=True),
    "persistence": Meaning("correlation of the slow changes from one year to the next", high=1, may_be_low=True),
    "response": Meaning("fall in log density as log prevalence rises above its usual level", high=1, may_be_low=True),
    "noise": Meaning("noise of the counts beyond Poisson: sd over mean", topic="the noise in the counts"),
    "anomaly_sd": Meaning("size of monthly shocks to log mosquito density", topic="the size of monthly anomalies"),
    "anomaly_ar": Meaning(
        "correlation of the anomalies from one month to the next",
        high=1,
        may_be_low=True,
        topic="the persistence of those anomalies",
    ),
}
SECOND_STAGE = {
    "R0_without_immunity": Meaning("reproduction number if nobody were immune, which decides elimination"),
    "EIR": Meaning("infectious bites per adult per year, in the last three years", topic="the EIR"),
    "fever_reporting": Meaning(
        "share of fevers that are tested and reported", high=1, topic="the share of cases reported"
    ),
    "fever_treated": Meaning("share of malaria's fevers that are treated", high=1, may_be_low=True),
    "other_fevers": Meaning("fevers per person per year that malaria does not cause", may_be_low=True),
    "child_fevers": Meaning("how many times as often a child under five has them as anyone older"),
}
COVARIATE_MEANING = Meaning("change in log mosquito density per standard deviation of the covariate", low=-math.inf)


def declared_parameters(declaration: type[FlowModel]) -> dict[str, Parameter]:
    """Return the model's parameters that take a prior."""
    fields = (field for field in dataclasses.fields(declaration) if field.name not in _SUPPLIED)
    return {field.name: field.metadata["parameter"] for field in fields if "parameter" in field.metadata}


def declared_defaults(declaration: type[FlowModel]) -> dict[str, float | None]:
    names = declared_parameters(declaration)
    fields = (field for field in dataclasses.fields(declaration) if field.name in names)
    return {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}


def meaning_of(name: str, declaration: type[FlowModel]) -> Meaning:
    """Look up a parameter of the fit or of its model. Any other name is a covariate's coefficient."""
    declared = declared_parameters(declaration).get(name)
    if name in MEANINGS or declared is None:
        return (MEANINGS | SECOND_STAGE).get(name, COVARIATE_MEANING)
    unit = {"1/day": ", per day", "": ""}.get(declared.unit, f", in {declared.unit}")
    carries_transmission = name in {field.name for field in dataclasses.fields(XiaoZou)}
    is_conditional = declared_defaults(declaration).get(name) and declared.needs
    may_be_low = not (declared.excludes_low or carries_transmission or is_conditional)
    return Meaning(declared.meaning + unit, declared.low, declared.high, may_be_low, declared.topic)


ASSUMED = "assumption"
_MS = "centred on malariasimulation (Imperial College), ramp.xds and Chitnis et al. 2008"
_VIVAX = "centred on malariasimulation, after White et al. 2018"
_KOREA = "897 Korean cases (Kim et al., Infect Chemother 45(2))"
_SWISS = "centred on VivaxModelR (Swiss TPH)"
_BATTLE = "after Battle et al. 2014 (unchecked against the paper)"
_CHAN = "centred on Chan and Johansson 2012"
_AEDES = "centred on doi:10.1073/pnas.1614303114, Table 1"
_DENGUE = "centred on doi:10.1038/s41598-018-34664-5, Table 1"


def _lognormal(median: float, sd: float, source: str = ASSUMED) -> Prior:
    return Prior("lognormal", median=median, sd=sd, source=source)


def _logitnormal(median: float, sd: float, source: str = ASSUMED) -> Prior:
    return Prior("logitnormal", median=median, sd=sd, source=source)


def _beta(alpha: float, beta: float, source: str) -> Prior:
    return Prior("beta", alpha=alpha, beta=beta, source=source)


def _fixed(value: float, source: str = ASSUMED) -> Prior:
    return Prior("fixed", value=value, source=source)


COVARIATE_PRIOR = Prior("normal", mean=0, sd=0.2, source=ASSUMED)
STEP_PRIOR = _lognormal(1, 1)

_FALCIPARUM = {
    "a": _lognormal(0.3, 0.3, _MS),
    "e1": _beta(6, 6, "centred on malariasimulation and ramp.xds"),
    "e2": _beta(2, 12, "centred on malariasimulation and ramp.xds"),
    "tau1": _lognormal(22, 0.2, "centred on malariasimulation: 12 days in the liver and 12.5 to gametocytes"),
    "tau2": _lognormal(11, 0.2, _MS),
    "tau1_cv": _fixed(0.2),
    "tau2_cv": _fixed(0.17, "Stopard et al. 2021"),
    "long_share": _fixed(0),
    "long_tau": _fixed(329.4, _KOREA),
    "long_cv": _fixed(0.15),
    "reporting": _logitnormal(0.27, 1),
    "habit_sd": _fixed(0.2),
    "reporting_delay": _fixed(14, "12 days to symptoms (malariasimulation) and an assumed 2 to care"),
    "reporting_cv": _fixed(0.3),
    "m": _lognormal(3, 1.5, "centred near Chitnis et al. 2008, and wide"),
    "d1": _fixed(1 / (65 * 365.25), "assumption: a life of 65 years"),
    "d2": _lognormal(0.12, 0.3, _MS),
    "gamma1": _lognormal(1 / 200, 0.35, _MS),
    "gamma_treated": _lognormal(1 / 10, 0.5, "5 days in malariasimulation, and an assumed wait for care"),
    "treated": _logitnormal(0.35, 0.7),
    "immunity": _fixed(0),
    "waning": _lognormal(1 / 730, 1, "centred on Chitnis et al. 2008: 1 to 5 years"),
    # Counts cannot tell imported from local infection: left free, it opens a second mode with no local spread.
    "importation": _fixed(1, "assumption: nearly all cases are local"),
    "start": _lognormal(1e-4, 3),
    "feeding_cycle": _fixed(3, "malariasimulation"),
    "season_sd": _fixed(1),
    "trend_sd": _fixed(0.7),
    "drift_sd": _fixed(0.2),
    "amplitude_sd": _fixed(0.25),
    "persistence": _fixed(0.93),
    "response": _fixed(0.5),
    "noise": _lognormal(0.15, 0.6),
    "anomaly_sd": _lognormal(0.3, 0.6),
    "anomaly_ar": _logitnormal(0.6, 0.8),
}

_VIVAX_PRIORS = _FALCIPARUM | {
    "e1": _beta(4, 12, _VIVAX),
    "e2": _beta(2, 6, "spans malariasimulation's 0.1 for patent and 0.8 for clinical infection"),
    "tau1": _lognormal(25.5, 0.25, f"centred on the short incubation of {_KOREA}"),
    "tau1_cv": _fixed(0.3, "assumption: as for the delay to the report, which is the same incubation"),
    "tau2": _lognormal(8.4, 0.2, _VIVAX),
    "long_share": _beta(36, 64, f"centred on {_KOREA}"),
    "reporting_delay": _fixed(25.5, f"the short incubation of {_KOREA}"),
    "gamma1": _lognormal(1 / 60, 0.25, "centred on VivaxModelR (Swiss TPH): 35 to 85 days"),
    "relapse": _lognormal(1 / 72, 0.6, f"{_SWISS}, and wide enough for the regions"),
    "hypnozoite_loss": _lognormal(1 / 223, 0.3, f"{_SWISS}: 200 to 500 days"),
    "radical_cure": _logitnormal(0.42, 1, "centred on primaquine in Brazil (Nekkab et al. 2021), and wide"),
}


def _tropical(days: float) -> dict[str, Prior]:
    return {
        "relapse": _lognormal(1 / days, 0.3, f"{days} days to a relapse, {_BATTLE}"),
        "long_share": _fixed(0, "assumption: tropical strains have no long incubation"),
        "tau1": _lognormal(10, 0.25, _VIVAX),
        "reporting_delay": _fixed(12, "10 days to symptoms (malariasimulation) and an assumed 2 to care"),
    }


# White et al. estimated this in Papua New Guinea, together with a relapse every 41 days.
_FREQUENT_RELAPSE = {"hypnozoite_loss": _lognormal(1 / 383, 0.3, _VIVAX)}


# What a region's strains change in the priors of vivax.
REGIONS = {
    "south-east-asia": _tropical(41) | _FREQUENT_RELAPSE,
    "melanesia": _tropical(47) | _FREQUENT_RELAPSE,
    "south-america": _tropical(65),
    "tropical": _tropical(72) | {"relapse": _lognormal(1 / 72, 0.35, f"{_SWISS}: 40 to 125 days")},
    "africa": _tropical(108),
    "south-asia": _tropical(108),
    "temperate": {
        "relapse": _lognormal(1 / 72, 0.35, f"{_SWISS}: 40 to 125 days"),
        "dormancy": _lognormal(227, 0.12, f"with the wait for a relapse, 299 days, {_BATTLE}"),
    },
}

_DENGUE_PRIORS = _FALCIPARUM | {
    "a": _lognormal(0.21, 0.3, f"{_AEDES}, at 27 degrees"),
    "e1": _beta(4, 4, _AEDES),
    "e2": _beta(8, 22, _DENGUE),
    "tau1": _lognormal(5.9, 0.2, _CHAN),
    "tau2": _lognormal(10, 0.3, f"{_CHAN}: 15 days at 25 degrees, 6.5 at 30"),
    "tau1_cv": _fixed(0.3, "Chan and Johansson 2012"),
    "tau2_cv": _fixed(0.5, "Chan and Johansson 2012"),
    "reporting": _logitnormal(0.1, 1.2),
    "reporting_delay": _fixed(8, "6 days to symptoms (Chan and Johansson 2012) and an assumed 2 to care"),
    "m": _lognormal(3, 1.5, "assumption: as for malaria"),
    "d2": _lognormal(0.12, 0.3, "assumption: as for Anopheles"),
    "gamma1": _lognormal(1 / 4.5, 0.3, f"{_DENGUE}: 2 to 7 days"),
    "treated": _fixed(0),
    "immunity": _fixed(1, "assumption: one serotype"),
    "waning": _fixed(0, "assumption: lifelong immunity"),
}


def _as_for_dengue(prior: Prior) -> Prior:
    source = prior.source if prior.source.startswith(ASSUMED) else f"assumption: as for dengue, {prior.source}"
    table: dict[str, Any] = {**prior.to_dict(), "source": source}
    return Prior(**table)


_ZIKA_PRIORS = {name: _as_for_dengue(prior) for name, prior in _DENGUE_PRIORS.items()} | {
    "reporting": _logitnormal(0.05, 1.5)
}


class Disease(NamedTuple):
    priors: dict[str, Prior]
    vector: str
    latency1: str
    latency2: str


DISEASES = {
    "falciparum": Disease(_FALCIPARUM, "anopheles", "fixed", "fixed"),
    # An incubation fixed at about a block's length would also put a kink in the posterior, which stalls the sampler.
    "vivax": Disease(_VIVAX_PRIORS, "anopheles", "lognormal", "fixed"),
    "dengue": Disease(_DENGUE_PRIORS, "aedes", "lognormal", "lognormal"),
    "zika": Disease(_ZIKA_PRIORS, "aedes", "lognormal", "lognormal"),
}
