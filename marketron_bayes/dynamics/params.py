"""The model's parameters, and which values are admissible."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from marketron_bayes.dynamics.parameter_table import FOLLOWS, NOT_NEGATIVE, POSITIVE, ROWS
from marketron_bayes.errors import InputError

Value: TypeAlias = Any  # a float, or a NumPy or JAX array of them

PHYSICAL_COUPLING = 0.9  # the paper's c under the physical measure
ANCHOR = -4.0  # the log price at which the potential's slope equals D


def smallest_g(D: Value) -> Value:
    """The bound that `g` must exceed for the regularizer to be positive."""
    return math.exp(ANCHOR) * (1 + D * math.exp(ANCHOR))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Params:
    """Parameters of the Lean Marketron model; a JAX pytree. docs/model.md gives the equations.

    The Q-block (`sigma0` to `k`) is required. The P-block and `gamma`, `D` default to the paper's values.
    `c_x` and `c_y` equal `c`, and `y_0` equals `ybar`, unless they are set. `power`, an exponent on the variance,
    is 1 in the paper. Setting `b2` keeps the signal as a third factor; until then it is averaged out, and
    `rho_x_theta` and `theta_0` have no effect. Concrete values are checked for admissibility; traced ones cannot be.

    Example:
        >>> import marketron_bayes as mb
        >>> p = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)
        >>> p.value("c_x"), p.has_signal
        (0.03, False)
        >>> p.replace(b2=4.0).has_signal
        True
    """

    sigma0: Value
    alpha: Value
    beta: Value
    mu: Value
    c: Value
    k: Value
    g: Value = 0.3
    ybar: Value = 1.5
    sigma_z: Value = 0.5
    rho: Value = -0.5
    fbar: Value = 0.1
    gamma: Value = 3.0
    D: Value = 5.0
    c_x: Value = None
    c_y: Value = None
    y_0: Value = None
    power: Value = 1.0
    b2: Value = None
    rho_x_theta: Value = 0.0
    theta_0: Value = 0.0

    def __post_init__(self) -> None:
        optional = {*FOLLOWS, "b2"}
        given = {
            name: value for name, value in vars(self).items() if value is not None or name not in optional
        }
        if any(isinstance(value, jax.core.Tracer) for value in given.values()):
            return
        numbers = {name: _finite(name, value) for name, value in given.items()}
        _check_admissible(numbers)
        for name, number in numbers.items():
            object.__setattr__(self, name, number if number.ndim else float(number))

    @property
    def has_signal(self) -> bool:
        """Whether the signal is kept as a third factor, which setting `b2` does. Otherwise it is averaged out."""
        return self.b2 is not None

    def value(self, name: str) -> Value:
        """The parameter in force: `value("c_x")` is `c` unless `c_x` was set."""
        given = getattr(self, name)
        return getattr(self, FOLLOWS[name]) if given is None and name in FOLLOWS else given

    def replace(self, **changes: Value) -> "Params":
        """A copy with some parameters changed."""
        return dataclasses.replace(self, **changes)


NAMES = tuple(field.name for field in dataclasses.fields(Params))
DEFAULTS: dict[str, Any] = {
    field.name: field.default for field in dataclasses.fields(Params) if isinstance(field.default, float)
}


def unchecked(values: dict[str, Value]) -> Params:
    """`Params` without the admissibility check: for inner loops, and for gradients, which need not be admissible."""
    params = object.__new__(Params)
    vars(params).update(dict.fromkeys(NAMES) | DEFAULTS | values)
    return params


def with_followers(p: Params) -> Params:
    """The same model with `c_x`, `c_y` and `y_0` written out, so that it shares compiled code with any other."""
    return unchecked({name: p.value(name) for name in NAMES})


def among(values: Mapping[str, Value]) -> dict[str, Value]:
    """Those of `values` that are fields of `Params`. The signal's are there only if it is kept."""
    return {name: values[name] for name in NAMES if values.get(name) is not None}


def has_signal(values: Mapping[str, Value]) -> bool:
    """`Params.has_signal`, for parameters that are held by name."""
    return values.get("b2") is not None


def _finite(name: str, value: Value) -> np.ndarray:
    try:
        number = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        number = np.asarray(np.nan)
    if not np.all(np.isfinite(number)):
        raise InputError(f"{name} must be a finite number, but is {value!r}.")
    return number


def _check_admissible(v: dict[str, np.ndarray]) -> None:
    def require(name: str, holds: Value, rule: str) -> None:
        if not np.all(holds):
            raise InputError(f"{name} = {v[name]} is not admissible: {rule}.")

    rules = {POSITIVE: "it must be positive", NOT_NEGATIVE: "it must not be negative"}
    for name, value in v.items():
        least, most = bounds = ROWS[name].bounds
        require(
            name,
            (value >= least) & (value <= most),
            rules.get(bounds, f"it lies between {least:g} and {most:g}"),
        )
    require(
        "alpha",
        (v["alpha"] ** 2 < 4 * v["beta"]) | ((v["alpha"] == 0) & (v["beta"] == 0)),
        f"the variance stays positive only if alpha^2 < 4 beta, and beta = {v['beta']}; "
        "reduce |alpha| or raise beta",
    )
    if has_signal(v):
        require(
            "rho_x_theta",
            v["rho"] ** 2 + v["rho_x_theta"] ** 2 <= 1 + 1e-12,
            f"rho^2 + rho_x_theta^2 must not exceed 1, and rho = {v['rho']}; move either towards 0",
        )
    least = smallest_g(v["D"])
    require(
        "g", v["g"] > least, f"with D = {v['D']} the regularizer is positive only if g > {least.round(4)}"
    )


jax.tree_util.register_pytree_with_keys(
    Params,
    lambda p: ([(jax.tree_util.GetAttrKey(name), getattr(p, name)) for name in NAMES], None),
    lambda _, leaves: unchecked(dict(zip(NAMES, leaves, strict=True))),
)
