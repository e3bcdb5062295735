"""Decoded means the brain: planted eyes, muscles and cue responses are named, and not learnt from."""

import mne
import numpy as np
import pytest
import torch
from made_up import CAP, RATE, Person, accuracy, run
from scipy import signal

import cortigrasp as cg
from cortigrasp.features.artefacts import SOURCES, band_covariances, find_sites, fit_removal

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")


@pytest.mark.parametrize(
    ("study", "source", "settings"),
    [
        ("grasp_type", "eyes", {}),
        ("grasp_type", "eyes", {"channels": "all"}),
        ("motor_imagery", "muscles", {}),
        ("motor_imagery", "muscles", {"artefacts": "keep"}),
        ("motor_imagery", "cue", {"decoder": "auto", "decoder__n_networks": 0}),
    ],
)
def test_a_source_that_alone_knows_the_class_is_named(study, source, settings):
    result = run(study, Person().plant(source).raw, **settings)
    assert (result.metrics["decoded"], result.metrics["outcome"]) == (False, source)
    assert result.metrics["controls"][source] > 0.9
    assert (result.decoder.outcome, result.decoder.decoded) == (source, False)
    if "channels" in settings or "artefacts" in settings:
        assert accuracy(result) > 0.8 > result.metrics["cleaned"]


@pytest.mark.parametrize("source", SOURCES)
def test_a_source_that_reverses_does_not_mislead_the_decoder(source):
    train, test = Person(mu=0.6).plant(source), Person(mu=0.6, seed=1).plant(source, reverse=True)
    result = run("motor_imagery", train.raw, test.raw, decoder="auto", decoder__n_networks=0)
    assert result.metrics["decoded"] and accuracy(result) > 0.85
    assert result.metrics["controls"][source] < 0.2


def test_the_eog_cleans_a_cap_with_no_outer_electrodes_and_is_exported(tmp_path):
    person = Person(names=("FC3", "FC4", "C3", "Cz", "C4", "HEOG")).plant("eyes", 2)
    result = run("grasp_type", person.raw)
    assert result.metrics["outcome"] == "eyes" and accuracy(result) < 0.7
    step = torch.jit.load(result.export(tmp_path / "decoder.ts"))
    assert step.channel_names == list(person.names) and step.outcome == "eyes"
    streamed = step(torch.tensor(person.x.T), step.initial_state())[0]
    np.testing.assert_allclose(streamed, result.decoder.predict(person.x.T), atol=1e-8)


def test_unnamed_channels_cannot_tell_and_the_verdict_says_so():
    raw = Person(mu=0.5, names=("C3", "Cz", "C4")).raw.rename_channels({"C3": "x", "Cz": "y", "C4": "z"})
    metrics = run("motor_imagery", raw).metrics
    assert metrics["controls"] == dict.fromkeys(SOURCES) and metrics["decoded"]
    assert "cannot tell" in " ".join(metrics["verdict_text"])


def test_onsets_and_continuous_targets_are_checked_too():
    person = Person(labels=("left",) * 40).plant("eyes")
    assert run("onset", person.raw).metrics["outcome"] == "eyes"

    gaze = signal.sosfiltfilt(
        signal.butter(2, 0.8, fs=RATE, output="sos"), person.rng.standard_normal(24_000)
    )
    x = Person().x[:, : len(gaze)]
    for name, gain in {"F7": 1, "F8": -1, "Fp1": 0.5, "Fp2": -0.5, "C3": 0.2, "C4": -0.2}.items():
        x[CAP.index(name)] += 500e-6 * gain * gaze
    info = mne.create_info([*CAP, "hand"], RATE, ["eeg"] * len(CAP) + ["misc"])
    raw = mne.io.RawArray(np.vstack([x, gaze]), info, verbose="error")
    metrics = run("eeg_kinematics", raw, data__targets=["hand"], analyses__channel_curve=False).metrics
    assert (
        metrics["outcome"] == "eyes" and metrics["targets"]["hand"]["r"] < 0.3 < metrics["controls"]["eyes"]
    )


def test_the_cleaning_uses_no_labels():
    person = Person().plant("eyes")
    first = run("motor_imagery", person.raw, chance__surrogates=0).decoder
    person.labels = person.labels[::-1]
    second = run("motor_imagery", person.raw, chance__surrogates=0).decoder
    assert torch.equal(first.front_end.stages[0].matrix, second.front_end.stages[0].matrix)


@pytest.mark.parametrize("seed", range(5))
def test_a_planted_field_is_removed_and_a_local_source_stays(seed):
    rng = np.random.default_rng(seed)
    sites = find_sites(dict.fromkeys(CAP, "eeg"), {})
    field = rng.uniform(0.1, 0.4, len(CAP)) * rng.choice([-1, 1], len(CAP))
    field[CAP.index("F7")] = 1
    slow = signal.lfilter([1], [1, -0.98], rng.standard_normal((20, 800)))
    pieces = rng.standard_normal((20, 800, len(CAP))) + 10 * slow[..., None] * field
    removal = fit_removal(band_covariances(pieces, RATE), CAP, sites, sites.brain(CAP))
    assert removal.outputs == ["FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4"]
    assert np.abs(field @ removal.matrix).max() < 0.01
    assert np.linalg.norm(removal.matrix[CAP.index("C3")]) > 0.6


def test_electrodes_with_other_names_are_placed_by_their_positions():
    places = mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"]
    renamed = {f"E{number}": place for number, place in enumerate(places.values())}
    by_name = list(find_sites(dict.fromkeys(places, "eeg"), {}).role.values())
    by_place = list(find_sites(dict.fromkeys(renamed, "eeg"), renamed).role.values())
    assert np.mean(np.array(by_name) == by_place) > 0.85


@pytest.mark.parametrize("as_array", [False, True])
def test_the_rhythm_classifier_is_cleaned_too(as_array, tmp_path):
    people = Person(mu=0.7).plant("muscles", 2), Person(mu=0.7, seed=1).plant("muscles", 2, reverse=True)
    train, test = (person.epochs().get_data() if as_array else person.epochs() for person in people)
    options = {"sfreq": RATE, "ch_names": CAP} if as_array else {}
    fitted = cg.RhythmClassifier(**options).fit(train, people[0].labels)
    fooled = cg.RhythmClassifier(**options, artefacts="keep").fit(train, people[0].labels)
    assert fitted.score(test, people[1].labels) > 0.8 > 0.3 > fooled.score(test, people[1].labels)
    step = torch.jit.load(cg.export_decoder(fitted, tmp_path / "rhythms.ts", train))
    streamed = step(torch.tensor(people[1].epochs().get_data(step.channel_names)[0].T), step.initial_state())[
        0
    ]
    np.testing.assert_allclose(streamed[-1], fitted.predict_proba(test)[0], atol=1e-8)


def test_the_rhythm_classifier_uses_the_eog_of_epochs():
    person = Person(names=("C3", "Cz", "C4", "HEOG")).plant("eyes", 2)
    fitted = cg.RhythmClassifier().fit(person.epochs(), person.labels)
    assert fitted.cleaning_.inputs == list(person.names) and fitted.n_features_in_ == 3
    with pytest.raises(cg.CortigraspError, match="cleaned by HEOG"):
        fitted.predict(person.epochs().get_data("eeg"))


def test_compare_offers_no_winner_that_read_the_eyes(cli, tmp_path):
    raw = Person().plant("eyes").raw
    for channels in ("all", "auto"):
        run("grasp_type", raw, channels=channels, save__figures=False).save(tmp_path / channels)
    status, said, _ = cli("compare", tmp_path)
    assert status == 0 and "The source is the eyes" in said and "cortigrasp export" not in said


@pytest.mark.parametrize(("mu", "outcome"), [(1.0, "muscles"), (0.4, "decoded")])
def test_a_muscle_that_no_electrode_lies_over_is_not_taken_for_the_brain(mu, outcome):
    names = ("FC3", "FC4", "C5", "C3", "Cz", "C4", "C6", "CP3", "CP4")
    person = Person(mu=mu, names=names)
    for start, label in zip(person.starts, person.labels, strict=True):
        burst = 20e-6 * person._noise([25, 48], 300)
        for name, gain in zip(("C5", "C3") if label == "left" else ("C6", "C4"), (1, 0.3), strict=True):
            person.x[names.index(name), start + 50 : start + 350] += gain * burst
    result = run("motor_imagery", person.raw)
    assert accuracy(result) > 0.9 and result.metrics["outcome"] == outcome


@pytest.mark.parametrize(("mu", "outcome"), [(1.0, "eyes"), (0.4, "decoded")])
def test_a_fast_source_at_the_brow_is_not_taken_for_the_brain(mu, outcome):
    assert run("motor_imagery", Person(mu=mu).plant("brow").raw).metrics["outcome"] == outcome


def test_a_source_is_named_with_few_surrogates_too():
    assert (
        run("motor_imagery", Person().plant("eyes").raw, chance__surrogates=30).metrics["outcome"] == "eyes"
    )
