"""The Bayes factor for k = mu on a linear-Gaussian model, where it has a closed form."""

import dataclasses

import numpy as np
import pytest
import scipy.stats
from scipy.special import logsumexp

import marketron_bayes as mb
from marketron_bayes.analysis.equilibrium import bayes_factor
from marketron_bayes.model.error_model import Likelihood
from marketron_bayes.model.space import build_space
from marketron_bayes.model.target import QuoteTarget
from marketron_bayes.sampling.evidence import bridge_sampling

RATE = {"prior": "lognormal", "median": 1.0, "sigma": 1.0}  # so that a rate's log is its score
SLOPES = 0.01 * np.array([[2.0, 0.5], [1.0, -1.0], [1.5, 2.0], [0.0, 1.0]])
NOISE = 0.01


def linear_target(shift, tied=False, slopes=SLOPES, **rates):
    """Vols that are linear in log mu and log k."""
    fixed = {"sigma0": 0.1, "alpha": 0.0, "beta": 1.0, "c": 0.0, "mu": RATE, "k": RATE} | rates
    spec = {"equilibrium": tied, "parameters": fixed, "errors": {"model": "gaussian", "scale": 0.0}}
    likelihood = Likelihood(
        0.5 + slopes @ shift, np.eye(4), np.full(4, NOISE**2), np.ones(4), np.ones(4), None
    )
    return QuoteTarget(
        build_space(mb.load_spec(spec)),
        lambda values: (
            0.5 + np.log(np.stack(np.broadcast_arrays(values["mu"], values["k"]), axis=-1)) @ slopes.T
        ),
        likelihood,
    )


def exact_posterior(slopes, residual):
    covariance = np.linalg.inv(np.eye(slopes.shape[1]) + slopes.T @ slopes / NOISE**2)
    return covariance @ slopes.T @ residual / NOISE**2, covariance


def sampled_with_evidence(target, shift):
    """Independent draws from the closed form."""
    slopes = SLOPES if "k" in target.space.names else SLOPES.sum(axis=1, keepdims=True)
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal(*exact_posterior(slopes, SLOPES @ shift), (4, 500))
    draws = {"z": z, "lp": -target.energy(z)}
    return draws, bridge_sampling(target.energy, z, draws["lp"], rng, 400)[:2]


def exact_log_evidence(slopes, residual):
    return scipy.stats.multivariate_normal(cov=slopes @ slopes.T + NOISE**2 * np.eye(4)).logpdf(residual)


def exact_log_bayes_factor(shift, width=1.0):
    """What `compare` estimates from a run with `equilibrium = true` and one without."""
    tied, free = width * SLOPES.sum(axis=1, keepdims=True), width * SLOPES
    return exact_log_evidence(tied, SLOPES @ shift) - exact_log_evidence(free, SLOPES @ shift)


def conditional_log_factor(target, slopes, residual):
    """And its error, from independent draws. `slopes` has a column for each sampled rate."""
    z = np.random.default_rng(0).multivariate_normal(*exact_posterior(slopes, residual), (4, 500))
    estimate = bayes_factor.conditional(target, z)
    found = bayes_factor.log_bayes_factor(target.space, estimate, target.space.values(z))
    return found, estimate.relative_error


def test_the_conditional_bayes_factor_matches_the_conjugate_case():
    shift = np.array([0.4, 0.0])
    target = linear_target(shift)
    draws, _ = sampled_with_evidence(target, shift)
    estimate, values = (
        bayes_factor.conditional(target, draws["z"]),
        target.space.values(draws["z"]),
    )
    assert estimate.relative_error < 0.1
    for width in (0.5, 1.0, 1.5):
        found = bayes_factor.log_bayes_factor(target.space, estimate, values, width)
        assert found == pytest.approx(exact_log_bayes_factor(shift, width), abs=4 * estimate.relative_error)


def test_a_cheaper_density_that_fails_at_a_rare_draw_does_not_spoil_the_bayes_factor():
    shift = np.array([0.4, 0.0])
    z = np.random.default_rng(0).multivariate_normal(*exact_posterior(SLOPES, SLOPES @ shift), (4, 500))
    target = linear_target(shift)
    unlucky = target.space.values(z[0, 0])["k"]
    cheaper = dataclasses.replace(
        target, forward=lambda values: target.forward(values) + 0.05 * np.isclose(values["k"], unlucky)
    )
    assert bayes_factor.conditional(cheaper, z).relative_error > 0.9
    estimate = bayes_factor.conditional(target, z, cheaper)
    assert estimate.relative_error < 0.1
    assert logsumexp(estimate.log_terms) == pytest.approx(
        exact_log_bayes_factor(shift), abs=4 * estimate.relative_error
    )


def test_the_bridge_bayes_factor_is_sound_far_in_the_tail():
    shift = np.array([3.0, -3.0])
    target, tied = linear_target(shift), linear_target(shift, tied=True)
    (draws, (free, free_error)), (tied_draws, (equal, equal_error)) = map(
        sampled_with_evidence, (target, tied), (shift, shift)
    )
    assert bayes_factor.conditional(target, draws["z"]).relative_error > 0.15
    rate = tied.space.values(tied_draws["z"])["mu"]
    estimate = bayes_factor.bridge(rate, equal - free, np.hypot(free_error, equal_error))
    found = bayes_factor.log_bayes_factor(target.space, estimate, target.space.values(draws["z"]))
    assert exact_log_bayes_factor(shift) < -20
    assert estimate.relative_error < 0.05 and found == pytest.approx(exact_log_bayes_factor(shift), abs=0.12)


@pytest.mark.parametrize("k", [RATE, {"prior": "uniform", "lower": 0.5, "upper": 2.0}])
def test_the_factor_is_one_where_k_does_not_matter_however_far_mu_lies_from_its_prior(k):
    shift, slopes = np.array([3.5, 0.0]), SLOPES * [5, 0]
    found, error = conditional_log_factor(linear_target(shift, slopes=slopes, k=k), slopes, slopes @ shift)
    assert error < 0.02 and found == pytest.approx(0, abs=4 * error)


@pytest.mark.parametrize(("fixed", "sampled"), [("mu", 1), ("k", 0)])
def test_a_fixed_rate_is_the_common_one(fixed, sampled):
    shift, slopes = np.array([0.3, 0.2]), SLOPES[:, [sampled]]
    found, error = conditional_log_factor(linear_target(shift, **{fixed: 1.0}), slopes, SLOPES @ shift)
    exact = exact_log_evidence(0 * slopes, SLOPES @ shift) - exact_log_evidence(slopes, SLOPES @ shift)
    assert error < 0.02 and found == pytest.approx(exact, abs=4 * error)


@pytest.mark.parametrize(
    ("k", "possible"), [(1.5, True), (2.5, False), (RATE | {"lower": 3.0}, False), (RATE, True)]
)
def test_rates_can_be_equal_only_where_their_priors_meet(k, possible):
    space = linear_target(np.zeros(2), mu={"prior": "uniform", "lower": 1.0, "upper": 2.0}, k=k).space
    assert bayes_factor.Rates(space).can_be_equal() == possible
