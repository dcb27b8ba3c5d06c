"""The one rule that sizes the fast pricer's grids. `benchmarks/accuracy.py` checks it against the accurate pricer.

Each count grows with the refinement, and is then scaled for what the surface and the spec ask of it.
"""

from typing import NamedTuple

import numpy as np

from marketron_bayes.pricing.pde.price_axis import NARROW

REFINEMENTS = 4
SHORT_MATURITY, LONG_MATURITY = 0.06, 0.75
HIGH_VOL = 0.4
SIGNAL_PACE = (
    0.7  # a third factor makes each node expensive, so its grids take this share of a refinement's growth
)


class GridSizes(NamedTuple):
    """Counts of nodes, and how far they reach, in standard deviations. Compiled code depends on all of them."""

    strikes: int  # of the lattice that is interpolated to the quotes
    extra_maturities: int  # of that lattice, beyond those that the span of the expiries takes
    x: int
    premium: int  # the nodes in x for C0
    y: int
    signal: int
    steps: int
    y_reach: float
    crash_reach: float | None  # how far x follows a crash; the coarsest grid does not


def grid_sizes(refinement: int, *, high_vols: bool, signal: bool, total_vol: float = 0.0) -> GridSizes:
    """The grid for a surface whose largest at-the-money vol times sqrt(T) is `total_vol`."""
    level = refinement * (SIGNAL_PACE if signal else 1.0)
    x, y, steps = 26 + 11 * level + level**2, 20 + 14 * level, 14 + 19 * level + level**2
    extra_maturities = round(level * (level - 1) / 2)
    # The potential bends over a fixed distance in x, so a wider distribution needs more nodes for C0.
    widths = 1 + int(total_vol / 0.25)
    if signal:
        # With fewer nodes in y a fast memory is not resolved, and the error oscillates with the parameters, which no
        # emulator can learn. The second rate also bends the term structure.
        x, y, steps = 0.92 * x, y + 6.5 - refinement, 1.25 * steps - 2 * refinement
        extra_maturities += 2 * bool(refinement)
    if high_vols and refinement:
        # High vols fall fast and over a wide range, which also bends the term structure of far calls.
        y, steps, widths = y + 14, 1.5 * steps, 2
        extra_maturities += refinement == 2
    premium = 8 + 4 * (refinement > 2) if signal else 8 + 1.4 * level + 0.6 * level**2
    # Feedback can turn a fall into a crash, and a crash into a rebound that calls feel. Both span a distance in x,
    # which is more deviations for a narrow distribution. There are two cases, so that surfaces share compiled code.
    crash_reach = (40 + 10 * round(level)) * (1.0 if total_vol < NARROW else 0.56 if signal else 0.35)
    return GridSizes(
        strikes=max(14, 4 * round(3 + level)),
        extra_maturities=extra_maturities,
        x=round(x),
        premium=min(round(x), round(premium) * widths),
        y=round(y),
        signal=min(3 + 2 * refinement, 7),
        steps=round(steps),
        y_reach=round(4.0 + 0.4 * level, 1) if refinement else 4.6,
        crash_reach=round(crash_reach, 1) if refinement else None,
    )


def refinement_by_maturity(refinement: int, T: np.ndarray) -> np.ndarray:
    """With the signal, errors grow with the maturity and nodes are expensive, so each maturity gets its own grid.

    Short ones take the grid before that of the `refinement`, though never the coarsest, and long ones the grid after.
    """
    return np.maximum(refinement - 1 + np.searchsorted([SHORT_MATURITY, LONG_MATURITY], T), 1)
