"""The 18-parameter model in price x, memory y and signal theta: its parameters, symmetries and paths."""

import dataclasses
import math
import numbers

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from marketron_bayes.arrays import Either, Scalar, checks_its_input
from marketron_bayes.dynamics.params import ANCHOR, Params, unchecked
from marketron_bayes.dynamics.potential import barrier, potential, potential_slope
from marketron_bayes.dynamics.simulation import (
    FullPaths,
    Paths,
    absorb,
    complement,
    draw_shocks,
    relaxation,
    signal_step,
)
from marketron_bayes.errors import InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class FullParams:
    """The parameters of the model before its reduction; docs/reduction.md gives the equations.

    All 18 are required, as numbers. Values that are not admissible raise `InputError`.

    Example:
        >>> import marketron_bayes as mb
        >>> full = mb.FullParams(
        ...     sigma=0.2, sigma_y=0.5, sigma_z=0.5, k=2.0, mu=4.0, g=0.3, theta_hat=0.0, c_x=0.2, c_y=0.05,
        ...     b1=0.1, b2=0.5, ybar=1.0, gamma=3.0, y_0=1.0, theta_0=0.0, eps=0.5, rho=-0.5, rho_x_theta=0.0,
        ... )
        >>> full.rescale_memory(2.0).sigma_y
        1.0
    """

    sigma: float
    sigma_y: float
    sigma_z: float
    k: float
    mu: float
    g: float
    theta_hat: float
    c_x: float
    c_y: float
    b1: float
    b2: float
    ybar: float
    gamma: float
    y_0: float
    theta_0: float
    eps: float
    rho: float
    rho_x_theta: float

    def __post_init__(self) -> None:
        def require(name: str, holds: bool, rule: str) -> None:
            if not holds:
                raise InputError(f"{name} = {getattr(self, name)!r} is not admissible: {rule}.")

        for name, value in vars(self).items():
            require(
                name, isinstance(value, numbers.Real) and math.isfinite(value), "it must be a finite number"
            )
        for name in ("sigma", "sigma_y", "k", "mu", "g", "gamma", "eps"):
            require(name, getattr(self, name) > 0, "it must be positive")
        require("sigma_z", self.sigma_z >= 0, "it must not be negative")
        require("rho", self.rho**2 + self.rho_x_theta**2 <= 1, "rho^2 + rho_x_theta^2 must not exceed 1")
        largest = 1 - math.exp(ANCHOR) / self.g
        require("eps", self.eps <= largest, f"with g = {self.g} it must not exceed {largest:.4f}")

    @checks_its_input
    def replace(self, **changes: float) -> "FullParams":
        """A copy with some parameters changed."""
        return dataclasses.replace(self, **changes)

    @checks_its_input
    def rescale_memory(self, factor: float) -> "FullParams":
        """The gauge symmetry: the same model of x, with y multiplied by a positive `factor`."""
        if not factor > 0:
            raise InputError(f"The memory's scale factor must be positive, but is {factor}.")
        scaled = {name: getattr(self, name) * factor for name in ("sigma_y", "ybar", "b2", "y_0", "c_y")}
        return self.replace(c_x=self.c_x / factor, **scaled)

    def mirror_signal(self) -> "FullParams":
        """The sign symmetry: the same model of x and y, with theta negated."""
        return self.replace(
            **{name: -getattr(self, name) for name in ("theta_hat", "theta_0", "b2", "rho_x_theta")}
        )


checks_its_input(FullParams.__init__)


def anchor_slope(f: FullParams) -> float:
    """The `D` at which the reduced model's regularizer equals `f.eps`."""
    depth = math.exp(ANCHOR)
    return max((1 / (f.eps + depth / f.g) - 1) / depth, 0.0)


def full_paths(
    f: FullParams,
    times: Float[Either, "time"],
    shocks: Float[Either, "time-1 3 path"],
    *,
    carry: Scalar = 0.0,
) -> FullPaths:
    """Paths driven by standard normal `shocks`.

    The scheme and the first two rows are those of the reduced model's `paths`. The last row drives the part
    of the signal that is independent of both.
    """
    # These are the only parameters that the potential and the signal's step read.
    shape: Params = unchecked(
        {"D": anchor_slope(f)} | {n: getattr(f, n) for n in ("g", "k", "sigma_z", "rho_x_theta")}
    )
    floor = barrier(shape)

    def advance(
        state: tuple[Paths, Array], inputs: tuple[Array, Array]
    ) -> tuple[tuple[Paths, Array], FullPaths]:
        (now, theta), (dt, shock) = state, inputs
        y_span, y_sd, y_overlap = relaxation(f.mu, dt)
        with_y = f.rho * y_overlap
        x_drift = (
            f.b1 * jnp.cos(theta) + carry - f.sigma**2 / 2 - f.c_x * now.y * potential_slope(shape, now.x)
        )
        y_drift = f.b2 * jnp.sin(theta) + f.mu * (f.ybar - now.y) - f.c_y * potential(shape, now.x)
        x = now.x + x_drift * dt + f.sigma * jnp.sqrt(dt) * shock[0]
        y = (
            now.y
            + y_drift * y_span
            + f.sigma_y * y_sd * (with_y * shock[0] + complement(with_y**2) * shock[1])
        )
        theta = f.theta_hat + signal_step(shape, dt, theta - f.theta_hat, with_y, shock)
        after = absorb(now, x, y, floor)
        return (after, theta), FullPaths(after.x, after.y, theta, after.alive)

    zero = jnp.zeros(shocks.shape[-1])
    start = FullPaths(zero, zero + f.y_0, zero + f.theta_0, zero == 0)
    state = Paths(start.x, start.y, start.alive), start.theta
    _, rest = jax.lax.scan(advance, state, (jnp.diff(jnp.asarray(times, dtype=float)), shocks))
    return FullPaths(
        *(jnp.concatenate([first[None], later]) for first, later in zip(start, rest, strict=True))
    )


@checks_its_input
def simulate_full_paths(
    f: FullParams, *, horizon: float, steps: int, paths: int, seed: int = 0, carry: float = 0.0
) -> FullPaths:
    """Simulate the 18-parameter model under the physical measure.

    Args:
        f: The parameters.
        horizon: The length of the paths, in years.
        steps: The number of equal time steps.
        paths: The number of paths.
        seed: The same seed gives the same shocks for any parameters, so that differences between parameter sets
            carry little noise.
        carry: The interest rate less the dividend yield.

    Returns:
        The arrays `x`, `y`, `theta` and `alive`, each of shape (steps + 1, paths), as in `simulate_paths`.

    Example:
        >>> import marketron_bayes as mb
        >>> full = mb.FullParams(
        ...     sigma=0.2, sigma_y=0.5, sigma_z=0.5, k=2.0, mu=4.0, g=0.3, theta_hat=0.0, c_x=0.2, c_y=0.05,
        ...     b1=0.1, b2=0.5, ybar=1.0, gamma=3.0, y_0=1.0, theta_0=0.0, eps=0.5, rho=-0.5, rho_x_theta=0.0,
        ... )
        >>> mb.simulate_full_paths(full, horizon=1.0, steps=50, paths=4).theta.shape
        (51, 4)
    """
    times, shocks = draw_shocks(
        f, horizon=horizon, steps=steps, factors=3, count=paths, seed=seed, carry=carry
    )
    return full_paths(f, times, shocks, carry=carry)
