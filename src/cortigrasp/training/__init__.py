"""Training networks with Lightning, and logging a run.

A decoder describes what is to be trained as a `TrainingPlan`, and hands that to `train_network`. Plans need
no Lightning, so a stored decoder opens without it.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
