import numpy as np
import pytest
from analysis.cases import model_of
from analysis.closed_forms import laplace
from scipy.optimize import brentq

from jaxmal.analysis.reproduction import R0
from jaxmal.analysis.stability import leading_root
from jaxmal.drivers.coefficients import Periodic
from jaxmal.latencies.bounded import Uniform

HARMONICS = np.arange(-40, 41)


def times(coefficient):
    """The matrix that multiplies a Fourier series by a sinusoid."""
    above = (coefficient.cos + 1j * coefficient.sin) / 2 * np.eye(len(HARMONICS), k=1)
    return coefficient.mean * np.eye(len(HARMONICS)) + above + above.conj().T


def cycle_gain(p, growth):
    """The periodic R0 of Zhang, Jia and Song, with all rates of loss raised by `growth`, from Fourier series."""
    slope = np.diag(2j * np.pi * HARMONICS / p.b.period)

    def route(transmission, births, deaths, losses):
        series = np.linalg.solve(slope + times(deaths), times(births)[:, 40])
        susceptible = np.pad(series, 40)[80 + HARMONICS[:, None] - HARMONICS]
        delay = laplace(p.kernel, growth + slope.diagonal())
        decay = slope + growth * np.eye(len(slope)) + sum(map(times, losses))
        return np.linalg.solve(decay, times(transmission) @ susceptible * delay)

    cycle = route(p.alpha, p.c, p.b, (p.b, p.d)) @ route(p.beta, p.lam, p.delta, (p.delta, p.mu, p.sigma))
    return np.abs(np.linalg.eigvals(cycle)).max()


def seasonal(kernel, period, target, rng):
    model = model_of("zjs_fig4").replace(kernel=kernel)
    means = {name: value.mean for name, value in vars(model).items() if name != "kernel"}
    model = model.replace(**{k: Periodic(v, *v * rng.uniform(-0.6, 0.6, 2), period) for k, v in means.items()})
    factor, alpha = target / cycle_gain(model, 0.0), model.alpha
    return model.replace(alpha=Periodic(factor * alpha.mean, factor * alpha.sin, factor * alpha.cos, period))


@pytest.mark.parametrize(
    ("kernel", "period", "target"),
    [
        (Uniform(0, 1e-3), 6.0, 0.3),
        (Uniform(1, 9), 50.0, 1.001),
        (Uniform(0, 2), 50.0, 30.0),
        (Uniform(60, 70), 20.0, 5.0),
        (Uniform(0, 2), 365.0, 0.9),
    ],
)
def test_strong_seasons_with_short_and_long_delays(kernel, period, target):
    model = seasonal(kernel, period, target, np.random.default_rng(4))
    assert R0(model) == pytest.approx(target, rel=1e-6)
    growth = brentq(lambda z: cycle_gain(model, z) - 1, -0.1, 2, xtol=1e-14)
    assert leading_root(model) == pytest.approx(growth, rel=1e-6)
