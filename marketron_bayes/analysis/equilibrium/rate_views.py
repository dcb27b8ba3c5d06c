"""Two views of the rates that the test of k = mu gives for any data: their ratio, and the Langevin form."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marketron_bayes.analysis.words import with_interval
from marketron_bayes.dynamics import langevin
from marketron_bayes.dynamics.params import Params, Value, among, unchecked
from marketron_bayes.runs.draws import band
from marketron_bayes.runtime import compiled

# The Bayes factor is also given under priors of the rates that are this many times as wide as their own.
WIDTHS = (0.5, 1.0, 1.5)


def rate_ratio(
    posterior: Mapping[str, Value], prior: Mapping[str, Value], tolerance: float
) -> dict[str, Any]:
    """log(k / mu) under draws of the posterior and of the prior, and how probably it is within the `tolerance`."""
    after, before = (np.log(values["k"] / values["mu"]).ravel() for values in (posterior, prior))
    low, high = np.quantile(np.concatenate([after, before]), [0.001, 0.999])
    edges = np.linspace(low, high, 61)
    densities = {
        name: np.histogram(x, edges)[0] / len(x) / np.diff(edges)
        for name, x in (("posterior", after), ("prior", before))
    }
    return {
        "log_ratio": band(after),
        "tolerance": tolerance,
        "probability_practically_equal": np.mean(np.abs(after) < math.log(tolerance)),
        "prior_probability_practically_equal": np.mean(np.abs(before) < math.log(tolerance)),
        "histogram": {"edges": edges} | densities,
    }


def ratio_in_words(result: Mapping[str, Any]) -> str:
    ratio = {name: math.exp(value) for name, value in result["log_ratio"].items()}
    return (
        f"k / mu is {with_interval(ratio, '.2g')}. The rates lie within a factor {result['tolerance']:g} of each "
        f"other with probability {result['probability_practically_equal']:.2f}, against "
        f"{result['prior_probability_practically_equal']:.2f} under the prior."
    )


@compiled
def _curves(
    p: Params, lag: Value, x: Value, extra: Value, theta_hat: Value, carry: Value
) -> dict[str, Value]:
    modes = [(p.mu, p.c_y), *extra]
    kernel = langevin.memory_kernel(p, lag, modes=modes)
    forcing = langevin.forcing_autocovariance(p, lag, theta_hat=theta_hat)
    return {
        "kernel": kernel,
        "kernel_decay": kernel / kernel[:, :1],
        "forcing_autocovariance": forcing,
        "forcing_decay": forcing / forcing[:, :1],
        "effective_potential": langevin.effective_potential(p, x, carry=carry),
    }


def langevin_view(
    values: Mapping[str, Value], extra: Sequence[tuple[float, float]], theta_hat: float, carry: float
) -> dict[str, Any]:
    """Bands of the kernel, the forcing and the effective potential, over the draws in the vectors `values`."""
    p = unchecked({name: column[:, None] for name, column in among(values).items()})
    lag, x = np.linspace(0, 1, 81), np.linspace(-3.5, 0.5, 81)
    curves = _curves(p, lag, x, list(extra), theta_hat, float(carry))
    facts = {"lag": lag, "x": x, "theta_hat": theta_hat, "extra_modes": list(extra)}
    return facts | {name: band(np.asarray(curve)) for name, curve in curves.items()}
