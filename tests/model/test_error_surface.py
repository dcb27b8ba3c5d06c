"""Errors at new options, where the true errors are known."""

import numpy as np
import pytest

from marketron_bayes.model.error_model import PRICING_ERROR
from marketron_bayes.model.error_surface import draw_errors, extrapolation_factors
from marketron_bayes.model.spec import Errors
from marketron_bayes.model.synthetic import build_surface

EXPIRIES, VOL, SCALE, ROUGHNESS = np.array([0.06, 0.1, 0.16, 0.24, 0.34, 0.45]), 0.2, 0.02, 0.002
NOISE = np.hypot(0.001 / 12**0.5, PRICING_ERROR)


def options(maturities, deviations):
    T, deviations = (axis.ravel() for axis in np.meshgrid(maturities, deviations, indexing="ij"))
    return T, VOL * np.sqrt(T) * deviations


QUOTED = options(EXPIRIES, np.linspace(-2.5, 1.5, 11))
SURFACE = build_surface(*QUOTED, np.array(VOL), r=0.0, q=0.0, spread=0.001)


def drawn(residuals, T, k, model="correlated", count=2000, surface=SURFACE):
    values = {"error_scale": np.full(count, SCALE), "error_roughness": np.full(count, ROUGHNESS)}
    vols = np.broadcast_to(VOL - residuals, (count, len(surface)))
    return draw_errors(surface, Errors(model=model), vols, values, T, k, np.random.default_rng(0))


def true_errors(model, T, k, rng):
    if not model.startswith("correlated"):
        return SCALE * (rng.standard_normal(len(T)) if model == "gaussian" else rng.standard_t(4, len(T)))
    phase = rng.normal(size=2) @ [0.7 * k / (VOL * np.sqrt(T)), 0.7 * np.log(T)] + rng.uniform(0, 2 * np.pi)
    return SCALE * 2**0.5 * np.sin(phase) + ROUGHNESS * (
        rng.standard_normal(len(T)) if model == "correlated" else rng.standard_t(4, len(T))
    )


@pytest.mark.parametrize("model", ["correlated", "correlated_t", "gaussian", "student_t"])
def test_a_fitted_quote_errs_by_its_residual_within_its_spread(model):
    residuals = true_errors(model, *QUOTED, np.random.default_rng(1))
    errors = drawn(residuals, *QUOTED, model)
    np.testing.assert_allclose(errors.mean(axis=0), residuals, atol=0.1 * NOISE)
    np.testing.assert_allclose(errors.std(axis=0), NOISE, rtol=0.08)


@pytest.mark.parametrize("model", ["correlated", "correlated_t", "gaussian", "student_t"])
def test_intervals_of_books_between_the_quotes_hold_the_true_error(model):
    rng, new, n = np.random.default_rng(2), options([0.1, 0.2, 0.34], [-1.9, -0.7, -0.4, 0.9]), len(SURFACE)
    truths = np.array([true_errors(model, *np.hstack([QUOTED, new]), rng) for _ in range(150)])
    residuals = truths[:, :n] + NOISE * rng.standard_normal((150, n))
    errors = drawn(np.tile(residuals, (200, 1)), *new, model, 200 * 150).reshape(200, 150, -1)
    legs = rng.permuted(np.tile(np.arange(12), (12, 1)), axis=1).T < 3
    books = np.hstack([rng.standard_normal((12, 12)) * legs, np.diff(np.eye(12))])  # and spreads
    lower, upper = np.quantile(errors @ books, [0.05, 0.95], axis=0)
    inside = (lower < truths[:, n:] @ books) & (truths[:, n:] @ books < upper)
    assert 0.86 < np.mean(inside) < 0.97


def test_close_legs_err_alike_and_distant_options_by_the_whole_scale():
    residuals = true_errors("correlated", *QUOTED, np.random.default_rng(3))
    errors = drawn(residuals, *options([0.16], [-0.7, -0.699, 1.5, 2.0, 40.0]))
    assert (errors[:, 0] - errors[:, 1]).std() < 0.1 * ROUGHNESS < 0.5 * errors[:, 0].std()
    assert 2 * ROUGHNESS < errors[:, 3].std() < errors[:, 4].std() == pytest.approx(SCALE, rel=0.06)
    assert errors[:, 4].mean() == pytest.approx(errors[:, 2].mean(), abs=3 * ROUGHNESS)


def test_the_strikes_of_an_unfitted_expiry_share_a_days_variance():
    errors = drawn(np.zeros(len(SURFACE)), *options([0.08], [-2.1, 1.1]), count=20_000)
    assert np.cov(errors.T)[0, 1] ** 0.5 == pytest.approx(VOL / (2 * 0.08 * 365), rel=0.1)


@pytest.mark.parametrize("rows", [slice(0, 11), slice(5, None, 11), slice(0, 13), slice(0, 1)])
def test_thin_surfaces_have_errors_too(rows):
    thin = SURFACE.with_quotes(SURFACE.quotes[rows])
    errors = drawn(
        np.full(len(thin), 0.01), *options([0.01, 0.06, 0.08, 3.0], [-9, -0.5, 0, 4]), surface=thin
    )
    np.testing.assert_allclose(errors.mean(axis=0), 0.01, atol=0.003)
    assert errors.std(axis=0).max() < 2 * SCALE


def test_the_error_grows_with_the_distance_from_the_fitted_expiries_and_in_the_wings():
    T, k = options([0.02, 0.06, 0.3, 0.45, 0.9, 1.8], [-3.0, -2.99, 0.0])
    logs = np.log(extrapolation_factors(SURFACE, T, k, 4000, np.random.default_rng(0))).reshape(-1, 6, 3)
    shorter, *fitted, twice, fourfold = logs.std(axis=0)
    assert not np.any(fitted) and shorter.min() > 0.05
    np.testing.assert_allclose(fourfold, 2 * twice, rtol=0.06)
    assert twice[0] > 2 * twice[2] and (logs[:, 4, 0] - logs[:, 4, 1]).std() < 0.05 * twice[0]
