"""The three-factor filter and the importance sampler, against closed forms, simulation and the two-factor code."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

import marketron_bayes as mb
from marketron_bayes.analysis.time_scales import posterior
from marketron_bayes.model.history import filter as grid_filter
from marketron_bayes.model.history.filter import History
from marketron_bayes.model.long_history import filter as long_filter
from marketron_bayes.model.long_history.day import coefficients, one_day
from marketron_bayes.model.long_history.models import LongProblem, Model
from marketron_bayes.model.space import as_params
from marketron_bayes.sampling import importance

DT = 1 / 252
SHAPE = {"sigma0": 0.13, "tilt": 0.7, "swing": 0.8, "power": 3.0, "mu": 23.0, "rho": -0.85, "sharpe": 0.5}
SHAPE |= {"drive": 1.2, "lean": -0.6, "k": 1.6, "tail_degrees": 6.0, "c_x": 0.0, "feedback": 0.0}


def values_of(model=Model(), **changes):  # noqa: B008
    return model.space.values(model.space.unconstrained(SHAPE | changes))


def simulated(values, days, seed=0):
    paths = mb.simulate_paths(as_params(values), horizon=days * DT, steps=4 * days, paths=1, seed=seed)
    return [np.asarray(each)[::4, 0] for each in (paths.x, paths.y, paths.theta)]


@pytest.mark.parametrize("fat_tails", [False, True])
@pytest.mark.parametrize("memory", [-0.9, 0.0, 0.5])
def test_a_days_density_integrates_to_one(fat_tails, memory):
    c = coefficients(values_of(Model("free", fat_tails)), DT, 0.0)
    change = np.linspace(-1.5, 1.5, 60_001)
    density = np.exp(one_day(c, np.array(memory), np.array(2.0), 0.0, change, fat_tails).log_density)
    assert density.sum() * (change[1] - change[0]) == pytest.approx(1, abs=2e-4)


@pytest.mark.parametrize(("mu", "k"), [(23.0, 1.6), (10.0, 10.0), (3.0, 60.0)])
def test_a_days_law_has_the_moments_of_finely_simulated_days(mu, k):
    values = values_of(mu=mu, k=k)
    memory, pull = 0.2, 3.0
    p = as_params(values | {"y_0": values["ybar"] + memory, "theta_0": pull / values["b2"]})
    paths = mb.simulate_paths(p, horizon=DT, steps=32, paths=40_000, seed=1)
    change, y, theta = (np.asarray(each[-1]) for each in (paths.x, paths.y, paths.theta))
    c = coefficients(values, DT, 0.0)
    day = one_day(c, np.array(memory), np.array(pull), 0.0, change, False)
    assert np.std(day.shock) == pytest.approx(1, abs=0.012)
    assert stats.skew(change) < -0.15, "volatility moves within the day"
    assert abs(stats.skew(day.shock)) < 0.06
    surprises = np.array([y - values["ybar"] - day.memory, values["b2"] * theta - day.pull])
    hidden = np.array([[c.hidden_memory, c.hidden_cross], [c.hidden_cross, c.hidden_pull]])[..., 0]
    scale = np.sqrt(np.diag(hidden))
    assert np.abs(surprises.mean(axis=1) / scale).max() < 0.04
    np.testing.assert_allclose(
        np.cov(surprises) / np.outer(scale, scale), hidden / np.outer(scale, scale), atol=0.06
    )


def test_without_a_signal_it_agrees_with_the_grid_filter():
    values = values_of(Model("no signal"), mu=8.0, rho=-0.7)
    history = History(simulated(values, 1000)[0], DT)
    exact = jax.jit(grid_filter.log_likelihood, static_argnums=2)(
        as_params(values | {"b2": None}), history, grid_filter.MemoryGrid(48)
    )
    assert long_filter.log_likelihood(values, history)[0] == pytest.approx(float(exact), abs=0.5)


def test_with_constant_volatility_the_likelihood_is_that_of_independent_returns():
    x = np.cumsum(np.random.default_rng(0).standard_t(5, 700)) * 0.008
    values = values_of(Model("free", True)) | {"alpha": 0.0, "beta": 0.0, "sigma0": 0.2, "fbar": 0.07}
    scale, mean = 0.2 * math.sqrt(DT * 4 / 6), (0.07 + 0.01 - 0.02) * DT
    expected = stats.t.logpdf(np.diff(x), 6, mean, scale).sum()
    assert long_filter.log_likelihood(values, History(x, DT, 0.01))[0] == pytest.approx(expected, abs=0.01)


def test_single_precision_and_few_nodes_change_little():
    problem = LongProblem(Model(), History(simulated(values_of(), 2000)[0], DT))
    points = Model().space.unconstrained(SHAPE) + 0.1 * np.random.default_rng(0).standard_normal((12, 10))
    assert 0 < problem.filter_error(points) < 0.05


def test_the_filtered_law_covers_the_simulated_memory_and_signal():
    values = values_of()
    x, y, theta = simulated(values, 12_000)
    law = long_filter.filter_states(values, History(x, DT)).law
    memory = (y - values["ybar"] - law.memory[:, 0]) / np.sqrt(law.memory_variance[:, 0])
    pull = (values["b2"] * theta - law.pull[:, 0]) / np.sqrt(law.pull_variance[:, 0])
    assert np.std(memory) == pytest.approx(1, abs=0.12)
    assert np.std(pull) == pytest.approx(1, abs=0.2)
    assert np.median(law.pull_variance) < 0.5 * law.pull_variance[0, 0], "returns reveal the signal"
    assert long_filter.last_law(values, History(x, DT)).pull == pytest.approx(law.pull[-1])


def test_the_feedback_moves_the_memory_as_in_the_simulator():
    values = values_of(Model("coupled"), feedback=-0.8, sharpe=0.1)
    history = History(simulated(values, 1500, seed=2)[0], DT)
    rivals = values | {"c_y": values["mu"] * np.array([-0.8, 0.8])}
    right, mirrored = long_filter.log_likelihood(rivals, history)
    assert right > mirrored + 3


class TwoHumps(LongProblem):
    """Independent normal observations of each coordinate, of which `rho`'s square alone is seen."""

    CENTRES = np.array([-2.0, 0.95, 0.0, 0.5, 2.0, 0.36, 0.3])
    ERRORS = np.random.default_rng(0).standard_normal(50)
    ERRORS = (ERRORS - ERRORS.mean()) / ERRORS.std()

    def terms(self, coordinates):
        seen = np.where(np.arange(7) == 5, coordinates**2, coordinates)
        return -(((self.CENTRES - seen)[None] / 0.5 + self.ERRORS[:, None, None]) ** 2) / 2 + 0.5

    def log_densities(self, points):
        return self.terms(self.coordinates(points)).transpose(0, 2, 1).reshape(-1, len(points))

    def log_likelihood(self, points):
        return self.log_densities(points).sum(axis=0)


def test_importance_sampling_finds_the_evidence_of_two_modes_beside_a_bound():
    problem, rng = TwoHumps(Model("no signal"), None), np.random.default_rng(0)
    z = np.linspace(-6, 6, 6001)
    likelihoods = np.exp(problem.terms(problem.coordinates(np.tile(z[:, None], 7))).sum(axis=0))
    masses = stats.norm.pdf(z)[:, None] * likelihoods * (z[1] - z[0])
    starts = np.outer([-0.5, 0.5], np.arange(7) == 5)
    sample = importance.weigh(importance.adapt(problem, starts, rng, 400, 4096), 8000, rng)
    assert sample.error < 0.05
    assert sample.log_evidence == pytest.approx(np.log(masses.sum(axis=0)).sum(), abs=0.08)
    draws = sample.points[importance.metropolis(sample, 4, 1000, rng)[0]].reshape(-1, 7)
    np.testing.assert_allclose(draws.mean(axis=0), z @ masses / masses.sum(axis=0), atol=0.08)
    assert np.mean(draws[:, 5] > 0) == pytest.approx(0.5, abs=0.06)


@pytest.mark.slow
def test_a_filter_that_fails_its_audit_gets_more_nodes(monkeypatch):
    monkeypatch.setattr(posterior, "MOST_POINTS", 256)
    coarse = LongProblem(Model(), History(simulated(values_of(), 500)[0], DT), nodes=2)
    problem, _, error = posterior._audited(coarse, np.random.default_rng(0))
    assert problem.nodes == 7
    assert error < 0.25
