import jax
import numpy as np
import pytest

import marketron_bayes as mb
from marketron_bayes.model.synthetic import build_surface
from marketron_bayes.pricing import black
from marketron_bayes.pricing.inversion import guarded_total_vol
from marketron_bayes.runtime import compiled

WEEK_TO_TWO_YEARS = np.geomspace(0.02, 2, 11)
FAR_CORNERS = {
    "calm": {"sigma0": 0.07, "alpha": 10.2, "beta": 31.6, "mu": 7.3},
    "steep and fast": {"sigma0": 0.07, "alpha": 12.0, "beta": 100.0, "mu": 20.0, "rho": -0.95},
    "stressed": {"sigma0": 0.7, "alpha": 2.5, "beta": 2.0, "mu": 5.0, "rho": -0.7},
}


def worst_bp(pricer, params, surface):
    return 1e4 * np.abs(np.asarray(pricer(params)) - surface.column("iv")).max()


def test_the_coarsest_grid_prices_an_index_surface(truth):
    surface = mb.simulate_surface(truth, maturities=np.geomspace(0.04, 0.5, 14), noise=0.0)
    assert worst_bp(mb.surface_pricer(surface), truth, surface) < 3


@pytest.mark.parametrize(
    "corner", ["calm", "steep and fast", pytest.param("stressed", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_a_pricer_refined_near_a_point_is_accurate_there(corner):
    params = mb.Params(c=0.02, k=1.5, **FAR_CORNERS[corner])
    surface = mb.simulate_surface(params, maturities=WEEK_TO_TWO_YEARS, noise=0.0)
    assert worst_bp(mb.surface_pricer(surface, near=params), params, surface) <= 5


@pytest.mark.slow
def test_the_default_grid_follows_a_wider_window():
    params = mb.Params(c=0.02, k=1.5, **FAR_CORNERS["steep and fast"] | {"rho": -0.5})
    surface = mb.simulate_surface(params, maturities=WEEK_TO_TWO_YEARS, noise=0.0)
    default, coarsest = (
        worst_bp(mb.surface_pricer(surface, refinement=level), params, surface) for level in (None, 0)
    )
    assert default < 5 < coarsest


def test_the_default_grid_warns_of_a_correlation_that_it_does_not_resolve(truth, small_surface):
    with pytest.warns(UserWarning, match="near=params"):
        mb.surface_pricer(small_surface)(truth.replace(rho=-0.95))


@pytest.mark.slow
def test_both_pricers_stay_stable_under_strong_feedback():
    params = mb.Params(
        sigma0=0.1, alpha=12.2, beta=42.0, mu=17.0, c=-0.04, c_y=-26.0, k=3.0, rho=-0.74, y_0=1.58
    )
    surface = mb.simulate_surface(params, maturities=(0.06, 0.2, 0.45), noise=0.0)
    assert worst_bp(mb.surface_pricer(surface, refinement=1), params, surface) <= 5


def test_far_strikes_are_priced_too(truth):
    T = np.array([[0.06], [0.2], [0.45]])
    k = 0.15 * np.sqrt(T) * np.linspace(-5, 2.5, 10)
    surface = build_surface(T, k, np.asarray(mb.implied_vols(truth, T, k)), r=0, q=0, spread=0)
    assert worst_bp(mb.surface_pricer(surface, refinement=1), truth, surface) <= 5


@pytest.mark.slow
def test_a_position_is_priced_as_the_accurate_pricer_does(truth, small_surface):
    T, k = small_surface.column("T"), small_surface.column("log_moneyness")
    sized, marginal = (np.asarray(mb.implied_vols(truth, T, k, 0.02, 0.01, size)) for size in (5.0, 0.0))
    assert (sized - marginal).max() > 20e-4
    np.testing.assert_allclose(mb.surface_pricer(small_surface, size=5.0)(truth), sized, atol=3e-4)


def test_more_quotes_and_expiries_need_no_larger_lattice():
    def lattice(expiries, strikes):
        T = np.geomspace(0.04, 0.5, expiries)[:, None]
        k = 0.15 * np.sqrt(T) * np.linspace(-2.5, 1.5, strikes)
        return mb.surface_pricer(build_surface(T, k, np.array(0.15), r=0, q=0, spread=0)).lattice

    few, many = lattice(14, 10), lattice(40, 35)
    assert few.resolution == many.resolution and few.payoffs.shape == many.payoffs.shape


@pytest.mark.slow
def test_jacfwd_and_vmap_agree_with_plain_calls(truth, small_surface):
    pricer = mb.surface_pricer(small_surface)

    def vols(mu):
        return pricer(truth.replace(mu=mu))

    slopes = compiled(jax.vmap(jax.jacfwd(vols)))(np.array([4.0, 8.0]))
    for slope, mu in zip(slopes, (4.0, 8.0), strict=True):
        np.testing.assert_allclose(slope, (vols(mu + 1e-4) - vols(mu - 1e-4)) / 2e-4, rtol=1e-5, atol=1e-9)


def test_implied_vol_inverts_black_and_an_impossible_price_stays_costly():
    s, deviations = np.meshgrid(np.geomspace(0.002, 3, 20), np.linspace(-7, 7, 29))
    k = s * deviations
    np.testing.assert_allclose(black.implied_total_vol(k, black.otm_price(k, s)), s, rtol=1e-9)
    prices = np.array([-1e-3, 0.0, 1e-3, 5.0])
    vols, slopes = compiled(jax.vmap(jax.value_and_grad(lambda price: guarded_total_vol(0.1, price, 1e-8))))(
        prices
    )
    assert np.isfinite(slopes).all() and np.all(np.diff(vols) > 0)
