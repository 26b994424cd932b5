"""Stochastic linear bilevel programming in JAX.

The names of `__init__.pyi` load on first use, so that importing the package is instant and changes
no JAX setting.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
