"""The quotes fitted again in other ways, to see how much of a wedge is due to the choice of fit.

Each refit is Laplace's approximation on the coarsest grid. The quotes are moved by that grid's error at the run's best
draw. Where the run is a cut posterior, its draws of the cut parameters are carried through to first order.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from marketron_bayes.analysis.wedge.measures import Arrays
from marketron_bayes.dynamics.parameter_table import MAX_TILT
from marketron_bayes.dynamics.params import Value, among
from marketron_bayes.model.error_model import ErrorModel
from marketron_bayes.model.joint import resting_at
from marketron_bayes.model.priors import Prior, Shape, stack
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import Space
from marketron_bayes.model.target import QuoteTarget
from marketron_bayes.parallel import in_threads
from marketron_bayes.runs.draws import Draws
from marketron_bayes.sampling.modes import climb, laplace

Values = dict[str, Value]
SHORT, LONG, FREE_DRIFTS = "short maturities", "long maturities", "the other drifts free"
FACTOR = Prior(prior="lognormal", median=1.0, sigma=0.7, lower=0.1, upper=5.0)
# What a change of measure may move besides the flow block. The resting level is given by its tilt.
OTHER_DRIFTS = {
    "mu_factor": FACTOR,
    "k_factor": FACTOR,
    "b2_factor": FACTOR,
    "resting_tilt": Prior(prior="uniform", lower=0.0, upper=MAX_TILT),
}


class Refit(NamedTuple):
    name: str
    maturities: np.ndarray  # of the quotes that it used
    rmse: float  # on those quotes, in vol points
    values: Arrays  # draws of the parameters


def with_other_drifts(values: Values) -> Values:
    """The parameters with OTHER_DRIFTS applied. The function sigma(y), today's state and the feedback stay."""
    scaled = {name: values[name] * values[f"{name}_factor"] for name in ("mu", "k", "b2")}
    scaled["c_y"] = values["c_y"] * values["mu_factor"]
    return values | scaled | resting_at(values, values["resting_tilt"])


def sets_other_drifts(space: Space) -> bool:
    """Whether the options set both rates and the signal's pull, so that the run's own fit has the other drifts free."""
    free = set(space.names[space.cut :])
    return {"mu", "k"} <= free and bool({"b2", "drive"} & free)


def _freed(space: Space, start: np.ndarray) -> tuple[Space, np.ndarray]:
    """The space with OTHER_DRIFTS before its error scales, and the point in it that is the model at `start`."""
    at, added = space.n_forward, stack(list(OTHER_DRIFTS.values()))
    shape = Shape(*(np.insert(old, at, new) for old, new in zip(space.shape, added, strict=True)))
    unchanged = added.unconstrained(np.array([1.0, 1.0, 1.0, space.values(start)["tilt"]]))
    names = (*space.names[:at], *OTHER_DRIFTS, *space.names[at:])
    return dataclasses.replace(space, shape=shape, names=names), np.insert(start, at, unchanged)


def _refit(
    name: str,
    problem: Problem,
    rows: np.ndarray,
    start: np.ndarray,
    cut: np.ndarray,
    rng: np.random.Generator,
) -> Refit:
    """The fit to the quotes `rows`, with one draw for each row of the `cut` coordinates."""
    space, surface, to_quotes = problem.space, problem.surface, np.asarray(problem.pricer.to_quotes)[rows]
    applied: Callable[[Values], Values] = with_other_drifts if name == FREE_DRIFTS else dict
    if name == FREE_DRIFTS:
        space, start = _freed(space, start)
    errors = ErrorModel(surface.with_quotes(surface.quotes[rows]), problem.spec.errors)
    target = QuoteTarget(
        space, lambda values: problem.target.forward(applied(values)), errors.on_lattice(to_quotes)
    )
    fitted = slice(space.cut, space.n_forward)
    mode = climb(target, start, fitted)
    normal = laplace(target, mode).shape
    # At the mode the error scale is too small, since the fitted parameters have absorbed part of the misfit.
    absorbed = np.sum(1 - (normal.root[fitted, space.cut :] ** 2).sum(axis=1))
    widening = np.sqrt(errors.terms / max(errors.terms - absorbed, 1.0))
    shocks = widening * rng.standard_normal((len(cut), len(mode) - space.cut))
    values = applied(space.values(normal.unwhiten(np.hstack([cut - mode[: space.cut], shocks]))))
    rmse = 100 * np.sqrt(np.mean((to_quotes @ target.outputs(mode) - errors.iv) ** 2))
    columns = {name: np.broadcast_to(value, len(cut)) for name, value in among(values).items()}
    return Refit(name, surface.column("T")[rows], float(rmse), columns)


def refits_from(
    problem: Problem, start: np.ndarray, cut: np.ndarray, rng: np.random.Generator
) -> list[Refit]:
    """On the earlier and on the later half of the expiries, and for a staged spec with the other drifts free.

    Any other spec either `sets_other_drifts` already, or lacks some of them, so that it can claim no sign.
    """
    T = problem.surface.column("T")
    if len(expiries := np.unique(T)) < 2:
        return []
    middle = np.median(expiries)
    chosen = {SHORT: middle >= T, LONG: middle <= T} | (
        {FREE_DRIFTS: T > 0} if problem.spec.is_staged else {}
    )
    jobs = zip(chosen.items(), rng.spawn(len(chosen)), strict=True)
    return in_threads(lambda job: _refit(job[0][0], problem, job[0][1], start, cut, job[1]), jobs)


def refits(draws: Draws, count: int, rng: np.random.Generator) -> list[Refit]:
    """The refits of one mode of a run. Their draws go with those at `draws.rows(count)`."""
    surface, spec = draws.run.surface, draws.run.spec
    best = np.argmax(draws.group("sample_stats")["lp"])
    start = draws.flat_unconstrained()[best]
    grid_error = Problem(surface, spec).quote_vols(start) - np.concatenate(draws.vols)[best]
    problem = Problem(surface.with_vols(surface.column("iv") + grid_error), spec)
    return refits_from(problem, start, draws.flat_unconstrained(count)[:, : draws.space.cut], rng)
