"""What simulated places tell of the centres that they share."""

import dataclasses

import numpy as np
import pytest
from scipy import special

from jaxmal.inference.endemicity.clinic import IS_CHILD, PRIORS, Steady
from jaxmal.inference.results.result import parameter_draws, settings_of
from jaxmal.inference.surveillance.timeline import period_edges
from jaxmal.models import flows
from jaxmal.places.centres import shared_centres, standard_draws


def steady_places(fit, eirs, centre, with_ages):
    """The second stages of places at these EIRs, whose shares reported scatter about `centre`."""
    normals = centre + 0.5**0.5 * np.random.default_rng(0).permutation(
        special.ndtri((np.arange(len(eirs)) + 0.5) / len(eirs))
    )
    shares = PRIORS["fever_reporting"].quantile(special.ndtr(normals))
    usual = {name: prior.quantile(np.full(len(eirs), 0.5)) for name, prior in PRIORS.items()}
    steady = Steady.of(np.maximum(usual["fever_treated"], shares), np.array(eirs))
    cases, children = (flows.population_mean(steady.model, steady.positives(usual) * of) for of in (1, IS_CHILD))
    draws = {}
    for at, share in enumerate(shares):
        reported = share * fit.series.population * np.diff(period_edges(fit.series))
        counts = {"cases": cases[at] * reported, "under_five": children[at] * reported if with_ages else None}
        series = dataclasses.replace(fit.series, location=str(at), **counts)
        first_stage = {name: rows[:1] for name, rows in parameter_draws(fit).items()} | {"expected": series.cases[None]}
        draws[at] = standard_draws(series, settings_of(fit), first_stage)
    return draws


def test_a_low_share_reported_is_recovered_from_the_places_ages(example_fit):
    draws = steady_places(example_fit, np.geomspace(2, 60, 6), -1.5, with_ages=True)
    *_, of_another = shared_centres(draws, 7)
    mean, sd = of_another["fever_reporting"]
    assert -1.5 < mean < -0.8 and sd < 0.95 and set(of_another) == {"fever_reporting", "fever_treated"}


def measured_sums(sums, rng, count=20_000):
    """Exact posterior draws of places that each measured their use plus their efficacy, with an error of variance 1."""
    covariance = np.eye(3)
    covariance[:2, :2] -= 1 / 3
    rows = (rng.multivariate_normal([total / 3, total / 3, 0], covariance, count) for total in sums)
    return {
        at: dict(zip(("nets.use", "nets.efficacy", "nets.decay"), one.T, strict=True)) for at, one in enumerate(rows)
    }


def test_a_common_effect_is_recovered_once_and_not_from_oneself():
    rng = np.random.default_rng(0)
    sums = 2.0 + np.sqrt(2) * rng.standard_normal(16)
    found = shared_centres(measured_sums(sums, rng), 17)
    for at in (0, 16):
        # The country's sum has the variance 1, and a place measures it with the variance 2.
        others = np.delete(sums, at) if at < 16 else sums
        mean, variance = others.sum() / (len(others) + 2), 2 / (len(others) + 2)
        exact = mean / 2, np.sqrt(0.5 + 0.25 + variance / 4)
        assert found[at]["nets.use"] == pytest.approx(exact, abs=0.04)
        assert found[at]["nets.efficacy"] == pytest.approx(exact, abs=0.04)
        assert found[at]["nets.decay"] == pytest.approx((0, 1), abs=0.05)


def test_few_cases_everywhere_do_not_add_up_to_a_low_share_reported():
    """Each place's level fixes its log EIR plus its log share, far below the priors' centres."""
    rng = np.random.default_rng(0)
    draws = {}
    for at, level in enumerate(rng.normal(-6, 1.5, 16)):
        shares = rng.normal(level * 0.66 / (9 + 0.66**2), 3 / np.hypot(3, 0.66), 4000)
        draws[at] = {"fever_reporting": shares, "EIR": (level - 0.66 * shares) / 3}
    assert abs(shared_centres(draws, 17)[16]["fever_reporting"][0]) < 0.15
