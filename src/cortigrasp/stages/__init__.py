"""Steps with explicit state, such as filters and windows. Any chunking gives them the same output."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
