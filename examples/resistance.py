"""A sensitive and a resistant strain, fitted to the spread of a marker: python resistance.py [markers.csv]

The file has `site`, `year`, `carriers` and `tested`, with a row for each marker. Without one, the data are simulated.
"""
# ruff: noqa: ANN001, ANN201

import sys

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import jaxmal
from jaxmal import Prior, Share


class Strains(jaxmal.Model):
    """Infectious humans (I), and latent (E) and infectious (V) mosquitoes. Each carries one strain at a time."""

    failure: float = jaxmal.parameter("share of treatments that fail", high=1, dims="strain")
    treatment: float = jaxmal.parameter("treatment of infections", "1/day", default=0.005)
    r: float = jaxmal.parameter("recovery without treatment", "1/day", default=0.005)
    m: float = jaxmal.parameter("mosquitoes per human", default=10.0)
    a: float = jaxmal.parameter("bites per mosquito that would infect", "1/day", default=0.03)
    g: float = jaxmal.parameter("death rate of mosquitoes", "1/day", default=0.12)
    strain: tuple = jaxmal.dimension(["sensitive", "resistant"])

    states = ("I", "E", "V")
    dims = "strain"

    def channels(self):
        return {"mosquito": jaxmal.Channel(jaxmal.Fixed(12), decay=self.g)}

    def inflow(self, t, y):
        return {"mosquito": self.a * y["I"] * (1 - (y["E"] + y["V"]).sum())}

    def field(self, t, y, outflow):
        clearance = self.r + self.treatment * (1 - self.failure)
        return {
            "I": self.m * self.a * y["V"] * (1 - y["I"].sum()) - clearance * y["I"],
            "E": self.inflow(t, y)["mosquito"] - outflow["mosquito"] - self.g * y["E"],
            "V": outflow["mosquito"] - self.g * y["V"],
        }


if files := sys.argv[1:]:
    samples = pd.read_csv(files[0]).groupby(["site", "year"], as_index=False).agg({"carriers": "sum", "tested": "max"})
else:
    print("Simulated data: ten sites, where the log odds of the marker gain 0.4 a year.")
    rng, year = np.random.default_rng(0), np.repeat(np.arange(2016, 2023), 10)
    carriers = rng.binomial(80, expit(0.4 * (year - 2024) + rng.normal(0, 0.3, len(year))))
    samples = pd.DataFrame({"year": year, "carriers": carriers, "tested": 80})

rare = Prior("logitnormal", median=0.005, sd=1.5)
fit = jaxmal.fit_model(
    Strains(failure=0.0),
    samples,
    initial={"I": [0.35, 0.005], "E": 0, "V": 0},
    start=-365,  # for the mosquitoes to settle
    observed=Share(lambda model, t, y, outflow: y["I"][1] / y["I"].sum()),
    priors={"failure[resistant]": Prior("uniform", lo=0, hi=1), "initial.I[resistant]": rare},
    method="fast",
)
rows = fit.fitted()
log_odds = logit(fit.draws("expected") / rows["tested"].to_numpy())
gain = np.quantile(np.polyfit(rows["start"].dt.year, log_odds.T, 1)[0], [0.5, 0.05, 0.95])
print(fit.table().query("not fixed")[["median", "q05", "q95"]])
print("The log odds gain {:.2f} a year (90%: {:.2f} to {:.2f}).".format(*gain))
jaxmal.forecast(fit, 8).plot().savefig("resistance.png")
