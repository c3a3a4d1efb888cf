"""Declare a compartment that jaxmal lacks, then fit, forecast and plan with it. The counts are simulated."""

from collections.abc import Iterator
from importlib.resources import files

import jaxmal
from jaxmal import Flow, Pool


class Lingering(jaxmal.FlowModel):
    """Untreated infections fade into subpatent ones (A), which no test finds but which still infect some mosquitoes."""

    gamma1: float = jaxmal.parameter("fading of untreated infections", "1/day")
    treated: float = jaxmal.parameter("share of infections that are treated", high=1)
    ending: float = jaxmal.parameter("clearance of hidden infections", "1/day", topic="how long infections hide")

    def pools(self) -> Iterator[Pool]:
        yield from (Pool("S1"), Pool("L1", wait=self.kernel1), Pool("I1", infectious=1), Pool("A", infectious=0.1))

    def flows(self, y: dict, force: float, effects: tuple) -> Iterator[Flow]:
        missed = (1 - self.treated) * effects.untreated
        yield Flow("S1", "L1", force, infects=True)
        yield Flow("L1", {"I1": missed, "S1": 1 - missed})
        yield Flow("I1", "A", self.gamma1)
        yield Flow("I1", "S1", effects.clearance)
        yield Flow("A", "S1", self.ending + effects.clearance)


cases = files("jaxmal") / "data" / "simulated_cases.csv"
priors = {"ending": jaxmal.Prior("lognormal", median=1 / 110, sd=0.2)}
fit = jaxmal.fit(cases, model=Lingering, priors=priors, transmission="flexible", method="fast")
print(fit.table().loc[["R0", "ending"], ["median", "q05", "q95"]])

forecast = jaxmal.forecast(fit, 6, draws=200)
print(forecast.summary())

found = jaxmal.compare_plans(fit, {"nets": jaxmal.Nets(0.6)}, years=1, draws=50)
print(found.table()[["plan", "year", "cases", "share_averted", "R0"]])
