"""Evidence and draws by adaptive importance sampling, for a likelihood that is cheap in large batches.

Fisher's scoring finds the modes, and Laplace's approximation at each is the first proposal. A mixture of Student's t
distributions is then refitted to all the weighted points so far (adaptive multiple importance sampling). Finally the
proposal is frozen, and fresh points give the evidence without bias, or feed independence Metropolis chains.

Points are normal scores, whose prior is standard normal. The mixture, however, lives in coordinates that the problem
chooses, and is cut off at their bounds. Near a bound, scores bend a ridge that is straight in the parameter itself.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

DIFFERENCE_STEP = 0.003
MAX_SCORING_STEPS = 40
NEGLIGIBLE_GAIN = 0.02  # in the log posterior
NEGLIGIBLE_MODE = 12.0  # how far its log evidence lies below the best mode's
PROPOSAL_DEGREES = 8.0
# This share of the points follows the posterior with its likelihood raised to this power. That reaches along ridges,
# such as the one on which the signal vanishes and its parameters are free.
WIDE_SHARE, WIDE_POWER = 0.35, 0.5
MAX_COMPONENTS = 6
POINTS_PER_COMPONENT = 250  # effective points
ROUND = 256  # points
PROBES = 4000  # draws that measure the share of a mixture within the bounds, to about 1%


class Problem(Protocol):
    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """One value for each of the points (point, parameter)."""

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Its terms, as (observation, point)."""

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """Each an increasing function of one score, such that the log likelihood is nearly quadratic in them."""

    def points_at(self, coordinates: np.ndarray) -> np.ndarray:
        """The inverse of `coordinates`, without the rows that lie beyond a bound."""

    def log_slopes(self, points: np.ndarray) -> np.ndarray:
        """The log of each coordinate's derivative by its score."""


class Mixture(NamedTuple):
    """Multivariate Student's t distributions, with their `weights`, `means` and `scales` (matrices)."""

    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(self.weights), size=count, p=self.weights)
        normal = rng.standard_normal((count, self.means.shape[1]))
        radius = np.sqrt(PROPOSAL_DEGREES / rng.chisquare(PROPOSAL_DEGREES, (count, 1)))
        return self.means[chosen] + radius * np.einsum(
            "nij,nj->ni", np.linalg.cholesky(self.scales)[chosen], normal
        )

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """Each component's weighted log density, as (component, point)."""
        size, roots = self.means.shape[1], np.linalg.cholesky(self.scales)
        whitened = np.einsum("cij,cnj->cni", np.linalg.inv(roots), points - self.means[:, None])
        exponent = (PROPOSAL_DEGREES + size) / 2
        constant = (
            gammaln(exponent) - gammaln(PROPOSAL_DEGREES / 2) - size / 2 * np.log(np.pi * PROPOSAL_DEGREES)
        )
        heights = constant + np.log(self.weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        return heights[:, None] - exponent * np.log1p((whitened**2).sum(axis=-1) / PROPOSAL_DEGREES)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(self.log_terms(points), axis=0)

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture, with a `share` of its points drawn from the other."""
        return Mixture(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.scales, other.scales]),
        )


class Proposal:
    """A mixture in the problem's coordinates, cut off at their bounds, as a distribution of points."""

    def __init__(self, problem: Problem, mixture: Mixture, rng: np.random.Generator) -> None:
        self.problem, self.mixture = problem, mixture
        self.inside = max(len(problem.points_at(mixture.draw(PROBES, rng))), 1) / PROBES

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        points = np.empty((0, self.mixture.means.shape[1]))
        while len(points) < count:
            tried = self.mixture.draw(math.ceil(1.2 * count / self.inside), rng)
            points = np.concatenate([points, self.problem.points_at(tried)])
        return points[:count]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        stretch = self.problem.log_slopes(points).sum(axis=-1)
        return self.mixture.log_density(self.problem.coordinates(points)) + stretch - math.log(self.inside)


class Weighted(NamedTuple):
    """Points from one proposal, with the log of prior times likelihood and the log importance weight of each."""

    points: np.ndarray
    log_posterior: np.ndarray
    log_weights: np.ndarray

    def joined(self, other: "Weighted") -> "Weighted":
        return Weighted(*map(np.concatenate, zip(self, other, strict=True)))

    @property
    def log_evidence(self) -> float:
        return float(logsumexp(self.log_weights) - math.log(len(self.log_weights)))

    @property
    def error(self) -> float:
        """The Monte Carlo error of `log_evidence`."""
        return math.sqrt(max(1 / effective_size(self.log_weights) - 1 / len(self.log_weights), 0.0))

    @property
    def best(self) -> np.ndarray:
        return self.points[self.log_posterior.argmax()]

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` of the points, drawn by their weights."""
        return self.points[rng.choice(len(self.points), size=count, p=softmax(_truncated(self.log_weights)))]


def effective_size(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2))


def _truncated(log_weights: np.ndarray) -> np.ndarray:
    """The weights, capped at their mean times the root of their number, which trades a little bias for steadiness."""
    return np.minimum(log_weights, logsumexp(log_weights) - math.log(len(log_weights)) / 2)


def log_prior(points: np.ndarray) -> np.ndarray:
    return -((points**2).sum(axis=-1) + points.shape[-1] * math.log(2 * math.pi)) / 2


def _expansion(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each point: the log posterior, its gradient, and its curvature from the observations' outer products."""
    count, size = points.shape
    shifted = points[:, None] + DIFFERENCE_STEP * np.eye(size + 1, size, -1)
    terms = problem.log_densities(shifted.reshape(-1, size)).T.reshape(count, size + 1, -1).astype(float)
    slopes = (terms[:, 1:] - terms[:, :1]) / DIFFERENCE_STEP
    curvature = np.einsum("pin,pjn->pij", slopes, slopes) + np.eye(size)
    return terms[:, 0].sum(axis=1) + log_prior(points), slopes.sum(axis=2) - points, curvature


def laplace(problem: Problem, starts: np.ndarray) -> Mixture:
    """A component at the mode that Fisher's scoring reaches from each start, weighted by its Laplace evidence."""
    points, lengths = np.array(starts, dtype=float), np.ones(len(starts))
    height, gradient, curvature = _expansion(problem, points)
    for _ in range(MAX_SCORING_STEPS):
        steps = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        steps *= (lengths / np.maximum(np.abs(steps).max(axis=1), 1.0))[:, None]
        moving = np.flatnonzero((steps * gradient).sum(axis=1) / 2 > NEGLIGIBLE_GAIN)
        if not moving.size:
            break
        trial = points[moving] + steps[moving]
        found = _expansion(problem, trial)
        better = found[0] > height[moving]
        for current, new in zip((points, height, gradient, curvature), (trial, *found), strict=True):
            current[moving[better]] = new[better]
        lengths[moving] = np.where(better, np.minimum(2 * lengths[moving], 1.5), lengths[moving] / 3)
    log_evidence = height - np.linalg.slogdet(curvature)[1] / 2
    kept = log_evidence > log_evidence.max() - NEGLIGIBLE_MODE
    # Laplace's weights are rough, so the lighter modes get more than their share of the first points.
    slopes = np.exp(problem.log_slopes(points[kept]))
    scales = np.linalg.inv(curvature[kept]) * slopes[:, :, None] * slopes[:, None, :]
    return Mixture(softmax(log_evidence[kept] / 3), problem.coordinates(points[kept]), scales)


def weigh(proposal: Proposal, count: int, rng: np.random.Generator) -> Weighted:
    """`count` fresh points from `proposal`."""
    points = proposal.draw(count, rng)
    log_posterior = proposal.problem.log_likelihood(points) + log_prior(points)
    return Weighted(points, log_posterior, log_posterior - proposal.log_density(points))


def _tempered(log_weights: np.ndarray, effective: float) -> np.ndarray:
    """The weights, evened out until so many points count. A few heavy ones would make a fit collapse."""
    while effective_size(log_weights) < min(effective, len(log_weights) / 2):
        log_weights = 0.8 * log_weights
    return log_weights


def _regressed(points: np.ndarray, heights: np.ndarray, log_weights: np.ndarray) -> Mixture:
    """One component, from the quadratic that fits the log posterior's `heights` at the weighted points.

    Unlike the points' moments, that is not misled by a bound that cuts off the posterior.
    """
    size = points.shape[1]
    weights = softmax(_tempered(log_weights, 2 * size**2))
    centre, root = (
        weights @ points,
        np.linalg.cholesky(np.cov(points.T, aweights=weights).reshape(size, size)),
    )
    whitened, (i, j) = np.linalg.solve(root, (points - centre).T).T, np.triu_indices(size)
    design = np.column_stack([np.ones(len(points)), whitened, whitened[:, i] * whitened[:, j]])
    normal = np.einsum("n,ni,nj->ij", weights, design, design) + 1e-9 * np.eye(design.shape[1])
    fitted = np.linalg.solve(normal, (weights * (heights - heights.max())) @ design)
    upper = np.zeros((size, size))
    upper[i, j] = fitted[size + 1 :]
    curvatures, axes = np.linalg.eigh(-(upper + upper.T))
    covariance = axes / np.maximum(curvatures, 0.5) @ axes.T  # a flat direction keeps near the points' spread
    mean = centre + root @ np.clip(covariance @ fitted[1 : size + 1], -2.0, 2.0)
    return Mixture(np.ones(1), mean[None], (root @ covariance @ root.T)[None])


def _fitted(points: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> Mixture:
    """The mixture that expectation-maximization fits to the weighted points, with more components for more points."""
    size = points.shape[1]
    log_weights = _tempered(log_weights, 6 * size)
    weights, effective = softmax(log_weights), effective_size(log_weights)
    count = int(np.clip(1 + effective // POINTS_PER_COMPONENT, 1, MAX_COMPONENTS))
    # A t distribution of this scale has the points' covariance. With few points that is too thin in some
    # direction, so it is widened.
    widening = (PROPOSAL_DEGREES - 2) / PROPOSAL_DEGREES * (1 + 5 * size * count / effective)
    overall = np.cov(points.T, aweights=weights).reshape(size, size)
    centres = points[rng.choice(len(points), size=count, p=weights, replace=False)]
    mixture = Mixture(np.full(count, 1 / count), centres, np.repeat(overall[None], count, axis=0))
    for _ in range(15):
        shares = softmax(mixture.log_terms(points), axis=0) * weights + 1e-300
        totals = shares.sum(axis=1)
        means = shares @ points / totals[:, None]
        centred = points - means[:, None]
        scatter = (shares[..., None] * centred).transpose(0, 2, 1) @ centred
        # Each component is shrunk towards the overall covariance, as if by two points for each parameter.
        scales = (effective * scatter + 2 * size * overall) / (effective * totals + 2 * size)[:, None, None]
        mixture = Mixture(totals / totals.sum(), means, widening * scales)
    return mixture


def refitted(problem: Problem, sample: Weighted, rng: np.random.Generator) -> Proposal:
    """A proposal for the posterior that `sample` represents."""
    flattened = sample.log_weights - (1 - WIDE_POWER) * (sample.log_posterior - log_prior(sample.points))
    coordinates = problem.coordinates(sample.points)
    close, wide = (_fitted(coordinates, each, rng) for each in (sample.log_weights, flattened))
    heights = sample.log_posterior - problem.log_slopes(sample.points).sum(axis=-1)
    quadratic = _regressed(coordinates, heights, flattened)
    return Proposal(problem, close.blended(quadratic, 0.5).blended(wide, WIDE_SHARE), rng)


def adapt(
    problem: Problem, starts: np.ndarray, rng: np.random.Generator, effective: int, most: int
) -> Proposal:
    """A proposal fitted to `effective` effective points, or to `most` points if those do not reach that."""
    first = laplace(problem, starts)
    proposals = [
        Proposal(problem, first.blended(first._replace(scales=first.scales / WIDE_POWER), WIDE_SHARE), rng)
    ]
    sample = weigh(proposals[0], ROUND, rng)
    while True:
        # Every round drew equally many points, so together they come from the proposals' even mixture.
        log_density = logsumexp([each.log_density(sample.points) for each in proposals], axis=0)
        log_weights = _truncated(sample.log_posterior - log_density)
        proposals.append(refitted(problem, sample._replace(log_weights=log_weights), rng))
        if effective_size(log_weights) >= effective or len(log_weights) >= most:
            return proposals[-1]
        sample = sample.joined(weigh(proposals[-1], ROUND, rng))


def weigh_until(
    proposal: Proposal, rng: np.random.Generator, error: float, least: int, most: int
) -> Weighted:
    """At `least` so many fresh points, and more until the log evidence has this `error` or there are `most`."""
    sample = weigh(proposal, least, rng)
    while sample.error > error and len(sample.points) < most:
        sample = sample.joined(weigh(proposal, ROUND, rng))
    return sample


def metropolis(
    sample: Weighted, chains: int, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Independence Metropolis chains that propose the sample's points in turn, thinned to `draws` each.

    Returns the indices (chain, draw) of the points drawn, and the share of proposals that were accepted.
    """
    thinning = len(sample.points) // (chains * draws)
    proposed = np.arange(chains * draws * thinning).reshape(-1, chains)
    current = rng.choice(len(sample.points), size=chains, p=softmax(sample.log_weights))
    visited = np.empty_like(proposed)
    for step, (candidate, slack) in enumerate(
        zip(proposed, rng.exponential(size=proposed.shape), strict=True)
    ):
        accept = sample.log_weights[candidate] + slack > sample.log_weights[current]
        visited[step] = current = np.where(accept, candidate, current)
    return visited[thinning - 1 :: thinning].T, float(np.mean(visited == proposed))
