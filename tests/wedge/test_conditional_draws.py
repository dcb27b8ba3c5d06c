"""The kernel of the staged calibration, on a model whose cut posterior is known by quadrature."""

import numpy as np
import pytest
from scipy import stats

from marketron_bayes.jobs.staged import sampler
from marketron_bayes.model.error_model import Likelihood
from marketron_bayes.model.priors import Prior
from marketron_bayes.model.space import Space
from marketron_bayes.model.target import QuoteTarget
from marketron_bayes.sampling import diagnostics
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.kernels.conditional import conditional_draws, paired_distance

NORMAL = Prior(prior="normal", mean=0.0, sd=1.0)
X = np.linspace(0.2, 1.0, 8)


def curve(values):
    return values["c_x"][..., None] + X * np.exp(values["c_y"][..., None])


@pytest.fixture(params=[None, 4.0], ids=["normal", "student_t"])
def target(request):
    priors = {"c_x": NORMAL, "c_y": NORMAL, "error_scale": Prior(prior="lognormal", median=0.3, sigma=1.0)}
    space = Space.of(priors, {"c": 0.0, "ybar": 0.0, "mu": 1.0, "error_roughness": 0.0}, cut=1)
    observed = 2 * X + 0.2 * np.random.default_rng(0).standard_normal(len(X))
    ones = np.ones(len(X))
    return QuoteTarget(
        space, curve, Likelihood(observed, np.eye(len(X)), 0 * ones, ones, ones, request.param)
    )


@pytest.mark.parametrize("carry_on", [False, True])
def test_each_draw_follows_the_posterior_given_its_own_cut_coordinate(target, carry_on):
    cuts, axis = np.array([-0.5, 0.0, 0.8]), np.linspace(-5, 5, 601)
    starts = np.pad(np.repeat(cuts, 1000)[:, None], ((0, 0), (0, 2)))
    drawn = conditional_draws(target, starts, np.random.default_rng(1))
    if carry_on:
        drawn = conditional_draws(target, drawn.z, np.random.default_rng(2), carry_on)
    np.testing.assert_array_equal(drawn.z[:, 0], starts[:, 0])
    assert diagnostics.unsettled(drawn.halfway[None], drawn.z[None]) < 1
    for cut, z in zip(cuts, np.split(drawn.z, 3), strict=True):
        density = np.exp(-target.energy(np.stack(np.broadcast_arrays(cut, axis[:, None], axis), axis=-1)))
        for column, marginal in ((1, density.sum(axis=1)), (2, density.sum(axis=0))):
            shares = np.interp(z[:, column], axis, (marginal.cumsum() - marginal / 2) / marginal.sum())
            assert stats.kstest(shares, "uniform").pvalue > 0.001


def test_the_check_passes_exact_prices_and_fails_an_emulator_that_shifts_the_posterior(target):
    starts = np.zeros((2 * sampler.CHECKED_PAIRS, 3))
    z = conditional_draws(target, starts, np.random.default_rng(2)).z
    exact = curve(target.space.values(z))
    assert paired_distance(target, Evaluations(z, exact)) == pytest.approx(0, abs=1e-9)
    assert paired_distance(target, Evaluations(z, 1.05 * exact)) > diagnostics.MAX_DISTANCE
