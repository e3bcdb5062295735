"""Folds, metrics, chance, baselines and analyses."""

from cortigrasp.evaluation.splitters._splitter import Partition, Splitter, Unit

__all__ = ["Partition", "Splitter", "Unit"]
