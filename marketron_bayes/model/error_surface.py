"""The market's vol less the model's at any option, given what that difference is at the fitted quotes.

For each posterior draw the residuals at the quotes are known, and they split as in `error_model`:

- The polynomial's coefficients have a normal posterior. Beyond the quotes the polynomial keeps its value at their
  edge, since one of high degree explodes. Independent error models give the coefficients a flat prior: that
  stays calibrated if the errors are independent, and follows them if they are not.
- The rough remainder is known at each quote, to within its spread, and is interpolated from there. The uncertainty of
  that is the one for independent errors, except that legs which nearly coincide err alike.
- A smooth field of size `error_scale`, pinned to zero at the quotes, stands for what no polynomial through them
  can know. It is negligible among dense quotes, and grows in gaps and beyond them.
- Variance does not accrue evenly over weekends, holidays and announcements. An expiry that was not fitted is
  therefore uncertain by one day's variance, at all its strikes alike.

Beyond the fitted expiries the model's own term structure takes over, and the residuals say nothing of its error.
`extrapolation_factors` adds that error, at the size that real chains show.
"""

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from marketron_bayes.market.surface import Surface
from marketron_bayes.model.error_model import ErrorModel, polynomials, quote_noise, smooth_coordinates
from marketron_bayes.model.spec import Errors

SMOOTH_LENGTH_SCALES = np.array([2.0, 1.5])  # in at-the-money standard deviations, and in log T
# In typical distances between neighbouring quotes: how far a quote's rough remainder is carried, and how near two
# options must be to share theirs.
ROUGH_LENGTH_SCALE, SAME_OPTION_DISTANCE = 0.5, 0.1
DAY = 1 / 365
# The deviation of the error in log vol, for each unit of log maturity beyond the fitted expiries: at the money,
# and what each standard deviation of the strike adds in quadrature. They are sized on chains of the S&P 500, and
# benchmarks/extrapolation.py checks them.
GROWTH_AT_THE_MONEY, GROWTH_IN_THE_WINGS = 0.08, 0.055
FURTHEST_WING = 5.0  # standard deviations, beyond which it grows no faster


def _matern(these: np.ndarray, those: np.ndarray, length: float = 1.0) -> np.ndarray:
    """Matern's correlation of order 3/2."""
    distance = np.sqrt(3) * cdist(these, those) / length
    return (1 + distance) * np.exp(-distance)


def _root(covariance: np.ndarray) -> np.ndarray:
    """A matrix R with R'R = `covariance`, which may be singular, by Cholesky's method with pivoting."""
    upper, pivots, rank, _ = scipy.linalg.lapack.dpstrf(covariance, tol=1e-12)
    root = np.zeros_like(covariance)
    root[:rank, pivots - 1] = np.triu(upper)[:rank]
    return root


def _kriging(quotes: np.ndarray, options: np.ndarray, length: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Weights (quote, option) that interpolate the quotes, by kriging with a Matern kernel of unit length.

    Second comes a root of the covariance of what they miss, in a field of unit size and this `length`.
    """
    among = _matern(quotes, quotes) + 1e-10 * np.eye(len(quotes))
    weights = np.linalg.solve(among, _matern(quotes, options))
    both, missed = np.vstack([options, quotes]), np.vstack([np.eye(len(options)), -weights])
    return weights, _root(missed.T @ _matern(both, both, length) @ missed)


def _clipped_coordinates(surface: Surface, T: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The smooth coordinates of each option, or of the edge of the quotes for one that lies beyond it."""
    m, t = smooth_coordinates(T, k).T
    quoted_m, quoted_t = smooth_coordinates(surface.column("T"), surface.column("log_moneyness")).T
    expiries = np.unique(quoted_t)
    lowest, highest = (
        np.interp(t, expiries, [end(quoted_m[quoted_t == expiry]) for expiry in expiries])
        for end in (np.min, np.max)
    )
    return np.column_stack([m.clip(lowest, highest), t.clip(expiries[0], expiries[-1])])


def _distances(surface: Surface, T: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Coordinates in which the smooth field has unit length."""
    return smooth_coordinates(T, k) / [surface.expiries["atm_iv"].mean(), 1.0] / SMOOTH_LENGTH_SCALES


def _spacing(quotes: np.ndarray) -> np.ndarray:
    """The typical step from strike to strike and from expiry to expiry, or 1 where there is none."""
    steps = np.abs(np.diff(quotes, axis=0))
    along = steps[:, 1] == 0
    return np.array([np.median(gaps) if gaps.any() else 1.0 for gaps in (steps[along, 0], steps[~along, 1])])


def _calendar_errors(surface: Surface, T: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The change in vol (draw, option) from a day's variance more or less, which is nil at the fitted expiries."""
    listed, (maturities, position) = surface.expiries, np.unique(T, return_inverse=True)
    _, root = _kriging(listed[["T"]].to_numpy() / DAY, maturities[:, None] / DAY)
    size = np.interp(maturities, listed["T"], listed["atm_iv"]) * (np.sqrt(1 + DAY / maturities) - 1)
    return (size * (rng.standard_normal((count, len(maturities))) @ root))[:, position]


def extrapolation_factors(
    surface: Surface, T: np.ndarray, k: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Factors (draw, option) on the vol, which are 1 from the first fitted expiry to the last.

    Beyond them their log is a smooth random field, whose size grows with the distance in log maturity, and faster in
    the wings.
    """
    fitted, factors = surface.column("T"), np.ones((count, len(T)))
    distance = np.abs(np.log(T / T.clip(fitted.min(), fitted.max())))
    if (beyond := distance > 0).any():
        places, position = np.unique(_distances(surface, T[beyond], k[beyond]), axis=0, return_inverse=True)
        field = rng.standard_normal((count, len(places))) @ _root(_matern(places, places))
        listed = surface.expiries
        deviations = np.abs(k) / (np.interp(T, listed["T"], listed["atm_iv"]) * np.sqrt(T))
        growth = np.hypot(GROWTH_AT_THE_MONEY, GROWTH_IN_THE_WINGS * deviations.clip(max=FURTHEST_WING))
        factors[:, beyond] = np.exp((growth * distance)[beyond] * field[:, position.ravel()])
    return factors


def draw_errors(
    surface: Surface,
    errors: Errors,
    vols: np.ndarray,
    values: dict[str, np.ndarray],
    T: np.ndarray,
    k: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Errors (draw, option) at maturities `T` and `k = log(K / F)`.

    `vols` (draw, quote) are the model's at the fitted quotes, and `values` the same draws' error scales.
    """
    # A put and a call of one strike and expiry share their error.
    distinct, position = np.unique(np.column_stack([T, k]), axis=0, return_inverse=True)
    shocks, noise, count = ErrorModel(surface, errors).shocks, quote_noise(surface), len(vols)
    correlated, scale = errors.is_correlated, values["error_scale"][:, None]
    rough = values["error_roughness"][:, None] if correlated else scale
    residuals = surface.column("iv") - vols

    terms = polynomials(surface, errors.degree)
    basis = scipy.linalg.orth(terms, rcond=1e-10)
    at_options = polynomials(surface, errors.degree, _clipped_coordinates(surface, *distinct.T))
    at_options = at_options @ np.linalg.lstsq(terms, basis, rcond=1e-10)[0]
    noise_variance, prior = noise @ basis**2 + rough**2, scale**2 * len(surface) / terms.shape[1]
    gain = prior / (prior + noise_variance) if correlated else 1.0
    coefficients = gain * (residuals @ basis) + np.sqrt(gain * noise_variance) * shocks(
        noise_variance.shape, rng
    )
    rest = residuals - coefficients @ basis.T + np.sqrt(noise) * rng.standard_normal(vols.shape)

    quotes = _distances(surface, surface.column("T"), surface.column("log_moneyness"))
    options, short = _distances(surface, *distinct.T), ROUGH_LENGTH_SCALE * _spacing(quotes)
    weights, rough_root = _kriging(quotes / short, options / short, SAME_OPTION_DISTANCE / ROUGH_LENGTH_SCALE)
    _, smooth_root = _kriging(quotes, options)
    new_rough, new_smooth = shocks((2, count, len(distinct)), rng)
    drawn = coefficients @ at_options.T + rest @ weights
    drawn += np.sqrt(rough**2 + noise.mean()) * (new_rough @ rough_root) + scale * (new_smooth @ smooth_root)
    return drawn[:, position.ravel()] + _calendar_errors(surface, T, count, rng)
