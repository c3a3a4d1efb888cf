"""A fit as a NumPyro model."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.handlers import seed, substitute, trace
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median
from numpyro.infer.util import log_density
from scipy import stats

import jaxmal


def test_the_models_density_is_that_of_its_counts_and_priors(example_fit):
    """Its posterior is near a standard normal only if its terms are those of the fit."""
    model, cases = example_fit.numpyro_model(), example_fit.series.cases
    size = jax.eval_shape(
        lambda: trace(substitute(seed(model, 0), substitute_fn=init_to_median)).get_trace()["coordinates"]["value"]
    ).size

    @jax.jit
    def at(coordinates):
        total, sites = log_density(model, (), {}, {"coordinates": coordinates})
        values = {name: sites[name]["value"] for name in ("R0", "expected", "noise")}
        return total, sites["cases"]["fn"].log_prob(sites["cases"]["value"]), values

    normal = np.random.default_rng(0).standard_normal((200, size))
    totals, pointwise, values = jax.tree.map(lambda *rows: np.array(rows), *map(at, normal))
    shape = values["noise"][:, None] ** -2
    np.testing.assert_allclose(pointwise, stats.nbinom.logpmf(cases, shape, shape / (shape + values["expected"])), 1e-6)
    assert stats.iqr(totals + np.sum(normal**2, axis=1) / 2) < stats.iqr(totals) / 3
    assert np.median(values["R0"]) == pytest.approx(np.median(example_fit.draws("R0")), rel=0.1)

    with pytest.raises(jaxmal.InputError, match="prior cannot be sampled"):
        Predictive(model, num_samples=10)(jax.random.key(0))
    assert jax.eval_shape(Predictive(model, {"coordinates": normal}), jax.random.key(0))["R0"].shape == (200,)


@pytest.mark.slow
def test_numpyro_samples_the_fitted_model_with_a_term_of_the_users(example_fit):
    """The term is normal in log a, as that posterior nearly is, so the answer is their product."""
    model, log_a = example_fit.numpyro_model(), np.log(example_fit.draws("a"))

    def with_survey():
        numpyro.sample("survey", dist.LogNormal(jax.numpy.log(model()["a"]), log_a.std()), obs=0.5)

    kernel = NUTS(with_survey, adapt_mass_matrix=False, init_strategy=init_to_median)
    sampler = MCMC(kernel, num_warmup=100, num_samples=500, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = sampler.get_samples()
    assert np.log(draws["a"]).mean() == pytest.approx((log_a.mean() + np.log(0.5)) / 2, abs=0.25 * log_a.std())
    assert draws["expected"].shape == (500, len(example_fit.series))
    for name in ("R0", "noise", "expected"):
        own = np.log(example_fit.draws(name))
        assert np.all(np.abs(np.log(draws[name]).mean(axis=0) - own.mean(axis=0)) < 0.5 * own.std(axis=0))


def test_single_precision_is_refused(example_fit):
    with jax.enable_x64(False), pytest.raises(jaxmal.InputError, match="enable_x64"):
        example_fit.numpyro_model()
