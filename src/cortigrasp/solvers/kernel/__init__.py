"""Kernels, and the classifiers that are solved on them."""
