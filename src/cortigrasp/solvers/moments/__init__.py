"""Lagged moments of blocks of data, from which the linear decoders are solved."""
