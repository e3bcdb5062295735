"""One reader a format, and the choice of inputs and targets."""

from cortigrasp.io.readers import Reader

__all__ = ["Reader"]
