"""Process-wide JAX settings: precision, and the cache of compiled code."""

import os
import sys

from marketron_bayes.errors import InputError


def use_float64() -> None:
    """Switch JAX to double precision, without importing it if nobody has yet."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


def require_float64() -> None:
    """Refuse to compute if double precision was switched off again."""
    import jax

    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "JAX is in float32, which is too coarse for the pricers. "
            "Call jax.config.update('jax_enable_x64', True) first."
        )
