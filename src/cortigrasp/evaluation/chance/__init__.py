"""What surrogate data score, and the p values that follow."""
