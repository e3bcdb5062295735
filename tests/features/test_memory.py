"""The memory of a causal front end follows its features, and not the length of the recording."""

import tracemalloc

import mne
import numpy as np
import pytest
import torch

from cortigrasp.features.extract import extract, survey
from cortigrasp.features.front_ends import band_power_front_end, time_domain_front_end
from cortigrasp.io.loading.load import load_dataset

N_CHANNELS, SFREQ = 64, 1000.0
FRONT_ENDS = {
    "band power": lambda names: band_power_front_end(names, SFREQ, notch=50, bands=[(70, 115)], step=0.25),
    "time domain": lambda names: time_domain_front_end(names, SFREQ, causal=True, rate=10),
}


@pytest.fixture(scope="module")
def datasets(tmp_path_factory):
    """A recording of 70 s and one of twice that, in files that are read in pieces."""
    folder, found = tmp_path_factory.mktemp("long"), []
    samples = 1e-5 * np.random.default_rng(0).random((N_CHANNELS, 140_000))
    for count in (70_000, 140_000):
        raw = mne.io.RawArray(samples[:, :count], mne.create_info(N_CHANNELS, SFREQ, "ecog"), verbose="error")
        raw.save(folder / f"{count}_raw.fif", verbose="error")
        found.append(load_dataset(folder / f"{count}_raw.fif"))
    return found


def peak_bytes(work):
    """Return the most that NumPy held at once, plus the most that torch did."""
    tracemalloc.start()
    try:
        with torch.profiler.profile(profile_memory=True) as profile:
            work()
            of_numpy = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
    finally:
        tracemalloc.stop()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return of_numpy + np.cumsum(changes).max()


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_a_longer_recording_takes_little_more_memory(datasets, name):
    def peak(dataset):
        front_end = FRONT_ENDS[name](dataset.neural)
        return peak_bytes(lambda: extract(dataset, survey(dataset, dataset.neural).stretches, front_end))

    short, long = map(peak, datasets)
    added_samples = 8 * 70_000 * N_CHANNELS
    assert long - short < 0.1 * added_samples
