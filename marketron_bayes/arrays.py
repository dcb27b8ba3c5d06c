"""Shape types, and the means for one formula to serve NumPy and JAX. Nothing here imports JAX unasked."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float, Real

Either: TypeAlias = Any  # NumPy's or JAX's array, as in Float[Either, "maturity strike"]
Scalar: TypeAlias = Real[Either, ""] | float | int
Numbers: TypeAlias = Real[Either, "*#batch"] | float | int  # those of one call must broadcast together
Batch: TypeAlias = Float[Either, "*#batch"]
ByMaturity: TypeAlias = Float[Either, "maturity"]
Strikes: TypeAlias = Float[Either, "strike"]
Payoffs: TypeAlias = Float[Either, "x maturity strike"]
# A function on the PDE's grid. Where the signal is averaged out, theta has one node.
Field: TypeAlias = Float[Either, "#y #theta maturity #x"]
Column: TypeAlias = Float[Either, "maturity 1"]
Entry = TypeVar("Entry", bound=Callable[..., Any])


def checks_its_input(entry: Entry) -> Entry:
    """Exempt a public function from the tests' type checks, so that they see the errors that users see."""
    entry.__no_type_check__ = True  # type: ignore[attr-defined]
    return entry


def backend(*arrays: Any) -> tuple[Any, Any]:
    """The array module for these arguments, and its special functions: JAX's if any argument is JAX's."""
    if any(type(array).__module__.startswith("jax") for array in arrays):
        import jax.numpy
        import jax.scipy.special

        return jax.numpy, jax.scipy.special
    import scipy.special

    return np, scipy.special
