"""The loop from samples to commands."""
