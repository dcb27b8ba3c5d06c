import dataclasses

import numpy as np
import pytest

import marketron_bayes as mb
from marketron_bayes.dynamics.full import full_paths
from marketron_bayes.dynamics.potential import regularizer
from marketron_bayes.dynamics.reduction import NINE
from marketron_bayes.dynamics.simulation import paths

F = mb.FullParams(
    **{"sigma": 0.2, "sigma_y": 0.6, "sigma_z": 1.5, "k": 2.0, "mu": 3.0, "g": 0.3, "theta_hat": 0.7},
    **{"c_x": 0.5, "c_y": 0.8, "b1": 0.4, "b2": 0.9, "ybar": 0.5, "gamma": 3.0, "y_0": 0.2, "theta_0": 0.4},
    **{"eps": 0.8, "rho": -0.5, "rho_x_theta": 0.4},
)
TIMES = np.linspace(0, 1, 501)
SHOCKS = np.random.default_rng(0).standard_normal((500, 3, 300))


def test_the_gauge_leaves_the_price_paths_unchanged():
    before, after = full_paths(F, TIMES, SHOCKS), full_paths(F.rescale_memory(3.7), TIMES, SHOCKS)
    np.testing.assert_allclose(after.x, before.x, atol=1e-12)
    np.testing.assert_allclose(after.y, 3.7 * before.y, atol=1e-11)


def test_the_mirror_leaves_the_price_paths_unchanged():
    before = full_paths(F, TIMES, SHOCKS)
    after = full_paths(F.mirror_signal(), TIMES, SHOCKS * np.array([[1], [1], [-1]]))
    np.testing.assert_allclose(after.x, before.x, atol=1e-12)
    np.testing.assert_allclose(after.theta, -before.theta, atol=1e-12)


def test_the_three_noises_have_the_stated_covariance():
    x, y, theta, _ = mb.simulate_full_paths(F, horizon=1e-3, steps=1, paths=100_000)
    scaled = np.array([x[1] / F.sigma, y[1] / F.sigma_y, theta[1] / F.sigma_z]) / 1e-3**0.5
    np.testing.assert_allclose(np.cov(scaled), [[1, -0.5, 0.4], [-0.5, 1, 0], [0.4, 0, 1]], atol=0.015)


def averaging_error(f):
    reduced = paths(mb.reduce_params(f), TIMES, SHOCKS[:, :2], carry=0.02)
    return np.sqrt(np.mean((full_paths(f, TIMES, SHOCKS, carry=0.02).x[-1] - reduced.x[-1]) ** 2))


def test_the_reduction_is_exact_for_a_signal_at_rest():
    assert averaging_error(F.replace(sigma_z=0.0, theta_0=F.theta_hat)) < 1e-12


@pytest.mark.slow
def test_the_averaging_error_falls_as_the_root_of_k():
    errors = [averaging_error(F.replace(k=k, sigma_z=k**0.5)) for k in (8.0, 32.0, 128.0)]
    np.testing.assert_allclose(np.diff(np.log(errors)) / np.log(4), -0.5, atol=0.12)


def test_the_reduction_keeps_the_regularizer_and_ignores_the_symmetries():
    p = mb.reduce_params(F)
    assert regularizer(p)[0] == pytest.approx(F.eps)
    assert p.c**2 == pytest.approx(F.c_x * F.c_y)
    assert vars(mb.reduce_params(F.rescale_memory(0.3).mirror_signal())) == pytest.approx(vars(p))


def test_the_ledger_leads_from_the_eighteen_to_the_nine():
    names = {field.name for field in dataclasses.fields(F)}
    assert len(names) == 18
    for row in mb.reduction_ledger():
        assert names >= set(row.removed)
        names = names - set(row.removed) | set(row.added)
    assert names == set(NINE)
    assert [len(row.removed) - len(row.added) for row in mb.reduction_ledger()] == [
        1,
        1,
        1,
        1,
        2,
        3,
        1,
        1,
        -2,
    ]


@pytest.mark.parametrize(("name", "value"), [("sigma_y", 0.0), ("rho", -0.95), ("eps", 0.95), ("b1", None)])
def test_an_inadmissible_full_parameter_is_refused_by_name(name, value):
    with pytest.raises(mb.InputError, match=f"^{name} = "):
        F.replace(**{name: value})
