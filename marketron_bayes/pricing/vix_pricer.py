"""VIX futures and options at two resolutions: fast for the quotes of one day, accurate for any, and the audit."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from marketron_bayes.arrays import ByMaturity, Either, Scalar, checks_its_input
from marketron_bayes.dynamics.params import Params
from marketron_bayes.errors import InputError
from marketron_bayes.parallel import in_threads
from marketron_bayes.pricing import black, vix_law
from marketron_bayes.pricing.fast import Quotes
from marketron_bayes.pricing.inversion import guarded_total_vol, total_vol
from marketron_bayes.pricing.pde.equation import Resolution
from marketron_bayes.pricing.pde.price_axis import PriceAxis
from marketron_bayes.runtime import compiled, require_float64


def _grid(x: int, premium: int, y: int, steps: int, window_steps: int, signal: int) -> vix_law.VixGrid:
    axes = PriceAxis(x, -50.0, 20.0, 0.5, 1.5, 2.0), PriceAxis(premium, -16.0, 9.0, 0.0, 4.0)
    return vix_law.VixGrid(Resolution(*axes, y, 4.6, steps, signal), window_steps)


# Nodes in x, in x for C0 and in y; time steps to the expiry and in the 30 days after it; nodes in the signal.
LEVELS = tuple(
    _grid(*counts)
    for counts in (
        (22, 7, 24, 8, 4, 5),
        (28, 9, 38, 18, 10, 5),
        (34, 10, 44, 24, 12, 7),
        (50, 14, 62, 40, 18, 9),
    )
)
ACCURATE = _grid(81, 17, 85, 64, 24, 11)
# The audit allows a tick of the futures, and in vol a third of a narrow spread.
FUTURES_TOLERANCE, VOLS_TOLERANCE = 0.05, 0.01
# The model's VIX has a least value, below which puts are worthless. They count as worth this share of the future.
PRICE_FLOOR = 5e-5


class VixQuotes(NamedTuple):
    """Futures in index points, and the vols of options at given distances from the model's own futures."""

    futures: Float[Either, "*point maturity"]
    vols: Float[Either, "*point quote"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class VixPricer:
    """`pricer(params)` prices the VIX quotes of one day. It works under `jit`, `grad`, `jacfwd` and `vmap`."""

    T: ByMaturity
    r: ByMaturity  # the index's rates, over the life of the strip
    q: ByMaturity
    log_moneyness: Float[Either, "maturity strike"]  # short expiries are padded
    places: Int[Either, "quote"]  # of the quotes in that table, row by row
    ceiling: Scalar
    grid: vix_law.VixGrid = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, quotes: Quotes, index: Quotes, ceiling: Scalar, refinement: int) -> "VixPricer":
        T, row, counts = np.unique(quotes.column("T"), return_inverse=True, return_counts=True)
        places = row * counts.max() + np.concatenate([np.arange(count) for count in counts])
        k = np.zeros((len(T), counts.max()))
        k.flat[places] = quotes.column("log_moneyness")
        r, q = (np.interp(T + vix_law.WINDOW, index.expiries["T"], index.expiries[name]) for name in "rq")
        return cls(T, r, q, k, places, np.float64(ceiling), LEVELS[refinement])

    @compiled
    def __call__(self, p: Params) -> VixQuotes:
        law = vix_law.law(p, self.T, self.r, self.q, self.ceiling, self.grid)
        s = guarded_total_vol(self.log_moneyness, law.options(self.log_moneyness), PRICE_FLOOR)
        return VixQuotes(law.futures(), (s / jnp.sqrt(self.T[:, None])).ravel()[self.places])

    def accurate(self, points: Sequence[Params], stride: int = 1) -> VixQuotes:
        """On the accurate grid. Each point prices every `stride`-th expiry, in rotation; the rest are NaN."""
        count, strikes = self.log_moneyness.shape
        futures, vols = np.full((len(points), count), np.nan), np.full((len(points), count, strikes), np.nan)

        def price(job: tuple[int, int]) -> None:
            T, r, q, k = (
                np.asarray(each)[job[1], None] for each in (self.T, self.r, self.q, self.log_moneyness)
            )
            priced = VixPricer(T, r, q, k, np.arange(strikes), self.ceiling, ACCURATE)(points[job[0]])
            futures[job], vols[job] = np.nan_to_num(priced.futures[0]), np.nan_to_num(priced.vols)

        stride = min(stride, count)
        in_threads(price, [(i, row) for i in range(len(points)) for row in range(i % stride, count, stride)])
        return VixQuotes(futures, vols.reshape(len(points), -1)[:, self.places])

    def each(self, points: Sequence[Params]) -> VixQuotes:
        """The quotes (point, ...) at several sets of parameters."""
        return VixQuotes(*map(np.array, zip(*in_threads(self, points), strict=True)))

    def errors(self, points: Sequence[Params], accurate: VixQuotes) -> tuple[float, float]:
        """The largest differences from `accurate`: of the futures in index points, and of the vols."""
        futures, vols = (
            float(np.nanmax(np.abs(np.nan_to_num(fast) - reference)))
            for fast, reference in zip(self.each(points), accurate, strict=True)
        )
        return futures, vols


def share_of_tolerance(futures_error: float, vols_error: float) -> float:
    return max(futures_error / FUTURES_TOLERANCE, vols_error / VOLS_TOLERANCE)


@compiled
def vix_today(p: Params, x_0: Scalar = 0.0, r: Scalar = 0.0, q: Scalar = 0.0) -> Scalar:
    return vix_law.today(p, x_0, r, q, vix_law.CEILING, LEVELS[2])


class VixPrices(NamedTuple):
    """Undiscounted prices in index points, and Black vols against the model's own future."""

    futures: Float[Array, "*maturity"]
    calls: Float[Array, "*maturity strike"]
    puts: Float[Array, "*maturity strike"]
    vols: Float[Array, "*maturity strike"]


@functools.partial(compiled, static_argnames="grid")
def _prices(
    p: Params,
    T: ByMaturity,
    strikes: Float[Either, "strike"],
    r: Scalar,
    q: Scalar,
    ceiling: Scalar,
    grid: vix_law.VixGrid,
) -> VixPrices:
    def one(T: Array) -> tuple[Array, ...]:
        law = vix_law.law(p, T[None], jnp.reshape(r, 1), jnp.reshape(q, 1), ceiling, grid)
        future = law.futures()[0]
        k = jnp.log(strikes / future)
        price = jnp.maximum(law.options(k[None])[0], 0.0)
        known = (price > PRICE_FLOOR) & (price < black.price_ceiling(k))
        s = jnp.where(known, total_vol(jnp.where(known, k, 0.0), jnp.where(known, price, 0.1)), jnp.nan)
        call = future * price + jnp.where(k < 0, future - strikes, 0.0)
        return future, call, call - (future - strikes), s / jnp.sqrt(T)

    return VixPrices(*lax.map(one, T))


@checks_its_input
def vix_prices(
    params: Params,
    T: ArrayLike | Sequence[float],
    strikes: ArrayLike | Sequence[float] = (),
    r: float = 0.0,
    q: float = 0.0,
    *,
    ceiling: float = vix_law.CEILING,
) -> VixPrices:
    """Marginal prices of VIX futures and options. Differentiable in `params`, in both modes.

    Args:
        params: The model.
        T: Years to expiry: one number, or several.
        strikes: In index points. Each is priced at each expiry.
        r: The continuously compounded rate. It and `q` set the index's carry; no price is discounted.
        q: The index's dividend yield.
        ceiling: The most volatility that the VIX counts, in index points. It matters where the model can crash.

    Returns:
        `futures`, one an expiry; and `calls`, `puts` and `vols`, with a further axis over the strikes. A vol is
        NaN where the time value is under 5e-5 of the future, as it is below the least VIX that the model allows.

    Example:
        Under a constant volatility of 20% the VIX stays at 20, so a call struck at 15 is worth 5.

        >>> import marketron_bayes as mb
        >>> p = mb.Params(sigma0=0.2, alpha=0.0, beta=0.0, mu=8.0, c=0.03, k=2.0)
        >>> prices = mb.vix_prices(p, 0.1, strikes=[15.0])
        >>> round(float(prices.futures), 1), round(float(prices.calls[0]), 1)
        (20.0, 5.0)
    """
    require_float64()
    years, levels = _positive("T", "years", T), _positive("strikes", "index points", strikes)
    if not (np.all(np.isfinite([r, q])) and 0 < ceiling < np.inf):
        raise InputError(f"r and q must be finite and the ceiling positive, but are {r}, {q} and {ceiling}.")
    prices = _prices(
        params, years.reshape(-1), levels.reshape(-1), float(r), float(q), float(ceiling), ACCURATE
    )
    return prices if years.ndim else VixPrices(*(field[0] for field in prices))


def _positive(name: str, unit: str, value: object) -> np.ndarray:
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim > 1 or not np.all((numbers > 0) & np.isfinite(numbers)):
        raise InputError(f"{name} must be a positive number of {unit}, or a list of them, but is {value!r}.")
    return numbers
