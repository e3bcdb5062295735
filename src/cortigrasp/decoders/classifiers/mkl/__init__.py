"""The multiple-kernel classifier."""
