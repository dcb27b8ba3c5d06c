"""The fast pricer, checked against the accurate one."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from marketron_bayes.arrays import Scalar, checks_its_input
from marketron_bayes.dynamics.params import Params, with_followers
from marketron_bayes.errors import InputError
from marketron_bayes.parallel import in_threads
from marketron_bayes.pricing import black
from marketron_bayes.pricing.accurate import forward_defect, smile_at
from marketron_bayes.pricing.fast import Quotes, SurfacePricer, build_pricer, suited_refinement
from marketron_bayes.pricing.grid_rule import REFINEMENTS

TOLERANCE_BP = 5.0
NO_DEFECT = 1e-6  # what `forward_defect` resolves
Vols = Float[np.ndarray, "point quote"]


def accurate_vols(surface: Quotes, points: Sequence[Params], size: Scalar, stride: int = 1) -> Vols:
    """Accurate vols. Each point prices every `stride`-th expiry, in rotation; the rest are NaN.

    A price too small to resolve counts as a vol of zero, so that no audit passes on it. Calls are
    their payoffs' expectations: they fall short of the pricers' calls, which obey parity, by the forward's defect.
    """
    terms = surface.expiries[["T", "r", "q"]].to_numpy()
    T, k = surface.column("T"), surface.column("log_moneyness")
    stride = min(stride, len(terms))
    vols = np.full((len(points), len(T)), np.nan)

    # The defect grows with T, so the last expiry tells whether there is any.
    leaking = in_threads(lambda p: forward_defect(p, *terms[-1]) > NO_DEFECT, points)

    def price(job: tuple[int, np.ndarray]) -> None:
        point, (maturity, r, q) = job
        rows = maturity == T
        smile = smile_at(points[point], maturity, k[rows], r, q, size or None)
        if leaking[point]:
            defect = forward_defect(points[point], maturity, r, q)
            prices = black.otm_price(k[rows], smile * maturity**0.5) - defect * (k[rows] >= 0)
            smile = black.implied_total_vol(k[rows], prices) / maturity**0.5
        vols[point, rows] = np.nan_to_num(smile)

    in_threads(
        price,
        [(point, row) for point in range(len(points)) for row in terms[point % stride :: stride]],
    )
    return vols


def error_bp(pricer: SurfacePricer, points: Sequence[Params], accurate: Vols) -> float:
    """The largest difference between `pricer` and `accurate_vols` at these points, in bp of vol."""
    fast = np.array([pricer.to_quotes @ np.asarray(pricer.lattice.vols(with_followers(p))) for p in points])
    return float(np.nanmax(np.abs(fast - accurate)) * 1e4)


@checks_its_input
def surface_pricer(
    surface: Quotes, *, size: float = 0.0, refinement: int | None = None, near: Params | None = None
) -> SurfacePricer:
    """A pricer for the quotes of `surface`, fast enough to sit inside a sampler.

    Its grid is scaled by the market's vols, so it suits parameters whose vols are of that size.

    Args:
        surface: The quotes.
        size: As in `implied_vols`. Any size but 0 needs a solve for each of some 14 strikes.
        refinement: 0 to 3. Each level costs three to six times as much as the one before. By default it
            follows the maturities and vols of the quotes, and suits a `rho` within 0.7 of zero.
        near: Refine further until the pricer is within 5 bp of `implied_vols` at these parameters.

    Returns:
        A function from `Params` to one implied vol a quote, which works under `jit`, `grad` and `vmap`.

    Example:
        With `alpha` and `beta` at 0 the volatility is constant, so every quote has that vol.

        >>> import marketron_bayes as mb
        >>> surface = mb.flat_surface()
        >>> p = mb.Params(sigma0=0.25, alpha=0.0, beta=0.0, mu=8.0, c=0.03, k=2.0)
        >>> bool(abs(mb.surface_pricer(surface)(p) - 0.25).max() < 0.001)
        True
    """
    if refinement is None and near is None:
        return dataclasses.replace(
            build_pricer(surface, size, suited_refinement(surface)), assumes_mild_rho=True
        )
    refinement = refinement or 0
    if refinement not in range(REFINEMENTS):
        raise InputError(f"refinement must be a whole number from 0 to {REFINEMENTS - 1}, not {refinement}.")
    if near is None:
        return build_pricer(surface, size, refinement)
    accurate = accurate_vols(surface, [near], size)
    for level in range(refinement, REFINEMENTS):
        pricer = build_pricer(surface, size, level, near.has_signal)
        if (error := error_bp(pricer, [near], accurate)) <= TOLERANCE_BP:
            return pricer
    warnings.warn(
        f"The finest grid is still {error:.1f} bp off at these parameters. Use implied_vols.", stacklevel=2
    )
    return pricer
