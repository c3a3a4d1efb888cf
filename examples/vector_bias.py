"""Vargas-De-Leon (2012): mosquitoes that prefer infectious humans raise R0, and can sustain malaria by that alone."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmal

model = jaxmal.vector_bias_delay(
    N=1000, M=3000, mu=0.001, eta=0.1, delta=0.04, kappa=0.12, beta=0.02, p=0.2, q=0.2, tau=10
)
critical = jaxmal.critical_value(model, "p") / model.q

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
biases = np.linspace(1, 5, 81)
states = [jaxmal.endemic_equilibrium(model.replace(p=bias * model.q)) for bias in biases]
left.plot(biases, [state["I"] if state else 0 for state in states])
left.axvline(critical, color="grey", linestyle=":", label="R0 = 1")
left.set(xlabel="bias p / q", ylabel="infectious humans at equilibrium")
for bias in (1, 2, 4):
    biased = model.replace(p=bias * model.q)
    run = jaxmal.simulate(biased, {"H": 980, "I": 20, "S": 2970, "E": 0, "V": 30}, np.arange(731))
    right.plot(run.times, run["I"], label=f"p / q = {bias}, R0 = {jaxmal.R0(biased):.2f}")
right.set(xlabel="day", ylabel="infectious humans")
left.legend()
right.legend(loc=(0.5, 0.58))
figure.savefig("vector_bias.png")
print(f"Malaria persists once the bias exceeds {critical:.3f}.")
