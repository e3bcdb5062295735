"""Recordings of several days under fixed decoders."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cortigrasp._typing import Array
from cortigrasp.chain.chain import Chain
from cortigrasp.chain.streaming import load_chain
from cortigrasp.errors import CortigraspError, collecting_notices, notice
from cortigrasp.evaluation.baselines import fixed_baseline, fixed_chance
from cortigrasp.evaluation.folds import run_lengths
from cortigrasp.evaluation.surrogates import TrialRows
from cortigrasp.features.extract import Features
from cortigrasp.features.targets import at_features
from cortigrasp.progress import Progress, silent
from cortigrasp.realtime.recorder import run_files
from cortigrasp.realtime.success import success_rates
from cortigrasp.report.days import TRAINED_ON, Day, DecoderMap, days_report
from cortigrasp.report.maps import layout_in
from cortigrasp.report.page import Conclusion, Section, Table, write_report
from cortigrasp.runs.cache import input_hashes
from cortigrasp.runs.folder import RUN_FOLDER, read_metrics, read_settings, write_metrics
from cortigrasp.runs.outputs import drafting
from cortigrasp.runs.predict import Predicted, predict
from cortigrasp.settings.run import Settings
from cortigrasp.tasks.samples import decoded_files, tested_in_files
from cortigrasp.tasks.targets import (
    default_targets,
    envelopes,
    mix_up_metrics,
    prepare_targets,
)
from cortigrasp.tasks.trials import find_trials, onsets

_SURROGATES = 200
_WINDOW_SECONDS = 10.0
_AROUND_ONSET = np.arange(-1.0, 3.0, 0.05)
_OWN_FILES = (
    "path",
    "target_path",
    "events_path",
    "neural",
    "sessions",
    "subjects",
    "classes",
    "file_labels",
)


def compare_days(
    files: Sequence[Path],
    runs: Sequence[Path],
    data: Mapping[str, Any],
    out: Path,
    overwrite: bool,
    progress: Progress = silent,
) -> tuple[Conclusion, Table, bool]:
    """Write the report; return its verdict and summary, and whether anything was simulated.

    Each decoder reads the recordings, and finds targets and trials, as its own run did, but for `data`.
    """
    chains = [load_chain(run) for run in runs]
    folders = [run if run.is_dir() else run.parent for run in runs]
    configs = [read_settings(folder) for folder in folders]
    for run, config in zip(runs, configs, strict=True):
        if config.task.kind != "continuous":
            raise CortigraspError(
                f"{run} does not decode sample by sample. Apply it with `cortigrasp predict`, or repeat its "
                "run with these recordings as test.path."
            )
    names, labels = _distinct(folders), _distinct(files)
    trained_on = [set(read_metrics(folder)["inputs"].values()) for folder in folders]
    days, steered, simulated = [], [], False
    with drafting(out, overwrite, RUN_FOLDER) as folder, collecting_notices() as notices:
        for file, label in zip(files, labels, strict=True):
            progress(f"Decoding {label}", None)
            decoded = [
                predict(run, _data(config, file, data), may_lack_inputs=True)
                for run, config in zip(runs, configs, strict=True)
            ]
            dataset, simulated = decoded[0].dataset, simulated or any(each.simulated for each in decoded)
            is_live = run_files(file)[-1].is_file()
            events = [event.label for segment in dataset.segments for event in segment.events]
            by_decoder = {}
            if is_live and not any("played/" in event for event in events):
                # The hand's movement is then the decoder's own output.
                if any("/grasp/" in event for event in events):
                    steered.append(file)
            else:
                own = set(input_hashes(dataset).values())
                for number, name in enumerate(names):
                    title = name + TRAINED_ON if own <= trained_on[number] else name
                    by_decoder[title] = _scores(configs[number], chains[number], decoded[number])
            days.append(Day(label, *_stability(configs[0], decoded[0]), by_decoder))
        success = success_rates(steered) if steered else []
        features = chains[0].front_end.feature_names
        maps = [_map(name, chain, decoded[0]) for name, chain in zip(names, chains, strict=True)]
        progress("Writing the report", None)
        verdict, summary, sections = days_report(
            days, success, features, _AROUND_ONSET, list(filter(None, maps))
        )
        if notices:
            sections.append(Section("Notices", items=list(notices)))
        write_report(folder, "cortigrasp · across days", verdict, summary, sections, simulated)
        entries = {day.name: day.scores for day in days}
        write_metrics(
            folder, {"simulated": simulated, "days": entries, "success": [rate._asdict() for rate in success]}
        )
    return verdict, summary, simulated


def _distinct(paths: Sequence[Path]) -> list[str]:
    stems = [path.resolve().stem if path.is_file() else path.resolve().name for path in paths]
    return [stem if stems.count(stem) == 1 else f"{stem} ({number + 1})" for number, stem in enumerate(stems)]


def _data(config: Settings, file: Path, given: Mapping[str, Any]) -> dict[str, Any]:
    data = {key: value for key, value in config.data.as_dict().items() if key not in _OWN_FILES}
    data |= {key: value for key, value in given.items() if value is not None}
    return data | {
        "prepare_targets": envelopes(config.targets),
        "path": str(file),
        "targets": data["targets"] or default_targets(config.targets),
    }


def _scores(config: Settings, chain: Chain, decoded: Predicted) -> dict[str, dict[str, Any]]:
    dataset, outputs = decoded.dataset, decoded.outputs
    targets = prepare_targets(dataset, config.targets)
    missing = [name for name in targets.names if name not in decoded.names]
    if missing:
        raise CortigraspError(
            f"The decoder has no output called {missing[0]!r}. Give the same data.targets as in its run."
        )
    measured = at_features(targets.values, outputs)
    own = replace(outputs, x=outputs.x[:, [decoded.names.index(name) for name in targets.names]])
    since_start = np.concatenate([np.arange(length) for length in outputs.lengths])
    has_history = since_start >= chain.front_end.history + chain.decoder.n_lags - 1
    usable = has_history & np.isfinite(measured).all(axis=1)
    files = decoded_files(
        dataset, config, own, torch.from_numpy(measured), usable, find_trials(dataset, config)
    )
    tested = tested_in_files(dataset, own, files)
    mix_up_metrics(tested.by_file(slice(None)), targets.names)
    # The training targets are gone, so the baseline is this recording's own mean, which favours it.
    trials = None if tested.trial is None else TrialRows(run_lengths(tested.trial), tested.measured.device)
    baseline = fixed_baseline(files, tested.measured, trials)
    return tested.entries(targets.names, baseline, [fixed_chance(files, "phase", _SURROGATES)])


def _stability(config: Settings, decoded: Predicted) -> tuple[Array, Array, Array | None]:
    """Return the features' SD and range in each window, and their mean around the onsets."""
    features: Features | None = decoded.features
    assert features is not None
    x, dataset = features.x.numpy(), decoded.dataset
    seconds = len(x) * np.median(np.diff(features.position)) / dataset.sfreq
    windows = np.array_split(x, max(int(seconds // _WINDOW_SECONDS), 1))
    locked = None
    trials = find_trials(dataset, config)
    if trials:
        segment, onset = onsets(dataset, config, trials)
        rows = features.unbroken(segment, (_AROUND_ONSET[:, None] + onset) * dataset.sfreq, 1)
        whole = (rows >= 0).all(axis=0)
        if whole.any():
            locked = x[rows[:, whole]].mean(axis=1)
    return np.array([w.std(axis=0) for w in windows]), np.array([np.ptp(w, axis=0) for w in windows]), locked


def _map(name: str, chain: Chain, decoded: Predicted) -> DecoderMap | None:
    if not chain.decoder.has_weights:
        notice(f"{name} is no linear filter, so it has no map of weights.")
        return None
    front_end, weights = chain.front_end, chain.decoder.coef_.sum(axis=1)
    channels = front_end.used_channels
    owner = np.array(front_end.feature_channels)[chain.scaler.columns.numpy()][:, None] == np.array(channels)
    values = np.sqrt(weights**2 @ owner) if any(front_end.feature_bands) else weights @ owner
    return DecoderMap(name, chain.target_names, channels, values, layout_in(decoded.dataset, channels))
