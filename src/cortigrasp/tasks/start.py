"""Going on from a saved decoder: its front end for new recordings, and its decoder in a fresh one's place."""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.chain.chain import Chain
from cortigrasp.data.dataset import Dataset
from cortigrasp.decoders import Detector, Regressor
from cortigrasp.decoders.classifiers.saved import SavedFrontEnd
from cortigrasp.decoders.feature_runs import FeatureRuns
from cortigrasp.decoders.memory import lead_in_at
from cortigrasp.errors import CortigraspError, collecting_notices, listing, notice
from cortigrasp.features.calibration import calibrate_front_end
from cortigrasp.features.extract import Features, survey
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.features.later import extract_later, training_levels
from cortigrasp.features.scalp import scalp_positions
from cortigrasp.io.limits import RATE_TOLERANCE
from cortigrasp.io.matching import pair_names
from cortigrasp.solvers.split import Split
from cortigrasp.stages import RunningAdaptation, SpatialFilter
from cortigrasp.tasks.features import Extracted
from cortigrasp.tasks.job import Job

_FEWEST_SHARED = 3
_REACH = 0.08  # metres, over which the scalp's potential stays much the same
_OWN_NOISE = 0.01  # of an electrode, as a share of its variance
_MARK_SAMPLES, _LEAST_CHANGES = 256, 16


class Continued(Regressor):
    """A saved regressor where a task expects a fresh one. A fit is a copy of it that has gone on learning."""

    def __init__(self, start: Chain, updates: bool) -> None:
        super().__init__()
        self._given = start, updates
        decoder = start.decoder
        self._fitted = [decoder.regressor() if isinstance(decoder, Detector) else decoder]
        self.n_lags, self._sfreq = self.fitted.n_lags, start.output_sfreq

    @property
    def fitted(self) -> Regressor:
        return self._fitted[0]  # in a list, so that torch does not take it for a part

    def __sklearn_clone__(self) -> Self:
        return type(self)(*self._given)

    def fit_split(self, train: Split, validation: Split | None, refit: bool = False) -> None:
        if self._given[1]:
            self._fitted = [copy.deepcopy(self.fitted)]
            self.fitted.go_on(train, self._sfreq)
        self.model = self.fitted.model
        if hasattr(self.fitted, "memory"):
            self.memory = self.fitted.memory

    def remember(self, train: Split, sfreq: float | None = None) -> None:
        """It has the start's memory, or none."""

    def predict_split(self, split: Split) -> Tensor:
        return FeatureRuns.of(split, lead_in_at(self._sfreq)).outputs(self.step())

    def can_time_trials(self, split: Split) -> bool:
        return True  # its moving averages start afresh in each

    def review(self, fitted: Sequence[Self]) -> None:
        """The start's own run has done so."""


def marks_of(dataset: Dataset, channel: str) -> list[str]:
    """Return a short hash of each recording, by which it is known again under any name."""
    marks = []
    for segment in {own.origin: own for own in dataset.segments if channel in dataset.types}.values():
        middle = segment.n_samples // 2
        samples = segment.read([channel], middle, min(middle + _MARK_SAMPLES, segment.n_samples))
        if np.count_nonzero(np.diff(samples[:, 0])) >= _LEAST_CHANGES:
            marks.append(hashlib.sha256(samples.astype(np.float32).tobytes()).hexdigest()[:12])
    return marks


def recipe_of(job: Job, chain: Chain, is_clean: bool) -> dict[str, Any]:
    """Return what a later run needs to know of this one. A task has put its own part in the chain's facts."""
    settings, before = job.settings, job.start.facts.recipe if job.start else {}
    marks = [] if job.only_scores else marks_of(job.dataset, chain.channel_names[0])
    own = {name: getattr(settings, name).as_dict() for name in ("features", "targets")}
    own |= {
        "study": settings.study,
        "task": settings.task.kind,
        "decoder": _plain_arguments(settings.decoder),
    }
    own["targets_read"] = job.dataset.targets if settings.task.kind == "continuous" else None
    now = {"is_clean": is_clean, "marks": [*before.get("marks", []), *marks]}
    return own | chain.facts.recipe | {name: before[name] for name in before.keys() - {"decision"}} | now


def _plain_arguments(decoder: dict[str, Any]) -> dict[str, Any]:
    """A decoder file is passed on, so it gets no setting that could hold a path."""
    is_plain = {key: str(own).replace(".", "").isalnum() for key, own in decoder.items()}
    return {key: own for key, own in decoder.items() if is_plain[key] or key == "_target_"}


def start_features(job: Job) -> tuple[Extracted, bool]:
    """Take the recordings through the start's front end. Also say whether they have all its channels."""
    start, dataset = cast(Chain, job.start), job.dataset
    if abs(dataset.sfreq / start.sfreq - 1) > RATE_TOLERANCE:
        raise CortigraspError(
            f"The recordings are at {dataset.sfreq:g} Hz, and start was fitted at {start.sfreq:g} Hz. "
            "Resample them, or start from a decoder at their rate."
        )
    saved = SavedFrontEnd.of(start) if start.kind == "classifier" else start.front_end
    front_end, scale, is_interpolated = _on_shared_channels(saved, start.facts.input_scale, dataset)
    _refuse_seen_recordings(job, start, front_end.channel_names[0])
    levels = None if start.kind == "classifier" else training_levels(start.front_end, start.scaler)
    calibration = None if is_interpolated else start.facts.calibration

    def extract(data: Dataset, through: FrontEnd) -> Any:
        progress = partial(job.progress, "Computing features")
        remedy = "Convert it, or state its unit in data.unit."
        options: dict[str, Any] = {"calibration": calibration, "unit_remedy": lambda ratio: remedy}
        return extract_later(data, through, scale, levels, progress=progress, **options)

    plain = _without_adaptation(front_end)
    own = extract(dataset, plain)
    with collecting_notices(pass_on=False):
        found = survey(
            dataset, [name for name in front_end.channel_names if name in dataset.types], quiet=True
        )
    if found.channels == front_end.channel_names and (is_interpolated or not job.only_scores):
        # What is sound for a channel depends on the person and the amplifier.
        scale = found.scale.tolist()
        calibration = calibrate_front_end(dataset, found, plain, own.features.x) if plain.causal else None
    inputs = replace(found, channels=front_end.channel_names, scale=np.array(scale))

    def both_sides(through: FrontEnd, features: Features) -> Extracted:
        extracted = Extracted(inputs, None, through, features, absent=own.absent, calibration=calibration)
        if job.test is None or job.only_scores:
            return extracted
        test = extract(job.test, through)
        return replace(extracted, test_features=test.features, absent=test.absent)

    extracted = both_sides(plain, own.features)
    if plain is not front_end:
        with collecting_notices(pass_on=False):
            extracted = replace(both_sides(front_end, extract(dataset, front_end).features), frozen=extracted)
    elif isinstance(plain, SavedFrontEnd) and (frozen := plain.frozen()):
        extracted = replace(extracted, frozen=replace(extracted, front_end=frozen))
    return extracted, not (is_interpolated or own.absent or extracted.absent)


def _without_adaptation(front_end: FrontEnd) -> FrontEnd:
    if not (len(front_end.stages) and isinstance(front_end.stages[-1], RunningAdaptation)):
        return front_end
    plain = copy.deepcopy(front_end)
    del plain.stages[-1]
    return plain


def _on_shared_channels(
    saved: FrontEnd, scale: list[float], dataset: Dataset
) -> tuple[FrontEnd, list[float], bool]:
    """Return the front end in the recordings' spelling, its channels' sizes, and whether any is made up.

    Scalp electrodes that the recordings lack are interpolated from those that they have.
    """
    front_end, wanted = copy.deepcopy(saved), saved.channel_names
    pairs = pair_names(wanted, [name for name in dataset.types if name not in dataset.targets])
    front_end.channel_names = [pairs.get(name, name) for name in wanted]
    front_end.feature_channels = [pairs.get(name, name) for name in saved.feature_channels]
    places = scalp_positions(wanted)
    missing, known = (
        [name for name in wanted if name not in pairs],
        [name for name in pairs if name in places],
    )
    if len(pairs) < min(_FEWEST_SHARED, len(wanted) / 2):
        raise CortigraspError(
            f"start reads {listing(wanted)}, and the recordings have {len(pairs)} of those: their inputs are "
            f"{listing(dataset.neural)}. If they are only named differently, give data.channel_names."
        )
    if not (missing and len(known) >= _FEWEST_SHARED and len(saved.stages)):
        return front_end, scale, False

    shared, made_up = [name for name in wanted if name in pairs], [name for name in missing if name in places]
    matrix = np.eye(len(wanted))[[wanted.index(name) for name in shared]]
    weights = _interpolation(
        np.array([places[name] for name in known]), np.array([places[n] for n in made_up])
    )
    matrix[np.ix_([shared.index(name) for name in known], [wanted.index(name) for name in made_up])] = weights
    mixing = front_end.anchor.new_tensor(matrix)
    if isinstance(front_end.stages[0], SpatialFilter):
        mixing = mixing @ front_end.stages.pop(0).matrix
    stage = SpatialFilter(*mixing.shape).to(mixing.device)
    stage.matrix.copy_(mixing)
    words = (
        f"{len(shared)} of the start's {len(wanted)} channels are here. They stand in for {listing(missing)}."
    )
    notice(words)
    front_end.prepend(stage, [pairs[name] for name in shared], words)
    return front_end, [scale[wanted.index(name)] for name in shared], True


def _interpolation(known: Array, wanted: Array) -> Array:
    """Return the weights (known, wanted) of ordinary kriging, which sum to one and so keep any reference."""

    def likeness(a: Array, b: Array) -> Array:
        return np.exp(-np.square(a[:, None] - b.reshape(-1, 3)).sum(axis=2) / (2 * _REACH**2))

    system = np.pad(likeness(known, known) + _OWN_NOISE * np.eye(len(known)), (0, 1), constant_values=1)
    system[-1, -1] = 0
    right = np.pad(likeness(known, wanted), ((0, 1), (0, 0)), constant_values=1)
    return np.linalg.solve(system, right)[:-1].astype(float)


def _refuse_seen_recordings(job: Job, start: Chain, channel: str) -> None:
    tested = job.sides[-1].dataset
    if set(marks_of(tested, channel)) & set(start.facts.recipe.get("marks", ())):
        raise CortigraspError(
            "start has already learnt from a recording that is to be scored here. Test on samples that no "
            "fit has seen."
        )


def as_saved(chain: Chain) -> Chain:
    """Return a task's chain with the decoder as its own kind again."""
    decoder = chain.decoder.fitted if isinstance(chain.decoder, Continued) else chain.decoder
    return Chain(chain.front_end, chain.scaler, decoder, chain.facts)
