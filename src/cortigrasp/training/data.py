"""The LightningDataModule that serves every network's batches."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import pytorch_lightning as pl

from cortigrasp.errors import CortigraspError
from cortigrasp.training.plan import ArrayFold, Batch, RandomBatches, TrainingPlan


class FoldDataModule(pl.LightningDataModule):
    """One fold of your arrays, for a `DecoderModule` in a Lightning Trainer of your own.

    The data are cut into `n_folds` parts of consecutive samples or trials; for classes, each class is cut so.
    One part tests, the next validates, and the others train. No two parts share a sample, lags included.
    The decoder says how the data are scaled, cropped and augmented, and only the training parts decide their
    scaling. So the loaders are ready once a Trainer has set the module up.

    Parameters
    ----------
    X, y : arrays
        As the decoder's `fit` takes them: (time, features) and (time, targets), or lists of such trials; or
        for a `RhythmClassifier`, (trials, channels, samples) or `mne.Epochs`, and each trial's class.
    fold : int or None
        The part that `Trainer.test` scores, counted from 0. With None there is none, and the last validates.
    n_folds : int
        The number of parts.
    validate : bool
        Whether a part is kept for validation. With False it trains too, and `val/loss` is not logged.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((500, 3))
    >>> data = cg.FoldDataModule(X, X[:, 0], fold=0, n_folds=5)
    >>> data.fold.test, data.fold.validation, data.fold.train
    (0, 1, [2, 3, 4])
    """

    def __init__(
        self, X: Any, y: Any, *, fold: int | None = None, n_folds: int = 5, validate: bool = True
    ) -> None:
        super().__init__()
        least = 1 + (fold is not None) + bool(validate)
        if not hasattr(n_folds, "__index__") or n_folds < least:
            raise CortigraspError(
                f"n_folds must be a whole number of at least {least} here, not {n_folds!r}."
            )
        if fold is not None and fold not in range(n_folds):
            raise CortigraspError(f"fold must be None, or from 0 to {n_folds - 1}, not {fold!r}.")
        validation = n_folds - 1 if fold is None else (fold + 1) % n_folds
        self.fold = ArrayFold(X, y, n_folds, fold, validation if validate else None)
        self.plan: TrainingPlan | None = None

    @classmethod
    def _of_plan(cls, plan: TrainingPlan) -> Self:
        """Serve the batches that a decoder has made ready in its own `fit`."""
        data = cls(None, None)
        data.plan = plan
        return data

    def train_dataloader(self) -> RandomBatches:
        """Return an epoch of random, augmented batches. They are drawn on the device, and need no workers."""
        return self._planned().train

    def val_dataloader(self) -> "_InOrder":
        """Return the batches that hold each validation sample once."""
        return _InOrder(self._planned().validation)

    def test_dataloader(self) -> "_InOrder":
        """Return the batches that hold each test sample once."""
        if not self._planned().test:
            raise CortigraspError("This FoldDataModule has no part to test on. Give it one, as with fold=0.")
        return _InOrder(self._planned().test)

    def predict_dataloader(self) -> None:
        """Refuse, and say how to predict."""
        raise CortigraspError("A Trainer's batches are scaled crops. Predict with module.decoder.predict(X).")

    def state_dict(self) -> dict[str, Any]:
        """Return what a checkpoint needs to go on with the next batch."""
        return {"n_drawn": self._planned().train.n_drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a checkpoint.

        Parameters
        ----------
        state_dict : dict
            What `state_dict` gave.
        """
        self._planned().train.n_drawn = state_dict["n_drawn"]

    def _planned(self) -> TrainingPlan:
        if self.plan is None:
            raise CortigraspError(
                "The batches depend on the decoder. Give this data module to a Trainer with a DecoderModule, "
                "as in trainer.fit(module, data)."
            )
        return self.plan


class _InOrder:
    """Batches as one loader. Lightning would take a plain list for several."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self._batches = batches

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Batch]:
        return iter(self._batches)
