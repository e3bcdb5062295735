"""Streams, hands and the closed loop between them."""

from cortigrasp.realtime.lsl_source import LslSource

__all__ = ["LslSource"]
