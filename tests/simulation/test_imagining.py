import numpy as np
import pytest
from scipy import signal

from cortigrasp.errors import CortigraspError
from cortigrasp.simulation.imagery import imagery_eeg

CHANNELS = ["C3", "C4", "FCz"]


def trials(coupling):
    """Return each class's (trials, samples, channels), from 1 s before the cue."""
    recording = imagery_eeg(0, coupling, 60, classes=["a", "b", "rest"], channel_names=CHANNELS)
    eeg, cut = recording.get(CHANNELS), {}
    for event in recording.events:
        start = round(100 * event.onset)
        cut.setdefault(event.label, []).append(eeg[start - 100 : start + 400])
    return {label: np.array(pieces) for label, pieces in cut.items()}


def power(pieces, low, high):
    freqs, spectra = signal.welch(pieces[:, 200:450], 100, nperseg=100, axis=1)
    return spectra[:, (freqs >= low) & (freqs <= high)].mean(axis=(0, 1))


@pytest.mark.parametrize("band", [(9, 13), (18, 25)])
def test_each_class_desynchronises_its_own_source_only_when_coupled(band):
    coupled, uncoupled = trials(1.0), trials(0.0)
    for label, own in (("a", 0), ("b", 1)):
        change = power(coupled[label], *band) / power(coupled["rest"], *band)
        assert change[own] < 0.6 and change[own] < change[1 - own] - 0.15
        np.testing.assert_allclose(power(uncoupled[label], *band), power(uncoupled["rest"], *band), rtol=0.3)


def test_an_attempt_begins_with_a_slow_negative_wave_and_rest_has_none():
    coupled, uncoupled = trials(1.0), trials(0.0)
    wave = (coupled["a"] - uncoupled["a"]).mean(axis=0)[:, 2]
    assert (wave[:100] == 0).all()
    assert 150 < wave.argmin() < 190 and wave.min() < -15e-6
    assert np.array_equal(coupled["rest"], uncoupled["rest"])


def test_a_self_paced_participant_keeps_no_rhythm():
    events = imagery_eeg(n_trials=20, self_paced=True, channel_names=CHANNELS).events
    intervals = np.diff([event.onset for event in events])
    assert intervals.min() >= 11 and intervals.std() > 2
    assert sum(event.label == "lateral" for event in events) == 10
    with pytest.raises(CortigraspError, match="1 to 5 classes"):
        imagery_eeg(classes=["rest"])
