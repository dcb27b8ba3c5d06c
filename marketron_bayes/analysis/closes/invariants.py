"""What a change of measure keeps: the noise, the function sigma(y), and today's state.

It may move any drift, and so the memory's resting level. `sigma0`, `alpha` and `beta` describe sigma(y) around that
level and move with it. Written around the memory of least volatility instead, the function has no such dependence:

    sigma(y)^(2 / power) = least_vol^(2 / power) + steepness (y - vertex)^2.
"""

from typing import Any

import numpy as np

from marketron_bayes.analysis.wedge.data_support import resampled
from marketron_bayes.analysis.wedge.measures import Arrays
from marketron_bayes.dynamics.coefficients import volatility
from marketron_bayes.runtime import compiled

# These are shown beside the invariants, and never tested.
AT_REST = ("sigma0", "alpha", "beta", "vol_of_vol")
_volatility = compiled(volatility)


def invariants(values: dict[str, Any]) -> Arrays:
    """Draws of the quantities that both measures share, in the order of the draws in `values`.

    Negating the memory negates `rho` and changes no price, so `rho` is given in the mirror image where it is negative.
    """
    p = resampled(values)
    tilt_squared = np.asarray(p.alpha**2 / (4 * np.maximum(p.beta, 1e-300)))
    return {
        "least_vol": np.asarray(p.sigma0 * (1 - tilt_squared) ** (p.power / 2)),
        "steepness": np.asarray(p.beta * p.sigma0 ** (2 / p.power)),
        "power": np.asarray(p.power),
        "rho": -np.abs(p.rho),
        "vol_today": np.asarray(_volatility(p, p.y_0)),
    }


def with_resting_level(values: dict[str, Any]) -> Arrays:
    """The `invariants`, and after them the quantities AT_REST, with `alpha` in its positive mirror image."""
    p = resampled(values)
    at_rest = p.sigma0, np.abs(p.alpha), p.beta, p.power * p.sigma0 * np.sqrt(p.beta)
    return invariants(values) | dict(zip(AT_REST, map(np.asarray, at_rest), strict=True))
