"""The choice of a staged calibration's grid, by comparison with the accurate pricer.

That pricer takes over a second for one expiry of the three-factor model. So this audit prices fewer draws than the
general one does. The grid's errors grow with the feedback and the maturity, so it takes in the extremes of both. Its
tolerance is the same.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from marketron_bayes.dynamics.params import Params
from marketron_bayes.jobs.staged.emulation import priced
from marketron_bayes.model.problem import Problem
from marketron_bayes.parallel import side_by_side
from marketron_bayes.pricing import audit
from marketron_bayes.pricing.accurate import forward_defect
from marketron_bayes.sampling.audit import next_grid
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.stages import Stages

AUDITED_DRAWS = 4
# The next grid would add minutes to a run. In a crisis it can be no closer to the accurate pricer than this one.
MAX_REFINEMENT = 2


class Audited(NamedTuple):
    """The problem on the chosen grid, that grid's largest error in bp, and its vols at the audited draws."""

    problem: Problem
    error: float
    prices: Evaluations


@functools.cache
def compile_accurate_pricer() -> None:
    """Run it on some three-factor model, once in a process. A spare core can do that before the audit begins."""
    forward_defect(Params(sigma0=0.15, alpha=1.0, beta=1.0, mu=20.0, c=0.0, k=2.0, power=2.0, b2=100.0), 0.5)


def _accurate_vols(problem: Problem, point: Params, maturities: list[float]) -> np.ndarray:
    """The accurate vol of each quote that has one of these maturities, and NaN for the others."""
    surface, vols = problem.surface, np.full(len(problem.surface), np.nan)
    chosen = np.isin(surface.column("T"), maturities)
    (vols[chosen],) = audit.accurate_vols(
        surface.with_quotes(surface.quotes[chosen]), [point], problem.spec.size
    )
    return vols


def audited(problem: Problem, z: np.ndarray, stages: Stages) -> Audited:
    """The first grid that is within the tolerance at some of the draws z, or else the last one worth trying.

    The audited draws span the range of the feedback. Each prices the last expiry and one other.
    """
    T = np.unique(problem.surface.column("T"))
    order = np.argsort(np.broadcast_to(problem.space.values(z)["c_y"], len(z)))
    points = z[order[np.linspace(0, len(z) - 1, AUDITED_DRAWS, dtype=int)]]
    others = np.quantile(T, np.arange(AUDITED_DRAWS)[::-1] / AUDITED_DRAWS, method="lower")
    # Real chains need a finer grid than the coarsest, so the next one is compiled while the accurate pricer works.
    jobs = [functools.partial(problem.under(problem.spec, 1).quote_vols, points[0])]
    jobs += [
        functools.partial(_accurate_vols, problem, problem.params(point), [other, T[-1]])
        for point, other in zip(points, others, strict=True)
    ]
    reference, last_error = np.array(side_by_side(*jobs)[1:]), np.inf
    while True:
        prices = priced(problem, points)
        error = float(1e4 * np.abs(prices.outputs - reference)[~np.isnan(reference)].max())
        finer: Any = problem.refinement < MAX_REFINEMENT and next_grid(
            problem, error, last_error, problem.tolerance, stages
        )
        if not finer:
            return Audited(problem, error, prices)
        problem, last_error = finer, error
