"""Stages on the covariances of a window. A row holds several (channels, channels) matrices, flattened."""
