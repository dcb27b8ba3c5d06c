"""A run's model at quotes that it did not fit: a few draws, an audited grid, and for another day a new state."""

from collections.abc import Iterator

import numpy as np
import scipy.optimize
from scipy.spatial.distance import cdist

from marketron_bayes.dynamics.coefficients import memory_variance, signal_variance
from marketron_bayes.dynamics.params import Params, unchecked
from marketron_bayes.market.surface import Surface
from marketron_bayes.parallel import in_threads
from marketron_bayes.pricing import audit
from marketron_bayes.pricing.fast import SurfacePricer, build_pricer, pricer_on_same_grid, suited_refinement
from marketron_bayes.pricing.grid_rule import REFINEMENTS
from marketron_bayes.runs.draws import Draws

CANDIDATE_DRAWS = 1000
# A grid is good enough if its error is within the audit's tolerance, or within this share of the miss that it measures.
GRID_ERROR_SHARE = 0.1
# Moving the state by this many of its standard deviations costs as much as missing one quote by one vol point. That
# matters only for a part of the state that the quotes cannot see.
STATE_PENALTY_SDS = 3.0


def representative_rows(draws: Draws, count: int) -> np.ndarray:
    """The indices of `count` draws that stand for the whole posterior. The first is its most central draw.

    Each in turn is the one that most lowers the energy distance between the chosen draws and all of them. Averages over
    such draws are closer to the posterior's than those over random ones.
    """
    rows = draws.rows(max(CANDIDATE_DRAWS, count))
    z = draws.flat_unconstrained()[rows, : draws.space.n_forward]
    z = z / np.maximum(z.std(axis=0), 1e-12)
    distances = cdist(z, z)
    to_all, to_chosen, chosen = distances.mean(axis=1), np.zeros(len(z)), []
    for step in range(1, min(count, len(z)) + 1):
        chosen.append(int(np.argmin(to_all - to_chosen / step)))
        to_chosen += distances[chosen[-1]]
        to_all[chosen[-1]] = np.inf
    return rows[chosen]


def vols_at(pricer: SurfacePricer, point: Params) -> np.ndarray:
    return np.asarray(pricer.to_quotes) @ np.asarray(pricer.lattice.vols(point))


def grid_tolerance_bp(rmse_vol_points: float) -> float:
    return max(audit.TOLERANCE_BP, GRID_ERROR_SHARE * 100 * rmse_vol_points)


def audited_vols(
    draws: Draws, surface: Surface, points: list[Params], *, may_refine: bool
) -> tuple[np.ndarray, float]:
    """The fast pricer's vols (point, quote), and its RMS error in bp at the last expiry for the first point.

    It first tries a grid that the run has compiled already. If it `may_refine`, finer ones follow until one will do.
    """
    iv, T = surface.column("iv"), surface.column("T")
    last = T.max() == T
    accurate = audit.accurate_vols(
        surface.with_quotes(surface.quotes[last]), points[:1], draws.run.spec.size
    )[0]
    resolved = (accurate > 0) | (
        not accurate.any()
    )  # if it resolves no quote, the audit fails on all of them
    for pricer in _pricers(draws, surface):
        vols = vols_at(pricer, points[0])
        error = 1e4 * _rms((vols[last] - accurate)[resolved])
        if not may_refine or error <= grid_tolerance_bp(100 * _rms(vols - iv)):
            break
    return np.array([vols, *in_threads(lambda point: vols_at(pricer, point), points[1:])]), error


def _pricers(draws: Draws, surface: Surface) -> Iterator[SurfacePricer]:
    """From the cheapest to the finest."""
    spec, first = draws.run.spec, min(draws.facts["refinement"], 1)
    yield pricer_on_same_grid(build_pricer(draws.run.surface, spec.size, first, spec.keeps_signal), surface)
    # With the signal, a pricer of the same refinement already gives long maturities a finer grid.
    following = first if spec.keeps_signal and first else first + 1
    for refinement in range(max(following, suited_refinement(surface)), REFINEMENTS):
        yield build_pricer(surface, spec.size, refinement, spec.keeps_signal)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def with_refitted_state(draws: Draws, points: list[Params], surface: Surface) -> list[Params]:
    """Each point with today's memory, and today's signal if it has one, fitted to these quotes by least squares.

    The search runs on the coarsest grid. The quotes are first moved by that grid's error, as the first point shows it.
    """
    spec, iv = draws.run.spec, surface.column("iv")
    coarse = build_pricer(surface, spec.size, 0, spec.keeps_signal)
    first = _refitted(points[0], coarse, iv)
    fine = pricer_on_same_grid(draws.problem.pricer, surface)
    target = iv + vols_at(coarse, first) - vols_at(fine, first)
    return in_threads(lambda point: _refitted(point, coarse, target), points)


def _refitted(point: Params, pricer: SurfacePricer, target: np.ndarray) -> Params:
    with np.errstate(divide="ignore"):  # a memory that never decays has no stationary variance
        deviations = {"y_0": min(float(memory_variance(point)), 1.0) ** 0.5}
    if point.has_signal:
        deviations["theta_0"] = float(signal_variance(point)) ** 0.5

    def moved(steps: np.ndarray) -> Params:
        state = {
            name: point.value(name) + step * deviation
            for (name, deviation), step in zip(deviations.items(), steps, strict=True)
        }
        return unchecked(vars(point) | state)

    def residuals(steps: np.ndarray) -> np.ndarray:
        return np.append(100 * (vols_at(pricer, moved(steps)) - target), steps / STATE_PENALTY_SDS)

    start = np.zeros(len(deviations))
    return moved(scipy.optimize.least_squares(residuals, start, ftol=1e-3, xtol=1e-3, max_nfev=30).x)
