"""Where should too few nets go, among places that people travel between? The places and their values are invented."""
# ruff: noqa: ANN001, ANN201

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint, minimize

import jaxmal

jax.config.update("jax_enable_x64", True)

people = np.array([80_000, 12_000, 15_000, 10_000])
model = jaxmal.xiao_zou_patches(
    patch=["town", "farms", "lakeside", "forest"],
    population=people,
    m=[0.3, 5, 20, 8],
    time_spent=[[0.95, 0.05, 0, 0], [0.04, 0.94, 0.01, 0.01], [0.01, 0.01, 0.97, 0.01], [0.01, 0.01, 0.01, 0.97]],
    **{"a": 0.3, "e1": 0.3, "e2": 0.15, "d1": 5e-5, "d2": 0.12, "gamma1": 0.01, "kernel1": 20, "kernel2": 11},
)
endemic = jaxmal.endemic_equilibrium(model)
NETS_FOR, MOST = 20_000, 0.8  # the people whom the nets can cover, and the highest coverage that a campaign reaches


def infections(coverage):
    """Over the three years after one campaign: in all, and among the residents of each patch."""
    planned = jaxmal.Plan(jaxmal.Nets(coverage))(model)
    run = jaxmal.simulate(planned, endemic, [0, 1095], history="constant", step=2)
    return people @ run.inflow["human"][-1], people * run.inflow["human"][-1]


with_gradient = jax.jit(jax.value_and_grad(infections, has_aux=True))
(total, burden), slope = jax.device_get(with_gradient(np.zeros(4)))


def share_left(coverage):
    (left, _), gradient = with_gradient(coverage)
    return float(left / total), gradient / total


by_burden = np.zeros(4)
for patch in np.argsort(-burden):
    by_burden[patch] = min(MOST, (NETS_FOR - by_burden @ people) / people[patch])
plans = {"equal coverage": np.full(4, NETS_FOR / people.sum()), "highest burden first": by_burden}

limits = {"bounds": [(0, MOST)] * 4, "constraints": LinearConstraint(people / NETS_FOR, ub=1)}
searches = [minimize(share_left, start, jac=True, **limits) for start in plans.values()]
plans["by gradient"] = min(searches, key=lambda search: search.fun).x

coverages = pd.DataFrame(plans, model.patch).T
averted = coverages.apply(lambda coverage: (1 - share_left(coverage.to_numpy())[0]) * total, axis=1)
print(coverages.round(2).assign(averted=averted.round(-2)))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 2.8), sharey=True, layout="constrained")
(coverages * people).plot.barh(ax=left, stacked=True, legend=False, xlabel="people given nets")
averted.plot.barh(ax=right, color="grey", xlabel="infections averted in three years")
figure.legend(left.containers, model.patch, loc="outside upper left", ncols=4, frameon=False)
plt.savefig("nets_by_patch.png")
