"""How a run trains: its Trainers' settings, and the names, logs and checkpoints of its many networks."""

import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    BatchSizeFinder,
    Checkpoint,
    EarlyStopping,
    LearningRateFinder,
    ModelSummary,
    ProgressBar,
)
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch.optim.lr_scheduler import ReduceLROnPlateau

from cortigrasp.errors import CortigraspError
from cortigrasp.solvers.devices import in_less_memory_if_needed
from cortigrasp.training.callbacks import (
    CheckpointFiles,
    Checkpoints,
    KeepBest,
    SaveEachEpoch,
    SeedEachStep,
    can_resume,
    for_one_fit,
    monitors_validation,
)
from cortigrasp.training.data import FoldDataModule
from cortigrasp.training.lightning import (
    FoldJob,
    Numbers,
    as_floats,
    check_kind,
    determinism,
    new_trainer,
    run_in_lightning,
    run_trainer,
)
from cortigrasp.training.log import NetworkLogger, RunLog
from cortigrasp.training.module import SHAPE_THE_WEIGHTS, DecoderModule
from cortigrasp.training.plan import (
    ACTIVE_TRAINING,
    LossCurve,
    TrainedNetwork,
    TrainingPlan,
    private_randomness,
)

_CHECKPOINTS = ".checkpoints"
_ONE_DEVICE = "A run uses one device: choose it with device=."
_OWN_SCHEDULE = "Set decoder.max_epochs, and decoder.patience or an EarlyStopping in trainer.callbacks."
_NO_RESULT = "Its scores would look like a result. For a quick try, set decoder.max_epochs=1."
_SET_ELSEWHERE = {
    **dict.fromkeys(("accelerator", "devices", "strategy", "num_nodes"), _ONE_DEVICE),
    **dict.fromkeys(("max_epochs", "min_epochs", "max_steps", "min_steps"), _OWN_SCHEDULE),
    **dict.fromkeys(("fast_dev_run", "overfit_batches"), _NO_RESULT),
}
# Lightning refuses a callback of these kinds unless its switch is on, and adds its own if there is none.
_SWITCHES = {
    "enable_checkpointing": Checkpoint,
    "enable_progress_bar": ProgressBar,
    "enable_model_summary": ModelSummary,
}


class Training:
    """Runs a task's folds, and trains each network that a decoder asks for in a Trainer of its own.

    Parameters
    ----------
    settings : mapping
        The `trainer` settings, with objects in place of any `_target_` entries.
    log : RunLog or None
        Gets the numbers of folds and epochs.
    out : Path or None
        The run folder, where checkpoints go. With None, none is written unless a callback asks for it.
    has_networks : bool
        Whether the run's decoder trains any. Its folds are then a plain loop, so that no Trainer is nested.
    """

    def __init__(
        self,
        settings: Mapping[str, Any] | None = None,
        log: RunLog | None = None,
        out: Path | None = None,
        has_networks: bool = True,
    ) -> None:
        options = dict(settings or {})
        resumes = options.pop("checkpoints", True) and out is not None
        self._checkpoints = Checkpoints(out / _CHECKPOINTS, repr(options)) if resumes and out else None
        self._root = Path(options.pop("default_root_dir", None) or out or ".")
        self._deterministic = options.pop("deterministic", None)
        self._callbacks = options.pop("callbacks", None) or []
        self._for_module = {
            key: options.pop(key)
            for key in ("optimizer", "scheduler", "scheduler_interval")
            if key in options
        }
        scheduler = self._for_module.get("scheduler")
        self.wants_validation: bool = (
            options.pop("validate", "auto") is True
            or any(map(monitors_validation, self._callbacks))
            or getattr(scheduler, "func", scheduler) is ReduceLROnPlateau
        )
        """Whether networks that need no validation are to have it, since something waits for it."""
        self._options, self._has_networks = options, has_networks
        self._log = log
        self.curves: list[LossCurve] = []
        self._fit: tuple[str, ...] = ()
        self._name_counts: Counter[str] = Counter()
        self._check_options()

    @property
    def is_of_a_run(self) -> bool:
        return self._log is not None

    @contextmanager
    def active(self) -> Iterator[None]:
        """Train all networks that the block fits with these settings, and apply `trainer.deterministic`.

        Only a network is held to that strictly. Elsewhere torch would refuse a median on a GPU, whose value
        is repeatable although its index is not.
        """
        before = ACTIVE_TRAINING.set(self)
        try:
            with (
                determinism("warn" if self._deterministic else self._deterministic),
                warnings.catch_warnings(),
            ):
                warnings.filterwarnings("ignore", "(median|kthvalue).* does not have a deterministic")
                yield
        finally:
            ACTIVE_TRAINING.reset(before)

    @contextmanager
    def named(self, name: str) -> Iterator[None]:
        """Say what the block's networks are trained for. Names nest, as in frozen/fold_2."""
        outer, self._fit = self._fit, (*self._fit, name)
        try:
            yield
        finally:
            self._fit = outer

    def run_folds(
        self, jobs: Sequence[FoldJob], progress: Callable[[float], None] | None = None
    ) -> list[Any]:
        """Do the jobs in turn, and return their results. Their numbers are logged, unless inside `named`.

        A job that runs out of device memory is done again in smaller batches.
        """
        results: list[Any] = []
        waiting: list[Numbers] = []
        n_logged = 0

        def do(job: FoldJob) -> None:
            nonlocal n_logged
            with self.named(job.name):
                results.append(in_less_memory_if_needed(job.work))
            waiting.extend([] if self._fit else job.numbers(results[-1]))
            # Reading a number makes the host wait for a GPU, so quick folds are logged together at the end.
            if self._log and (self._has_networks or len(results) == len(jobs)):
                for numbers in as_floats(waiting):
                    self._log.log(numbers, n_logged)
                    n_logged += 1
                waiting.clear()
            if progress:
                progress(len(results) / len(jobs))

        if progress:
            progress(0.0)
        if self._has_networks:
            for job in jobs:
                do(job)
        elif jobs:
            run_in_lightning(jobs, do)
        return results

    def train(self, plan: TrainingPlan) -> TrainedNetwork:
        """Train one network, from its checkpoint if an unfinished run has left one."""
        name = self._new_name(plan)
        given = for_one_fit(self._callbacks, name, bool(plan.validation), self._root)
        is_shaped = any(isinstance(callback, SHAPE_THE_WEIGHTS) for callback in given)
        if is_shaped or any(isinstance(callback, EarlyStopping) for callback in given):
            plan = replace(plan, schedule=replace(plan.schedule, patience=None))
        module = DecoderModule(plan, **self._for_module)
        best = KeepBest(module, plan, has_company=bool(given))
        file = self._checkpoints.file_of(plan) if self._checkpoints and not is_shaped else None
        resumed_from = file if file and can_resume(file) else None
        callbacks = [best, *given, SeedEachStep(plan), *([SaveEachEpoch(file)] if file else [])]
        if self._log and resumed_from:
            callbacks.append(_LogEarlierEpochs(self._log, name, len(plan.train)))

        with (
            private_randomness(plan.schedule.seed, plan.device),
            determinism(self._deterministic),
            _explained(),
        ):
            trainer = self._trainer_for(plan, name, callbacks)
            data = FoldDataModule._of_plan(plan)
            run_trainer(trainer, lambda: trainer.fit(module, datamodule=data, ckpt_path=resumed_from))
        self.curves.append(LossCurve(self._fit, plan.name, module.history))
        reshaped = module.network if is_shaped else best.reshaped()
        if reshaped is not None and file:
            file.unlink(missing_ok=True)  # a fit that resumed after its last epoch would miss the change
        return best.trained(reshaped)

    def finish(self) -> None:
        """Remove the checkpoints, once the run no longer needs them."""
        if self._checkpoints:
            self._checkpoints.clear()

    def _new_name(self, plan: TrainingPlan) -> str:
        """Return a name such as fold_2/lstm. A fit that trains the same network again numbers it."""
        name = "/".join(filter(None, [*self._fit, plan.name])) or "network"
        self._name_counts[name] += 1
        return name if self._name_counts[name] == 1 else f"{name}_{self._name_counts[name]}"

    def _trainer_for(self, plan: TrainingPlan, name: str, callbacks: list[pl.Callback]) -> pl.Trainer:
        schedule = plan.schedule
        options = dict(self._options)
        for switch, kind in _SWITCHES.items():
            options[switch] = options.get(switch) or any(isinstance(each, kind) for each in callbacks)
        if not plan.validation:
            options["limit_val_batches"] = 0
        plugins = options.pop("plugins", None) or []
        return new_trainer(
            plan.device,
            min_epochs=min(schedule.min_epochs, schedule.max_epochs),
            max_epochs=schedule.max_epochs,
            callbacks=callbacks,
            logger=NetworkLogger(self._log, name) if self._log else False,
            plugins=[CheckpointFiles(), *(plugins if isinstance(plugins, list) else [plugins])],
            **options,
        )

    def _check_options(self) -> None:
        for callback in self._callbacks:
            check_kind(callback, pl.Callback, "trainer.callbacks")
            if isinstance(callback, LearningRateFinder | BatchSizeFinder):
                raise CortigraspError(
                    f"A {type(callback).__name__} would give each fit a setting of its own. Search "
                    "decoder.learning_rate or decoder.batch_size with search.trials."
                )
        for key in self._options:
            if key in _SET_ELSEWHERE:
                raise CortigraspError(f"trainer.{key} cannot be set. {_SET_ELSEWHERE[key]}")
        if self._options.keys() - {"precision"}:  # let Lightning refuse them now, and not after the features
            with determinism(None):
                new_trainer(torch.device("cpu"), **self._options | {"precision": 32, "plugins": []})


class _LogEarlierEpochs(pl.Callback):
    """The log of a killed run is gone, so a resumed fit logs the epochs of its checkpoint again."""

    def __init__(self, log: RunLog, name: str, steps_per_epoch: int) -> None:
        self._log, self._name, self._steps_per_epoch = log, name, steps_per_epoch

    def on_fit_start(self, trainer: pl.Trainer, module: Any) -> None:
        for number, epoch in enumerate(module.history, 1):
            self._log.log_network(self._name, epoch, number * self._steps_per_epoch - 1)


@contextmanager
def _explained() -> Iterator[None]:
    """Turn what a wrong setting raises in the middle of a fit into a message with a remedy."""
    try:
        yield
    except MisconfigurationException as error:
        raise CortigraspError(f"Lightning refuses a trainer setting: {error}") from error
    except ValueError as error:
        raised_in = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        if not raised_in.is_relative_to(Path(pl.__file__).parent):
            raise
        raise CortigraspError(f"Lightning refuses a trainer setting: {error}") from error
    except RuntimeError as error:
        if "Early stopping conditioned on metric" in str(error):
            raise CortigraspError(f"Lightning refuses a callback: {error}") from error
        if "does not have a deterministic implementation" not in str(error):
            raise
        raise CortigraspError(
            f"The network uses {str(error).split()[0]}, for which torch has no deterministic kernel on this "
            "device. Set trainer.deterministic=warn."
        ) from error
