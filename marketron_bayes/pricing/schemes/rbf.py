"""The Gaussian radial basis functions (RBFs) of the paper's appendix.

C is a sum of Gaussians exp(-shape |u - centre|^2), one on each node, with x and y in units of their spacings. A
step averages C over the Green's function G of the diffusion and the drift of x, frozen at the node's own y:

    C <- exp(-r dt) G*C + dt (drift G*C_y + aversion/2 (G*C_y)^2 - source).

Both averages are closed forms. Squaring G*C_y, where the paper averages the square, keeps the step's first order
and spares an element for each pair of centres.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from marketron_bayes.pricing.schemes.grid import Coefficients, Planes

SHAPE = 0.5  # between nodes a constant ripples by exp(-pi^2 / SHAPE); flatter Gaussians are ill-conditioned
NEGLIGIBLE = 1e-11
WIDEST = 5  # nodes in a step's standard deviation; the count of elements grows with it


def elements(
    gap: Float[np.ndarray, "*batch 2"], covariance: Float[np.ndarray, "2 2"], shape: float
) -> tuple[Float[np.ndarray, "*batch"], Float[np.ndarray, "*batch 2"]]:
    """The means of a Gaussian RBF, and of (u - centre) times it, for u normal around centre + `gap`.

    These are the paper's master identity and its linear terms.
    """
    A = np.eye(2) + 2 * shape * covariance
    pulled = gap @ np.linalg.inv(A)
    master = np.exp(-shape * (gap * pulled).sum(axis=-1)) / np.sqrt(np.linalg.det(A))
    return master, pulled * master[..., None]


def _spreads(at: Coefficients) -> Float[np.ndarray, "2"]:
    """The largest standard deviation of a step in x and in y, in nodes."""
    return np.sqrt(at.dt) * np.array([at.sigma.max() / at.dx, 1 / at.dy])


def _margins(at: Coefficients) -> tuple[int, int]:
    """How many nodes away, in x and in y, an element is negligible."""
    mx, my = np.sqrt(-np.log(NEGLIGIBLE) * (1 / SHAPE + 2 * _spreads(at) ** 2))
    return int(mx + np.abs(at.x_drift).max() * at.dt / at.dx) + 1, int(my) + 1


def _weights_from_values(n: int, margin: int, **reflection: str) -> Float[np.ndarray, "centre node"]:
    """Interpolation along one axis. Centres go on for `margin` beyond each end, as images of those inside."""
    images = np.pad(np.eye(n), ((margin, margin), (0, 0)), **reflection)  # type: ignore[call-overload]
    gaussians = np.exp(-SHAPE * (np.arange(n)[:, None] - np.arange(-margin, n + margin)) ** 2)
    return images @ np.linalg.inv(gaussians @ images)


def _averages(at: Coefficients, margins: tuple[int, int]) -> sparse.csr_array:
    """From the weights of all centres to G*C at the nodes, and below that to G*C_y."""
    (nx, ny), (mx, my) = at.physical_drift.shape, margins
    offsets = np.mgrid[-mx : mx + 1, -my : my + 1].reshape(2, -1).T
    i, entries = np.arange(nx)[:, None], []
    for j in range(ny):
        scales = np.array([at.sigma[j] / at.dx, 1 / at.dy])
        covariance = at.dt * np.outer(scales, scales) * np.array([[1, at.rho], [at.rho, 1]])
        master, linear = elements([at.x_drift[j] * at.dt / at.dx, 0.0] - offsets, covariance, SHAPE)
        near = master > NEGLIGIBLE
        centres = (i + mx + offsets[near, 0]) * (ny + 2 * my) + j + my + offsets[near, 1]
        for block, values in enumerate((master, -2 * SHAPE * linear[:, 1] / at.dy)):
            triple = np.broadcast_arrays(values[near], (block * nx + i) * ny + j, centres)
            entries.append([part.ravel() for part in triple])
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(2 * nx * ny, (nx + 2 * mx) * (ny + 2 * my)))


def solve(at: Coefficients, payoffs: Planes) -> Planes:
    claims, nx, ny = payoffs.shape
    mx, my = _margins(at)
    along_x = _weights_from_values(nx, mx, mode="reflect", reflect_type="odd")  # C goes on straight
    along_y = _weights_from_values(ny, my, mode="symmetric")
    averages = _averages(at, (mx, my))
    C = payoffs
    for ramped in at.ramps:
        drift, source = at.drift_and_source(ramped)
        weights = (along_x @ C @ along_y.T).reshape(claims, -1)
        mean, slope = (averages @ weights.T).reshape(2, nx, ny, claims).transpose(0, 3, 1, 2)
        C = np.exp(-at.r * at.dt) * mean + at.dt * ((drift + at.aversion / 2 * slope) * slope - source)
    return C


def longest_step(at: Coefficients) -> float:
    """The diffusion is stable at any step, and is limited only by its count of elements. The drift of y is not."""
    diffusion = (_spreads(at).max() / WIDEST) ** 2 / at.dt
    return float(1 / max(diffusion, np.max(at.drift_and_source(0.0)[0] ** 2)))
