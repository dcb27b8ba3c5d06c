"""From the 18 parameters of the full model to the reduced model, and the paper's count of the steps."""

import math
from typing import NamedTuple

from marketron_bayes.arrays import checks_its_input
from marketron_bayes.dynamics.coefficients import signal_variance
from marketron_bayes.dynamics.full import FullParams, anchor_slope
from marketron_bayes.dynamics.params import Params

NINE = ("sigma0", "alpha", "beta", "mu", "g", "c", "ybar", "fbar", "rho")


class LedgerRow(NamedTuple):
    """One step of the reduction: the names that leave the count, and those that join it."""

    step: str
    nature: str
    removed: tuple[str, ...]
    added: tuple[str, ...] = ()


def reduction_ledger() -> tuple[LedgerRow, ...]:
    """The steps from 18 parameters to nine, in the paper's order.

    Returns:
        For each step its name (`step`), its `nature`, and the parameters that it has `removed` and `added`.

    Example:
        >>> import marketron_bayes as mb
        >>> 18 + sum(len(row.added) - len(row.removed) for row in mb.reduction_ledger())
        9
    """
    return (
        LedgerRow("Gauge fixing", "exact", ("sigma_y",)),
        LedgerRow("Coupling identification", "restriction", ("c_x", "c_y"), ("c",)),
        LedgerRow("Risk aversion", "fixed from outside", ("gamma",)),
        LedgerRow("Regularizer", "fixed from outside", ("eps",)),
        LedgerRow("Initial states", "restriction", ("theta_0", "y_0")),
        LedgerRow(
            "Signal averaging", "approximation", ("b1", "b2", "k", "theta_hat", "sigma_z"), ("fbar", "hbar")
        ),
        LedgerRow("Level absorption", "exact", ("hbar",)),
        LedgerRow("Cross-correlation", "approximation", ("rho_x_theta",)),
        LedgerRow("Volatility coefficients", "extension", ("sigma",), ("sigma0", "alpha", "beta")),
    )


@checks_its_input
def reduce_params(f: FullParams, *, alpha: float = 0.0, beta: float = 0.0) -> Params:
    """The reduced model of a full one: fix the gauge at sigma_y = 1, and average over the signal.

    Args:
        f: The full model.
        alpha: The slope of the variance in the memory. The full model's volatility is constant, so this is new.
        beta: The curvature of the variance, which is new too.

    Returns:
        Parameters that keep `c_x`, `c_y` and `y_0`, because tying them changes the law of x. Set those to None for
        the paper's nine, in which `c` is the geometric mean of the couplings' sizes, with the sign of `c_x`.

    Example:
        >>> import marketron_bayes as mb
        >>> full = mb.FullParams(
        ...     sigma=0.2, sigma_y=0.5, sigma_z=0.5, k=2.0, mu=4.0, g=0.3, theta_hat=0.0, c_x=0.2, c_y=0.05,
        ...     b1=0.1, b2=0.5, ybar=1.0, gamma=3.0, y_0=1.0, theta_0=0.0, eps=0.5, rho=-0.5, rho_x_theta=0.0,
        ... )
        >>> reduced = mb.reduce_params(full)
        >>> reduced.sigma0, round(reduced.c, 3), reduced.ybar
        (0.2, 0.1, 2.0)
    """
    f = f.rescale_memory(1 / f.sigma_y)
    p = Params(
        sigma0=f.sigma,
        alpha=alpha,
        beta=beta,
        c=math.copysign(math.sqrt(abs(f.c_x * f.c_y)), f.c_x),
        D=anchor_slope(f),
        **{
            name: getattr(f, name)
            for name in ("mu", "k", "g", "sigma_z", "rho", "gamma", "c_x", "c_y", "y_0")
        },
    )
    damping = math.exp(-signal_variance(p) / 2)
    return p.replace(
        fbar=f.b1 * damping * math.cos(f.theta_hat),
        ybar=f.ybar + f.b2 * damping * math.sin(f.theta_hat) / f.mu,
    )
