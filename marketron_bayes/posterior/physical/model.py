"""Priors for the physical measure, and the NumPyro model of a price history.

Negating the memory negates `alpha`, `rho`, `c` and `ybar` and leaves prices alone. The priors keep `alpha`
positive, which removes that mirror mode and leaves the sign of `rho` to the data.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from marketron_bayes.dynamics.coefficients import excess_return
from marketron_bayes.dynamics.params import Params, Value, unchecked
from marketron_bayes.posterior.physical.filter import Grid, History, log_likelihood
from marketron_bayes.posterior.priors import Prior, stack

PRIORS = {
    "sigma0": Prior(prior="lognormal", median=0.15, sigma=0.8),
    "vol_of_vol": Prior(prior="lognormal", median=0.3, sigma=1.0),
    "tilt": Prior(prior="uniform", lower=0.0, upper=0.97),
    "mu": Prior(prior="lognormal", median=5.0, sigma=1.0),
    "rho": Prior(prior="uniform", lower=-0.95, upper=0.95),
    "sharpe": Prior(prior="normal", mean=0.4, sd=0.5),
    "c": Prior(prior="halfnormal", sd=0.25),
    "ybar": Prior(prior="lognormal", median=1.5, sigma=0.5),
    "g": Prior(prior="lognormal", median=0.3, sigma=0.5, lower=0.05),
    "sigma_z": Prior(prior="lognormal", median=0.5, sigma=0.5),
}
DERIVED = {  # the parameters that follow from those with priors
    "alpha": "2 tilt sqrt(beta)",
    "beta": "(vol_of_vol / sigma0)^2",
    "fbar": "sharpe sigma0 - c ybar",
}
ESTIMATED = ("sigma0", "alpha", "beta", "mu", "c", "g", "ybar", "sigma_z", "rho", "fbar")
SHAPE = stack(list(PRIORS.values()))


def as_params(values: dict[str, Value]) -> Params:
    """`Params` from the estimated values. `k` only shapes the ramp, which a history does not see."""
    return unchecked({name: values[name] for name in ESTIMATED} | {"k": 1.0})


@jax.jit
def values_at(scores: Value) -> dict[str, Value]:
    """The value of each name in `PRIORS` and `DERIVED`, from normal scores along the last axis."""
    table = SHAPE.value(scores)
    values = {name: table[..., column] for column, name in enumerate(PRIORS)}
    root = values["vol_of_vol"] / values["sigma0"]
    values |= {"alpha": 2 * values["tilt"] * root, "beta": root**2, "fbar": 0.0}
    flow = excess_return(as_params(values), np.inf, 0.0, values["ybar"])
    return values | {"fbar": values["sharpe"] * values["sigma0"] - flow}


def physical_model(history: History, grid: Grid) -> None:
    scores = numpyro.sample("scores", dist.Normal(jnp.zeros(len(PRIORS))).to_event(1))
    numpyro.factor("returns", log_likelihood(as_params(values_at(scores)), history, grid))
