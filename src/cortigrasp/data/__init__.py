"""Recordings, data sets and the hand's fixed grasps: the plain values that every other package shares."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
