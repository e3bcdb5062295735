"""Classifiers that learn their filters from the waveform, by gradient descent."""
