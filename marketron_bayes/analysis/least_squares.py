"""Least squares on the paper's objective: the mean squared error in implied vol, within the priors' bounds."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from scipy.special import ndtr, ndtri

from marketron_bayes.dynamics.parameter_table import FOLLOWS
from marketron_bayes.dynamics.params import NAMES, Params
from marketron_bayes.errors import InputError
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.parallel import in_threads
from marketron_bayes.pricing import audit
from marketron_bayes.pricing.grid_rule import REFINEMENTS
from marketron_bayes.runtime import cache_compiled_code

# The search stays between this quantile of each prior and its complement.
LOWEST_QUANTILE = 1e-5
# A bound is active when less than this share of the prior's mass lies between it and the optimum.
ACTIVE_BOUND_MASS = 1e-3
# A basin is refined only while its RMSE, less the coarsest grid's error, is within this factor of the best.
COMPETITIVE_RMSE_RATIO = 1.1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Basin:
    """A local optimum, as `fit` returns it.

    Attributes:
        params: Where it lies.
        rmse_vol_points: The root mean square error in implied vol there; by the accurate pricer if the two
            pricers differ by over 5 bp.
        active_bounds: `lower` or `upper`, for each parameter that the search pressed against that end.
        starts: How many starts ended here.
        pricing_error_bp: The largest difference between the fast and the accurate pricer there.
    """

    params: Params
    rmse_vol_points: float
    active_bounds: dict[str, str]
    starts: int
    pricing_error_bp: float


def descend(
    problem: Problem,
    start: np.ndarray,
    rows: Any = slice(None),
    guide: Problem | None = None,
    least_gain: float = 1e-5,
) -> np.ndarray:
    """The coordinates z of the least-squares optimum nearest `start`, fitted to the quotes `rows`.

    The search runs over the priors' quantiles, in which any bounds are a box. `guide`, if given, is
    `problem` on a cheaper grid, and is used for the Jacobians. The search ends with a step that lowers the sum of
    squares by less than the share `least_gain`.
    """
    n_forward = problem.space.n_forward

    def point_at(quantiles: np.ndarray) -> np.ndarray:
        return np.concatenate([ndtri(quantiles), start[n_forward:]])

    def residuals(quantiles: np.ndarray, model: Problem = problem) -> np.ndarray:
        return 100 * (model.quote_vols(point_at(quantiles)) - problem.errors.iv)[rows]

    best = scipy.optimize.least_squares(
        residuals,
        np.clip(ndtr(start[:n_forward]), 2 * LOWEST_QUANTILE, 1 - 2 * LOWEST_QUANTILE),
        jac=(lambda at: scipy.optimize.approx_fprime(at, residuals, 1e-8, guide)) if guide else "2-point",
        bounds=(LOWEST_QUANTILE, 1 - LOWEST_QUANTILE),
        ftol=least_gain,
        max_nfev=80,
    )
    return point_at(best.x)


def fit(
    surface: Surface, spec: Spec | str | Path | dict | None = None, *, starts: int = 12, seed: int = 0
) -> list[Basin]:
    """Least-squares optima of the parameters that have priors in `spec`, one a basin and the best first.

    The priors give only the bounds and the starts. The physical block stays at its fixed values.

    Args:
        surface: The quotes.
        spec: As in `calibrate`.
        starts: How many starting points to search from.
        seed: Seeds them.

    Returns:
        A `Basin` for each distinct optimum, in order of their RMSE.

    Example:
        >>> import marketron_bayes as mb
        >>> p = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)
        >>> surface = mb.simulate_surface(p, maturities=(0.06, 0.2, 0.45))
        >>> spec = {"parameters": {"alpha": 6, "beta": 20, "mu": 8, "c": 0.03, "k": 2}}  # only sigma0 is free
        >>> best = mb.fit(surface, spec, starts=2)[0]
        >>> round(float(best.params.sigma0), 2), best.active_bounds
        (0.11, {})
    """
    if starts < 1 or seed < 0:
        raise InputError(f"--starts must be at least 1 and --seed at least 0, not {starts} and {seed}.")
    cache_compiled_code()
    if load_spec(spec).is_staged:
        raise InputError(
            "A staged spec takes its dynamics from closes, which fit does not read. Use calibrate."
        )
    spec = load_spec(spec).with_physical(mode="fixed")
    problems = [Problem(surface, spec, level) for level in range(REFINEMENTS)]
    first = problems[0].starts(np.random.default_rng(seed), starts)
    ends = in_threads(lambda start: descend(problems[0], start), first)
    basins: list[Basin] = []
    for group in _grouped_by_basin(problems[0], ends):
        best = min((basin.rmse_vol_points for basin in basins), default=np.inf)
        basins.append(_refined(problems, group[0], len(group), best))
    return sorted(basins, key=lambda basin: basin.rmse_vol_points)


def _grouped_by_basin(problem: Problem, ends: list[np.ndarray]) -> list[list[np.ndarray]]:
    """The optima grouped by basin, best first. Two share a basin if the RMSE does not rise on the line between them."""

    def rmse(z: np.ndarray) -> float:
        return problem.rmse(problem.quote_vols(z))

    def share_a_basin(one: np.ndarray, other: np.ndarray) -> bool:
        along = [rmse(ndtri(point)) for point in np.linspace(ndtr(one), ndtr(other), 7)]
        return max(along[1:-1]) <= 1.05 * max(along[0], along[-1]) + 0.02

    groups: list[list[np.ndarray]] = []
    for end in sorted(ends, key=rmse):
        basin = next((group for group in groups if share_a_basin(group[0], end)), None)
        groups.append([end]) if basin is None else basin.append(end)
    return groups


def _refined(problems: list[Problem], z: np.ndarray, starts: int, best_rmse: float) -> Basin:
    """The optimum on the first grid that passes the pricer's audit, since a coarse grid can hold a false optimum."""
    for problem in problems:
        if problem.refinement:
            z = descend(problem, z)
        point = [problem.params(z)]
        accurate = audit.accurate_vols(problem.surface, point, problem.spec.size)
        error = audit.error_bp(problem.pricer, point, accurate)
        passed = error <= audit.TOLERANCE_BP
        rmse = problem.rmse(problem.quote_vols(z) if passed else accurate[0])
        if passed or rmse - (0 if problem.refinement else error / 100) > COMPETITIVE_RMSE_RATIO * best_rmse:
            break
    space, quantiles = problem.space, ndtr(z)
    independent = [name for name in NAMES if name not in FOLLOWS or problem.spec.sets(name)]
    return Basin(
        params=Params(**{name: getattr(point[0], name) for name in independent}),
        rmse_vol_points=rmse,
        active_bounds={
            name: "lower" if quantile < 0.5 else "upper"
            for name, quantile in zip(space.names[: space.n_forward], quantiles, strict=False)
            if min(quantile, 1 - quantile) < ACTIVE_BOUND_MASS
        },
        starts=starts,
        pricing_error_bp=error,
    )
