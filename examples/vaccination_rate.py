"""Wang, Huang, Takeuchi and Liu (2011): the critical vaccination rate, and a vaccine too leaky to have one."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmal

model = jaxmal.sveir(
    **{"Lambda": 10, "beta": 0.001, "beta1": 0.0002, "d": 0.01, "delta": 0.02, "alpha": 0.01},
    **{"gamma1": 0.05, "mu": 0.2, "gamma": 0.1, "kernel": jaxmal.Erlang(3, 0.6), "weight": 6},
)
vaccines = {
    "fully protects": model.replace(beta1=0),
    "cuts risk by 80%, for 20 days": model,
    "cuts risk by 40%, for 200 days": model.replace(beta1=0.0006, gamma1=0.005),
}

figure, axes = plt.subplots(layout="constrained")
rates = np.linspace(0, 0.1, 51)
for label, vaccine in vaccines.items():
    critical = jaxmal.thresholds(vaccine)["alpha_critical"]
    (line,) = axes.plot(rates, [jaxmal.R0(vaccine.replace(alpha=rate)) for rate in rates], label=label)
    axes.plot(critical, 1, "o", color=line.get_color())
    print(f"A vaccine that {label}: " + (f"{critical:.4f} a day" if np.isfinite(critical) else "no rate is enough"))
axes.axhline(1, color="grey", linestyle=":")
axes.set(xlabel="vaccination rate, per day", ylabel="R0", ylim=(0, None), title="Dots mark the critical rate")
axes.legend(title="Until full immunity, the vaccine")
figure.savefig("vaccination_rate.png")
