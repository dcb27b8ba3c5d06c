"""Correlated errors with heavy tails, and the likelihood as a NumPyro distribution."""

import jax
import numpy as np
import pytest
import scipy.stats
from scipy.special import logsumexp, softmax

import marketron_bayes as mb
from marketron_bayes.model.error_model import ErrorModel, quote_noise
from marketron_bayes.model.spec import Errors
from marketron_bayes.model.synthetic import build_surface

SCALE, ROUGHNESS = 0.004, 0.001
SCALES = {"error_scale": np.array([SCALE]), "error_roughness": np.array([ROUGHNESS])}


def surface_of(strikes, expiries=8):
    T = np.geomspace(0.04, 0.5, expiries)[:, None]
    return build_surface(
        T, 0.2 * np.sqrt(T) * np.linspace(-2.4, 1.4, strikes), np.array(0.2), r=0, q=0, spread=0.001
    )


def spec_of(model):
    return {"errors": {"model": model}}


def test_the_correlated_likelihood_is_scipys_normal_with_the_documented_covariance():
    surface = surface_of(10)
    T, n = surface.column("T"), len(surface)
    m, t = surface.column("log_moneyness") / np.sqrt(T), np.log(T) + 2
    terms = np.column_stack([m**i * t**j for i in range(7) for j in range(7 - i)])
    projection = (orthonormal := np.linalg.qr(terms)[0]) @ orthonormal.T
    covariance = SCALE**2 * n / 28 * projection + np.diag(ROUGHNESS**2 + quote_noise(surface))
    vols = 0.2 + 0.01 * np.sin(20 * m)
    peer = scipy.stats.multivariate_normal(projection @ vols, covariance, seed=0)

    ours, quotes = mb.QuoteLikelihood(surface, vols, SCALE, ROUGHNESS), peer.rvs(3)
    np.testing.assert_allclose(ours.log_prob(quotes), peer.logpdf(quotes), rtol=1e-8)
    np.testing.assert_allclose(ours.covariance_matrix, covariance, atol=1e-13)
    drawn = np.asarray(ours.sample(jax.random.key(0), (2000,)))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - peer.mean).T)
    assert scipy.stats.kstest((white**2).sum(axis=0), scipy.stats.chi2(n).cdf).pvalue > 0.01

    batched = mb.QuoteLikelihood(surface, vols, np.array([SCALE, 2 * SCALE]), ROUGHNESS)
    assert batched.shape((5,)) == (5, 2, n) and batched.log_prob(quotes[0])[0] == pytest.approx(
        peer.logpdf(quotes[0])
    )
    with pytest.raises(mb.InputError, match="has 80 quotes"):
        mb.QuoteLikelihood(surface, vols[1:], SCALE)


@pytest.mark.slow
def test_heavy_tails_keep_the_correlation_and_are_scipys_student_t_in_each_component():
    surface, vols = surface_of(10), np.full(80, 0.203)
    normal, heavy = (
        mb.QuoteLikelihood(surface, vols, SCALE, ROUGHNESS, spec=spec_of(model))
        for model in ("correlated", "correlated_t")
    )
    np.testing.assert_allclose(
        heavy.covariance_matrix, 2 * normal.covariance_matrix, atol=1e-13
    )  # df / (df - 2)
    basis, sd = heavy.basis, np.sqrt(heavy.variance_by_component)
    np.testing.assert_allclose(basis.T @ basis, np.eye(80), atol=1e-12)
    components = (np.asarray(heavy.sample(jax.random.key(0), (200,))) - vols) @ basis
    assert scipy.stats.kstest((components / sd).ravel(), scipy.stats.t(4).cdf).pvalue > 0.01
    expected = scipy.stats.t(4, scale=sd).logpdf(components[0]).sum()
    assert heavy.log_prob(vols + basis @ components[0]) == pytest.approx(expected)


def test_the_components_do_not_depend_on_rounding():
    surface = surface_of(10)
    nudged = surface.with_quotes(
        surface.quotes.assign(log_moneyness=surface.column("log_moneyness") + 1e-13 * np.sin(np.arange(80)))
    )
    bases = [ErrorModel(each, Errors(model="correlated_t")).basis for each in (surface, nudged)]
    np.testing.assert_allclose(*bases, atol=1e-8)


def posterior_of_level(surface, model, residuals):
    """On a grid, the posterior of a shift of all vols, with flat priors on it and on the logs of the error scales."""
    likelihood = ErrorModel(surface.with_vols(residuals), Errors(model=model)).of_quotes
    levels = np.linspace(-0.006, 0.006, 121)
    rough = np.geomspace(5e-4, 8e-3, 5) if model.startswith("correlated") else np.zeros(1)
    scales = {"error_scale": np.geomspace(0.001, 0.016, 13)[:, None, None], "error_roughness": rough[:, None]}
    log_density = likelihood(np.outer(levels, np.ones(len(surface))), scales)
    return levels, softmax(logsumexp(log_density, axis=(0, 1)))


@pytest.mark.slow
def test_intervals_cover_under_heavy_correlated_errors_where_independent_ones_do_not():
    surface, rng = surface_of(14), np.random.default_rng(0)
    errors = ErrorModel(surface, Errors(model="correlated_t")).simulate(
        np.zeros((100, len(surface))), SCALES, rng
    )

    def coverage(model):
        below = [
            posterior_of_level(surface, model, each)[1] @ np.repeat([1, 0.5, 0], [60, 1, 60])
            for each in errors
        ]
        return np.mean(np.abs(np.array(below) - 0.5) < 0.45)

    assert 0.83 <= coverage("correlated_t") <= 0.97
    assert coverage("student_t") < 0.7


def test_heavy_tails_discount_a_misfit_in_one_corner():
    surface = surface_of(10)
    residuals = 0.001 * np.random.default_rng(0).standard_normal(80)
    residuals[:2] += [0.08, 0.04]  # the lowest strikes of the first expiry
    shift = {}
    for model in ("correlated", "correlated_t"):
        levels, weights = posterior_of_level(surface, model, residuals)
        shift[model] = levels @ weights
    assert abs(shift["correlated_t"]) < shift["correlated"] / 3


def test_leaving_a_quote_out_agrees_with_quadrature():
    surface = surface_of(6, 4)
    surface = surface.with_vols(0.2 + 0.004 * np.random.default_rng(0).standard_normal(24))
    errors, vols, row = ErrorModel(surface, Errors(model="correlated_t")), np.full((300, 24), 0.2), 7
    shifts = np.linspace(-0.2, 0.2, 8001)
    residuals = errors.of_quotes.residuals(vols[0]) + shifts[:, None] * errors.basis[row]
    joint = scipy.stats.t(4, scale=np.sqrt(errors.of_quotes.variance(SCALES))).logpdf(residuals).sum(axis=1)
    expected = joint[4000] - logsumexp(joint) - np.log(shifts[1] - shifts[0])
    for log_densities in (
        errors.pointwise(vols, SCALES)[:, row],
        errors.held_out(np.array([row]), vols, SCALES),
    ):
        assert np.log(len(vols)) - logsumexp(-log_densities) == pytest.approx(expected, abs=0.03)


def test_leaving_several_out_agrees_with_the_closed_form_when_the_tails_are_nearly_normal():
    surface = surface_of(6, 4)
    surface = surface.with_vols(0.2 + 0.002 * np.random.default_rng(0).standard_normal(24))
    heavy, normal = (
        ErrorModel(surface, errors).held_out(np.arange(6), np.full((3, 24), 0.2), SCALES)
        for errors in (Errors(model="correlated_t", df=1e5), Errors())
    )
    np.testing.assert_allclose(heavy, normal, atol=0.01)


def test_the_shares_of_the_quotes_sum_to_the_likelihood_and_blame_the_right_one():
    surface = surface_of(10)
    errors = ErrorModel(surface.with_vols(0.2 + 0.05 * (np.arange(80) == 33)), Errors(model="correlated_t"))
    vols = np.full((1, 80), 0.2)
    shares = errors.in_sequence(vols, SCALES)[0]
    assert shares.sum() == pytest.approx(errors.of_quotes(vols, SCALES)[0]) and shares.argmin() == 33
