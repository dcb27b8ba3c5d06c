"""How quoted vols differ from the model's.

Every mid is uncertain within its spread, and by the pricer's own small error. On top of that:

- `gaussian` and `student_t` add independent errors of size `error_scale`.
- `correlated` splits a surface into a polynomial in strike and maturity, with m terms, and a rough remainder. The
  polynomial part is the model's, plus a random polynomial of root mean square `error_scale`. Its orthonormal
  terms all have the same variance, so a smooth misfit weighs as in least squares and the smile cannot be
  absorbed, yet it counts as m observations however densely it is quoted. The remainder is noise of size
  `error_roughness`, and says nothing about the parameters.
- `correlated_t` has the same split, with Student-t errors. Those depend on the choice of terms, unlike normal ones, so
  each term is concentrated around one quote. The heavy tails then discount a misfit that is local.

In an orthonormal basis that starts with those terms, the errors are independent, and the likelihood is a sum.
"""

import dataclasses
import math

import jax
import numpy as np
import scipy.linalg
import scipy.special

from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.params import Value
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.space import static
from marketron_bayes.model.spec import Errors

PRICING_ERROR = 2e-4
REWEIGHTINGS, PROPOSALS = 4, 12  # to find the mode of held-out Student-t errors, and to integrate around it
PADDING = 64  # components come in multiples of this, so that surfaces of similar size share compiled code


def log_density(residual: Value, variance: Value, df: float | None) -> Value:
    """The log density of a normal, or with `df` of a Student-t whose squared scale is `variance`."""
    xp, _ = backend(residual, variance)
    if df is None:
        return -(residual**2 / variance + xp.log(2 * math.pi * variance)) / 2
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2)
    return (
        constant - (xp.log(df * math.pi * variance) + (df + 1) * xp.log1p(residual**2 / (df * variance))) / 2
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The quotes as independent components, each a linear function of the pricer's lattice of vols."""

    observed: Value
    design: Value  # (component, lattice point)
    noise: Value  # the variance from the spreads and the pricer
    smooth: Value  # the variance per unit of error_scale^2
    present: Value  # 1 for a real component, and 0 for padding
    df: float | None = static()

    def variance(self, values: dict[str, Value]) -> Value:
        scale, roughness = values["error_scale"][..., None], values["error_roughness"][..., None]
        return self.noise + self.smooth * scale**2 + self.present * roughness**2

    def residuals(self, lattice_vols: Value) -> Value:
        return self.observed - lattice_vols @ self.design.T

    def __call__(self, lattice_vols: Value, values: dict[str, Value]) -> Value:
        return log_density(self.residuals(lattice_vols), self.variance(values), self.df) @ self.present


def quote_noise(surface: Surface) -> np.ndarray:
    """The variance of each mid that its spread and the pricer cause."""
    return (surface.column("iv_ask") - surface.column("iv_bid")) ** 2 / 12 + PRICING_ERROR**2


def smooth_coordinates(T: np.ndarray, k: np.ndarray) -> np.ndarray:
    """log(K / F) / sqrt(T) and log T, as (option, 2)."""
    return np.column_stack([k / np.sqrt(T), np.log(T)])


def polynomials(surface: Surface, degree: int, at: np.ndarray | None = None) -> np.ndarray:
    """Terms of as high a degree as the quotes leave room for, at the quotes or at other smooth coordinates."""
    T = surface.column("T")
    quoted = smooth_coordinates(T, surface.column("log_moneyness"))
    span = np.ptp(quoted, axis=0)
    m, t = (2 * ((quoted if at is None else at) - quoted.min(axis=0)) / np.where(span > 0, span, 1.0) - 1).T
    expiries = len(np.unique(T))
    most_m, most_t = round(len(T) / expiries) - 1, expiries - 1
    while True:
        powers = [(i, j) for i in range(min(degree, most_m) + 1) for j in range(min(degree - i, most_t) + 1)]
        if 2 * len(powers) <= len(T) or degree == 0:
            return np.stack([m**i * t**j for i, j in powers], axis=1)
        degree -= 1


def _localized(smooth: np.ndarray, rough: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Orthonormal bases (quote, term) of the same two spaces, in which each term is as near to one quote as it can be.

    The smooth terms take the quotes that best determine a polynomial, and the rough terms take the others. The second
    result is each term's quote.
    """
    # On a symmetric grid, rounding would decide between equally good quotes.
    tie_break = 1 + 1e-6 * np.linspace(0, 1, len(smooth))
    order = scipy.linalg.qr(smooth.T * tie_break, mode="r", pivoting=True)[1]
    pairs = zip((smooth, rough), np.split(order, [smooth.shape[1]]), strict=True)
    return [
        block @ scipy.linalg.polar(block[rows].T)[0] if len(rows) else block for block, rows in pairs
    ], order


def _held_out_of_student_t(white: np.ndarray, slopes: np.ndarray, df: float) -> np.ndarray:
    """The log density of some quotes given the others, where the components `white` are independent Student-t errors.

    `slopes` (..., quote, component) says how each of those quotes moves them. The joint density is integrated over the
    quotes by importance sampling around its mode. The reciprocal of the result, by which leave-one-out weighs a draw,
    is unbiased.
    """
    rng, size, at_mode = np.random.default_rng(0), slopes.shape[-2], white
    for _ in range(REWEIGHTINGS):
        weighted = slopes * ((df + 1) / (df + 1 + at_mode**2))[..., None, :]
        precision = weighted @ np.swapaxes(slopes, -1, -2)
        shift = np.linalg.solve(precision, weighted @ white[..., None])
        at_mode = white - (shift * slopes).sum(axis=-2)
    root = np.linalg.cholesky(precision)
    steps = rng.standard_t(df, (*white.shape[:-1], PROPOSALS, size))
    proposed = at_mode[..., None, :] + steps @ np.linalg.solve(root, slopes)
    log_proposal = (
        log_density(steps, 1.0, df).sum(axis=-1)
        + np.log(np.diagonal(root, 0, -2, -1)).sum(axis=-1)[..., None]
    )
    losses = np.log1p(proposed**2 / df).sum(axis=-1) - np.log1p(white**2 / df).sum(axis=-1, keepdims=True)
    return np.log(PROPOSALS) - scipy.special.logsumexp(-(df + 1) / 2 * losses - log_proposal, axis=-1)


class ErrorModel:
    """The error model of one surface. Its methods take model vols (..., quote) and values of the scales."""

    def __init__(self, surface: Surface, errors: Errors) -> None:
        self.iv, n = surface.column("iv"), len(surface)
        noise = quote_noise(surface)
        self.basis, smooth, self.terms = np.eye(n), np.ones(n), n
        self.lacks_closed_forms = (
            errors.is_correlated and errors.has_heavy_tails
        )  # for quotes given the others
        if errors.is_correlated:
            terms = polynomials(surface, errors.degree)
            self.terms = terms.shape[1]
            blocks = np.split(np.linalg.qr(terms, mode="complete")[0], [self.terms], axis=1)
            if errors.has_heavy_tails:
                blocks, self.quote_of_term = _localized(*blocks)
            else:  # the spreads' noise is then independent within each block
                blocks = [block @ np.linalg.eigh(block.T * noise @ block)[1] for block in blocks]
            # What small covariance the spreads still cause between terms is dropped.
            self.basis = np.hstack(blocks)
            noise, smooth = noise @ self.basis**2, (np.arange(n) < self.terms) * n / self.terms
        df = errors.df if errors.has_heavy_tails else None
        self.of_quotes = Likelihood(
            self.iv @ self.basis, (self.basis * (smooth > 0)).T, noise, smooth, np.ones(n), df
        )

    def on_lattice(self, to_quotes: np.ndarray) -> Likelihood:
        """The likelihood of a pricer's lattice vols, which `to_quotes` interpolates to the quotes."""
        unpadded, extra = self.of_quotes, (0, -len(self.iv) % PADDING)
        return Likelihood(
            np.pad(unpadded.observed, extra),
            np.pad(unpadded.design @ to_quotes, (extra, (0, 0))),
            np.pad(unpadded.noise, extra, constant_values=1.0),
            np.pad(unpadded.smooth, extra),
            np.pad(unpadded.present, extra),
            unpadded.df,
        )

    def pointwise(self, vols: np.ndarray, values: dict[str, Value]) -> np.ndarray:
        """The log density of each quote given all the others, which is what leave-one-out needs."""
        if self.lacks_closed_forms:
            return np.stack(
                [self.held_out(np.array([row]), vols, values) for row in range(len(self.iv))], axis=-1
            )
        variance = self.of_quotes.variance(values)
        precision = (1 / variance) @ self.basis.T**2
        leave_one_out_residual = (self.of_quotes.residuals(vols) / variance) @ self.basis.T / precision
        return log_density(leave_one_out_residual, 1 / precision, self.of_quotes.df)

    def simulate(self, vols: np.ndarray, values: dict[str, Value], rng: np.random.Generator) -> np.ndarray:
        """Quotes that the model could have produced."""
        likelihood = self.of_quotes
        return (
            vols @ likelihood.design.T + self.shocks(vols.shape, rng) * np.sqrt(likelihood.variance(values))
        ) @ self.basis.T

    def held_out(self, rows: np.ndarray, vols: np.ndarray, values: dict[str, Value]) -> np.ndarray:
        """For each draw, the joint log density of the quotes `rows` given all the others."""
        variance, basis = np.broadcast_to(self.of_quotes.variance(values), vols.shape), self.basis[rows]
        if self.lacks_closed_forms and (df := self.of_quotes.df):
            sd = np.sqrt(variance)
            return _held_out_of_student_t(self.of_quotes.residuals(vols) / sd, basis / sd[..., None, :], df)
        root = np.linalg.cholesky((basis / variance[:, None, :]) @ basis.T)  # of their conditional precision
        pull = (self.of_quotes.residuals(vols) / variance) @ basis.T
        white = np.linalg.solve(root, pull[..., None])[..., 0]
        return (log_density(white, 1.0, self.of_quotes.df) + np.log(np.diagonal(root, 0, 1, 2))).sum(axis=1)

    def in_sequence(self, vols: np.ndarray, values: dict[str, Value]) -> np.ndarray:
        """The log density (..., quote) of each quote given those before it. These sum to the log likelihood.

        Correlated Student-t errors have no such form. Each quote then gets the component that is centred on it.
        """
        residuals, df = self.of_quotes.residuals(vols), self.of_quotes.df
        variance = np.broadcast_to(self.of_quotes.variance(values), vols.shape)
        if self.lacks_closed_forms:
            return log_density(residuals, variance, df)[..., np.argsort(self.quote_of_term)]
        errors, densities = residuals @ self.basis.T, np.empty(vols.shape)
        for draw in np.ndindex(vols.shape[:-1]):
            root = np.linalg.cholesky(self.basis * variance[draw] @ self.basis.T)
            white = np.linalg.solve(root, errors[draw])
            densities[draw] = log_density(white, 1.0, df) - np.log(np.diag(root))
        return densities

    def new_errors(
        self, shape: tuple[int, int], values: dict[str, Value], rng: np.random.Generator
    ) -> np.ndarray:
        """Errors (draw, option) of a typical quote's size, independent of the fitted quotes' residuals.

        Each is right for one option alone. `error_surface` draws those of several options together.
        """
        return self.shocks(shape, rng) * np.sqrt(self.of_quotes.variance(values).mean(axis=-1, keepdims=True))

    def shocks(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        df = self.of_quotes.df
        return rng.standard_normal(shape) if df is None else rng.standard_t(df, shape)
