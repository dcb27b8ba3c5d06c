"""The samplers and the evidence on a linear-Gaussian model, where all have closed forms."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.stats

from marketron_bayes.sampling import emulator, kernel, modes, nuts, sampler, warmup
from marketron_bayes.sampling.diagnostics import convergence, ess_bulk, pareto_smooth, unsettled
from marketron_bayes.sampling.evidence import log_evidence
from marketron_bayes.sampling.stages import Options, Stages
from marketron_bayes.sampling.transport import Transport

SLOPES = 0.01 * np.array([[1.0, 2.0, 0.5], [2.0, 1.0, -1.0], [-1.0, 1.5, 2.0], [0.5, 0.0, 1.0]])
NOISE = 0.01


def exact_posterior(slopes, residual):
    covariance = np.linalg.inv(np.eye(slopes.shape[1]) + slopes.T @ slopes / NOISE**2)
    return covariance @ slopes.T @ residual / NOISE**2, covariance


def exact_log_evidence(slopes, residual):
    return scipy.stats.multivariate_normal(cov=NOISE**2 * np.eye(4) + slopes @ slopes.T).logpdf(residual)


def warmed(target, route="emulator", draws=500):
    stages = Stages(Options(sampler=route, draws=draws))
    (mode,) = modes.find_modes(target, np.zeros((1, target.n_forward)))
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


@pytest.fixture
def target(plain):
    return plain(SLOPES[:, 1:], SLOPES @ SHIFT)


def scaled(target, factor):
    """A wrong emulator."""
    return dataclasses.replace(target.forward, slopes=factor * target.forward.slopes)


@pytest.mark.parametrize("route", ["emulator", "nuts"])
def test_both_routes_draw_the_posterior_and_no_other(target, route):
    draws, used, *_ = sampler.exact_draws(*warmed(target, route))
    assert used == route and follows(draws["scores"], MEAN, COVARIANCE)
    assert not follows(draws["scores"], MEAN, 1.4 * COVARIANCE)
    assert not convergence({"mu": draws["scores"][..., 0]}, draws)["failures"]


def with_emulator(warm, forward):
    return warmup.Warm(dataclasses.replace(warm.kernel, emulator=forward), warm.scores)


def test_a_biased_emulator_is_corrected(target):
    warm, stages = warmed(target, "nuts", draws=1000)
    biased = with_emulator(warm, scaled(target, 0.7))
    uncorrected = sampler.sample(
        warmup.Warm(
            dataclasses.replace(biased.kernel, exact=target.emulated(biased.kernel.emulator), emulator=None),
            warm.scores,
        ),
        stages,
    )
    assert not follows(uncorrected["scores"], MEAN, COVARIANCE)
    draws, used, *_ = sampler.exact_draws(biased, stages)
    assert used == "emulator" and follows(draws["scores"], MEAN, COVARIANCE)


def test_a_rough_grid_teaches_the_emulator_and_leaves_the_posterior_exact(plain, target, monkeypatch):
    rough = plain(0.7 * SLOPES[:, 1:], SLOPES @ SHIFT, bends=0.002)
    assert not follows(sampler.sample(*warmed(rough))["scores"], MEAN, COVARIANCE)
    outputs, priced = type(target).outputs, []
    monkeypatch.setattr(
        type(target), "outputs", lambda own, at: priced.append(own is target) or outputs(own, at)
    )
    stages, (mode,) = Stages(Options()), modes.find_modes(target, np.zeros((1, 2)))
    priced.clear()
    warm = warmup.warm_up(target, mode.shape, stages, rough=rough)
    assert sum(priced) < len(priced) / 10
    draws, used, *_ = sampler.exact_draws(warm, stages)
    assert used == "emulator" and draws["exact_acceptance"].mean() > 0.9
    assert follows(draws["scores"], MEAN, COVARIANCE)
    np.testing.assert_allclose(draws["lp"], -target.energy(draws["scores"]))


def test_an_emulator_that_holds_a_chain_is_retrained(target):
    warm, stages = warmed(target)
    tail = np.broadcast_to(MEAN + 3 * np.sqrt(np.diag(COVARIANCE)), warm.scores.shape)
    narrow = dataclasses.replace(with_emulator(warm, scaled(target, 3)), scores=tail, known=warm.known)
    draws, used, discarded, _ = sampler.exact_draws(narrow, stages)
    assert "stuck" in discarded[0]
    assert used == "emulator" and follows(draws["scores"], MEAN, COVARIANCE)


def test_a_hopeless_emulator_is_refused_in_training_and_in_sampling(target, monkeypatch):
    monkeypatch.setattr(emulator, "train", lambda *_: scaled(target, -1))
    warm, stages = warmed(target)
    assert warm.sampler == "nuts"
    draws, used, *_ = sampler.exact_draws(with_emulator(warm, scaled(target, -1)), stages)
    assert used == "nuts" and follows(draws["scores"], MEAN, COVARIANCE)


@pytest.mark.parametrize("route", ["emulator", "nuts"])
def test_the_cut_posterior_has_its_closed_form_and_is_not_the_joint_one(plain, route):
    shift = np.array([2.0, 0.8, -0.5])
    draws, *_ = sampler.exact_draws(*warmed(plain(SLOPES, SLOPES @ shift, cut=1), route))
    mean, conditional = exact_posterior(SLOPES[:, 1:], SLOPES @ shift)
    slope = np.append(1.0, -exact_posterior(SLOPES[:, 1:], SLOPES[:, 0])[0])
    covariance = np.outer(slope, slope) + np.pad(conditional, (1, 0))
    assert follows(draws["scores"], np.append(0.0, mean), covariance)
    assert not follows(draws["scores"], *exact_posterior(SLOPES, SLOPES @ shift))


def test_statistics_describe_the_draw_and_not_a_refused_proposal(target, monkeypatch):
    warm, stages = warmed(target, "nuts", draws=1000)
    draws = sampler.sample(with_emulator(warm, scaled(target, 0.7)), stages)
    kinetic = (draws["energy"] + draws["lp"]).ravel()
    assert (
        scipy.stats.kstest(kinetic[::4], scipy.stats.expon.cdf).pvalue > 0.01
    )  # chi-square with 2 degrees, halved

    def diverging(*arguments):
        point, report = nuts.transitions(*arguments)
        return point, report._replace(divergences=1)

    monkeypatch.setattr(kernel, "transitions", diverging)
    draws = with_emulator(warm, scaled(target, 0.7)).kernel.sample(MEAN, np.random.default_rng(0), 100)
    refused = (np.abs(np.diff(draws["scores"], axis=0)) == 0).all(axis=-1) & (
        draws["exact_acceptance"][1:] < 1
    )
    assert refused.any() and draws["divergent_share"].all()
    np.testing.assert_array_equal(draws["diverging"][1:], ~refused)


def test_a_step_that_diverges_is_halved_until_it_does_not_and_that_is_recorded(target):
    warm, stages = warmed(target)
    reckless = dataclasses.replace(warm, kernel=dataclasses.replace(warm.kernel, step_size=14.0))
    draws, _, discarded, _ = sampler.exact_draws(dataclasses.replace(reckless, known=None), stages)
    assert len(discarded) == 2 and all("the step was halved" in reason for reason in discarded)
    assert np.all(draws["step_size"] == 3.5) and draws["divergent_share"].mean() < 0.005


@pytest.fixture
def curved(plain):
    """A cut density whose conditional bends with the cut score, and the exact moments of its free score."""
    target = plain(np.array([[0.01, 0.02]]), [0.01], bends=np.array([[0.006, 0.002]]), cut=1)
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 561)] * 2, indexing="ij"), axis=-1)
    energy = target.energy(grid)
    conditional = np.exp(energy.min(axis=1, keepdims=True) - energy)
    weights = (
        conditional / conditional.sum(axis=1, keepdims=True) * scipy.stats.norm.pdf(grid[..., 0]) * 0.025
    )
    return target, [np.sum(weights * grid[..., 1] ** power) for power in (1, 2)]


def errors_in_moments(draws, moments):
    powers = [draws["scores"][..., 1] ** power for power in (1, 2)]
    return max(
        abs(x.mean() - m) / x.std() * np.sqrt(ess_bulk(x)) for x, m in zip(powers, moments, strict=True)
    )


@pytest.mark.slow
def test_a_curved_cut_posterior_is_right_with_a_poor_emulator_and_a_short_inner_chain_is_caught(curved):
    target, moments = curved
    warm, stages = warmed(target, "nuts", draws=700)
    poor = with_emulator(
        warm,
        dataclasses.replace(
            target.forward, bends=-0.5 * target.forward.bends, slopes=0.8 * target.forward.slopes
        ),
    )
    short = sampler.sample(poor, stages)
    assert short["exact_acceptance"].mean() < 0.85
    assert errors_in_moments(short, moments) > 3.5 and unsettled(short["halfway"], short["scores"]) > 1
    drawn = sampler.exact_draws(
        dataclasses.replace(poor, acceptance=short["exact_acceptance"].mean()), stages
    )
    assert (
        drawn.sampler == "emulator" and drawn.unsettled <= 1 and errors_in_moments(drawn.draws, moments) < 3
    )


def test_an_inner_chain_that_starts_high_on_a_wall_descends(plain):
    target = plain(np.array([[0.0, 0.01]]), [0.0], bends=np.array([[0.0, 0.01]]), cut=1)
    misled = Transport.straight(modes.Gaussian(np.zeros(2), np.array([[1.0, 0.0], [6.0, 0.5]])))
    draws = kernel.Kernel(target, None, misled, 0.4, inner=4).sample(
        np.zeros(2), np.random.default_rng(0), 100
    )
    assert np.abs(draws["scores"][:, 1]).max() < 3


@pytest.mark.slow
def test_inner_chains_that_never_settle_are_lengthened_and_then_reported(curved, monkeypatch):
    warm, stages = warmed(curved[0], "nuts", draws=80)
    monkeypatch.setattr(sampler, "LENGTHENINGS", 1)
    wrong = Transport.straight(modes.Gaussian(np.zeros(2), np.array([[1.0, 0.0], [3.0, 0.002]])))
    drawn = sampler.exact_draws(
        dataclasses.replace(warm, kernel=dataclasses.replace(warm.kernel, shape=wrong, step_size=0.1)), stages
    )
    assert drawn.unsettled > 1 and sum("doubled" in reason for reason in drawn.discarded) == 1


@pytest.mark.parametrize(
    ("log_weights", "reliable"),
    [
        (np.r_[0.0, np.full(999, -2000.0)], False),
        (np.r_[np.zeros(3), np.full(997, -800.0)], False),
        (np.r_[np.linspace(0, -1, 40), np.full(960, -20.0)], False),
        (np.r_[np.zeros(300), -np.linspace(0, 1, 700)], True),
        (np.r_[np.nan, -np.inf, np.linspace(0, 1, 998)], True),
        (np.zeros(1000), True),
    ],
)
def test_smoothed_weights_are_finite_and_degenerate_ones_are_called_unreliable(log_weights, reliable):
    weights, k_hat = pareto_smooth(log_weights)
    assert weights.sum() == pytest.approx(1) and (k_hat <= 0.7) == reliable


def test_the_transport_straightens_a_banana_and_inverts_with_a_constant_jacobian():
    a, b, c = np.random.default_rng(0).standard_normal((3, 1000))
    scores = np.stack([a, 2 * b, 0.3 * a * b + 0.05 * c], axis=1)
    shape = Transport.of(scores, 1, scores[:0])
    white = shape.whiten(scores)
    assert abs(np.corrcoef(white[:, 2], c)[0, 1]) > 0.6 > abs(np.corrcoef(scores[:, 2], c)[0, 1])
    np.testing.assert_allclose(shape.unwhiten(white), scores, atol=1e-12)
    jacobians = np.asarray(jax.vmap(jax.jacfwd(shape.unwhiten))(white[:20]))
    np.testing.assert_allclose(np.linalg.det(jacobians), np.linalg.det(jacobians[0]))
    assert not jacobians[:, 0, 1:].any(), "a cut score must stand still while the others move"


def test_the_evidence_matches_the_conjugate_case(target):
    draws, *_ = sampler.exact_draws(*warmed(target, "nuts"))
    evidence, error = log_evidence(target, draws["scores"], draws["lp"], np.random.default_rng(0))
    assert error < 0.03
    assert evidence == pytest.approx(exact_log_evidence(SLOPES[:, 1:], SLOPES @ SHIFT), abs=4 * error)
