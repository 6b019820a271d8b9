"""Fit ODE models to time series by spline collocation, with no starting guess and no compiler.

Everything that ``__init__.pyi`` does not export is private.
"""

import lazy_loader as _lazy

__version__ = "0.2.0"

# Names are imported when first used, so that `odefit --help` need not load the numerical stack.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
