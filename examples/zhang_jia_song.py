"""The four figures of Zhang, Jia and Song (2014): permanence and extinction, with constant and periodic rates."""

import math

import matplotlib.pyplot as plt
import numpy as np

import jaxmal


def wave(mean: float, sin: float = 0.0, cos: float = 0.0) -> jaxmal.Periodic:
    return jaxmal.Periodic(mean, sin, cos, period=2 * math.pi)


first = jaxmal.zhang_jia_song(
    **{"lam": 0.29, "beta": 0.29, "alpha": 0.19, "mu": 0.022, "c": 0.4},
    **{"d": 0.22, "sigma": 0.011, "b": 0.11, "gamma": 0.01, "delta": 0.011},
    kernel=jaxmal.Uniform(0, math.pi / 2),
)
second = first.replace(
    **{"lam": wave(0.3, cos=0.01), "beta": wave(0.3, 0.01), "alpha": wave(0.2, cos=0.01), "mu": wave(0.02, 0.002)},
    **{"c": wave(0.5, 0.1), "d": wave(0.2, 0.02), "sigma": wave(0.012, 0.001), "b": wave(0.1, 0.01)},
    **{"gamma": wave(0.01, cos=0.001), "delta": wave(0.01, 0.001)},
)
third = first.replace(lam=0.31, beta=0.031, alpha=0.011, mu=0.018, c=0.6, d=0.48, b=0.09, delta=0.09)
fourth = second.replace(
    **{"beta": wave(0.03, 0.001), "alpha": wave(0.01, cos=0.001), "d": wave(0.5, 0.02)},
    **{"gamma": wave(0.01, cos=0.0001), "delta": wave(0.1, 0.01)},
)
starts = 2 * [(2, 0.12, 3, 0.15, 0.1)] + 2 * [(2.5, 0.15, 3.5, 0.1, 0.2)]

figure, panels = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for number, (model, start, axes) in enumerate(zip((first, second, third, fourth), starts, panels.flat, strict=True), 1):
    initial = dict(zip(model.states, start, strict=True))
    run = jaxmal.simulate(model, initial, np.linspace(0, 120, 601), history="constant")
    results = jaxmal.theorems(model)
    proved = next(name for name in ("permanence", "extinction") if results[name].applies)
    title = f"Figure {number}: {proved}, R0 = {jaxmal.R0(model):.4g}"
    run.to_frame().plot(x="time", ax=axes, title=title, ylabel="density", legend=number == 1)
    print(title)
figure.savefig("zhang_jia_song.png")
