"""Built-in models. They bring their compiled moves through the protocols that any model has."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
