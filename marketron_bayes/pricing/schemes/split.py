"""The paper's Strang splitting: half a step in x, half in y, the cross term, and the two halves again.

The x part carries the source and the discounting. The y part carries the quadratic term, which the Cole-Hopf
transformation removes. A cross term alone is no diffusion, and cannot preserve positivity. So it borrows a share
of each diffusion. The shares are the same at every node, as Cole-Hopf needs, and their product exceeds rho^2,
as `cross` needs.

Each part takes the paper's backward Euler step, of first order. Its matrix has no negative weight, so a larger
payoff never gets a lower value, however long the step.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse, special
from scipy.sparse.linalg import splu

from marketron_bayes.arrays import Numbers, Scalar
from marketron_bayes.errors import InputError
from marketron_bayes.pricing.schemes import cross
from marketron_bayes.pricing.schemes.grid import Coefficients, Plane, Planes

LARGEST_RHO = 0.999


def _rates(variance: Numbers, drift: Plane, spacing: Scalar) -> tuple[Plane, Plane]:
    """The weights of the lower and the upper neighbour, fitted to exponentials so that neither is negative.

    They tend to central differences. Plain upwinding would cut off the paths that climb against a strong drift,
    and at a high Sharpe ratio those set the price.
    """
    peclet, spread = 2 * drift * spacing / variance, variance / (2 * spacing**2)
    return spread / special.exprel(peclet), spread / special.exprel(-peclet)


def _backward_euler(generator: sparse.sparray, dt: Scalar) -> Callable[[Planes], Planes]:
    factors = splu(sparse.csc_array(sparse.eye_array(generator.shape[0]) - dt * generator))
    return lambda C: factors.solve(C.reshape(len(C), -1).T).T.reshape(C.shape)


def _x_generator(at: Coefficients, share: float) -> sparse.sparray:
    """Drift, discounting and a `share` of the diffusion. x stops at its ends."""
    nx, ny = at.physical_drift.shape
    down, up = _rates(share * at.sigma**2, np.broadcast_to(at.x_drift, (nx, ny)), at.dx)
    down[[0, -1]] = up[[0, -1]] = 0.0
    bands = [down.ravel()[ny:], -(down + up + at.r).ravel(), up.ravel()[:-ny]]
    return sparse.diags_array(bands, offsets=[-ny, 0, ny])


def _cross_covariances(at: Coefficients, x_share: float, y_share: float) -> Float[np.ndarray, "y 2 2"]:
    scales = np.stack(np.broadcast_arrays(at.sigma / at.dx, 1 / at.dy), axis=1)
    return scales[:, :, None] * np.array([[x_share, at.rho], [at.rho, y_share]]) * scales[:, None, :]


def cole_hopf_step(at: Coefficients, C: Planes, drift: Plane, share: float, dt: Scalar) -> Planes:
    """A step of C_tau = share/2 C_yy + drift C_y + aversion/2 C_y^2, with y reflected at its ends.

    w = exp(aversion / share * C) solves the same without the last term. Shifting C by its maximum bounds w.
    """
    down, up = _rates(share, drift, at.dy)
    down[:, 0] = up[:, -1] = 0.0
    bands = [np.roll(-dt * up, 1), 1 + dt * (down + up), np.roll(-dt * down, -1)]
    exponent, top = at.aversion / share, C.max(axis=-1, keepdims=True)
    w = np.exp(exponent * (C - top)).reshape(len(C), -1)
    w = linalg.solve_banded((1, 1), np.reshape(bands, (3, -1)), w.T, check_finite=False).T
    return top + np.log(w).reshape(C.shape) / exponent


def solve(at: Coefficients, payoffs: Planes) -> Planes:
    if abs(at.rho) > LARGEST_RHO:
        raise InputError(
            f"The split scheme needs |rho| of at most {LARGEST_RHO}, but rho is {at.rho}: its cross term leaves "
            "no diffusion for the Cole-Hopf step. Use scheme='explicit' or 'rbf'."
        )
    # Borrowing less in y keeps the exponent of Cole-Hopf small, and less in both makes the cross stencil long.
    x_share, y_share, half = float(abs(at.rho)) ** 0.25, float(abs(at.rho)), at.dt / 2
    x_step = _backward_euler(_x_generator(at, 1 - x_share), half)
    covariances = _cross_covariances(at, x_share, y_share)
    cross_step = _backward_euler(cross.generator(covariances, payoffs.shape[1]), at.dt)
    C = payoffs
    for ramped in at.ramps:
        drift, source = at.drift_and_source(ramped)
        C = x_step(C - half * source)
        C = cole_hopf_step(at, C, drift, 1 - y_share, half)
        C = cross_step(C)
        C = cole_hopf_step(at, C, drift, 1 - y_share, half)
        C = x_step(C - half * source)
    return C


def longest_step(at: Coefficients) -> float:
    return np.inf
