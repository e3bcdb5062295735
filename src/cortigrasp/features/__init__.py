"""Front ends, targets and trials."""
