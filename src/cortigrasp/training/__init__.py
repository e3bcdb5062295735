"""Training networks with Lightning, and logging a run.

A decoder describes what is to be trained as a `TrainingPlan`, and hands that to `train_network`. Plans need
no Lightning, so a stored decoder opens without it.
"""
