"""Ruan, Xiao and Beier (2008) count the latent as susceptible, so fractions can pass 1. Xiao and Zou (2013) do not."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmal

shared = {"a": 0.3, "e1": 0.4, "e2": 0.5, "m": 10, "d1": 0.01, "d2": 0.1}
times = np.linspace(0, 30, 301)
delayed = jaxmal.simulate(
    jaxmal.ruan_xiao_beier(**shared, tau1=15, tau2=9), {"x": 0.1, "y": 0.3}, times, history="constant"
)
latent = jaxmal.simulate(
    jaxmal.xiao_zou(**shared, gamma1=0, kernel1=15, kernel2=9),
    {"S1": 0.9, "L1": 0, "I1": 0.1, "S2": 0.7, "L2": 0, "I2": 0.3},
    times,
)

figure, axes = plt.subplots(layout="constrained")
axes.fill([0, 1, 1, 0], [0, 0, 1, 1], color="0.92", label="possible fractions")
axes.plot(delayed["x"], delayed["y"], label="Ruan-Xiao-Beier")
axes.plot(latent["I1"], latent["I2"], label="Xiao-Zou")
axes.set(xlabel="infectious fraction of humans", ylabel="infectious fraction of mosquitoes", title="The first 30 days")
axes.legend()
figure.savefig("unit_square.png")
print(f"Infectious humans peak at {delayed['x'].max():.2f} in Ruan-Xiao-Beier, {latent['I1'].max():.2f} in Xiao-Zou.")
