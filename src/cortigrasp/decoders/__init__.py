"""Torch modules over the solvers, and the decoder file."""
