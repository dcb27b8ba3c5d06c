"""Lets one formula serve NumPy and JAX, so that work outside the sampler compiles nothing."""

from typing import Any

import numpy as np


def backend(*arrays: Any) -> tuple[Any, Any]:
    """The array module for these arguments, and its special functions: JAX's if any argument is JAX's."""
    if any(type(array).__module__.startswith("jax") for array in arrays):
        import jax.numpy
        import jax.scipy.special

        return jax.numpy, jax.scipy.special
    import scipy.special

    return np, scipy.special
