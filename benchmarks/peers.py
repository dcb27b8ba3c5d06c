"""Heston's model on the same quotes: its Fourier pricers, and plain NumPyro NUTS on one of them."""

import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pyfeng
from jax import Array
from numpyro.infer import MCMC, NUTS, init_to_value
from timing import fastest

import marketron_bayes as mb
from marketron_bayes.analysis.checks import heston
from marketron_bayes.model.error_model import ErrorModel
from marketron_bayes.parallel import cores
from marketron_bayes.pricing import black
from marketron_bayes.pricing.audit import TOLERANCE_BP
from marketron_bayes.pricing.inversion import guarded_total_vol
from marketron_bayes.runtime import compiled
from marketron_bayes.sampling.diagnostics import ess_bulk

Pricer = Callable[[np.ndarray], np.ndarray]
TERMS = (16, 24, 32, 48, 64, 96, 128, 192, 256, 512)
PRIORS = {
    "v0": dist.LogNormal(np.log(0.03), 1.0),
    "kappa": dist.LogNormal(np.log(3.0), 1.0),
    "theta": dist.LogNormal(np.log(0.04), 1.0),
    "sigma": dist.LogNormal(np.log(0.8), 0.7),
    "rho": dist.Uniform(-0.99, 0.0),
}


def lewis(surface: mb.Surface, terms: int) -> Callable[[Array], Array]:
    """Lewis's integral in JAX, for the difference from Black's price at each expiry's own volatility."""
    T, vol = surface.expiries[["T", "atm_iv"]].to_numpy().T[..., None]
    row, k = np.searchsorted(T[:, 0], surface.column("T")), surface.column("log_moneyness")
    (nodes, weights), scale = np.polynomial.legendre.leggauss(terms), vol * T**0.5
    reach = 3 * terms**0.5 / scale
    u = reach * (nodes + 1) / 2
    waves = (reach * weights / 2 / (u**2 + 0.25) / np.pi)[row] * np.exp(k[:, None] * (0.5 - 1j * u[row]))
    control = black.otm_price(k, scale[row, 0])

    def vols(parameters: Array) -> Array:
        v0, kappa, theta, sigma, rho = parameters
        b = kappa - rho * sigma * (0.5 + 1j * u)
        d = jnp.sqrt(b**2 + sigma**2 * (u**2 + 0.25))
        g, decay = (b - d) / (b + d), jnp.exp(-d * T)
        level = kappa * theta * ((b - d) * T - 2 * jnp.log((1 - g * decay) / (1 - g)))
        own = jnp.exp((level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / sigma**2)
        gap = np.exp(-(u**2 + 0.25) * scale**2 / 2) - own
        return guarded_total_vol(k, control + (waves * gap[row]).real.sum(axis=1), 1e-9) / T[row, 0] ** 0.5

    return vols


def cosine(surface: mb.Surface, terms: int) -> Pricer:
    T, k = surface.column("T"), surface.column("log_moneyness")
    expiries = [(own, np.exp(k[own == T]), np.where(k[own == T] < 0, -1, 1)) for own in np.unique(T)]

    def vols(parameters: np.ndarray) -> np.ndarray:
        v0, kappa, theta, sigma, rho = parameters
        model = pyfeng.HestonCos(v0, vov=sigma, rho=rho, mr=kappa, theta=theta)
        model.n_cos = terms
        prices = np.concatenate([model.price(strikes, 1.0, own, sides) for own, strikes, sides in expiries])
        return black.implied_total_vol(k, prices) / T**0.5

    return vols


def _fewest_terms(make: Callable[[int], Pricer], best: np.ndarray, exact: np.ndarray) -> tuple[int, float]:
    """The first number of terms that passes our own audit, and its error."""
    for terms in TERMS:
        if (error := 1e4 * np.abs(make(terms)(best) - exact).max()) <= TOLERANCE_BP:
            break
    return terms, error


def best_fit(surface: mb.Surface) -> tuple[np.ndarray, np.ndarray]:
    """Heston's parameters, and their vols by two methods that must agree."""
    best = np.array(list(heston.fit(surface)["parameters"].values()))
    exact = cosine(surface, 4096)(best)
    np.testing.assert_allclose(compiled(lewis(surface, 512))(best), exact, atol=1e-5)
    return best, exact


def surfaces(surface: mb.Surface) -> Iterator[tuple[str, float]]:
    """Each pricer's description, and its seconds for the surface's vols."""
    best, exact = best_fit(surface)
    analytic = heston.pricer(surface)
    yield "QuantLib's analytic engine", fastest(lambda: analytic(best), 30)
    for name, make in (
        ("pyfeng's cosine series", lambda terms: cosine(surface, terms)),
        ("Lewis's integral in JAX", lambda terms: compiled(lewis(surface, terms))),
    ):
        terms, error = _fewest_terms(make, best, exact)
        vols = make(terms)
        yield f"{name}, {terms} terms, within {error:.1f} bp", fastest(lambda vols=vols: vols(best), 100)


def posterior(surface: mb.Surface) -> tuple[float, float]:
    """The seconds, compiling included, and the least ESS of a chain on each core, under our own error model.

    JAX must not have started.
    """
    numpyro.set_host_device_count(cores())
    best, exact = best_fit(surface)
    vols = lewis(surface, _fewest_terms(lambda terms: compiled(lewis(surface, terms)), best, exact)[0])
    likelihood = ErrorModel(surface, mb.Spec().errors).of_quotes

    def model() -> None:
        parameters = jnp.stack([numpyro.sample(name, prior) for name, prior in PRIORS.items()])
        scales = {
            name: numpyro.sample(name, dist.LogNormal(np.log(0.003), 1.5))
            for name in ("error_scale", "error_roughness")
        }
        numpyro.factor("quotes", likelihood(vols(parameters), scales))

    start = dict(zip(PRIORS, best, strict=True)) | {"error_scale": 0.003, "error_roughness": 0.001}
    start = jax.tree.map(jnp.asarray, start)
    kernel, began = (
        NUTS(model, dense_mass=True, init_strategy=init_to_value(values=start)),
        time.perf_counter(),
    )
    chains = MCMC(kernel, num_warmup=400, num_samples=2000 // cores(), num_chains=cores(), progress_bar=False)
    chains.run(jax.random.key(0))
    draws = jax.device_get(chains.get_samples(group_by_chain=True))
    return time.perf_counter() - began, min(map(ess_bulk, draws.values()))
