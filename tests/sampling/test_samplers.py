"""The samplers and the evidence on a linear-Gaussian model, where all have closed forms."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from marketron_bayes.arrays import backend
from marketron_bayes.sampling import adaptation, emulator, modes, sampler
from marketron_bayes.sampling.adaptation import Adaptation, adapt
from marketron_bayes.sampling.density import Unaudited
from marketron_bayes.sampling.diagnostics import (
    MAX_DISTANCE,
    convergence,
    ess_bulk,
    mixing,
    pareto_smooth,
    unsettled,
)
from marketron_bayes.sampling.evidence import Evidence, bridge_sampling, verdict
from marketron_bayes.sampling.kernels import delayed_acceptance, nuts
from marketron_bayes.sampling.kernels.chains import run_chain
from marketron_bayes.sampling.kernels.delayed_acceptance import Kernel
from marketron_bayes.sampling.kernels.transport import Transport
from marketron_bayes.sampling.stages import Options, Stages
from marketron_bayes.sampling.training import BiasCorrected

SLOPES = 0.01 * np.array([[1.0, 2.0, 0.5], [2.0, 1.0, -1.0], [-1.0, 1.5, 2.0], [0.5, 0.0, 1.0]])
NOISE = 0.01


def exact_posterior(slopes, residual):
    covariance = np.linalg.inv(np.eye(slopes.shape[1]) + slopes.T @ slopes / NOISE**2)
    return covariance @ slopes.T @ residual / NOISE**2, covariance


def exact_log_evidence(slopes, residual):
    return scipy.stats.multivariate_normal(cov=NOISE**2 * np.eye(4) + slopes @ slopes.T).logpdf(residual)


def at_mode(target, route="emulator", draws=500, coarse=None, seed=0):
    stages = Stages(Options(sampler=route, draws=draws, seed=seed))
    (mode,) = modes.find_modes(coarse or target, np.zeros((1, target.n_forward)))
    return Adaptation.at_mode(Unaudited(target, coarse), mode.shape, stages), stages


def drawn_with(state, stages, **changes):
    """Draws from the adapted kernel, with some of its fields replaced."""
    kernel = dataclasses.replace(state.kernel, **changes)
    return sampler.draw(kernel, state.visited[:, -1], stages, "")


def adapted(*arguments, **options):
    state, stages = at_mode(*arguments, **options)
    return adapt(state, stages), stages


def follows(z, mean, covariance):
    """Whether the whitened draws have mean 0 and second moments I, within four Monte Carlo errors."""
    white = (z - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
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
    state, draws, check, _ = sampler.sample_mode(*at_mode(target, route))
    assert state.kernel.sampler == route and follows(draws["z"], MEAN, COVARIANCE)
    assert not follows(draws["z"], MEAN, 1.4 * COVARIANCE)
    assert not convergence(target.parameters(draws["z"]), draws)["failures"]
    assert check.distance == 0 and np.ptp(draws["step_size"]) == 0, "the kernel is frozen"


def test_a_biased_emulator_is_corrected(target):
    state, stages = adapted(target, "nuts", draws=1000)
    biased = scaled(target, 0.7)
    uncorrected = drawn_with(state, stages, density=BiasCorrected(target.emulated(biased)))
    assert not follows(uncorrected["z"], MEAN, COVARIANCE)
    assert follows(drawn_with(state, stages, emulator=biased)["z"], MEAN, COVARIANCE)


def test_a_corrected_coarse_grid_gives_the_fine_posterior_for_few_fine_prices(plain, target, monkeypatch):
    coarse = plain(0.7 * SLOPES[:, 1:], SLOPES @ SHIFT, bends=0.002)
    assert not follows(sampler.sample_mode(*at_mode(coarse)).draws["z"], MEAN, COVARIANCE)
    outputs, priced = type(target).outputs, []
    monkeypatch.setattr(
        type(target), "outputs", lambda own, at: priced.append(own is target) or outputs(own, at)
    )
    state, draws, check, _ = sampler.sample_mode(*at_mode(target, coarse=coarse))
    assert sum(priced) < len(priced) / 10
    assert state.kernel.sampler == "emulator" and draws["exact_acceptance"].mean() > 0.9
    assert follows(draws["z"], MEAN, COVARIANCE)
    assert check.distance < 0.01 and np.std(draws["lp"] + target.energy(draws["z"])) < 0.02


def test_the_stated_distance_is_that_between_the_two_posteriors(target, monkeypatch):
    monkeypatch.setattr(sampler, "CHECKED_DRAWS", 1000)
    state, stages = adapted(target, coarse=target, draws=250)
    finer = dataclasses.replace(target, forward=scaled(target, 1.25))
    grid = np.stack(np.meshgrid(*[np.linspace(-4, 4, 401)] * 2), axis=-1)
    one, other = (scipy.special.softmax(-density.energy(grid)) for density in (target, finer))
    exact = np.abs(one - other).sum() / 2
    outdated = dataclasses.replace(
        state.kernel, density=dataclasses.replace(state.kernel.density, target=finer)
    )
    found = sampler.check(outdated, drawn_with(state, stages), stages)
    assert exact > MAX_DISTANCE and found.distance == pytest.approx(exact, rel=0.12)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dimpled:
    """A linear map, whose last output has narrow dips on a lattice. No smooth emulator can learn them."""

    smooth: object

    @staticmethod
    def depth(x):
        xp = backend(x)[0]
        return xp.exp(-(xp.sin(14 * x) ** 2).sum(axis=-1) / 0.04)

    def __call__(self, x):
        return self.smooth(x) - 0.03 * self.depth(x)[..., None] * np.array([0, 0, 1.0])


@pytest.fixture
def dimpled(plain):
    """A density with narrow features, the same without them, and the features' exact mass."""
    smooth = plain(np.array([[0.02, 0.0], [0.0, 0.02], [0.0, 0.0]]), [0.0, 0.0, -0.03])
    target = dataclasses.replace(smooth, forward=Dimpled(smooth.forward))
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 1601)] * 2), axis=-1)
    density = np.exp(-target.energy(grid))
    return target, smooth, density[Dimpled.depth(grid) > 0.2].sum() / density.sum()


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))])
@pytest.mark.parametrize(
    "on_coarse_grid",
    [
        pytest.param(True, id="seen by the coarse grid"),
        pytest.param(False, id="only by the fine", marks=pytest.mark.slow),
    ],
)
def test_features_that_cannot_be_learned_get_their_mass_or_fail_the_run(dimpled, on_coarse_grid, seed):
    target, smooth, mass = dimpled
    state, stages = at_mode(smooth, draws=None, seed=seed)
    problem = Unaudited(target, None if on_coarse_grid else smooth)
    state = Adaptation.at_mode(problem, modes.Gaussian(*state.kernel.transport[:2]), stages)
    _, draws, check, _ = sampler.sample_mode(state, stages)
    failed = convergence(target.parameters(draws["z"]), draws)["failures"] or check.distance > MAX_DISTANCE
    assert mass > 0.3
    assert failed or np.mean(Dimpled.depth(draws["z"]) > 0.2) == pytest.approx(mass, abs=0.08)


def test_a_hopeless_emulator_gives_way_to_plain_nuts(target, monkeypatch):
    monkeypatch.setattr(emulator, "train", lambda *_: scaled(target, -3))
    monkeypatch.setattr(adaptation, "MAX_ROUNDS", 3)
    state, draws, *_ = sampler.sample_mode(*at_mode(target))
    assert state.kernel.sampler == "nuts" and follows(draws["z"], MEAN, COVARIANCE)


def test_a_chain_that_an_emulator_holds_fails_the_run_and_loses_no_draw(target):
    state, stages = adapted(target)
    tail = np.broadcast_to(MEAN + 3 * np.sqrt(np.diag(COVARIANCE)), state.visited.shape)
    draws = drawn_with(state.but(visited=tail), stages, emulator=scaled(target, 3))
    assert draws["lp"].shape == (4, 500) and np.all(draws["z"][:, 100] == draws["z"][:, 0])
    assert mixing(target.parameters(draws["z"]))["failures"]


def test_the_ends_of_intervals_and_long_stays_are_checked():
    rng = np.random.default_rng(0)
    good = rng.standard_normal((4, 300))
    assert not mixing({"mu": good})["failures"]
    # Every chain makes all its visits to the upper tail in one stretch of each half.
    halves = good.reshape(8, 150)
    clustered = np.take_along_axis(halves, np.argsort(halves > 1.6, axis=1, kind="stable"), 1).reshape(4, 300)
    found = mixing({"mu": clustered})
    assert (
        found["min_ess_bulk"] >= 400 > found["min_ess_tail"]
        and "ends of the 90% interval" in found["failures"][0]
    )
    held = good.copy()
    held[:, 100:130] = 1e-3 * rng.standard_normal((4, 1))
    assert "stayed put" in mixing({"mu": held})["failures"][-1]
    rounded = held * (1 + 1e-15 * rng.standard_normal(held.shape))
    assert "stayed put" in mixing({"mu": rounded})["failures"][-1]


@pytest.mark.parametrize("route", ["emulator", "nuts"])
@pytest.mark.slow
def test_the_cut_posterior_has_its_closed_form_and_is_not_the_joint_one(plain, route):
    shift = np.array([2.0, 0.8, -0.5])
    draws = sampler.sample_mode(*at_mode(plain(SLOPES, SLOPES @ shift, cut=1), route, draws=250)).draws
    mean, conditional = exact_posterior(SLOPES[:, 1:], SLOPES @ shift)
    slope = np.append(1.0, -exact_posterior(SLOPES[:, 1:], SLOPES[:, 0])[0])
    covariance = np.outer(slope, slope) + np.pad(conditional, (1, 0))
    assert follows(draws["z"], np.append(0.0, mean), covariance)
    assert not follows(draws["z"], *exact_posterior(SLOPES, SLOPES @ shift))


def test_statistics_describe_the_draw_and_not_a_refused_proposal(target, monkeypatch):
    state, stages = adapted(target, "nuts", draws=1000)
    draws = drawn_with(state, stages, emulator=scaled(target, 0.7))
    kinetic = (draws["energy"] + draws["lp"]).ravel()
    assert (
        scipy.stats.kstest(kinetic[::4], scipy.stats.expon.cdf).pvalue > 0.01
    )  # chi-square with 2 degrees, halved

    def diverging(*arguments):
        point, report = nuts.transitions(*arguments)
        return point, report._replace(divergences=1)

    monkeypatch.setattr(delayed_acceptance, "transitions", diverging)
    kernel = dataclasses.replace(state.kernel, emulator=scaled(target, 0.7))
    draws = run_chain(MEAN, np.random.default_rng(0), kernel, 100)
    refused = (np.abs(np.diff(draws["z"], axis=0)) == 0).all(axis=-1) & (draws["exact_acceptance"][1:] < 1)
    assert refused.any() and draws["divergent_share"].all()
    np.testing.assert_array_equal(draws["diverging"][1:], ~refused)


def test_a_step_that_diverges_is_halved_until_it_does_not_and_that_is_recorded(target, monkeypatch):
    def reckless(state, stages):
        found = adapt(state.but(kernel=dataclasses.replace(state.kernel, step_size=0.5)), stages)
        return found.but(kernel=dataclasses.replace(found.kernel, step_size=11.0 * found.step_share))

    monkeypatch.setattr(sampler, "adapt", reckless)
    _, draws, _, discarded = sampler.sample_mode(*at_mode(target, draws=200))
    assert len(discarded) == 2 and all("the step was halved" in reason for reason in discarded)
    assert np.all(draws["step_size"] == 2.75) and draws["divergent_share"].mean() < 0.005


@pytest.fixture
def curved(plain):
    """A cut density whose conditional bends with the cut coordinate, and the exact moments of its free coordinate."""
    target = plain(np.array([[0.01, 0.02]]), [0.01], bends=np.array([[0.006, 0.002]]), cut=1)
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 561)] * 2, indexing="ij"), axis=-1)
    energy = target.energy(grid)
    conditional = np.exp(energy.min(axis=1, keepdims=True) - energy)
    weights = (
        conditional / conditional.sum(axis=1, keepdims=True) * scipy.stats.norm.pdf(grid[..., 0]) * 0.025
    )
    return target, [np.sum(weights * grid[..., 1] ** power) for power in (1, 2)]


def errors_in_moments(draws, moments):
    powers = [draws["z"][..., 1] ** power for power in (1, 2)]
    return max(
        abs(x.mean() - m) / x.std() * np.sqrt(ess_bulk(x)) for x, m in zip(powers, moments, strict=True)
    )


@pytest.mark.slow
def test_a_curved_cut_posterior_is_right_with_a_poor_emulator_and_a_short_inner_chain_is_caught(curved):
    target, moments = curved
    state, stages = adapted(target, "nuts", draws=700)
    poor = dataclasses.replace(
        target.forward, bends=-0.8 * target.forward.bends, slopes=0.7 * target.forward.slopes
    )
    short = drawn_with(state, stages, emulator=poor, inner_moves=2)
    assert short["exact_acceptance"].mean() < 0.85
    assert errors_in_moments(short, moments) > 3.5 and unsettled(short["halfway"], short["z"]) > 1
    long = drawn_with(state, stages, emulator=poor, inner_moves=12)
    assert unsettled(long["halfway"], long["z"]) <= 1 and errors_in_moments(long, moments) < 3


def test_a_curved_cut_posterior_has_its_exact_moments(curved):
    target, moments = curved
    _, draws, check, _ = sampler.sample_mode(*at_mode(target, draws=250))
    assert check.unsettled <= 1 and errors_in_moments(draws, moments) < 3


def test_an_inner_chain_follows_a_ridge_that_the_transport_misjudges(plain):
    target = plain(np.array([[0.0, 0.01]]), [0.0], bends=np.array([[0.0, 0.01]]), cut=1)
    misled = Transport.straight(modes.Gaussian(np.zeros(2), np.array([[1.0, 0.0], [6.0, 0.5]])))
    kernel = Kernel(BiasCorrected(target), None, misled, 0.4, inner_moves=4)
    assert np.abs(run_chain(np.zeros(2), np.random.default_rng(0), kernel, 100)["z"][:, 1]).max() < 3


@pytest.mark.slow
def test_inner_chains_that_never_settle_are_lengthened_and_then_reported(curved, monkeypatch):
    state, stages = adapted(curved[0], "nuts", draws=80)
    wrong = Transport.straight(modes.Gaussian(np.zeros(2), np.array([[1.0, 0.0], [3.0, 0.002]])))
    monkeypatch.setattr(sampler, "MAX_ATTEMPTS", 2)
    monkeypatch.setattr(sampler, "adapt", lambda state, _: state)
    state = state.but(kernel=dataclasses.replace(state.kernel, transport=wrong, step_size=0.1))
    _, _, check, discarded = sampler.sample_mode(state, stages)
    assert check.unsettled > 1 and sum("doubled" in reason for reason in discarded) == 1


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
    z = np.stack([a, 2 * b, 0.3 * a * b + 0.05 * c], axis=1)
    shape = Transport.of(z, 1, z[:0])
    white = shape.whiten(z)
    assert abs(np.corrcoef(white[:, 2], c)[0, 1]) > 0.6 > abs(np.corrcoef(z[:, 2], c)[0, 1])
    np.testing.assert_allclose(shape.unwhiten(white), z, atol=1e-12)
    jacobians = np.asarray(jax.vmap(jax.jacfwd(shape.unwhiten))(white[:20]))
    np.testing.assert_allclose(np.linalg.det(jacobians), np.linalg.det(jacobians[0]))
    assert not jacobians[:, 0, 1:].any(), "a cut coordinate must stand still while the others move"


def test_the_transport_whitens_a_ridge_whose_bend_moves_two_axes():
    a, b, c, d = np.random.default_rng(0).standard_normal((4, 1000))
    z = np.stack(
        [3 * a, 2 * b, 0.5 * a * b + 0.2 * a**2 + 0.05 * c, 0.3 * a**2 + 0.05 * c + 0.002 * d], axis=1
    )
    white = Transport.of(z, 0, z[:0]).whiten(z)
    assert np.linalg.eigvalsh(np.cov(white.T)).min() > 0.5


def test_the_evidence_matches_the_conjugate_case(target):
    draws = sampler.sample_mode(*at_mode(target, "nuts")).draws
    found = bridge_sampling(target.energy, draws["z"], draws["lp"], np.random.default_rng(0), 400)
    assert found.error < 0.03
    assert found.log == pytest.approx(exact_log_evidence(SLOPES[:, 1:], SLOPES @ SHIFT), abs=4 * found.error)


def test_a_verdict_needs_a_factor_of_three_beyond_twice_the_whole_error():
    factor = Evidence(-10.0, 0.3, "bridge sampling").over(Evidence(-12.0, 0.4, "bridge sampling"))
    assert factor == (2.0, 0.5, "bridge sampling") and verdict(*factor[:2]) == "undetermined"
    assert [verdict(log, 0.4) for log in (2.0, -2.0)] == ["for", "against"]
    assert verdict(50.0, np.nan) == "undetermined"
