"""Scores, baselines and paired tests."""
