"""Probabilities, quantiles, counts, optima and designs for events too rare for Monte Carlo."""

import lazy_loader

__version__ = "0.1.0"

# The public names are listed in __init__.pyi and load on first use, so that the command line
# starts without NumPy, SciPy or Ray.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
