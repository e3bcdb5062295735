"""Streams, hands and the closed loop between them."""

from cortigrasp.realtime.streams._lsl_source import LslSource

__all__ = ["LslSource"]
