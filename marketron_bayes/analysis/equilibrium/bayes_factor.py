"""The Bayes factor for k = mu: the evidence of the tied model over that of the run's own.

The tied model is the spec with `equilibrium = true`, in which the common rate has the prior of mu. The factor
is therefore 1 wherever k does not reach the likelihood. The ratio of posterior to prior density at k = mu
would not be: it gives the common rate the product of both priors, and so measures where mu lies within them.

Two estimators give the factor as a weighted sample of points with k = mu.

- `conditional` (Chen's importance-weighted estimator) moves each draw to k = mu and prices it again. It is
  cheap, and precise unless k = mu lies in the tail.
- `bridge` samples the tied model, and divides the two evidences. It does not care where k = mu lies.
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.stats
from scipy.special import logsumexp

from marketron_bayes.model.priors import Shape
from marketron_bayes.model.space import Space
from marketron_bayes.model.target import Target
from marketron_bayes.parallel import in_threads
from marketron_bayes.sampling.density import evaluate
from marketron_bayes.sampling.diagnostics import ess_bulk

RATES = ("k", "mu")
CONDITIONAL_DRAWS = 500
REPRICED_TERMS = 10  # This many of the largest terms are always priced on the grid that the run itself used.


class Estimate(NamedTuple):
    """The Bayes factor is the sum of exp(`log_terms`), one term for each point with k = mu = `rate`."""

    log_terms: np.ndarray
    rate: np.ndarray
    relative_error: float


@dataclasses.dataclass(frozen=True)
class Rates:
    """The two rates. In the tied model `moved` loses its prior and equals `held`, which may be fixed."""

    space: Space

    @property
    def moved(self) -> str:
        return "k" if "k" in self.space.names else "mu"

    @property
    def held(self) -> str:
        return "mu" if self.moved == "k" else "k"

    def tied(self) -> Space:
        """The space of the tied model. Where k has no value of its own, it follows mu."""
        space, column = self.space, self.space.names.index(self.moved)
        return dataclasses.replace(
            space,
            shape=Shape(*(np.delete(field, column) for field in space.shape)),
            fixed=space.fixed | ({"mu": space.fixed["k"]} if self.moved == "mu" else {}),
            names=tuple(name for name in space.names if name != self.moved),
        )

    def can_be_equal(self) -> bool:
        """Whether the ranges of the two priors meet."""
        ends = self.space.values(np.outer([-7.0, 7.0], np.ones(len(self.space.names))))
        return bool(max(np.min(ends[name]) for name in RATES) <= min(np.max(ends[name]) for name in RATES))

    def log_prior_ratio(self, rates: dict[str, np.ndarray], width: float) -> np.ndarray:
        """The log density ratio of priors whose z is `width` times as wide, to those of the spec."""
        z = [
            self.space.marginal(name, {}).unconstrained(rates[name])
            for name in rates
            if name in self.space.names
        ]
        return np.sum([u**2 * (1 - width**-2) / 2 - np.log(width) for u in z], axis=0)


def conditional(target: Target, z: np.ndarray, cheaper: Target | None = None) -> Estimate:
    """Chen's estimate from the draws `z` (chain, draw, name) of one mode.

    Only the change in log density counts, so a `cheaper` approximation can give it. That may fail at a rare draw, whose
    term could then outweigh all others, so `target` prices the largest terms again.
    """
    rates, flat = Rates(target.space), z.reshape(-1, z.shape[-1])
    column = target.space.names.index(rates.moved)
    others = np.column_stack([np.ones(len(flat)), np.delete(flat, column, axis=1)])
    residual = flat[:, column] - others @ np.linalg.lstsq(others, flat[:, column], rcond=None)[0]
    # Any conditional density of the moved coordinate will do; a slightly narrow one keeps the variance finite.
    log_conditional = scipy.stats.norm.logpdf(residual, scale=0.85 * residual.std()).reshape(z.shape[:2])
    thinned = slice(None), slice(None, None, max(1, len(flat) // CONDITIONAL_DRAWS))
    points = np.delete(z[thinned], column, axis=-1)
    rate = rates.tied().values(points)["mu"] + np.zeros(points.shape[:2])

    def log_density_changes(density: Target, rows: Iterable[tuple[int, ...]]) -> list[float]:
        tied = dataclasses.replace(density, space=rates.tied())
        return in_threads(
            lambda at: evaluate(density, z[thinned][at])[1] - evaluate(tied, points[at])[1], rows
        )

    change = np.reshape(log_density_changes(cheaper or target, np.ndindex(rate.shape)), rate.shape)
    if cheaper:  # Where both prices fail the term is NaN, which sorts as the largest.
        largest = np.unravel_index(
            np.argsort(log_conditional[thinned] + change, axis=None)[-REPRICED_TERMS:], rate.shape
        )
        change[largest] = log_density_changes(target, zip(*largest, strict=True))
    # The log densities omit each prior's normalizing constant, and the tied model has one prior fewer.
    terms = log_conditional[thinned] + change + np.log(2 * np.pi) / 2
    if not np.isfinite(terms).any():
        return Estimate(terms.ravel(), rate.ravel(), np.inf)
    scaled = np.exp(terms - terms.max())
    effective = min(np.nan_to_num(ess_bulk(scaled), nan=1.0), scaled.size)
    return Estimate(
        terms.ravel() - np.log(terms.size), rate.ravel(), scaled.std() / scaled.mean() / effective**0.5
    )


def bridge(rate: np.ndarray, log_ratio: float, error: float) -> Estimate:
    """From draws of the common `rate` in the tied model, whose log evidence exceeds ours by `log_ratio`."""
    return Estimate(np.full(rate.size, log_ratio - np.log(rate.size)), rate.ravel(), error)


def pooled(estimates: list[Estimate], weights: np.ndarray) -> Estimate:
    """The weighted sum over modes."""
    terms = [
        estimate.log_terms + np.log(weight + 1e-300)
        for estimate, weight in zip(estimates, weights, strict=True)
    ]
    totals = np.array([logsumexp(part) for part in terms])
    errors = np.array([estimate.relative_error for estimate in estimates])
    shares = np.exp(totals - logsumexp(totals)) if np.isfinite(totals).any() else np.ones(len(totals))
    error = float(np.linalg.norm(shares[shares > 0] * errors[shares > 0]))
    return Estimate(np.concatenate(terms), np.concatenate([estimate.rate for estimate in estimates]), error)


def log_bayes_factor(
    space: Space, estimate: Estimate, values: dict[str, np.ndarray], width: float = 1.0
) -> float:
    """In favour of k = mu, under priors `width` times as wide. `values` are the posterior's draws."""
    rates = Rates(space)
    tied = logsumexp(estimate.log_terms + rates.log_prior_ratio({rates.held: estimate.rate}, width))
    stretched = rates.log_prior_ratio({name: values[name] for name in RATES}, width)
    return float(tied - logsumexp(stretched) + np.log(stretched.size))
