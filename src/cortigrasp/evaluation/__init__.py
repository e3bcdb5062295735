"""Folds, metrics, chance, baselines and analyses."""
