"""The gamma, beta and Student-t priors, and every prior as a NumPyro distribution, against SciPy."""

import tomllib

import jax
import numpy as np
import pytest
import scipy.stats

import marketron_bayes as mb
from marketron_bayes.model.space import build_space

GAMMA = {"prior": "gamma", "concentration": 4, "rate": 0.5}
STUDENT = {"prior": "student_t", "df": 3, "loc": 1, "scale": 2}
BETA = {"prior": "beta", "a": 2, "b": 5, "lower": -1, "upper": 0}
TABULATED = [
    (GAMMA, scipy.stats.gamma(4, scale=2)),
    (GAMMA | {"concentration": 0.1}, scipy.stats.gamma(0.1, scale=2)),
    (GAMMA | {"concentration": 5000}, scipy.stats.gamma(5000, scale=2)),
    (GAMMA | {"lower": 3, "upper": 12}, scipy.stats.gamma(4, scale=2)),
    (BETA, scipy.stats.beta(2, 5, -1, 1)),
    (BETA | {"a": 0.5, "b": 1.5, "lower": 0, "upper": 0.9}, scipy.stats.beta(0.5, 1.5, 0, 0.9)),
    (STUDENT, scipy.stats.t(3, 1, 2)),
    (STUDENT | {"df": 1, "lower": 0}, scipy.stats.cauchy(1, 2)),
]


@pytest.mark.parametrize(("fields", "peer"), TABULATED)
def test_coordinates_map_to_the_quantiles(fields, peer):
    prior, z = mb.Prior(**fields), np.linspace(-4.41, 4.41, 38)
    below, within = peer.cdf(prior.support[0]), np.ptp(peer.cdf(prior.support))
    values = prior.shape.value(z)
    np.testing.assert_allclose(
        values, peer.ppf(below + within * scipy.stats.norm.cdf(z)), rtol=1e-6, atol=1e-7
    )
    np.testing.assert_allclose(prior.shape.unconstrained(values), z, atol=1e-3)
    np.testing.assert_allclose(
        prior.shape.log_density(values), peer.logpdf(values) - np.log(within), atol=1e-6
    )
    if np.isfinite(least := prior.support[0]):
        assert prior.shape.log_density(least - 1.0) == -np.inf


@pytest.mark.slow
def test_a_spec_with_them_is_stored_truncated_and_differentiable():
    given = {"mu": GAMMA, "rho": BETA, "sigma0": STUDENT | {"loc": 0.1, "scale": 0.1}, "alpha": STUDENT}
    spec = mb.load_spec({"parameters": given})
    assert mb.load_spec(tomllib.loads(spec.to_toml())) == spec
    space = build_space(spec)
    drawn = space.prior_sample(4000)
    assert drawn["sigma0"].min() > 0 and np.all(drawn["alpha"] ** 2 <= 4 * 0.97**2 * drawn["beta"] + 1e-9)
    assert scipy.stats.kstest(drawn["mu"], scipy.stats.gamma(4, scale=2).cdf).pvalue > 0.01

    # The slope of each value in its own coordinate is the normal's density over the prior's.
    z = np.linspace(-1, 1.3, len(space.names))
    slopes = jax.jit(jax.jacfwd(lambda z, space: space.values(z)))(z, space)
    for name, log_prior in space.log_priors(space.values(z)).items():
        column = space.names.index(name)
        assert slopes[name][column] == pytest.approx(
            scipy.stats.norm.pdf(z[column]) / np.exp(log_prior), rel=1e-4
        )


@pytest.mark.parametrize(
    ("fields", "peer"),
    [
        (GAMMA, scipy.stats.gamma(4, scale=2)),
        ({"prior": "lognormal", "median": 3, "sigma": 0.7}, scipy.stats.lognorm(0.7, scale=3)),
        ({"prior": "normal", "mean": 1, "sd": 2, "upper": 3}, scipy.stats.truncnorm(-np.inf, 1, 1, 2)),
    ],
)
def test_a_prior_as_a_numpyro_distribution(fields, peer):
    distribution = mb.Prior(**fields).to_numpyro()
    draws = np.asarray(jax.jit(lambda: distribution.sample(jax.random.key(0), (2000,)))())
    assert scipy.stats.kstest(draws, peer.cdf).pvalue > 0.01
    np.testing.assert_allclose(jax.jit(distribution.log_prob)(draws), peer.logpdf(draws), atol=1e-9)
    ends = [getattr(distribution.support, end, None) for end in ("lower_bound", "upper_bound")]
    assert ends == [end if np.isfinite(end) else None for end in peer.support()]
