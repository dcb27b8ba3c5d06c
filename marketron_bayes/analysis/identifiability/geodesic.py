"""The manifold boundary approximation method: follow the sloppiest direction's geodesic to a boundary.

The geodesic obeys theta'' = -J^+ r_vv, with the exact second directional derivative r_vv. A boundary lies at a
finite distance in the data while the parameters run off, so the curve is traced by its length in the
parameters, along which nothing diverges.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.integrate

from marketron_bayes.dynamics.params import Value
from marketron_bayes.runtime import compiled

TOLERANCES = (1e-3, 1e-4)
MAX_STEPS = 120
# The path has reached a boundary once the predictions move at this share of their greatest speed along it.
BOUNDARY_SPEED = 1e-3
Margins = Callable[[np.ndarray], dict[str, float]]


def mbam(
    residuals: Callable[[Value], Value],
    start: np.ndarray,
    margins: Margins = lambda _: {},
    length: float = 15.0,
) -> dict[str, Any]:
    """The geodesic from `start`, to a boundary, an edge where one of the `margins` turns negative, or `length`.

    Of the two ways along it, it takes the one in which the parameters accelerate. `step_check` is the largest
    distance in the parameters from the same curve at a tenfold looser tolerance.
    """

    @compiled
    def derivatives(theta: Value, direction: Value) -> tuple[Value, Value]:
        def slope(theta: Value) -> Value:
            return jax.jvp(residuals, (theta,), (direction,))[1]

        return jax.jacfwd(residuals)(theta), jax.jvp(slope, (theta,), (direction,))[1]

    def motion(theta: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, float]:
        """The acceleration, and how fast the data move."""
        jacobian, second = map(np.asarray, derivatives(theta, direction))
        if not np.isfinite(second).all():
            return np.full_like(theta, np.nan), np.nan
        return -np.linalg.lstsq(jacobian, second, rcond=1e-13)[0], float(np.linalg.norm(jacobian @ direction))

    sloppiest = np.linalg.svd(np.asarray(derivatives(start, np.zeros_like(start))[0]))[2][-1]
    sloppiest = sloppiest * (1.0 if motion(start, sloppiest)[0] @ sloppiest >= 0 else -1.0)
    loose, tight = (
        _integrate(motion, start, sloppiest, margins, length, tolerance) for tolerance in TOLERANCES
    )
    shared = np.linspace(0, min(loose["arc"][-1], tight["arc"][-1]), 50)
    apart = np.linalg.norm(loose["curve"](shared) - tight["curve"](shared), axis=0).max()
    return {name: value for name, value in tight.items() if name != "curve"} | {"step_check": float(apart)}


def _integrate(
    motion: Callable,
    start: np.ndarray,
    direction: np.ndarray,
    margins: Margins,
    length: float,
    tolerance: float,
) -> dict[str, Any]:
    n = len(start)

    def rate(_: float, state: np.ndarray) -> np.ndarray:
        heading = state[n:-1] / np.linalg.norm(state[n:-1])
        acceleration, speed = motion(state[:n], heading)
        return np.concatenate([heading, acceleration - (acceleration @ heading) * heading, [speed]])

    # The state is the position, the heading, and the distance covered in the data.
    first = np.concatenate([start, direction, [0.0]])
    solver = scipy.integrate.RK45(
        rate, 0.0, first, length, rtol=tolerance, atol=tolerance / 100, max_step=0.5
    )
    arcs, states, speeds, pieces = [0.0], [first], [solver.f[-1]], []
    ending = "step limit"
    for _ in range(MAX_STEPS):
        solver.step()
        if solver.status == "failed":
            break
        pieces.append(solver.dense_output())
        crossed = [edge for edge, inside in margins(solver.y[:n]).items() if inside < 0]
        if crossed:
            ending = f"edge: {crossed[0]}"
            break
        arcs.append(solver.t)
        states.append(solver.y)
        speeds.append(solver.f[-1])
        if speeds[-1] < BOUNDARY_SPEED * max(speeds) or solver.status == "finished":
            ending = "boundary" if speeds[-1] < BOUNDARY_SPEED * max(speeds) else "no boundary"
            break
    path = np.array(states)
    ends = [piece.t_max for piece in pieces]

    def curve(at: np.ndarray) -> np.ndarray:
        return scipy.integrate.OdeSolution([0.0, *ends], pieces)(at)[:n] if pieces else start[:, None]

    return {
        "ending": ending,
        "arc": np.array(arcs),
        "distance": path[:, -1],
        "path": path[:, :n],
        "direction": path[-1, n:-1] / np.linalg.norm(path[-1, n:-1]),
        "curve": curve,
    }
