"""Lightning runs the folds: each gets a new trainer, module and data module."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from sklearn.base import clone
from torch.utils.data import DataLoader
from torchmetrics import MetricCollection

from cortigrasp.decoders import Decoder, GradientDecoder
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.evaluation import FVAF, Fold, FoldResult, Folds, PearsonR, fit_fold, score_fold
from cortigrasp.solvers import Descent, Split
from cortigrasp.training._checkpoints import Checkpoints
from cortigrasp.training._descent import DescentModule

_PRECISIONS = ("32", "bf16-mixed", "16-mixed")
_ELSEWHERE = {
    **dict.fromkeys(
        ("accelerator", "devices", "strategy", "num_nodes"), "A run uses one device: choose it with device=."
    ),
    **dict.fromkeys(
        ("max_epochs", "min_epochs", "max_steps", "min_steps"), "Set decoder.max_epochs and decoder.patience."
    ),
}


class FoldData(pl.LightningDataModule):
    """Serves one fold, whole: its moments are on the device already."""

    def __init__(self, fold: Fold) -> None:
        super().__init__()
        self.fold = fold

    def train_dataloader(self) -> DataLoader[int]:
        return DataLoader(range(1), batch_size=None, collate_fn=lambda _: self.fold)  # type: ignore[arg-type]

    test_dataloader = train_dataloader

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch


class FoldModule(pl.LightningModule):
    """Wraps a decoder. A closed-form one is fitted in a single step."""

    result: FoldResult

    def __init__(self, decoder: Decoder) -> None:
        super().__init__()
        self.decoder = decoder
        self.metrics = MetricCollection({"r": PearsonR(), "fvaf": FVAF()}, compute_groups=False)
        self.automatic_optimization = False

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, fold: Fold) -> None:
        fit_fold(self.decoder, fold)

    def test_step(self, fold: Fold) -> None:
        self.result = score_fold(self.decoder, fold)
        self.metrics.update(self.result.predicted, self.result.measured)


class Training:
    """Fits decoders on one device. `settings` are a Trainer's arguments, and the flag `checkpoints`."""

    def __init__(self, settings: Mapping[str, Any], device: torch.device, checkpoint_folder: Path) -> None:
        given = dict(settings)
        keep, self.precision = given.pop("checkpoints", True), str(given.pop("precision", _PRECISIONS[0]))
        if not isinstance(keep, bool):
            raise CortigraspError(f"trainer.checkpoints must be true or false, not {keep!r}.")
        if self.precision not in _PRECISIONS:
            raise CortigraspError(
                f"trainer.precision must be one of {listing(_PRECISIONS)}, not {self.precision}."
            )
        for key in given.keys() & _ELSEWHERE.keys():
            raise CortigraspError(f"trainer.{key} cannot be set. {_ELSEWHERE[key]}")
        self.device = device
        self.checkpoints = Checkpoints(checkpoint_folder, repr(dict(settings))) if keep else None
        self.options = {
            "accelerator": device.type,
            "devices": [device.index or 0] if device.type == "cuda" else 1,
            # One process, even inside a Slurm job: Lightning must not take the job's signals and ranks.
            "plugins": [LightningEnvironment()],
            "logger": False,
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "inference_mode": False,
            **given,
        }

    def fit_folds(
        self,
        decoder: Decoder,
        folds: Folds,
        target_names: Sequence[str],
        log: Callable[[Mapping[str, float], int], None],
        progress: Callable[[float], None],
    ) -> list[FoldResult]:
        """Fit and score every fold, as `run_folds` does, and log its scores with the fold as the step."""
        results = []
        progress(0.0)
        for index in range(len(folds)):
            fold, copy = folds.fold(index, decoder.needs_validation), clone(decoder)
            module, data, scores = FoldModule(copy), FoldData(fold), {}
            with quiet_lightning():
                trainer = self._trainer(max_epochs=1)
                if isinstance(copy, GradientDecoder):
                    copy.fit_split(fold.train, fold.validation, fold.refit, self._descend)
                    scores["fold/epochs"] = float(copy.n_epochs_)
                else:
                    trainer.fit(module, data)
                    module.to(self.device)  # a trainer leaves its module on the CPU
                trainer.test(module, data, verbose=False)
            module.to(self.device)
            scores |= {
                f"fold/{score}/{name}": value
                for score, values in module.metrics.compute().items()
                for name, value in zip(target_names, values.reshape(-1).tolist(), strict=True)
            }
            log(scores, index)
            results.append(module.result)
            progress((index + 1) / len(folds))
        return results

    def fit_whole(self, decoder: Decoder, whole: Split, tuned: Sequence[Any]) -> Decoder:
        """Return a copy of the decoder, fitted on all data with the folds' choices."""
        final = clone(decoder)
        if isinstance(final, GradientDecoder):
            with quiet_lightning():
                final.fit_whole(whole, tuned, self._descend)
        else:
            final.fit_whole(whole, tuned)
        return final

    def finish(self) -> None:
        if self.checkpoints:
            self.checkpoints.clear()

    def _descend(self, descent: Descent) -> None:
        save: Callable[[], None] = lambda: None  # noqa: E731
        if self.checkpoints:
            save = partial(self.checkpoints.write, descent, self.checkpoints.resume(descent))
        if not descent.finished:
            self._trainer(max_epochs=-1, precision=self.precision).fit(DescentModule(descent, save))

    def _trainer(self, **options: Any) -> pl.Trainer:
        try:
            return pl.Trainer(**self.options, **options)
        except (TypeError, ValueError, MisconfigurationException) as error:
            raise CortigraspError(
                f"Lightning refuses a trainer setting: {error}. Correct or remove that trainer key."
            ) from error


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide the banner and the advice that Lightning repeats for every fold."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
