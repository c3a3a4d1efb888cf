"""A model that jaxmal does not have: vivax malaria, which relapses from the liver."""
# ruff: noqa: ANN001, ANN201

import matplotlib.pyplot as plt
import numpy as np

import jaxmal


class Vivax(jaxmal.Model):
    """Humans who are infectious (I) or dormant (D), and mosquitoes that are latent (E) or infectious (V)."""

    m: float = jaxmal.parameter("mosquitoes per human")
    a: float = jaxmal.parameter("bites per mosquito", "1/day")
    g: float = jaxmal.parameter("death rate of mosquitoes", "1/day", positive=True)
    r: float = jaxmal.parameter("recovery rate", "1/day", positive=True)
    p: float = jaxmal.parameter("chance that an episode is followed by a relapse", high=1)
    incubation: jaxmal.Latency
    dormancy: jaxmal.Latency

    states = ("I", "D", "E", "V")
    infected = ("I", "V")
    generations = 2

    def channels(self):
        return {"mosquito": jaxmal.Channel(self.incubation, decay=self.g), "liver": jaxmal.Channel(self.dormancy)}

    def inflow(self, t, y):
        now = self.at(t)
        return {"mosquito": now.a * y["I"] * (1 - y["E"] - y["V"]), "liver": now.p * now.r * y["I"]}

    def new_infections(self, t, y, outflow):
        now = self.at(t)
        return {"I": now.m * now.a * y["V"] * (1 - y["I"] - y["D"]), "V": outflow["mosquito"]}

    def field(self, t, y, outflow):
        now, inflow, new = self.at(t), self.inflow(t, y), self.new_infections(t, y, outflow)
        return {
            "I": new["I"] + outflow["liver"] - now.r * y["I"],
            "D": inflow["liver"] - outflow["liver"],
            "E": inflow["mosquito"] - outflow["mosquito"] - now.g * y["E"],
            "V": new["V"] - now.g * y["V"],
        }

    def disease_free(self):
        return {}


model = Vivax(m=0.3, a=0.15, g=0.1, r=0.03, p=0.6, incubation=jaxmal.Fixed(10), dormancy=jaxmal.Erlang(4, 4 / 90))
analysis = jaxmal.analyse(model, critical=["p"])
print(analysis)

run = jaxmal.simulate(model, {"I": 0.01, "D": 0, "E": 0, "V": 0}, np.arange(0, 1826, 5))
run.to_frame().plot(x="time", xlabel="day", ylabel="fraction", title=f"Vivax, R0 = {analysis.R0:.2f}")
plt.savefig("own_model.png")
