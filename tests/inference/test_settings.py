"""Priors and the other settings of a fit: their defaults, and the refusal of bad ones."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxmal import InputError, Prior, read_cases
from jaxmal.inference.surveillance.parameters import DISEASES
from jaxmal.inference.surveillance.settings import complete_settings, gather_settings
from jaxmal.posterior.priors import ParameterSpace

positive = st.floats(1.5, 20)
priors_and_laws = st.one_of(
    st.builds(lambda a, b: (Prior("beta", alpha=a, beta=b), stats.beta(a, b)), positive, positive),
    st.builds(lambda a, b: (Prior("gamma", shape=a, rate=b), stats.gamma(a, scale=1 / b)), positive, positive),
    st.builds(lambda a, b: (Prior("normal", mean=a, sd=b), stats.norm(a, b)), positive, positive),
    st.builds(lambda a, b: (Prior("uniform", lo=a, hi=a + b), stats.uniform(a, b)), positive, positive),
    st.builds(lambda a: (Prior("lognormal", median=a, sd=0.4), stats.lognorm(0.4, scale=a)), positive),
)


@given(priors_and_laws)
def test_the_sampled_density_is_the_stated_prior(pair):
    import jax

    prior, law = pair
    space, grid = ParameterSpace({"x": prior}), np.linspace(-15, 15, 6001)[:, None]
    weights = integrate.cumulative_trapezoid(np.exp(jax.vmap(space.log_density)(grid) - space.log_density(0 * grid[0])))
    values = jax.vmap(space.values)(grid)["x"][1:]
    np.testing.assert_allclose(weights / weights[-1], law.cdf(values), atol=1e-4)
    np.testing.assert_allclose(prior.quantile([0.05, 0.5]), law.ppf([0.05, 0.5]))


@pytest.mark.parametrize("disease", DISEASES)
def test_no_default_prior_depends_on_the_counts_and_each_has_a_source(disease, example_file):
    series = read_cases(example_file)[0]
    first = complete_settings(gather_settings(disease=disease), series)
    series.cases[:] = 1
    assert complete_settings(gather_settings(disease=disease), series) == first
    assert all(prior.source and prior.source != "set by the user" for prior in first.priors.values())


def test_the_disease_is_the_one_that_the_series_names(example_file):
    def completed(named, **options):
        series = dataclasses.replace(read_cases(example_file)[0], disease=named)
        return complete_settings(gather_settings(**options), series)

    assert completed("vivax", region="africa") == completed(None, disease="vivax", region="africa")
    assert completed("ovale", disease="vivax").disease == "vivax"
    for named, stated in (("vivax", "falciparum"), ("ovale", None)):
        with pytest.raises(InputError, match=f"of {named}.*--disease"):
            completed(named, disease=stated)


def test_a_file_replaces_and_fixes_priors_and_options_override_it(tmp_path, example_file):
    path = tmp_path / "fit.toml"
    path.write_text('seed = 4\nmethod = "fast"\n[priors]\ntau2 = 12\na = {type = "gamma", shape = 9, rate = 30}\n')
    settings = complete_settings(gather_settings(path, seed=5), read_cases(example_file)[0])
    assert (settings.seed, settings.method) == (5, "fast")
    assert settings.priors["tau2"] == Prior("fixed", value=12)
    assert settings.priors["a"] == Prior("gamma", shape=9, rate=30)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"desease": "zika"}, "Did you mean 'disease'"),
        ({"priors": {"tau_2": 3}}, "Did you mean 'tau2'"),
        ({"priors": {"e1": 1.5}}, "e1.*at most 1"),
        ({"priors": {"a": {"type": "normal", "mean": 0.3, "sd": 1}}}, "Use a lognormal"),
        ({"priors": {"a": {"type": "lognormal", "mean": 0.3}}}, "takes median and sd"),
        ({"priors": {"R0": 2}}, "takes no prior"),
        ({"priors": {"tau1_cv": 0.3}}, "plays no part"),
        ({"covariates": ["rain"]}, "--covariate rain"),
        ({"sampler": {"chains": 1}}, "sampler.chains is 1"),
        ({"format_version": 2}, "Upgrade"),
        ({"revision": 1}, "only for fits that were saved with it.*Remove `revision`"),
    ],
)
def test_bad_settings_name_the_fault(config, message, example_file):
    with pytest.raises(InputError, match=message):
        complete_settings(gather_settings(config), read_cases(example_file)[0])


def test_the_command_refuses_the_old_revision_and_names_the_file(run, example_file, tmp_path):
    (tmp_path / "old.toml").write_text("revision = 1\n")
    refused = run("fit", example_file, "--config", tmp_path / "old.toml", "--out", tmp_path / "fit")
    assert refused.code and "old.toml: revision = 1" in refused.err and not (tmp_path / "fit").exists()
