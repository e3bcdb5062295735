"""The classes of a recording, under the module name that programs import them from."""

from cortigrasp.data import Event, Recording, Span, end_to_end

__all__ = ["Event", "Recording", "Span", "end_to_end"]
