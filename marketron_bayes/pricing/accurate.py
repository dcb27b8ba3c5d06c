"""The accurate pricer: each expiry has a separate fine grid, placed where the process goes."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from marketron_bayes.arrays import Either, Numbers, Scalar, Strikes, checks_its_input
from marketron_bayes.dynamics.coefficients import market_price_of_risk
from marketron_bayes.dynamics.params import Params, with_followers
from marketron_bayes.errors import InputError
from marketron_bayes.pricing import black
from marketron_bayes.pricing.inversion import total_vol
from marketron_bayes.pricing.pde.equation import Equation, Maturities, Resolution
from marketron_bayes.pricing.pde.memory_axis import reach
from marketron_bayes.pricing.pde.price_axis import NARROW, PriceAxis
from marketron_bayes.pricing.schemes.vols import scheme_vols
from marketron_bayes.runtime import compiled, require_float64

# For a wide distribution the axis of C0 reaches the potential's anchor: up to there, a fall raises the Sharpe ratio.
ACCURATE = Resolution(
    PriceAxis(111, -70.0, 40.0, 0.5, 1.2, 6.0), PriceAxis(24, -32.0, 9.0, 0.0, 4.0), 65, 5.5, 80
)
SMALLEST_PRICE = 1e-9  # in units of the total volatility; below it the grid's noise decides the vol
EDGE_NODES = 3  # a strike within this many nodes of an end of the grid is not resolved
MIN_SCALE_SHARE = 0.22  # of the total volatility: the price axis' scale for a very wide distribution
MAX_TOTAL_SHARPE = 10.0  # the Sharpe ratio times sqrt(T) up to which the grid is known to resolve C0
STRIKE_BLOCK = 16  # marginal strikes are padded to a multiple of this, so that expiries share compiled code


def equation(
    p: Params,
    T: Scalar,
    r: Scalar,
    q: Scalar,
    resolution: Resolution,
    x_0: Scalar = 0.0,
    in_shares: Scalar = 0.0,
) -> Equation:
    """The equation at one maturity, with the price axis scaled by the model's own total volatility.

    A crash spans a fixed distance in x, so for a wide distribution the scale is only a share of that volatility.
    """
    T, r, q = (jnp.reshape(value, 1) for value in (T, r, q))
    x_variance = reach(p, T).x_variance
    scale = jnp.sqrt(x_variance) * (MIN_SCALE_SHARE + (1 - MIN_SCALE_SHARE) / (1 + x_variance / NARROW**2))
    return Equation(p, Maturities(T, r, q, scale), resolution, x_0, in_shares)


def resolved(resolution: Resolution, k: Numbers, prices: Numbers, scale: Numbers) -> Bool[Either, "*batch"]:
    """Whether the grid determines these out-of-the-money prices: not too small, nor near its absorbing ends."""
    inside = (k > scale * resolution.prices.nodes[EDGE_NODES]) & (
        k < scale * resolution.prices.nodes[-1 - EDGE_NODES]
    )
    return inside & (prices > SMALLEST_PRICE * scale) & (prices < black.price_ceiling(k))


@functools.partial(compiled, static_argnames="resolution")
def _solve(
    p: Params,
    T: Scalar,
    k: Strikes,
    r: Scalar,
    q: Scalar,
    size: Scalar | None,
    in_shares: Scalar,
    resolution: Resolution,
) -> tuple[Strikes, Scalar]:
    """The implied vols, and the mass on the last node in y on the side to which `rho` points.

    An audit needs both, and compiling one function for the two takes half as long.
    """
    pde = equation(p, T, r, q, resolution, in_shares=in_shares)
    payoffs = resolution.prices.payoffs(pde.grid.scale, k[None])
    if size is None:
        density = pde.density(pde.readout())
        prices = density.sum(axis=(0, 1))[0] @ payoffs[:, 0]
        escaped = jnp.where(p.rho < 0, density[0].sum(), density[-1].sum())
    else:
        prices, escaped = pde.prices(payoffs, size)[0], jnp.array(jnp.nan)
    known = resolved(resolution, k, prices, pde.grid.scale[0])
    s = total_vol(jnp.where(known, k, 0.0), jnp.where(known, prices, 0.1))
    return jnp.where(known, s, jnp.nan) / jnp.sqrt(T), escaped


def smile(
    p: Params,
    T: Scalar,
    k: Strikes,
    r: Scalar,
    q: Scalar,
    size: Scalar | None,
    resolution: Resolution = ACCURATE,
) -> Strikes:
    """Implied vols at one maturity; marginal ones if `size` is None."""
    return _solve(with_followers(p), T, k, r, q, size, 0.0, resolution=resolution)[0]


def forward_defect(p: Params, T: Scalar, r: Scalar = 0.0, q: Scalar = 0.0) -> float:
    """1 - E[S_T] / F, which is zero while the discounted price is a martingale. It is resolved to about 1e-6.

    It equals the chance that y explodes by `T` when shares are the unit of account, which adds rho sigma to
    its drift. That mass ends on the last node of the side to which `rho` points.
    """
    if not (p.power > 1 and p.rho != 0):
        return 0.0
    escaped = _solve(with_followers(p), T, np.zeros(STRIKE_BLOCK), r, q, None, 1.0, resolution=ACCURATE)[1]
    return float(np.clip(escaped, 0.0, 1.0))


def _padded(rows: np.ndarray, size: Scalar | None) -> np.ndarray:
    return np.pad(rows, (0, -len(rows) % STRIKE_BLOCK if size is None else 0), mode="edge")


def smile_at(p: Params, T: Scalar, k: Strikes, r: Scalar, q: Scalar, size: Scalar | None) -> Strikes:
    """`smile` for plain numbers, as a NumPy array."""
    return np.asarray(smile(p, T, _padded(k, size), r, q, size))[: len(k)]


@checks_its_input
def implied_vols(
    params: Params,
    T: ArrayLike,
    log_moneyness: ArrayLike | list[float],
    r: ArrayLike = 0.0,
    q: ArrayLike = 0.0,
    size: float = 0.0,
    *,
    scheme: str | None = None,
    box: tuple[tuple[float, float], tuple[float, float]] | None = None,
    grid: tuple[int, int, int] | None = None,
) -> Array:
    """Black implied vols of the model's indifference prices. Differentiable in both modes.

    Args:
        params: The model.
        T: Years to expiry. It broadcasts with `log_moneyness`, `r` and `q`.
        log_moneyness: log(K / F).
        r: The continuously compounded rate.
        q: The dividend yield.
        size: Options written, each on one unit of spot; negative for a buyer. 0 gives the marginal price.
        scheme: "explicit", "split" or "rbf", for one of the paper's solvers. These are slower and coarser, are
            not differentiable, and give NaN with a warning where their grid fails. docs/paper.md describes them.
        box: A scheme's limits of x and of y - y_0, such as the paper's ((-1, 1), (-1.5, 1.5)). The default
            follows the process.
        grid: A scheme's nodes in x and in y and its time steps, such as the paper's (70, 50, 500).

    Returns:
        One vol an option. It is NaN where the grid cannot resolve the price: below 1e-9 of the total
        volatility, some 5.5 standard deviations out on a flat smile, and near the ends of the grid.

    Example:
        With `alpha` and `beta` at 0 the volatility is constant, and the smile is flat.

        >>> import marketron_bayes as mb
        >>> p = mb.Params(sigma0=0.2, alpha=0.0, beta=0.0, mu=8.0, c=0.03, k=2.0)
        >>> [round(float(vol), 3) for vol in mb.implied_vols(p, 0.25, [-0.1, 0.0, 0.1])]
        [0.2, 0.2, 0.2]
    """
    require_float64()
    given = {"T": T, "log_moneyness": log_moneyness, "r": r, "q": q, "size": size}
    T, k, r, q, held = (_numbers(name, value) for name, value in given.items())
    try:
        shape = np.broadcast_shapes(T.shape, k.shape, r.shape, q.shape)
    except ValueError as error:
        raise InputError(
            f"T, log_moneyness, r and q have shapes {T.shape}, {k.shape}, {r.shape} and {q.shape}, which do not "
            "broadcast. Give one T for each strike, or T[:, None] for a grid."
        ) from error
    if any(choice is not None for choice in (scheme, box, grid)):
        return scheme_vols(params, (T, r, q, k), held, scheme, box, grid)
    _warn_of_large_sharpe_ratio(params, T)
    position = None if isinstance(held, np.ndarray) and held == 0 else held
    k = (np if isinstance(k, np.ndarray) else jnp).broadcast_to(k, shape).ravel()
    if all(isinstance(term, np.ndarray) for term in (T, r, q)):
        terms = np.stack([np.broadcast_to(term, shape).ravel() for term in (T, r, q)], axis=1)
        return _by_expiry(params, terms, k, position).reshape(shape)
    if T.size == r.size == q.size == 1:
        return smile(params, T.reshape(()), k, r.reshape(()), q.reshape(()), position).reshape(shape)
    rows = [jnp.broadcast_to(term, shape).ravel() for term in (T, k.reshape(shape), r, q)]
    return lax.map(lambda row: smile(params, row[0], row[1][None], row[2], row[3], position), rows).reshape(
        shape
    )


_sharpe = compiled(lambda p: market_price_of_risk(p, 0.0, 0.0, p.value("y_0")))


def _warn_of_large_sharpe_ratio(p: Params, T: Float[Either, "..."]) -> None:
    sharpe = _sharpe(p)
    if isinstance(sharpe, jax.core.Tracer) or not isinstance(T, np.ndarray) or not p.beta:
        return
    if abs(float(sharpe)) * np.sqrt(T.max(initial=0.0)) > MAX_TOTAL_SHARPE:
        warnings.warn(
            f"At a Sharpe ratio of {float(sharpe):.0f} the grid does not resolve maturities beyond "
            f"{(MAX_TOTAL_SHARPE / float(sharpe)) ** 2:.2g} years, so those vols may be far off. Lower c or fbar.",
            stacklevel=3,
        )


def _by_expiry(p: Params, terms: Float[np.ndarray, "strike 3"], k: Strikes, size: Scalar | None) -> Strikes:
    """One solve for each distinct row (T, r, q) of `terms`."""
    expiries, expiry_index = np.unique(terms, axis=0, return_inverse=True)
    smiles, position = [jnp.zeros(0)], np.zeros(len(k), dtype=int)
    for index, (T, r, q) in enumerate(expiries):
        rows = np.flatnonzero(expiry_index == index)
        position[rows] = sum(map(len, smiles)) + np.arange(len(rows))
        smiles.append(smile(p, T, k[_padded(rows, size)], r, q, size))
    return jnp.concatenate(smiles)[position]


def _numbers(name: str, value: object) -> Float[Either, "..."]:
    """A traced value as it is, and any other as a checked NumPy array."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, dtype=float)
    numbers = np.asarray(value, dtype=float)
    if not np.all(np.isfinite(numbers)):
        raise InputError(f"{name} must be finite, but is {value}.")
    if name == "T" and not np.all(numbers > 0):
        raise InputError(f"T must be a positive number of years, but is {value}.")
    if name == "size" and numbers.ndim:
        raise InputError("size must be one number. Call once for each size.")
    return numbers
