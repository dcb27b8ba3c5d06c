"""A rough forecast of volatility, which gives the staged calibration's emulator some inputs beside the parameters.

The quotes confine the draws to a curved ridge along which the term structure of volatility hardly changes. A Gaussian
process needs many points to learn that curve from the parameters alone. With this forecast among its inputs, it only
has to learn what the forecast misses. The forecast prices nothing, so an error in it can only cost accuracy.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from marketron_bayes.dynamics.coefficients import variance
from marketron_bayes.dynamics.params import Params, Value, among
from marketron_bayes.dynamics.simulation import relaxation
from marketron_bayes.model.space import as_params
from marketron_bayes.runtime import compiled

STEP_SHARES = np.diff(np.linspace(0, 1, 17) ** 1.5)  # of the horizon
# The steps after which the total variance is read, and those after which the volatility is read.
VARIANCE_STEPS, VOLATILITY_STEPS = np.array([4, 9, 15]), np.array([4, 15])
MAX_VARIANCE = 4.0  # its feedback on itself could otherwise explode
BLOCK = 256  # points are forecast in blocks of this size, so that all calls share compiled code
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


def _forecast(p: Params, horizon: Value) -> Array:
    """Follow the mean and the covariance of (x, y, theta) under the pricing measure, as if their law stayed normal."""
    weights = WEIGHTS / WEIGHTS.sum()

    def step(state: tuple[Array, Array], dt: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (x, y, theta), covariance = state
        nodes = y + jnp.sqrt(covariance[1, 1]) * NODES
        variances = variance(p, nodes)
        vol, mean_variance = jnp.sqrt(variances) @ weights, jnp.minimum(variances @ weights, MAX_VARIANCE)
        (y_span, y_noise, _), (theta_span, theta_noise, _) = relaxation(p.mu, dt), relaxation(p.k, dt)
        # The drifts are taken to first order in the signal, and the potential as V(x) = -x + x^2 / 2.
        sharpe = (p.fbar + p.c_x * nodes) / jnp.sqrt(variances) @ weights
        y_drift = p.b2 * theta - p.mu * (y - p.ybar) + p.c_y * (x - covariance[0, 0] / 2) - p.rho * sharpe
        theta_drift = -p.k * theta - p.sigma_z * p.rho_x_theta * sharpe
        mean = jnp.stack([x - mean_variance * dt / 2, y + y_span * y_drift, theta + theta_span * theta_drift])
        linear = jnp.array(
            [
                [1.0, 0.0, 0.0],
                [y_span * p.c_y, 1 - y_span * p.mu, y_span * p.b2],
                [0.0, 0.0, 1 - theta_span * p.k],
            ]
        )
        with_y, with_theta = p.rho * vol * y_span, p.rho_x_theta * vol * p.sigma_z * theta_span
        noise = jnp.array(
            [
                [mean_variance * dt, with_y, with_theta],
                [with_y, y_noise**2, 0.0],
                [with_theta, 0.0, (p.sigma_z * theta_noise) ** 2],
            ]
        )
        return (mean, linear @ covariance @ linear.T + noise), (mean_variance * dt, vol)

    today = jnp.stack([0.0, p.y_0, p.theta_0]), jnp.zeros((3, 3))
    variances, vols = lax.scan(step, today, horizon * STEP_SHARES)[1]
    return jnp.log(jnp.concatenate([variances.cumsum()[VARIANCE_STEPS], vols[VOLATILITY_STEPS]]))


_forecast_block = compiled(jax.vmap(lambda values, horizon: _forecast(as_params(values), horizon), (0, None)))


def rough_log_vols(values: dict[str, Value], horizon: float) -> np.ndarray:
    """The logs of the total variance at three times up to `horizon` and of the volatility at two, as (point, 5).

    `values` holds the parameters of a model that keeps the signal. Their points are taken end to end.
    """
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    columns = {name: np.broadcast_to(value, shape).ravel() for name, value in among(values).items()}
    count = int(np.prod(shape))
    blocks = np.minimum(np.arange(count + -count % BLOCK), count - 1).reshape(-1, BLOCK)
    forecasts = [
        _forecast_block({name: column[rows] for name, column in columns.items()}, np.float64(horizon))
        for rows in blocks
    ]
    return np.concatenate(forecasts)[:count]
