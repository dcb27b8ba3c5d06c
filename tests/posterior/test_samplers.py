"""The samplers, the evidence and the Bayes factor on a linear-Gaussian model, where all have closed forms."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.stats

import marketron_bayes as mb
from marketron_bayes.analysis import bayes_factor
from marketron_bayes.arrays import backend
from marketron_bayes.posterior import emulator, modes, sampler, warmup
from marketron_bayes.posterior.diagnostics import convergence, ess_bulk
from marketron_bayes.posterior.error_model import Likelihood
from marketron_bayes.posterior.evidence import log_evidence
from marketron_bayes.posterior.space import build_space
from marketron_bayes.posterior.stages import Options, Stages
from marketron_bayes.posterior.target import Target

RATE = {"prior": "lognormal", "median": 1.0, "sigma": 1.0}  # so that a rate's log is its score
SLOPES = 0.01 * np.array([[1.0, 2.0, 0.5], [2.0, 1.0, -1.0], [-1.0, 1.5, 2.0], [0.5, 0.0, 1.0]])
NOISE = 0.01


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linear:
    """Vols that are linear in fbar, log mu and log k."""

    slopes: np.ndarray

    def __call__(self, values):
        xp, _ = backend(values["mu"], self.slopes)
        columns = xp.broadcast_arrays(values["fbar"], xp.log(values["mu"]), xp.log(values["k"]))
        return 0.5 + xp.stack(columns, axis=-1) @ self.slopes.T


def linear_target(shift, mode="fixed", tied=False):
    fixed = {"sigma0": 0.1, "alpha": 0.0, "beta": 1.0, "c": 0.0, "fbar": 0.0}
    known = {
        "g": 0.3,
        "ybar": 1.5,
        "sigma_z": 0.5,
        "rho": -0.5,
        "fbar": {"prior": "normal", "mean": 0, "sd": 1},
    }
    spec = {
        "equilibrium": tied,
        "parameters": fixed | {"mu": RATE, "k": RATE},
        "errors": {"model": "gaussian", "scale": 0.0},
        "physical": known | {"mode": mode},
    }
    likelihood = Likelihood(
        0.5 + SLOPES @ shift, np.eye(4), np.full(4, NOISE**2), np.ones(4), np.ones(4), None
    )
    return Target(build_space(mb.load_spec(spec)), Linear(SLOPES), likelihood)


def exact_posterior(slopes, residual):
    covariance = np.linalg.inv(np.eye(slopes.shape[1]) + slopes.T @ slopes / NOISE**2)
    return covariance @ slopes.T @ residual / NOISE**2, covariance


def exact_log_evidence(slopes, residual):
    return scipy.stats.multivariate_normal(cov=NOISE**2 * np.eye(4) + slopes @ slopes.T).logpdf(residual)


def warmed(target, route="emulator", draws=500):
    stages = Stages(Options(sampler=route, draws=draws))
    (mode,) = modes.find_modes(target, np.zeros((1, len(target.space.names))))
    return warmup.warm_up(target, mode.shape, stages), stages


def follows(scores, mean, covariance):
    """Whether the whitened draws have mean 0 and second moments I, within four Monte Carlo errors."""
    white = (scores - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    columns = list(np.moveaxis(white, -1, 0))
    moments = columns + [
        a * b - (i == j) for i, a in enumerate(columns) for j, b in enumerate(columns[: i + 1])
    ]
    return all(abs(moment.mean()) < 4 * moment.std() / np.sqrt(ess_bulk(moment)) for moment in moments)


SHIFT = np.array([0.0, 0.8, -0.5])
MEAN, COVARIANCE = exact_posterior(SLOPES[:, 1:], SLOPES @ SHIFT)


@pytest.mark.parametrize("route", ["emulator", "nuts"])
def test_both_routes_draw_the_posterior_and_no_other(route):
    draws, used = sampler.exact_draws(*warmed(linear_target(SHIFT), route))
    assert used == route and follows(draws["scores"], MEAN, COVARIANCE)
    assert not follows(draws["scores"], MEAN, 1.4 * COVARIANCE)
    assert not convergence({"mu": draws["scores"][..., 0]}, draws["diverging"])["failures"]


def with_emulator(warm, forward):
    moves = dataclasses.replace(warm.kernel.exact, forward=forward)
    return warmup.Warm(dataclasses.replace(warm.kernel, moves=moves), warm.scores)


def test_a_biased_emulator_is_corrected():
    warm, stages = warmed(linear_target(SHIFT), "nuts", draws=1000)
    biased = with_emulator(warm, Linear(0.7 * SLOPES))
    uncorrected = sampler.sample(
        warmup.Warm(dataclasses.replace(biased.kernel, exact=biased.kernel.moves), warm.scores), stages
    )
    assert not follows(uncorrected["scores"], MEAN, COVARIANCE)
    draws, used = sampler.exact_draws(biased, stages)
    assert used == "emulator" and follows(draws["scores"], MEAN, COVARIANCE)


def test_an_emulator_that_holds_a_chain_is_retrained():
    warm, stages = warmed(linear_target(SHIFT))
    tail = np.broadcast_to(MEAN + 3 * np.sqrt(np.diag(COVARIANCE)), warm.scores.shape)
    narrow = with_emulator(warmup.Warm(warm.kernel, tail), Linear(3 * SLOPES))
    assert sampler.sample(narrow, stages, patient=False)["lp"].shape[1] == sampler.BLOCK
    draws, used = sampler.exact_draws(narrow, stages)
    assert used == "emulator" and follows(draws["scores"], MEAN, COVARIANCE)


def test_a_hopeless_emulator_is_refused_in_training_and_in_sampling(monkeypatch):
    monkeypatch.setattr(emulator, "train", lambda *_: Linear(-SLOPES))
    warm, stages = warmed(linear_target(SHIFT))
    assert warm.sampler == "nuts"
    draws, used = sampler.exact_draws(with_emulator(warm, Linear(-SLOPES)), stages)
    assert used == "nuts" and follows(draws["scores"], MEAN, COVARIANCE)


@pytest.mark.parametrize("route", ["emulator", "nuts"])
def test_the_cut_posterior_has_its_closed_form_and_is_not_the_joint_one(route):
    shift = np.array([2.0, 0.8, -0.5])
    draws, _ = sampler.exact_draws(*warmed(linear_target(shift, "cut"), route))
    mean, conditional = exact_posterior(SLOPES[:, 1:], SLOPES @ shift)
    slope = np.append(1.0, -exact_posterior(SLOPES[:, 1:], SLOPES[:, 0])[0])
    covariance = np.outer(slope, slope) + np.pad(conditional, (1, 0))
    assert follows(draws["scores"], np.append(0.0, mean), covariance)
    assert not follows(draws["scores"], *exact_posterior(SLOPES, SLOPES @ shift))


def sampled_with_evidence(target):
    draws, _ = sampler.exact_draws(*warmed(target, "nuts"))
    return draws, log_evidence(target, draws["scores"], draws["lp"], np.random.default_rng(0))


def exact_log_bayes_factor(shift, width=1.0):
    mean, covariance = exact_posterior(width * SLOPES[:, 1:], SLOPES @ shift)
    posterior = scipy.stats.norm(mean[1] - mean[0], np.sqrt([-1, 1] @ covariance @ [-1, 1]))
    return posterior.logpdf(0) - scipy.stats.norm(0, np.sqrt(2)).logpdf(0)


def test_evidence_and_the_conditional_bayes_factor_match_the_conjugate_case():
    shift = np.array([0.0, 0.4, 0.0])
    target = linear_target(shift)
    draws, (evidence, error) = sampled_with_evidence(target)
    assert error < 0.03 and evidence == pytest.approx(
        exact_log_evidence(SLOPES[:, 1:], SLOPES @ shift), abs=4 * error
    )
    estimate, values = (
        bayes_factor.conditional(target, draws["scores"], draws["lp"]),
        target.space.values(draws["scores"]),
    )
    assert estimate.relative_error < 0.1
    for width in (0.5, 1.0, 1.5):
        found = bayes_factor.log_bayes_factor(target.space, estimate, values, width)
        assert found == pytest.approx(exact_log_bayes_factor(shift, width), abs=4 * estimate.relative_error)


def test_the_bridge_bayes_factor_is_sound_far_in_the_tail():
    shift = np.array([0.0, 3.0, -3.0])
    target, tied = linear_target(shift), linear_target(shift, tied=True)
    (draws, (free, free_error)), (tied_draws, (equal, equal_error)) = map(
        sampled_with_evidence, (target, tied)
    )
    assert bayes_factor.conditional(target, draws["scores"], draws["lp"]).relative_error > 0.15
    rate = tied.space.values(tied_draws["scores"])["mu"]
    estimate = bayes_factor.bridge(target.space, rate, equal - free, np.hypot(free_error, equal_error))
    found = bayes_factor.log_bayes_factor(target.space, estimate, target.space.values(draws["scores"]))
    assert exact_log_bayes_factor(shift) < -20
    assert estimate.relative_error < 0.05 and found == pytest.approx(exact_log_bayes_factor(shift), abs=0.12)
