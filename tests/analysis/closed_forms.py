"""R0, the endemic state and the characteristic equations, worked out by hand for each published system."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

from jaxmal.latencies.bounded import Fixed, Uniform
from jaxmal.latencies.skewed import LogNormal, Weibull
from jaxmal.models.published.systems import name_of


class Exact(NamedTuple):
    R0: float
    #: These two mean something only if R0 > 1.
    endemic: dict | None
    at_endemic: Callable | None
    #: The gain round the cycle of infection at a growth rate z, which is 1 at a root.
    gain: Callable


def laplace(latency, z):
    if isinstance(latency, Fixed):
        return np.exp(-z * latency.tau)
    if isinstance(latency, Uniform):
        x = z * (latency.hi - latency.lo) + 1e-300
        return np.exp(-z * latency.lo) * -np.expm1(-x) / x
    if isinstance(latency, LogNormal):
        law = stats.lognorm(float(latency.sigma), scale=np.exp(latency.mu))
    elif isinstance(latency, Weibull):
        law = stats.weibull_min(float(latency.shape), scale=float(latency.scale))
    else:
        return (latency.rate / (latency.rate + z)) ** latency.shape
    logs = np.linspace(*np.log([law.ppf(1e-30), law.isf(1e-30)]), 4001)
    return integrate.trapezoid(np.exp(logs + law.logpdf(np.exp(logs)) - np.multiply.outer(z, np.exp(logs))), logs)


def ruan(p):
    counts = name_of(p) == "ross_macdonald"
    B1, B2 = p.a * p.e1 * (p.M / p.N if counts else p.m), p.a * p.e2

    def gains(z):
        return (B1, B2) if counts else (B1 * laplace(p.tau1, p.d1 + z), B2 * laplace(p.tau2, p.d2 + z))

    p1, p2 = gains(0.0)
    R0 = p1 * p2 / (p.d1 * p.d2)
    x, y = (R0 - 1) / (R0 + p2 / p.d2), (R0 - 1) / (R0 + p1 / p.d1)

    def at_endemic(z):
        k1, k2 = gains(z)
        return (z + p.d1 + k1 * y) * (z + p.d2 + k2 * x) - k1 * k2 * (1 - x) * (1 - y)

    endemic = {"I1": x * p.N, "I2": y * p.M} if counts else {"x": x, "y": y}
    return Exact(R0, endemic, at_endemic, lambda z: np.prod(gains(z)) / ((z + p.d1) * (z + p.d2)))


def xiao(p):
    counts = name_of(p) == "xiao_zou_unscaled"
    B1, B2, d1 = p.a * p.e1 * (p.M / p.N if counts else p.m), p.a * p.e2, p.d1 + (p.d if counts else 0)
    g, Q1, Q2 = d1 + p.gamma1, laplace(p.kernel1, d1), laplace(p.kernel2, p.d2)
    A1, A2, k1, k2 = B1 * Q1 / g, B2 * Q2 / p.d2, (g / Q1 - p.gamma1) / d1, 1 / Q2
    R0 = A1 * A2
    I1, I2 = (R0 - 1) / (R0 * k1 + A2 * k2), (R0 - 1) / (R0 * k2 + A1 * k1)
    y = {"S1": 1 - k1 * I1, "L1": (k1 - 1) * I1, "I1": I1, "S2": 1 - k2 * I2, "L2": (k2 - 1) * I2, "I2": I2}

    def cycle(z):
        return B1 * B2 * laplace(p.kernel1, d1 + z) * laplace(p.kernel2, p.d2 + z)

    def at_endemic(z):
        humans = z + g + B1 * I2 * (1 + p.gamma1 * (1 - laplace(p.kernel1, d1 + z)) / (z + d1))
        return humans * (z + p.d2 + B2 * I1) - y["S1"] * y["S2"] * cycle(z)

    return Exact(R0, None if counts else y, at_endemic, lambda z: cycle(z) / ((z + g) * (z + p.d2)))


def biased(N, M, exits, eta, beta, kappa, p, q, tau):
    Q = laplace(tau, eta)
    R0 = kappa * beta * M * p * Q / (q * N * eta * exits)
    b, c = kappa * p + (p - q) * eta, kappa * p + q * eta * R0 + 2 * eta * (p - q)
    I = 2 * q * N * eta * (R0 - 1) / (c + np.sqrt(abs(c**2 + 4 * eta * (p - q) * b * (R0 - 1))))
    D = (p - q) * I + q * N
    G, slope = p * I / D, p * q * N / D**2
    S = eta * M / (eta + kappa * G)
    V, E = Q * kappa * G * S / eta, (1 - Q) * kappa * G * S / eta

    def at_endemic(z):
        cycle = beta * (1 - G) * kappa * slope * S * laplace(tau, eta + z)
        return (z + eta + kappa * G) * (z + exits + beta * slope * V) - cycle

    def gain(z):
        return R0 * eta * exits * laplace(tau, eta + z) / (Q * (z + eta) * (z + exits))

    return Exact(R0, {"H": N - I, "I": I, "S": S, "E": E, "V": V}, at_endemic, gain)


def bias(p):
    choice = getattr(p, "p", 1.0), getattr(p, "q", 1.0)
    exact = biased(p.N, p.M, p.mu + p.delta, p.eta, p.beta, p.kappa, *choice, getattr(p, "tau", Fixed(0)))
    return exact._replace(endemic={name: exact.endemic[name] for name in p.states})


def incubation(p):
    exact = biased(p.M, p.N, p.eta, p.mu, p.kappa * p.M / p.N, p.beta * p.M / p.N, 1.0, 1.0, p.nu)
    return exact._replace(endemic={"H": exact.endemic["S"], "I": exact.endemic["V"], "V": exact.endemic["I"]})


def sveir(p):
    c, out_S, out_V, out_E = p.d + p.delta + p.gamma, p.d + p.alpha, p.d + p.gamma1, p.d + p.mu

    def Phi(z):
        if name_of(p) == "sveir_ode":
            return p.mu / (c + z)
        return p.mu * (p.weight * laplace(p.kernel, c + z) if name_of(p) == "sveir" else laplace(p.r, c + z))

    exposure = (p.beta + p.beta1 * p.alpha / out_V) * p.Lambda / out_S
    R0 = exposure * Phi(0) / out_E
    a0, a2 = p.beta * p.beta1 * Phi(0) ** 2 * out_E, out_E * out_S * out_V * (1 - R0)
    a1 = Phi(0) * (out_E * (p.beta1 * out_S + p.beta * out_V) - p.beta * p.beta1 * p.Lambda * Phi(0))
    E = -2 * a2 / (a1 + np.sqrt(abs(a1**2 - 4 * a0 * a2)))
    J, I = Phi(0) * E, p.mu * E / c
    S = p.Lambda / (out_S + p.beta * J)
    V = p.alpha * S / (out_V + p.beta1 * J)

    def at_endemic(z):
        x, y = z + out_S + p.beta * J, z + out_V + p.beta1 * J
        depletion = J * (p.beta**2 * S * y + p.alpha * p.beta * p.beta1 * S + p.beta1**2 * V * x)
        return (z + out_E) * x * y - Phi(z) * ((p.beta * S + p.beta1 * V) * x * y - depletion)

    endemic = {"S": S, "V": V, "E": E, "I": I, "R": (p.gamma1 * V + p.gamma * I) / p.d}
    return Exact(R0, endemic, at_endemic, lambda z: exposure * Phi(z) / (z + out_E))


def waning(p):
    logistic = name_of(p) == "wang_teng_zhang"
    n, deaths = p.delta + p.mu + p.sigma, p.d if logistic else p.b + p.d
    w = n - p.gamma * p.mu / (p.delta + p.gamma)
    R0 = p.alpha * p.beta * (p.k if logistic else p.c / p.b) * p.lam / (p.delta * deaths * n)
    if logistic:
        u, v = w / p.lam, p.alpha / p.r
        I_H = 2 * (1 - 1 / R0) / (u + v + np.sqrt((u - v) ** 2 + 4 * u * v / R0))
        S_R = p.k * (1 - v * I_H)
    else:
        I_H = (R0 - 1) / (R0 * w / p.lam + p.alpha / p.b)
        S_R = p.c / (p.b + p.alpha * I_H)
    I_R, S_H = p.alpha * S_R * I_H / deaths, (p.lam - w * I_H) / p.delta

    def at_endemic(z):
        immune = z + p.delta + p.gamma
        humans = (z + n) * (z + p.delta + p.beta * I_R) * immune - p.beta * I_R * p.gamma * p.mu
        cycle = p.alpha * p.beta * S_R * S_H * laplace(p.kernel, z) ** 2 * (z + p.b) * (z + p.delta) * immune
        return (z + deaths) * (z + p.b + p.alpha * I_H) * humans - cycle

    def gain(z):
        return R0 * deaths * n * (1 if logistic else laplace(p.kernel, z) ** 2) / ((z + deaths) * (z + n))

    endemic = {"S_R": S_R, "I_R": I_R, "S_H": S_H, "I_H": I_H, "R_H": p.mu * I_H / (p.delta + p.gamma)}
    return Exact(R0, endemic, None if logistic else at_endemic, gain)


def avian(p):
    n1, n2 = p.mu + p.d1 + p.xi, p.mu + p.d2 + p.gamma
    birds, humans = p.omega * p.c / (p.b * (p.b + p.m)), p.beta2 * p.lam / (p.mu * n2)
    Y = max(0, p.b * (birds - 1) / p.omega)
    a, b, c = n2 * p.beta2, n2 * (p.mu + p.beta1 * Y) - p.beta2 * p.lam, p.xi * p.beta1 * p.lam * Y / n1
    spread = np.sqrt(b**2 + 4 * a * c)
    H = 2 * c / (spread + b) if b > 0 else (spread - b) / (2 * a)
    S = p.lam / (p.mu + p.beta1 * Y + p.beta2 * H)
    endemic = {"X": p.c / (p.b + p.omega * Y), "Y": Y, "S": S, "B": p.beta1 * S * Y / n1, "H": H}

    def gain(z):
        return laplace(p.kernel, z) * max(birds * (p.b + p.m) / (z + p.b + p.m), humans * n2 / (z + n2))

    return Exact(max(birds, humans), endemic | {"R": p.gamma * H / p.mu}, None, gain)


# Each system's formulas, and the parameters that R0 is proportional to when they are scaled together.
SYSTEMS = {
    "ross_macdonald": (ruan, ["M"]),
    "ruan_xiao_beier": (ruan, ["m"]),
    "xiao_zou": (xiao, ["m"]),
    "wang_pang_kuniya": (xiao, ["m"]),
    "xiao_zou_unscaled": (xiao, ["M"]),
    "vector_bias_ode": (bias, ["beta"]),
    "vector_bias_delay": (bias, ["beta"]),
    "lou_zhao": (bias, ["beta"]),
    "human_incubation": (incubation, ["beta"]),
    "sveir": (sveir, ["beta", "beta1"]),
    "sveir_ode": (sveir, ["beta", "beta1"]),
    "sveir_delay": (sveir, ["beta", "beta1"]),
    "zhang_jia_song": (waning, ["alpha"]),
    "wang_teng_zhang": (waning, ["alpha"]),
    "samanta_avian": (avian, ["omega", "beta2"]),
}


def exact(model):
    return SYSTEMS[name_of(model)][0](model)


def with_R0(model, target):
    factor = target / exact(model).R0
    return model.replace(**{name: model.value(name) * factor for name in SYSTEMS[name_of(model)][1]})
