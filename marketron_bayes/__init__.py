"""Bayesian calibration of the Lean Marketron model to index option chains.

The public API is the set of names in `__init__.pyi`. They load on first use, so that reading a chain does
not wait for JAX. Everything else, submodules included, is internal.
"""

import lazy_loader

from marketron_bayes import runtime

__version__ = "0.3.0"

runtime.use_float64()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
