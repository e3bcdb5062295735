"""Samples and markers as they arrive, and whether to trust them."""
