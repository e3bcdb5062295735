"""Lightning runs the folds of every task, and every gradient descent inside them."""

import tempfile
import uuid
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
from sklearn.base import clone

from cortigrasp.decoders import Regressor
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.evaluation import FoldedData, FoldResult
from cortigrasp.solvers import Descent, Split
from cortigrasp.training._checkpoints import Checkpoints
from cortigrasp.training._descent import DescentModule, recurrent_layers_in_float32
from cortigrasp.training._jobs import FoldData, FoldJob, FoldModule, Log
from cortigrasp.training._lightning import determinism, fit, quiet_lightning
from cortigrasp.training._regression import RegressionJob, all_folds_job

_PRECISIONS = ("32", "bf16-mixed", "16-mixed")
_ONE_DEVICE = "A run uses one device: choose it with device=."
_OWN_SCHEDULE = "Set decoder.max_epochs and decoder.patience."
_SET_ELSEWHERE = {
    **dict.fromkeys(("accelerator", "devices", "strategy", "num_nodes"), _ONE_DEVICE),
    **dict.fromkeys(("max_epochs", "min_epochs", "max_steps", "min_steps"), _OWN_SCHEDULE),
}


class Training:
    """Runs fold jobs on one device.

    Parameters
    ----------
    settings : mapping
        The `trainer` settings: the flag `checkpoints`, and arguments of the Lightning `Trainer` that takes
        the steps of a gradient descent.
    device : torch.device
        Where the jobs' data are.
    checkpoint_folder : Path or None
        Where gradient descents are saved after each epoch, to be resumed. With None, nothing is written.
    """

    def __init__(
        self, settings: Mapping[str, Any], device: torch.device, checkpoint_folder: Path | None = None
    ) -> None:
        self.device = device
        self._options = dict(settings)
        keep = self._options.pop("checkpoints", True)
        self._precision = str(self._options.pop("precision", _PRECISIONS[0]))
        self._deterministic = self._options.pop("deterministic", None)
        self._check_settings(keep)
        self._checkpoints = None
        if keep and checkpoint_folder is not None:
            self._checkpoints = Checkpoints(checkpoint_folder, repr(dict(settings)))

    def run(
        self,
        jobs: Sequence[FoldJob],
        log: Log | None = None,
        progress: Callable[[float], None] | None = None,
    ) -> list[Any]:
        """Fit and score the jobs in turn, and return their results.

        `log(numbers, step)` gets each fold's numbers, and `progress` the share of jobs that are done.
        """
        progress = progress or _ignore
        progress(0.0)
        if not jobs:
            return []
        module = FoldModule(self.descend, log or _ignore, progress, len(jobs))
        with quiet_lightning(), self.repeatable():
            fit(self._trainer(max_epochs=1), module, FoldData(jobs))
        return module.results

    def descend(self, descent: Descent) -> None:
        """Take the steps of one gradient descent, from its checkpoint if there is one."""
        save: Callable[[], None] = _ignore
        if self._checkpoints:
            save = partial(self._checkpoints.write, descent, self._checkpoints.resume(descent))
        if descent.finished:
            return
        with (
            quiet_lightning(),
            determinism(self._deterministic),
            recurrent_layers_in_float32(descent.network),
        ):
            try:
                fit(self._descent_trainer(), DescentModule(descent, save))
            except RuntimeError as error:
                if "does not have a deterministic implementation" not in str(error):
                    raise
                raise CortigraspError(
                    f"The network uses {str(error).split()[0]}, for which torch has no deterministic kernel "
                    "on this device. Set trainer.deterministic=warn."
                ) from error

    @contextmanager
    def repeatable(self) -> Iterator[None]:
        """Apply `trainer.deterministic` to the work in the block.

        Only a gradient descent is held to it strictly. Elsewhere torch would refuse a median on a GPU, whose
        value is repeatable although its index is not.
        """
        with determinism("warn" if self._deterministic else self._deterministic), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(median|kthvalue).* does not have a deterministic")
            yield

    def fit_folds(
        self,
        decoder: Regressor,
        folds: FoldedData,
        target_names: Sequence[str],
        log: Log | None = None,
        progress: Callable[[float], None] | None = None,
    ) -> list[FoldResult]:
        """Fit and score a regressor on every fold, with the results that `run_folds` gives."""
        if self.device.type == "cpu" and folds.go_side_by_side(decoder.is_closed_form):
            return self.run([all_folds_job(decoder, folds, target_names)], log, progress)[0]
        jobs = [RegressionJob(decoder, folds, index, target_names) for index in range(len(folds))]
        return self.run(jobs, log, progress)

    def fit_whole(self, decoder: Regressor, whole: Split, tuned: Sequence[Any]) -> Regressor:
        """Return a copy of a regressor, fitted on all data with the folds' choices."""
        final = clone(decoder)
        with self.repeatable():
            final.fit_whole(whole, tuned, self.descend)
        return final

    def finish(self) -> None:
        """Remove the checkpoints, once the run no longer needs them."""
        if self._checkpoints:
            self._checkpoints.clear()

    def _check_settings(self, keep: object) -> None:
        if not isinstance(keep, bool):
            raise CortigraspError(f"trainer.checkpoints must be true or false, not {keep!r}.")
        if self._precision not in _PRECISIONS:
            raise CortigraspError(
                f"trainer.precision must be one of {listing(_PRECISIONS)}, not {self._precision}."
            )
        if self._deterministic not in (None, True, False, "warn"):
            raise CortigraspError(
                f"trainer.deterministic must be true, false, warn or null, not {self._deterministic!r}."
            )
        for key in self._options:
            if key in _SET_ELSEWHERE:
                raise CortigraspError(f"trainer.{key} cannot be set. {_SET_ELSEWHERE[key]}")
        if self._options:  # let Lightning refuse them now, and not after the first fold's closed forms
            with quiet_lightning(), determinism(None):
                self._descent_trainer()

    def _descent_trainer(self) -> pl.Trainer:
        return self._trainer(max_epochs=-1, precision=self._precision, **self._options)

    def _trainer(self, **options: Any) -> pl.Trainer:
        defaults: dict[str, Any] = {
            "accelerator": self.device.type,
            "devices": [self.device.index or 0] if self.device.type == "cuda" else 1,
            # One process, even inside a Slurm job: Lightning must not take the job's signals and ranks.
            "plugins": [LightningEnvironment()],
            # Under Slurm, Lightning loads any hpc_ckpt_*.ckpt that it finds here. This folder is never made.
            "default_root_dir": Path(tempfile.gettempdir()) / f"cortigrasp-{uuid.uuid4().hex}",
            "logger": False,
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "inference_mode": False,
        }
        try:
            return pl.Trainer(**defaults | options)
        except (TypeError, ValueError, MisconfigurationException) as error:
            raise CortigraspError(
                f"Lightning refuses a trainer setting: {error}. Correct or remove that trainer key."
            ) from error


def _ignore(*_: object) -> None:
    """Stand in for a callback that was not given."""
