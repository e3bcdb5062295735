"""One reader a format, and the choice of inputs and targets."""
