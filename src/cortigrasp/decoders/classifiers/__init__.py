"""Decoders of a trial's class."""
