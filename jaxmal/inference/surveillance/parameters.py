"""The description and allowed range of each parameter of a fit, including those that its model declares."""

import dataclasses
import math
from typing import NamedTuple

from jaxmal.models.flows import FlowModel
from jaxmal.models.parameters import Parameter
from jaxmal.models.published.ross_macdonald import XiaoZou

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
    "EIR": Meaning("infectious bites per adult per year, in the last three years"),
    "fever_reporting": Meaning("share of fevers that are tested and reported", high=1),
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
