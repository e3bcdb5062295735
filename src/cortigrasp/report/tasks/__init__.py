"""The verdict and the sections of each task."""
