"""Distributionally robust stability-constrained unit commitment, differentiable in JAX.

The names in `__init__.pyi` are the public interface. They load on first use, so that the command
line starts without JAX and CVXPY.
"""

import os
import sys

import lazy_loader

__version__ = "0.2.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
