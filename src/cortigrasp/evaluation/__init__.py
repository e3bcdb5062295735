"""Folds, metrics, chance, baselines and analyses."""

from cortigrasp.evaluation.splitters import Partition, Splitter, Unit

__all__ = ["Partition", "Splitter", "Unit"]
