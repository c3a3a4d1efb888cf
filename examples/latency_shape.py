"""Xiao and Zou (2013): at the same mean, a more variable latency lets more mosquitoes outlive it, and raises R0."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmal

MEAN = 10.0
model = jaxmal.xiao_zou(a=0.3, e1=0.4, e2=0.5, m=0.45, d1=0.002, d2=0.1, gamma1=0.03, kernel1=12, kernel2=MEAN)
fixed, exponential = jaxmal.R0(model), jaxmal.R0(model.replace(kernel2=jaxmal.Exponential(1 / MEAN)))

figure, axes = plt.subplots(layout="constrained")
spreads = np.linspace(0.5, MEAN, 20)
for family in (jaxmal.Gamma, jaxmal.LogNormal, jaxmal.Weibull):
    numbers = [jaxmal.R0(model.replace(kernel2=family.from_mean(MEAN, sd))) for sd in spreads]
    axes.plot(spreads, numbers, label=family.__name__)
axes.plot(0, fixed, "ko", label="Fixed")
axes.plot(MEAN, exponential, "ks", label="Exponential")
axes.axhline(1, color="grey", linestyle=":")
axes.set(xlabel="standard deviation of the latency in mosquitoes, days", ylabel="R0", title="One mean latency, 10 days")
axes.legend()
figure.savefig("latency_shape.png")
print(f"R0 is {fixed:.3f} with a fixed latency and {exponential:.3f} with an exponential one.")
