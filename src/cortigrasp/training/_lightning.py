"""Lightning runs the folds: each gets a new trainer, module and data module."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from sklearn.base import clone
from torch.utils.data import DataLoader
from torchmetrics import MetricCollection

from cortigrasp.decoders._decoder import Decoder
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation._cross_validate import FoldResult, fit_fold, score_fold
from cortigrasp.evaluation._folds import Fold, Folds
from cortigrasp.evaluation._metrics import FVAF, PearsonR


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


def train_folds(
    decoder: Decoder,
    folds: Folds,
    target_names: Sequence[str],
    log: Callable[[Mapping[str, float], int], None],
    trainer_options: Mapping[str, Any],
    progress: Callable[[float], None],
) -> list[FoldResult]:
    """Fit and score every fold, as `run_folds` does, and log each one's scores with the fold as the step."""
    device = folds.whole.offset.device
    options = {
        "accelerator": device.type,
        "devices": [device.index or 0] if device.type == "cuda" else 1,
        "max_epochs": 1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "inference_mode": False,
        **trainer_options,
    }
    results = []
    for index in range(len(folds)):
        module, data = FoldModule(clone(decoder)), FoldData(folds.fold(index, decoder.needs_validation))
        with quiet_lightning():
            trainer = _trainer(options)
            trainer.fit(module, data)
            trainer.test(module, data, verbose=False)
        module.to(device)  # a trainer leaves its module on the CPU
        scores = {
            f"fold/{score}/{name}": value
            for score, values in module.metrics.compute().items()
            for name, value in zip(target_names, values.reshape(-1).tolist(), strict=True)
        }
        log(scores, index)
        results.append(module.result)
        progress((index + 1) / len(folds))
    return results


def _trainer(options: Mapping[str, Any]) -> pl.Trainer:
    try:
        return pl.Trainer(**options)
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
