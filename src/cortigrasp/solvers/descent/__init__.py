"""Gradient descent on short pieces of a recording."""
