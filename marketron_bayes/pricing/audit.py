"""The fast pricer, checked against the accurate one."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from marketron_bayes.dynamics.params import Params
from marketron_bayes.parallel import in_threads
from marketron_bayes.pricing.accurate import smile_at
from marketron_bayes.pricing.fast import SurfacePricer

if TYPE_CHECKING:
    from marketron_bayes.market.surface import Surface

TOLERANCE_BP = 5.0


def accurate_vols(surface: "Surface", points: Sequence[Params], size: float, stride: int = 1) -> np.ndarray:
    """Accurate vols (point, quote). Each point prices every `stride`-th expiry, in rotation; the rest are NaN.

    A price too small to resolve counts as a vol of zero, so that no audit passes on it.
    """
    terms = surface.expiries[["T", "r", "q"]].to_numpy()
    T, k = surface.column("T"), surface.column("log_moneyness")
    stride = min(stride, len(terms))
    vols = np.full((len(points), len(surface)), np.nan)

    def price(job: tuple[int, np.ndarray]) -> None:
        point, (maturity, r, q) = job
        rows = maturity == T
        vols[point, rows] = np.nan_to_num(smile_at(points[point], maturity, k[rows], r, q, size or None))

    in_threads(
        price, [(point, row) for point in range(len(points)) for row in terms[point % stride :: stride]]
    )
    return vols


def error_bp(pricer: SurfacePricer, points: Sequence[Params], accurate: np.ndarray) -> float:
    """The largest difference between `pricer` and `accurate_vols` at these points, in bp of vol."""
    fast = np.array([pricer.to_quotes @ np.asarray(pricer.lattice.vols(p)) for p in points])
    return float(np.nanmax(np.abs(fast - accurate)) * 1e4)
