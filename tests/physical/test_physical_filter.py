import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import marketron_bayes as mb
from marketron_bayes.analysis.closes.residuals import residual_tests
from marketron_bayes.dynamics.coefficients import excess_return, memory_drift, variance
from marketron_bayes.market.closes import load_closes
from marketron_bayes.model.history.day import one_day
from marketron_bayes.model.history.filter import History, MemoryGrid, filter_memory, log_likelihood

DT, DAYS, GRID = 1 / 252, 400, MemoryGrid(40)
P = mb.Params(sigma0=0.1, alpha=7.0, beta=16.0, mu=10.0, c=0.5, k=1.0, rho=-0.75, fbar=-0.7, sigma_z=0.0)


@pytest.fixture(scope="module")
def simulated():
    x, y, _ = mb.simulate_paths(P, horizon=DAYS * DT, steps=8 * DAYS, paths=1, seed=1, carry=0.02)
    return History(np.asarray(x)[::8, 0], DT, 0.02), np.asarray(y)[::8, 0]


def particle_filter(p, history, count, rng, day):
    """The log likelihood by resampled particles. `day` gives their weights and their next values."""
    x = history.x
    y = rng.normal(p.ybar + float(memory_drift(p, x[0], p.ybar)) / p.mu, (2 * p.mu) ** -0.5, count)
    total = 0.0
    for now, then in itertools.pairwise(x):
        density, y = day(now, y, then, rng)
        weights = np.cumsum(density)
        total += np.log(weights[-1] / count)
        y = y[np.searchsorted(weights, weights[-1] * (np.arange(count) + rng.random()) / count)]
    return total


def daily_law(p, history):
    law = jax.jit(lambda now, y, then: one_day(p, now, y, then, history.dt, history.carry))

    def day(now, y, then, rng):
        found = jax.device_get(law(now, y, then))
        return found.density, rng.normal(found.y_mean, found.y_sd)

    return day


def euler_steps(p, history, substeps):
    """Given the memory's path the return is normal. This shares only the model's coefficients with the grid."""
    dt = history.dt / substeps
    coefficients = jax.jit(lambda x, y: (variance(p, y), excess_return(p, 1e3, x, y), memory_drift(p, x, y)))

    def day(now, y, then, rng):
        mean, spread = now, 0.0
        for noise in rng.normal(0.0, dt**0.5, (substeps, len(y))):
            sigma2, excess, drift = map(np.asarray, coefficients(now, y))
            mean = mean + (history.carry + excess - sigma2 / 2) * dt + p.rho * np.sqrt(sigma2) * noise
            spread, y = spread + (1 - p.rho**2) * sigma2 * dt, y + drift * dt + noise
        return np.exp(-((then - mean) ** 2) / (2 * spread)) / np.sqrt(2 * np.pi * spread), y

    return day


def assert_agrees_with_particles(p, history, count, repeats, largest_error):
    rng, day = np.random.default_rng(0), daily_law(p, history)
    estimates = [particle_filter(p, history, count, rng, day) for _ in range(repeats)]
    error = stats.sem(estimates)
    ours = float(filter_memory(p, history, GRID).log_likelihood)
    print(f"grid {ours:.3f}, particles {np.mean(estimates):.3f} +- {error:.3f}")
    assert error < largest_error
    assert ours == pytest.approx(np.mean(estimates), abs=3 * error)


TWO_PEAKS = pytest.param(P.replace(alpha=1.0, beta=30.0, rho=0.3), marks=pytest.mark.slow, id="two peaks")


@pytest.mark.parametrize("p", [pytest.param(P, id="leverage"), TWO_PEAKS])
@pytest.mark.slow
def test_the_likelihood_agrees_with_a_particle_filter(simulated, p):
    assert_agrees_with_particles(p, simulated[0], count=2000, repeats=16, largest_error=0.1)


@pytest.fixture
def index(shared):
    closes = load_closes(shared / "data/history/spx_close_2000_2024.csv", until="2019-06-26")[-1259:]
    p = P.replace(sigma0=0.1, alpha=7.7, beta=17.3, mu=12.6, rho=-0.87, c=0.08, fbar=-0.04)
    return p, History(np.log(closes / closes.iloc[-1]).to_numpy(), DT)


@pytest.mark.slow
def test_the_likelihood_of_five_real_years_agrees_with_a_particle_filter(index):
    assert_agrees_with_particles(*index, count=50_000, repeats=10, largest_error=0.1)


@pytest.mark.slow
def test_five_real_years_are_nearer_to_particles_in_fine_steps_than_eulers_day_is(index):
    rng, ours = np.random.default_rng(0), float(filter_memory(*index, GRID).log_likelihood)
    euler, fine = (particle_filter(*index, 50_000, rng, euler_steps(*index, steps)) for steps in (1, 16))
    print(f"grid {ours:.1f}, 16 steps a day {fine:.1f}, one step a day {euler:.1f}")
    assert abs(ours - fine) < abs(euler - fine) / 4


@pytest.mark.parametrize("offset", [-0.1, 0.0, 0.3])
def test_a_day_has_the_law_of_finely_simulated_paths(offset):
    p = P.replace(y_0=P.ybar + offset)
    paths = mb.simulate_paths(p, horizon=DT, steps=64, paths=40_000, seed=0)
    x, y = np.asarray(paths.x[-1]), np.asarray(paths.y[-1])
    day = jax.device_get(one_day(p, 0.0, p.y_0, x, DT))
    noise = (y - day.y_mean) / day.y_sd
    assert abs(stats.skew(day.score)) < abs(stats.skew(x)) / 5
    np.testing.assert_allclose([day.score.mean(), noise.mean()], 0, atol=0.03)
    np.testing.assert_allclose([day.score.std(), noise.std()], 1, atol=0.04)
    np.testing.assert_allclose(np.corrcoef([noise, day.score, day.score**2])[0, 1:], 0, atol=0.04)


def test_a_days_density_fits_its_score_and_keeps_the_expected_return():
    x = np.linspace(-0.2, 0.2, 40_001)
    day = one_day(P, 0.0, P.ybar, x, DT)
    np.testing.assert_allclose(np.gradient(stats.norm.cdf(day.score), x), day.density, atol=1e-3)
    drift = float(excess_return(P, 1e3, 0.0, P.ybar)) - P.sigma0**2 / 2
    assert np.average(x, weights=day.density) / DT == pytest.approx(drift, abs=1e-6)


def test_constant_volatility_gives_normal_returns(simulated):
    history, _ = simulated
    run = filter_memory(P.replace(alpha=0.0, beta=0.0, c=0.0, fbar=0.06, sigma_z=2.0), history, GRID)
    law = stats.norm((0.02 + 0.06 - 0.1**2 / 2) * DT, 0.1 * DT**0.5)
    assert float(run.log_likelihood) == pytest.approx(law.logpdf(np.diff(history.x)).sum(), abs=2e-3)
    np.testing.assert_allclose(run.probability, law.cdf(np.diff(history.x)), atol=1e-12)


@pytest.mark.slow
def test_the_adjoint_gives_the_gradient(simulated):
    p = P.replace(mu=9.0)
    value, gradient = jax.jit(jax.value_and_grad(lambda p: log_likelihood(p, simulated[0], GRID)))(p)

    def bumped(name, h):
        return float(filter_memory(p.replace(**{name: p.value(name) + h}), simulated[0], GRID).log_likelihood)

    assert float(value) == pytest.approx(bumped("c", 0.0), abs=1e-9)
    for name in ("sigma0", "alpha", "beta", "mu", "c", "ybar", "rho", "fbar"):
        slope = (bumped(name, 1e-5) - bumped(name, -1e-5)) / 2e-5
        assert float(getattr(gradient, name)) == pytest.approx(slope, rel=2e-3), name


def test_the_mirrored_memory_has_the_same_likelihood(simulated):
    mirror = P.replace(alpha=-P.alpha, rho=-P.rho, c=-P.c, ybar=-P.ybar)
    one, other = (float(filter_memory(p, simulated[0], GRID).log_likelihood) for p in (P, mirror))
    assert one == pytest.approx(other, abs=1e-4)


def test_the_filter_tracks_the_hidden_memory(simulated):
    history, y = simulated
    run = jax.device_get(filter_memory(P, history, GRID))
    mean = run.weights @ run.y
    claimed, actual = np.mean(run.weights @ run.y**2 - mean**2), np.mean((y[:-1] - mean) ** 2)
    assert actual < 0.5 / (2 * P.mu)
    assert 0.5 < actual / claimed < 2


def test_residuals_pass_under_the_truth_and_fail_under_constant_volatility(simulated):
    def p_values(p):
        return residual_tests(stats.norm.ppf(filter_memory(p, simulated[0], GRID).probability))

    assert min(p_values(P).values()) > 0.01
    assert p_values(P.replace(sigma0=0.14, alpha=0.0, beta=0.0))["volatility_clustering"] < 0.01


def test_an_impossible_return_costs_much_but_stays_finite(simulated):
    history, _ = simulated
    crashed = history._replace(x=history.x + 2.0 * (np.arange(DAYS + 1) > 200))
    before, after = (float(filter_memory(P, h, GRID).log_likelihood) for h in (history, crashed))
    assert -np.inf < after < before - 100
