"""Evidences from few exact evaluations, against closed forms and quadrature."""

import numpy as np
import pytest
import scipy.stats
from scipy.special import logsumexp

from marketron_bayes.sampling import emulated_evidence as module
from marketron_bayes.sampling.emulated_evidence import PRECISION, emulated_evidence
from marketron_bayes.sampling.modes import Gaussian
from marketron_bayes.sampling.training import TrainingSet

SLOPES = 0.03 * np.random.default_rng(0).standard_normal((9, 6))
RESIDUAL = SLOPES @ np.linspace(-1, 1, 6) + 0.01 * np.random.default_rng(1).standard_normal(9)
ROUGHLY = Gaussian(np.zeros(6), 0.3 * np.eye(6))  # several deviations from the posterior


def exact(noise):
    return scipy.stats.multivariate_normal(cov=SLOPES @ SLOPES.T + noise**2 * np.eye(9)).logpdf(RESIDUAL)


def test_densities_that_share_outputs_get_their_own_evidences(plain):
    noises = (0.01, 0.02, 0.006)
    found = emulated_evidence(
        [plain(SLOPES, RESIDUAL, noise=noise) for noise in noises], [ROUGHLY], np.random.default_rng(0)
    )
    for each, noise in zip(found, noises, strict=True):
        assert each.evidence.error <= PRECISION
        assert each.evidence.log == pytest.approx(exact(noise), abs=max(3 * each.evidence.error, 0.05))


def test_a_coarse_grid_saves_exact_outputs_and_leaves_the_evidence_exact(plain, monkeypatch):
    density, coarse = plain(SLOPES, RESIDUAL), plain(0.8 * SLOPES, RESIDUAL, bends=0.001)
    outputs, priced = type(density).outputs, []
    monkeypatch.setattr(
        type(density), "outputs", lambda own, at: priced.append(own is density) or outputs(own, at)
    )
    (found,) = emulated_evidence([density], [ROUGHLY], np.random.default_rng(0), coarse=coarse)
    assert found.evidence.error <= PRECISION and sum(priced) < len(priced) / 2
    assert found.evidence.log == pytest.approx(exact(0.01), abs=max(3 * found.evidence.error, 0.05))


def test_a_wrong_emulator_is_corrected_or_owned_up_to(plain, monkeypatch):
    density = plain(SLOPES, RESIDUAL)
    monkeypatch.setattr(TrainingSet, "emulator", lambda *_: lambda x: density.forward(x) + 0.004)
    monkeypatch.setattr(module, "MAX_ROUNDS", 1)
    (found,) = emulated_evidence([density], [ROUGHLY], np.random.default_rng(0))
    assert found.evidence.error > PRECISION
    assert found.evidence.log == pytest.approx(exact(0.01), abs=3 * found.evidence.error)


def test_two_curved_modes_are_weighed(plain):
    density = plain(
        np.array([[0.0, 0.03], [0.001, 0.0], [0.0, 0.0]]),
        [0.0, 0.01, 0.03],
        bends=np.array([[-0.02, 0.0], [0.0, 0.0], [0.02, 0.0]]),
        noise=0.004,
    )
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 601)] * 2), axis=-1).reshape(-1, 2)
    logs = -density.energy(grid) + np.log(0.01**2 / (2 * np.pi))
    # The last two stand for one mode, which must not count twice.
    starts = [Gaussian(np.array([side, 1.0]), 0.2 * np.eye(2)) for side in (-1.2, 1.1, 1.3)]
    (found,) = emulated_evidence([density], starts, np.random.default_rng(0))
    assert found.evidence.error < 0.1 and found.evidence.log == pytest.approx(
        logsumexp(logs), abs=max(3 * found.evidence.error, 0.03)
    )
    right = np.exp(logsumexp(logs[grid[:, 0] > 0]) - logsumexp(logs))
    assert np.mean(found.z[:, 0] > 0) == pytest.approx(right, abs=0.04)
