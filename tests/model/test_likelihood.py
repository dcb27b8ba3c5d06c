import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import log_density

import marketron_bayes as mb
from marketron_bayes.model.error_model import PRICING_ERROR, ErrorModel
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.spec import Errors
from marketron_bayes.model.synthetic import build_surface
from marketron_bayes.runtime import compiled
from marketron_bayes.sampling.density import evaluate
from marketron_bayes.sampling.modes import climb, find_modes, laplace

SCALES = {"error_scale": np.array([0.01]), "error_roughness": np.array([0.002])}


def test_correlated_errors_are_the_normal_that_they_simulate(small_surface):
    errors, rng = ErrorModel(small_surface, Errors()), np.random.default_rng(0)
    vols, n = (
        small_surface.column("iv")[None] + 0.01 * small_surface.column("log_moneyness"),
        len(small_surface),
    )
    mean = (vols @ errors.of_quotes.design.T @ errors.basis.T)[0]
    covariance = errors.basis * errors.of_quotes.variance(SCALES) @ errors.basis.T
    simulated = errors.simulate(np.tile(vols, (40_000, 1)), SCALES, rng)
    np.testing.assert_allclose(np.cov(simulated.T), covariance, atol=6e-6)
    assert np.trace(covariance) / n == pytest.approx(0.01**2 + 0.002**2, rel=0.01)

    def log_marginal(kept):
        return scipy.stats.multivariate_normal(mean[kept], covariance[np.ix_(kept, kept)]).logpdf(
            errors.iv[kept]
        )

    whole = log_marginal(np.arange(n))
    assert errors.of_quotes(vols, SCALES)[0] == pytest.approx(whole)
    assert errors.pointwise(vols, SCALES)[0, 4] == pytest.approx(
        whole - log_marginal(np.delete(np.arange(n), 4))
    )
    assert errors.held_out(np.arange(10), vols, SCALES)[0] == pytest.approx(
        whole - log_marginal(np.arange(10, n))
    )


@pytest.mark.parametrize(("model", "peer"), [("gaussian", scipy.stats.norm), ("student_t", scipy.stats.t(4))])
def test_independent_errors(small_surface, model, peer):
    errors, scales = ErrorModel(small_surface, Errors(model=model)), SCALES | {"error_roughness": np.zeros(1)}
    sd = np.sqrt(0.01**2 + 0.001**2 / 12 + PRICING_ERROR**2)
    expected = peer.logpdf((errors.iv - 0.15) / sd) - np.log(sd)
    np.testing.assert_allclose(errors.pointwise(np.full((1, 30), 0.15), scales)[0], expected)
    assert errors.on_lattice(np.ones((30, 1)))(np.array([0.15]), scales)[0] == pytest.approx(expected.sum())


@pytest.mark.parametrize(("model", "narrowing"), [("correlated", (0.85, 1.15)), ("gaussian", (0.4, 0.6))])
@pytest.mark.slow
def test_denser_quotes_of_a_smooth_misfit_narrow_only_independent_errors(truth, model, narrowing):
    def width(strikes):
        T, m = np.array([[0.06], [0.2], [0.45]]), np.linspace(-2.4, 1.4, strikes)
        k = 0.15 * np.sqrt(T) * m
        iv = np.asarray(mb.implied_vols(truth, T, k)) + 0.01 * np.cos(2.5 * m)
        spec = {"parameters": {name: getattr(truth, name) for name in ("alpha", "beta", "mu", "c", "k")}}
        surface = build_surface(T, k, iv, r=0, q=0, spread=0.001)
        target = Problem(surface, mb.load_spec(spec | {"errors": {"model": model}})).target
        return laplace(target, climb(target, np.zeros(len(target.space.names)), slice(0, 1))).shape.root[0, 0]

    assert narrowing[0] < width(56) / width(14) < narrowing[1]


@pytest.mark.parametrize("spec", [None, {"parameters": {"alpha": {"prior": "normal", "mean": 3, "sd": 4}}}])
def test_the_numpyro_model_is_the_density_that_calibrate_samples(small_surface, spec):
    problem, model = Problem(small_surface, mb.load_spec(spec)), mb.numpyro_model(small_surface, spec)
    space, z = problem.space, np.array([-0.3, 1.0, 0.6, 0.8, -1.7, 0.1, -0.5, 0.2])
    values = space.values(z)
    prior = sum(space.marginal(name, values).log_density(values[name]) for name in space.names)
    expected = prior - problem.target.energy(z, problem.target.outputs(z)) + z @ z / 2
    density, _ = log_density(model, (), {}, {name: values[name] for name in space.names})
    assert float(density) == pytest.approx(expected, rel=1e-9)


def test_numpyro_priors_replace_the_specs(small_surface):
    model = mb.numpyro_model(
        small_surface, priors={"rho": dist.Uniform(-0.9, -0.8), "mu": dist.Uniform(50, 51)}
    )
    trace = handlers.trace(handlers.seed(model, 0)).get_trace()
    assert -0.9 < trace["rho"]["value"] < -0.8 and 50 < trace["mu"]["value"] < 51
    assert trace["model_iv"]["value"].shape == (30,)


@pytest.mark.slow
def test_plain_numpyro_finds_the_truth_on_the_pde(truth):
    surface = mb.simulate_surface(truth, maturities=(0.06, 0.2, 0.45))
    known = {name: getattr(truth, name) for name in ("alpha", "beta", "c", "k")}
    spec = {"parameters": known, "errors": {"model": "gaussian", "scale": 0.001}}
    model = mb.numpyro_model(surface, spec, priors={"mu": dist.Gamma(4.0, 0.5)})
    start = init_to_value(values={"sigma0": 0.12, "mu": 7.0})
    kernel = NUTS(model, dense_mass=True, max_tree_depth=4, init_strategy=start)
    mcmc = MCMC(kernel, num_warmup=60, num_samples=40, progress_bar=False, jit_model_args=True)
    mcmc.run(jax.random.key(0))
    assert mcmc.get_samples()["mu"].mean() == pytest.approx(truth.mu, abs=0.5)


@pytest.mark.slow
def test_likelihood_and_gradient_are_finite_across_the_default_prior(small_surface):
    target = Problem(small_surface, mb.Spec()).target
    slope = compiled(jax.value_and_grad(target.energy))
    z = np.random.default_rng(0).standard_normal((1000, len(target.space.names)))
    energies, gradients = zip(*map(slope, z), strict=True)
    assert np.isfinite(energies).all() and np.isfinite(gradients).all()
    best, step = z[np.argmin(energies)], 1e-6 * np.arange(1, 9)
    change = evaluate(target, best + step)[1] - evaluate(target, best - step)[1]
    assert float(slope(best)[1] @ step) == pytest.approx(change / 2, rel=1e-4)


def test_a_vague_prior_does_not_hide_the_mode(small_surface, truth):
    vague = {"mu": {"prior": "uniform", "lower": 0.01, "upper": 1e6}, "c": truth.c, "k": truth.k}
    problem = Problem(small_surface, mb.load_spec({"parameters": vague}))
    best = find_modes(problem.target, problem.starts(np.random.default_rng(0)))[0]
    assert problem.params(best.shape.centre).mu == pytest.approx(truth.mu, rel=0.4)
