"""One row for each name that a spec or a posterior can hold: all that is known of it but its equation."""

import math
from typing import Any, Literal, NamedTuple

MAX_TILT = 0.97  # nearer 1, sigma(y) almost touches zero and lambda is singular
POSITIVE, NOT_NEGATIVE = (math.ulp(0.0), math.inf), (0.0, math.inf)


class Row(NamedTuple):
    label: str
    block: Literal["Q", "P", "extension", "signal", "error", "closes", "other"] = "other"
    bounds: tuple[float, float] = (-math.inf, math.inf)  # admissible values, the ends included
    prior: dict[str, Any] | None = None  # in the default spec; without one, the default of `Params` holds
    coordinate: str = "linear"  # the emulator's transform of it, from `model.space.COORDINATES`
    logged: bool = False  # a scale or a rate, whose local analyses and axes are logarithmic
    spread: float | None = None  # the sd of its prior around a physical value, in the log if `logged`
    follows: str | None = None  # what it equals unless it is set
    replaces: str | None = None  # the parameter for which it stands in, by its rule in `model.space.IMPLIED`


def _lognormal(median: float, sigma: float, **bounds: float) -> dict[str, Any]:
    return {"prior": "lognormal", "median": median, "sigma": sigma, **bounds}


_RATE = _lognormal(3.0, 1.2, lower=0.05)  # k and mu share it, so that the prior favours neither as the faster
_TILT = {"prior": "uniform", "lower": -MAX_TILT, "upper": MAX_TILT}
_COUPLING = {"prior": "halfnormal", "sd": 0.6}

ROWS = {
    "sigma0": Row("volatility with the memory at rest", "Q", POSITIVE, _lognormal(0.15, 0.8), "log", True),
    "alpha": Row("slope of the variance in the memory", "Q", coordinate="angle"),
    "beta": Row("curvature of the variance", "Q", NOT_NEGATIVE, _lognormal(8.0, 1.5), "soft log", True),
    "mu": Row("rate of the memory", "Q", NOT_NEGATIVE, _RATE, "soft log", True),
    "c": Row(
        "coupling of price and memory", "Q", prior=_COUPLING, coordinate="asinh", logged=True, spread=0.3
    ),
    "k": Row("rate of the signal", "Q", POSITIVE, _RATE, "inverse if averaged", True),
    "g": Row("coupling constant of the potential", "P", POSITIVE, None, "inverse", True, spread=0.3),
    "ybar": Row("resting level of the memory", "P", spread=0.3),
    "sigma_z": Row("volatility of the signal", "P", NOT_NEGATIVE, logged=True, spread=0.3),
    "rho": Row("correlation of price and memory", "P", (-1.0, 1.0), spread=0.1),
    "fbar": Row("mean drift from the signal", "P", coordinate="sharpe", spread=0.03),
    "gamma": Row("risk aversion", bounds=POSITIVE, logged=True),
    "D": Row("slope of the potential at its anchor", bounds=NOT_NEGATIVE, logged=True),
    "c_x": Row("pull of the memory on the price", coordinate="asinh", follows="c"),
    "c_y": Row("pull of the price on the memory", follows="c"),
    "y_0": Row("today's memory", follows="ybar"),
    "power": Row("exponent of the variance", "extension", POSITIVE, None, "log", True),
    "b2": Row("pull of the signal on the memory", "signal"),
    "rho_x_theta": Row("correlation of price and signal", "signal", (-1.0, 1.0)),
    "theta_0": Row("today's signal", "signal"),
    "tilt": Row("alpha / (2 sqrt(beta))", "other", (-MAX_TILT, MAX_TILT), _TILT, "angle", replaces="alpha"),
    "swing": Row(
        "power sqrt(beta), times the memory's deviation",
        "other",
        POSITIVE,
        None,
        "log",
        True,
        replaces="beta",
    ),
    "feedback": Row("c_y / mu", replaces="c_y"),
    "displacement": Row("y_0 - ybar, in the memory's deviations", replaces="y_0"),
    "drive": Row("b2 sigma_z / sqrt(k (k + mu))", replaces="b2"),
    "lean": Row("rho_x_theta / sqrt(1 - rho^2)", "other", (-1.0, 1.0), replaces="rho_x_theta"),
    "excitation": Row("theta_0 sqrt(2 k) / sigma_z", replaces="theta_0"),
    "vol_of_vol": Row("power sigma0 sqrt(beta)", "closes", POSITIVE, None, "log", True, replaces="beta"),
    "sharpe": Row("(fbar + c_x ybar) / sigma0", "closes", replaces="fbar"),
    "error_scale": Row("size of the model's error", "error", NOT_NEGATIVE, logged=True),
    "error_roughness": Row("size of the error that is not smooth", "error", NOT_NEGATIVE, logged=True),
    "vix_error_scale": Row("size of the error in VIX smiles", "error", NOT_NEGATIVE, logged=True),
    "vix_error_roughness": Row("its part that is not smooth", "error", NOT_NEGATIVE, logged=True),
    "vix_futures_scale": Row("size of the error in VIX futures", "error", NOT_NEGATIVE, logged=True),
}
Q_BLOCK, P_BLOCK, SIGNAL, ERROR_SCALES = (
    tuple(name for name, row in ROWS.items() if row.block == block) for block in ("Q", "P", "signal", "error")
)
# What a long history of closes estimates, and a staged calibration takes from it.
DYNAMICS = ("sigma0", "tilt", "swing", "mu", "k", "rho", "power", "drive", "lean")
FOLLOWS = {name: row.follows for name, row in ROWS.items() if row.follows}
SPEC_NAMES = tuple(name for name, row in ROWS.items() if row.block not in ("error", "closes"))
STAND_INS = {name: row.replaces for name, row in ROWS.items() if row.replaces}
