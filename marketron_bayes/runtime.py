"""Process-wide JAX settings: precision, and the cache of compiled code."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import wrapt

from marketron_bayes.errors import InputError

QUICK_COMPILE: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}


def use_float64() -> None:
    """Switch JAX to double precision, without importing it if nobody has yet.

    The environment variable JAX_ENABLE_X64 would do that too, but the user's child processes would inherit it.
    """
    wrapt.register_post_import_hook(lambda jax: jax.config.update("jax_enable_x64", True), "jax")


def require_float64() -> None:
    """Refuse to compute if double precision was switched off again."""
    import jax

    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise InputError(
            "JAX is in float32, which is too coarse for the pricers. "
            "Call jax.config.update('jax_enable_x64', True) first."
        )


def cache_compiled_code() -> None:
    """Keep compiled code on disk between runs, unless the user has configured JAX's cache or opted out."""
    import jax
    import platformdirs
    from jax.experimental.compilation_cache import compilation_cache

    folder = os.environ.get("MARKETRON_BAYES_CACHE", platformdirs.user_cache_dir("marketron-bayes"))
    if folder == "off" or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # a read-only home costs time, nothing else
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    compilation_cache.reset_cache()


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Those of QUICK_COMPILE that this XLA knows."""
    import jax

    probe, known = jax.jit(lambda x: x).lower(0.0), {}
    for name, value in QUICK_COMPILE.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            probe.compile({name: value})
            known[name] = value
    return known


def vectorized(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, fully optimized and with the processor's widest vectors, for long loops over small arrays.

    The options of `compiled` make such a loop five times slower. The result cannot be called under a transformation.
    """
    import jax

    @functools.cache
    def jitted() -> Callable[..., Any]:
        width = {name: value for name, value in _compiler_options().items() if "vector_width" in name}
        return jax.jit(function, compiler_options=width, **options)

    lock = threading.Lock()

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with lock:
            shared = jitted()
        return shared(*args, **kwargs)

    return call


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with options that compile our many small kernels in half the time and run them as fast.

    JAX takes such options only on the outermost `jit`, so inside a transformation this is an ordinary one.
    Threads that need the same code wait for one compilation.
    """
    import jax
    import numpy as np
    from jax.extend.core import find_top_trace

    nested = jax.jit(function, **options)
    outermost = functools.cache(lambda: jax.jit(function, compiler_options=_compiler_options(), **options))
    lock = threading.Lock()
    seen: set[Any] = set()

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if type(find_top_trace(())).__name__ != "EvalTrace":
            return nested(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        if float in map(type, leaves):  # JAX would compile once for a Python float, and again for a NumPy one
            leaves = [np.float64(leaf) if type(leaf) is float else leaf for leaf in leaves]
            args, kwargs = jax.tree.unflatten(structure, leaves)
        signature = structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        if signature in seen:
            return outermost()(*args, **kwargs)
        with lock:
            result = outermost()(*args, **kwargs)
            seen.add(signature)
        return result

    return call
