"""Prior distributions, and the unconstrained coordinates in which everything is sampled.

A parameter's coordinate is z = Phi^-1(F(value)), with F its prior's distribution function. Under the prior every z is
standard normal, whatever the family and the bounds. A posterior's contraction is therefore one minus the variance of z,
and the mode solves a least-squares problem.
"""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import pydantic

from marketron_bayes.arrays import backend
from marketron_bayes.model.quantiles import Quantiles

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

FIELDS = {  # the fields that each family requires; all also accept `lower` and `upper`
    "uniform": ("lower", "upper"),
    "loguniform": ("lower", "upper"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sigma"),
    "halfnormal": ("sd",),
    "gamma": ("concentration", "rate"),
    "beta": ("a", "b", "lower", "upper"),
    "student_t": ("df", "loc", "scale"),
}
TABULATED = ("gamma", "beta", "student_t")  # these have no quantile function in JAX
IDENTIFIED, PRIOR_DOMINATED = 0.8, 0.25  # a contraction between these two is labelled weak
FAR = 30.0  # standard deviations at which a normal counts as unbounded


class Shape(NamedTuple):
    """Priors as numbers, so that compiled code takes any prior as data. Fields may be vectors.

    The value, or its log where `log`, is normal where `normal` and otherwise uniform, between the bounds.
    """

    normal: Any
    log: Any
    loc: Any
    scale: Any
    lower: Any
    upper: Any

    def standard_bounds(self) -> tuple[Any, Any]:
        return (self.lower - self.loc) / self.scale, (self.upper - self.loc) / self.scale

    def value(self, unconstrained: Any) -> Any:
        """The values at these unconstrained coordinates."""
        xp, special = backend(unconstrained, self.lower, self.loc)
        a, b = self.standard_bounds()
        unconstrained = xp.clip(unconstrained, -FAR, FAR)
        share, rest = special.erfc(xp.stack([-unconstrained, unconstrained]) / 2**0.5) / 2
        below_a, above_a, below_b, above_b = (
            special.erfc(xp.stack(xp.broadcast_arrays(-a, a, -b, b)) / 2**0.5) / 2
        )
        below, above = below_a * rest + below_b * share, above_a * rest + above_b * share
        left = below < above  # invert the smaller tail, which keeps its precision
        z = xp.where(left, 1.0, -1.0) * special.ndtri(xp.where(left, below, above))
        base = xp.where(self.normal, self.loc + self.scale * z, self.lower * rest + self.upper * share)
        return xp.where(self.log, xp.exp(xp.where(self.log, base, 0.0)), base)

    def unconstrained(self, value: Any) -> np.ndarray:
        """The inverse of `value`, in NumPy. Values on or beyond a bound get a large finite z."""
        _, special = backend()
        z = self._standardized(value)
        a, b = self.standard_bounds()
        below = np.where(self.normal, special.ndtr(z) - special.ndtr(a), z - a)
        above = np.where(self.normal, special.ndtr(-z) - special.ndtr(-b), b - z)
        tail = np.clip(np.minimum(below, above) / (below + above), 1e-100, 0.5)
        return np.where(below < above, 1.0, -1.0) * special.ndtri(tail)

    def log_density(self, value: Any) -> Any:
        """The log density at `value`, in NumPy or JAX."""
        z = self._standardized(value)
        a, b = self.standard_bounds()
        (xp, _), (bounds_xp, special) = backend(z, a, b), backend(a, b)
        mass = bounds_xp.where(
            self.normal, math.sqrt(2 * math.pi) * (special.ndtr(b) - special.ndtr(a)), b - a
        )
        inside = (
            -(z**2) / 2 * self.normal
            - (self.loc + self.scale * z) * self.log
            - bounds_xp.log(mass * self.scale)
        )
        return xp.where((z >= a) & (z <= b), inside, -np.inf)

    def _standardized(self, value: Any) -> Any:
        xp, _ = backend(value)
        return (xp.where(self.log, xp.log(xp.maximum(value, 1e-300)), value) - self.loc) / self.scale

    def support(self) -> tuple[Any, Any]:
        """The bounds of one prior's value. A normal's that are FAR from its centre count as none."""
        ends = [
            end
            if not isinstance(end, float) or abs(end - self.loc) < (FAR - 1e-6) * self.scale
            else sign * math.inf
            for end, sign in ((self.lower, -1), (self.upper, 1))
        ]
        lower, upper = (backend(end)[0].exp(end) if self.log else end for end in ends)
        return lower, upper


class TabulatedShape(NamedTuple):
    """One prior of a TABULATED family, with the interface of `Shape`. Its value is a function of a truncated normal."""

    quantiles: Quantiles
    lower: Any
    upper: Any
    log: bool = False

    def standard_bounds(self) -> tuple[Any, Any]:
        """The bounds of that normal. An infinite one is at -FAR or FAR."""
        xp, _ = backend(self.lower, self.upper)
        return (
            xp.where(xp.isfinite(self.lower), self.quantiles.inverse(self.lower), -FAR),
            xp.where(xp.isfinite(self.upper), self.quantiles.inverse(self.upper), FAR),
        )

    def support(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _normal(self) -> Shape:
        return Shape(True, False, 0.0, 1.0, *self.standard_bounds())

    def value(self, unconstrained: Any) -> Any:
        xp, _ = backend(unconstrained, self.lower)
        return xp.clip(self.quantiles(self._normal().value(unconstrained)), self.lower, self.upper)

    def unconstrained(self, value: Any) -> np.ndarray:
        return self._normal().unconstrained(self.quantiles.inverse(value))

    def log_density(self, value: Any) -> Any:
        """The log density at `value`, in NumPy or JAX."""
        xp, special = backend(value, self.lower, self.upper)
        a, b = self.standard_bounds()
        inside = self.quantiles.log_density(value) - xp.log(special.ndtr(b) - special.ndtr(a))
        return xp.where((value >= self.lower) & (value <= self.upper), inside, -np.inf)


# Below this, a gamma or beta distribution has quantiles too near zero for double precision.
Concentration = Annotated[float, pydantic.Field(ge=0.1)]


class Prior(pydantic.BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """A prior as a spec writes it, such as `Prior(prior="lognormal", median=5.0, sigma=1.0)`.

    Families and their fields: `uniform` and `loguniform` (`lower`, `upper`), `normal` (`mean`, `sd`),
    `lognormal` (`median`, and `sigma` of the log), `halfnormal` (`sd`), `gamma` (`concentration`, `rate`) and
    `student_t` (`df`, `loc`, `scale`). `lower` and `upper` truncate any of those. A `beta` (`a`, `b`) is stretched
    from `lower` to `upper`.

    Example:
        >>> import marketron_bayes as mb
        >>> prior = mb.Prior(prior="lognormal", median=5.0, sigma=1.0, upper=50.0)
        >>> prior.support
        (0.0, 50.0)
        >>> print(mb.Spec().with_parameters(mu=prior).parameters["mu"])
        lognormal (median 5, sigma 1, upper 50)
    """

    prior: Literal["uniform", "loguniform", "normal", "lognormal", "halfnormal", "gamma", "beta", "student_t"]
    mean: float | None = None
    sd: pydantic.PositiveFloat | None = None
    median: pydantic.PositiveFloat | None = None
    sigma: pydantic.PositiveFloat | None = None
    concentration: Concentration | None = None
    rate: pydantic.PositiveFloat | None = None
    a: Concentration | None = None
    b: Concentration | None = None
    df: Annotated[float, pydantic.Field(ge=1)] | None = None
    loc: float | None = None
    scale: pydantic.PositiveFloat | None = None
    lower: float | None = None
    upper: float | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _has_its_familys_fields(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and (needed := FIELDS.get(str(fields.get("prior")))):
            given = {name for name, value in fields.items() if value is not None} - {"prior"}
            if not set(needed) <= given <= {*needed, "lower", "upper"}:
                raise ValueError(
                    f"a {fields['prior']} prior takes {' and '.join(needed)}, not {sorted(given)}"
                )
        return fields

    @pydantic.model_validator(mode="after")
    def _has_mass(self) -> Self:
        if self.prior == "loguniform" and self.support[0] <= 0:
            raise ValueError("a loguniform prior needs lower > 0")
        if self.support[0] >= self.support[1]:
            raise ValueError(
                f"lower must be below upper, but they are {self.support[0]} and {self.support[1]}"
            )
        a, b = self.shape.standard_bounds()
        if a > 6 or b < -6:
            raise ValueError("the bounds leave this prior no mass; move its centre between them")
        return self

    @property
    def support(self) -> tuple[float, float]:
        least = -math.inf if self.prior in ("uniform", "normal", "beta", "student_t") else 0.0
        return (
            least if self.lower is None else max(least, self.lower),
            math.inf if self.upper is None else self.upper,
        )

    @property
    def shape(self) -> Shape | TabulatedShape:
        if self.prior in TABULATED:
            numbers = (getattr(self, name) for name in FIELDS[self.prior])
            return TabulatedShape(Quantiles.of(self.prior, *numbers), *self.support)
        log = self.prior.startswith("log")
        lower, upper = ((math.log(v) if v > 0 else -math.inf) if log else v for v in self.support)
        if self.prior.endswith("uniform"):
            return Shape(False, log, (lower + upper) / 2, (upper - lower) / 2, lower, upper)
        loc = math.log(self.median) if self.median else self.mean or 0.0
        scale = self.sigma or self.sd or 1.0
        return Shape(True, log, loc, scale, max(lower, loc - FAR * scale), min(upper, loc + FAR * scale))

    def to_numpyro(self) -> "Distribution":
        """The same prior as a NumPyro distribution, for a model of your own."""
        from marketron_bayes.model.distributions import SpecPrior  # NumPyro takes a second to import

        return SpecPrior(self.shape)

    def __str__(self) -> str:
        fields = ", ".join(f"{name} {value:g}" for name, value in self if isinstance(value, float))
        return f"{self.prior} ({fields})"


def contraction_label(contraction: float) -> str:
    if contraction >= IDENTIFIED:
        return "identified"
    return "weak" if contraction >= PRIOR_DOMINATED else "prior-dominated"


def implied_unconstrained(values: np.ndarray, prior_draws: np.ndarray) -> np.ndarray:
    """The coordinates z of a quantity whose prior follows from others, and is known only through draws."""
    shares = (np.arange(prior_draws.size) + 0.5) / prior_draws.size
    return backend()[1].ndtri(np.interp(values, np.sort(prior_draws), shares))


def stack(priors: list[Prior]) -> Shape:
    """One `Shape` whose last axis runs over the priors. A standard normal holds the place of a TABULATED one."""
    shapes = [
        Shape(True, False, 0.0, 1.0, -FAR, FAR) if prior.prior in TABULATED else prior.shape
        for prior in priors
    ]
    return Shape(*(np.array(column) for column in zip(*shapes, strict=True)))
