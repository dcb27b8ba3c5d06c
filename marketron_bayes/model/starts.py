"""The points from which the modes of a posterior given options are searched for."""

import numpy as np
import scipy.special

from marketron_bayes.market.surface import Surface
from marketron_bayes.model.space import Space

# The range in which prices respond to each parameter. A vague prior can put nearly all its mass outside it, where the
# likelihood is flat and a search makes no progress.
SENSITIVE_RANGES = {
    "beta": (0.5, 200.0),
    "swing": (0.3, 4.0),
    "power": (0.5, 4.0),
    "c": (-1.0, 1.0),
    "c_x": (-0.5, 0.5),
    "c_y": (-50.0, 50.0),
    "feedback": (-2.0, 2.0),
    "displacement": (-3.0, 3.0),
    "drive": (-4.0, 4.0),
}
MAX_START_DISTANCE = 6.0  # from the prior's centre, in its standard deviations


def spread_starts(
    space: Space, surface: Surface, two_rates: bool, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` points that are spread over the prior, but at the market's vol and mostly at a modest coupling.

    Successive starts take each sign of alpha and rho in turn, since mirror modes differ in those. With `two_rates`, k
    and mu can nearly trade places, so starts also take each side of k = mu. The first half are then moved to where
    prices respond, which for the rates is the range that the maturities resolve.
    """
    strata = np.argsort(rng.random((count, len(space.names))), axis=0)
    z, order = 0.8 * scipy.special.ndtri((strata + 0.5) / count), np.arange(count)
    for index, name in enumerate(space.names):
        if name in ("k", "mu") and two_rates:
            z[:, index] = (0.3 + np.abs(z[:, index])) * (-1.0) ** (order // 2 + (name == "k"))
        elif name in ("tilt", "alpha", "rho"):
            turns = order + 1 + (order // 4 if name == "rho" else 1)
            z[:, index] = (0.5 + np.abs(z[:, index]) / 2) * (-1.0) ** turns

    values, T = space.values(z), surface.expiries["T"]
    wanted = {
        "sigma0": np.full(count, 0.85 * surface.expiries["atm_iv"].mean()),
        "c": values["c"] * 0.2 ** (order < 0.75 * count),
    }
    rates = 0.3 / T.max(), 2 / T.min()
    for name, limits in (SENSITIVE_RANGES | {"mu": rates, "k": rates}).items():
        if name in space.names:
            given = wanted[name] if name in wanted else values[name]
            wanted[name] = np.where(order < count / 2, np.clip(given, *limits), given)
    for index, name in enumerate(space.names):
        if name in wanted:
            # A target outside the prior's support has a huge z. The start then stays near that end.
            moved = space.marginal(name, values).unconstrained(wanted[name])
            z[:, index] = np.where(np.abs(moved) < MAX_START_DISTANCE, moved, np.clip(moved, -2.5, 2.5))
    return z
