"""Wang, Pang and Kuniya (2014): the states overshoot, but the Lyapunov functional never increases."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmal

model = jaxmal.wang_pang_kuniya(a=0.3, e1=0.4, e2=0.5, m=4, d1=0.02, d2=0.1, kernel1=12, kernel2=9)
# These latent fractions are those implied by a constant history at this state.
initial = {"S1": 0.9323, "L1": 0.0477, "I1": 0.02, "S2": 0.9727, "L2": 0.0173, "I2": 0.01}
times = np.arange(251)
run = jaxmal.simulate(model, initial, times, history="constant")
functional = jaxmal.lyapunov(model, initial, times, history="constant")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
run.to_frame().plot(x="time", ax=left, xlabel="day", ylabel="fraction")
right.semilogy(functional.times, functional.values)
right.set(xlabel="day", ylabel="Lyapunov functional")
figure.savefig("lyapunov_functional.png")
print(functional.theorem)
