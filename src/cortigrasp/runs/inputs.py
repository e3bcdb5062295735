"""A run's data: the user's files, recordings in memory, or the study's simulation."""

import tempfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from cortigrasp.data.dataset import Dataset, Origin, Segment
from cortigrasp.data.overlaps import each_sample_once, find_overlaps, with_places
from cortigrasp.data.recording import Recording
from cortigrasp.errors import CortigraspError, collecting_notices, listing, notice
from cortigrasp.io.loading.load import build_dataset, load_dataset
from cortigrasp.runs.cache import digest, input_hashes, samples_digest
from cortigrasp.runs.outputs import content_hash
from cortigrasp.settings.data import PER_FILE, DataSettings
from cortigrasp.settings.run import Settings
from cortigrasp.simulation.scenarios import simulate
from cortigrasp.simulation.signals import is_marked, write_simulation

_SHORTEST_TO_CUT = 30.0  # seconds; a shorter segment is likely one trial


def hold_back(dataset: Dataset, share: float, level: str | None) -> tuple[Dataset, Dataset]:
    """Return the data that rank a search's trials, and the `share` that is held back.

    It is what the folds hold out too: the last files, sessions or subjects for such a `level`, and with None
    the end of each recording. Cut trials stay whole, and each class gives its own last ones.
    """
    kept, held = _last_groups(dataset, share, level) if level else _last_samples(dataset, share)
    if not (kept and held):
        raise CortigraspError(
            f"The data are too short to hold back {share:.0%} of them. Give more, or a test.path."
        )
    on_both_sides = {segment.origin for segment in kept}
    held = [_renamed(segment) if segment.origin in on_both_sides else segment for segment in held]
    return replace(dataset, segments=kept), replace(dataset, segments=held)


def _last_groups(dataset: Dataset, share: float, level: str) -> tuple[list[Segment], list[Segment]]:
    from cortigrasp.evaluation.splitters import group_names  # loads torch

    names = group_names([segment.origin for segment in dataset.segments], level)
    groups = list(dict.fromkeys(names))
    n_held = max(round(share * len(groups)), 1)
    if None in groups or len(groups) - n_held < 2:
        n_known = len(set(groups) - {None})
        raise CortigraspError(
            f"With cv.by={level}, a search holds back {n_held} {level} and ranks on two or more others, but "
            f"the data have {n_known} that are named. Give more, or a test.path, or leave cv.by out."
        )
    sides: tuple[list[Segment], list[Segment]] = [], []
    for name, segment in zip(names, dataset.segments, strict=True):
        sides[name in groups[-n_held:]].append(segment)
    return sides


def _last_samples(dataset: Dataset, share: float) -> tuple[list[Segment], list[Segment]]:
    places: dict[tuple[Origin, str | None], list[int]] = defaultdict(list)
    for place, segment in enumerate(dataset.segments):
        places[segment.origin, segment.label].append(place)
    n_held = [0] * len(dataset.segments)
    owed: dict[str | None, float] = defaultdict(float)  # samples of each class; it passes from file to file
    for (_, label), own in places.items():
        owed[label] += share * sum(dataset.segments[place].n_samples for place in own)
        for place in reversed(own):
            length = dataset.segments[place].n_samples
            if dataset.cut or length < _SHORTEST_TO_CUT * dataset.sfreq:
                n_held[place] = length if owed[label] >= length / 2 else 0
            else:
                n_held[place] = min(max(round(owed[label]), 0), length)
            owed[label] -= n_held[place]
            if n_held[place] < length:
                break
    kept, held = [], []
    for segment, count in zip(dataset.segments, n_held, strict=True):
        cut = segment.n_samples - count
        if cut:
            kept.append(_part(segment, 0, cut, dataset.sfreq))
        if count:
            held.append(_part(segment, cut, segment.n_samples, dataset.sfreq))
    return kept, held


def _part(segment: Segment, start: int, stop: int, sfreq: float) -> Segment:
    """Return some of a segment's samples. An event that reaches across the cut belongs to neither side."""
    if stop - start == segment.n_samples:
        return segment
    first = start / sfreq if start else -float("inf")
    last = stop / sfreq if stop < segment.n_samples else float("inf")
    inside = [
        event for event in segment.events if first <= event.onset and event.onset + event.duration < last
    ]
    return replace(
        segment,
        start=segment.start + start,
        stop=segment.start + stop,
        targets=segment.targets[start:stop],
        bad=segment.bad[start:stop],
        events=[event._replace(onset=event.onset - start / sfreq) for event in inside],
    )


def _renamed(segment: Segment) -> Segment:
    return replace(segment, origin=segment.origin._replace(file=f"{segment.origin.file} (held back)".strip()))


@dataclass(frozen=True)
class LoadedData:
    """A data set, the SHA-256 of each of its inputs, and the key under which its features are cached."""

    dataset: Dataset
    hashes: dict[str, str]
    cache_key: str


@dataclass(frozen=True)
class Inputs:
    training: LoadedData
    test: LoadedData | None
    simulated: bool
    start_hash: dict[str, str] = field(default_factory=dict)

    @property
    def only_tests(self) -> bool:
        """Whether a start is scored as it is. The test recordings then stand in the training data's place."""
        return self.training is self.test

    @property
    def training_hashes(self) -> dict[str, str]:
        return {} if self.only_tests else self.training.hashes

    @property
    def test_hashes(self) -> dict[str, str]:
        return self.test.hashes if self.test else {}


@dataclass
class InputLoader:
    """Loads runs' data, and keeps the last for the next run that asks for the same.

    `recordings` and `test_recordings` take the place of `data.path` and `test.path`. `store` is for what runs
    compute from the data that are kept.
    """

    recordings: Sequence[Recording | Path] = ()
    test_recordings: Sequence[Recording | Path] = ()
    store: dict[Any, Any] = field(default_factory=dict)
    _kept: dict[str, tuple[Inputs, list[str]]] = field(default_factory=dict)

    def load(self, settings: Settings, start: Any = None) -> Inputs:
        """`start` is the chain that the settings name, whose targets are read unless others are asked for."""
        if start:
            return self._for_start(settings, start)
        key = digest(request(settings))
        if key in self._kept:
            for message in self._kept[key][1]:
                notice(message)
        else:
            self._kept.clear()
            self.store.clear()
            with collecting_notices() as notices:
                self._kept[key] = self._load(settings), notices
        return self._kept[key][0]

    def _for_start(self, settings: Settings, start: Any) -> Inputs:
        targets = start.facts.recipe.get("targets_read")
        if targets and settings.data.targets is None:
            settings = replace(settings, data=replace(settings.data, targets=targets))
        inputs = self.load(settings)
        return replace(
            inputs, simulated=inputs.simulated or start.facts.simulated, start_hash=start_hash(settings)
        )

    def _load(self, settings: Settings) -> Inputs:
        from_scenario = settings.data.path is None and not self.recordings
        if from_scenario and settings.start:
            if settings.test_data.path is None and not self.test_recordings:
                raise CortigraspError(
                    "start needs recordings: data.path to learn from, or test.path to be scored on."
                )
            own = {key: getattr(settings.data, key) for key in PER_FILE if key not in settings.test}
            only = _read(settings, replace(settings.test_data, **own), self.test_recordings)
            return Inputs(only, only, is_simulated(only.dataset))
        if from_scenario:
            dataset = _simulated(settings)
            training = _identified(dataset, settings.data, {}, scenario(settings))
        else:
            training = _read(settings, settings.data, self.recordings)
        test = None
        if settings.test_data.path is not None or self.test_recordings:
            test = self._load_test(settings)
        elif any(value is not None for value in settings.test.values()):
            raise CortigraspError(
                "The test settings describe recordings, but there is no test.path. Give it."
            )
        datasets = [each.dataset for each in (training, test) if each]
        if not from_scenario:
            by_sample = settings.task.kind == "continuous"
            key = digest([training.cache_key, by_sample and datasets[0].cut])
            training = LoadedData(_without_repeats(datasets, by_sample), training.hashes, key)
        if settings.search.part and test is None:
            training, test = _with_part_held_back(training, settings)
        if settings.search.part == "ranking":
            test = None
        return Inputs(training, test, from_scenario or any(map(is_simulated, datasets)))

    def _load_test(self, settings: Settings) -> LoadedData:
        for key in ("target_path", "events_path", "classes", "file_labels"):
            is_own = getattr(settings.data, key) is not None and getattr(settings.test_data, key) is None
            if is_own and key not in settings.test:
                raise CortigraspError(
                    f"data.{key} belongs to the training recordings. Give the test recordings' own as "
                    f"test.{key}, or test.{key}=null if they need none."
                )
        try:
            return _read(settings, settings.test_data, self.test_recordings, is_test=True)
        except CortigraspError as error:
            raise CortigraspError(
                f"In the test recordings, where test.KEY takes the place of data.KEY: {error}"
            ) from error


def request(settings: Settings) -> list[Any]:
    """Return all the settings that reading depends on."""
    return [
        settings.data.as_dict(),
        settings.test,
        settings.targets.synergies == "hand",
        settings.targets.envelope,
        settings.trials.channel,
        settings.task.kind,
        settings.cv.by,
        settings.search.part,
        settings.search.held_back,
        settings.start is None,
        scenario(settings),
    ]


def scenario(settings: Settings) -> dict[str, Any] | None:
    """Return what is simulated for a run that is given no recording, or None where it has `data.path`."""
    if settings.data.path is not None or settings.start:
        return None
    return {**settings.simulation.as_dict(), "seed": settings.seed}


def start_hash(settings: Settings) -> dict[str, str]:
    """Return the decoder file that `start` names as one more input, with its SHA-256."""
    if settings.start is None:
        return {}
    path = Path(settings.start).expanduser()
    file = path / "decoder.safetensors" if path.is_dir() else path
    return {str(file): content_hash(file)}


def is_simulated(dataset: Dataset) -> bool:
    recordings = {id(segment.recording): segment.recording for segment in dataset.segments}
    return any(map(is_marked, recordings.values()))


def _read(
    settings: Settings, data: DataSettings, recordings: Sequence[Recording | Path], is_test: bool = False
) -> LoadedData:
    from cortigrasp.tasks.targets import default_targets, envelopes  # loads torch

    keywords = data.given()
    keywords["targets"] = data.targets or default_targets(settings.targets)
    keywords["may_lack_inputs"] = is_test
    keywords["prepare_targets"] = envelopes(settings.targets)
    if recordings:
        dataset = build_dataset(recordings, **keywords)
    else:
        if any(Path(path).is_dir() for path in np.atleast_1d(keywords["path"]).astype(str)):
            keywords = _whole_root(settings.cv.by) | keywords
        dataset = load_dataset(**keywords)
    hashes = input_hashes(dataset, [each for each in recordings if isinstance(each, Recording)])
    return _identified(_without_switch(dataset, settings.trials.channel), data, hashes, None)


def _with_part_held_back(whole: LoadedData, settings: Settings) -> tuple[LoadedData, LoadedData]:
    from cortigrasp.evaluation.splitters import held_out_level, make_splitter  # loads torch

    level = make_splitter(held_out_level(settings.cv.by, whole.dataset), settings.cv.folds).holds_out
    share = settings.search.held_back
    kept, held = hold_back(whole.dataset, share, level)
    # What decides the cut, beside the samples that the whole's key stands for.
    cut = [whole.cache_key, share, level, [(each.origin, each.label) for each in whole.dataset.segments]]
    return LoadedData(kept, whole.hashes, digest(cut)), LoadedData(held, whole.hashes, digest([cut, "held"]))


def _whole_root(held_out: str) -> dict[str, str]:
    """Return what to take from a BIDS root, so that there are several of what is held out."""
    return {"session": {"session": "all"}, "subject": {"subject": "all", "session": "all"}}.get(held_out, {})


def _simulated(settings: Settings) -> Dataset:
    from cortigrasp.tasks.targets import envelopes  # loads torch

    data = settings.data
    ignored = [f"data.{key}" for key in data.given() if key not in ("neural", "targets", "labels")]
    if ignored:
        raise CortigraspError(f"{listing(ignored)} describes a file, but there is no data.path. Give it.")
    notice(f"No data.path was given, so this run uses the simulated scenario {settings.simulation.scenario}.")
    simulation = simulate(**settings.simulation.as_dict(), seed=settings.seed)
    own_targets = None if settings.task.classifies else simulation.targets
    choice: dict[str, Any] = {
        "neural": data.neural,
        "targets": data.targets or own_targets,
        "prepare_targets": envelopes(settings.targets),
    }
    if simulation.behaviour is None:
        return build_dataset([simulation.recording], **choice)
    # Two clocks are aligned by the code that aligns users' files.
    with tempfile.TemporaryDirectory() as folder:
        path, behaviour = write_simulation(simulation, Path(folder))
        dataset = load_dataset(path, target_path=behaviour, **choice)
        for segment in dataset.segments:
            segment.recording.raw.load_data(verbose="error")
    return replace(dataset, sources=())


def _without_switch(dataset: Dataset, switch: str | None) -> Dataset:
    if switch not in dataset.neural or len(dataset.neural) == 1:
        return dataset
    notice(f"Left out of the inputs, as the trials' switch: {switch}.")
    return replace(dataset, neural=[name for name in dataset.neural if name != switch])


def _without_repeats(datasets: list[Dataset], by_sample: bool) -> Dataset:
    """Return the training data with overlapping cuts marked. Refuse other samples that come twice."""
    training = datasets[0]
    segments = [segment for dataset in datasets for segment in dataset.segments]
    shared = [name for name in training.neural if name in datasets[-1].neural]
    overlaps = find_overlaps(segments, shared, training.sfreq) if shared else []
    n_training = len(training.segments)
    for first, second, _ in overlaps:
        files = " and ".join(dict.fromkeys(segments[place].origin.file for place in sorted((first, second))))
        if (first < n_training) != (second < n_training):
            raise CortigraspError(
                f"The same samples come twice, in {files}: the test data overlap the training data, or are a "
                "filtered copy. Test on samples that no fit has seen."
            )
        if not training.cut:
            raise CortigraspError(
                f"The same samples come twice, in {files}, so a test fold would have been trained on. Give "
                "each recording once, with no copy or crop of it, filtered or not."
            )
    overlaps = [overlap for overlap in overlaps if overlap.first < n_training]
    if not overlaps:
        return training
    placed = with_places(training.segments, overlaps)
    count = sum(segment.place is not None for segment in placed)
    outcome = "Each sample is used once" if by_sample else "Those that do are held out together"
    notice(f"{count} of the {n_training} cut trials share samples with another. {outcome}.")
    return replace(training, segments=each_sample_once(placed) if by_sample else placed)


def _identified(
    dataset: Dataset, data: DataSettings, hashes: dict[str, str], simulation: dict[str, Any] | None
) -> LoadedData:
    key = samples_digest(dataset, data, hashes, simulation)
    # Every job filters the targets one column at a time, which is several times faster in this layout.
    segments = [replace(segment, targets=np.asfortranarray(segment.targets)) for segment in dataset.segments]
    return LoadedData(replace(dataset, segments=segments), hashes, key)
