"""Logs with a planted truth."""

import json

import numpy as np
import pytest
from scipy import stats

from cortigrasp.errors import CortigraspWarning
from cortigrasp.realtime.success import score_intent, score_runs

ACTIONS = {"a": "cylindrical", "b": "lateral"}
CHOICE = {"actions": ACTIONS, "patience": 4.0, "always_on": False}


def entries(markers, decisions, seconds, others=()):
    """Return a log at 10 Hz, given (seconds, label) and (seconds, class or None)."""
    decoders = {"classifier": ["a", "b", "rest"], "detector": ["rest", "onset", "detected"]}
    start = {
        "format": 1,
        "date": "2026-01-01",
        "sfreq": 10,
        "mode": "testing",
        "hand": True,
        "simulated": False,
    }
    log = [(0, "start", {**start, "decoders": decoders, "choice": CHOICE}), (0, "ready", {}), *others]
    log += [(time, "marker", {"label": label, "at": round(10 * time)}) for time, label in markers]
    for time, chosen in decisions:
        fields = {
            "outcome": "acted" if chosen else "unsure",
            "action": ACTIONS.get(chosen),
            "chosen_class": chosen,
        }
        log.append((time, "decision", {**fields, "trigger": "detector", "at": round(10 * time)}))
    log.append((seconds, "end", {}))
    log.sort(key=lambda entry: entry[0])
    return [{"type": kind, "sample": round(10 * time), **fields} for time, kind, fields in log]


def written(folder, log):
    (folder / "run.jsonl").write_text("".join(f"{json.dumps(entry)}\n" for entry in log))
    return folder / "run.vhdr"


def test_hits_false_activations_and_right_grasps_are_counted(tmp_path, cli):
    intents = [(10, "intent/a"), (30, "intent/b"), (50, "intent/a"), (70, "intent/b"), (110, "intent/a")]
    decisions = [(11, "a"), (13, "a"), (32, "a"), (40, "b"), (52, None), (73, "b")]
    fault = [(100, "fault", {}), (160, "resume", {})]
    path = written(tmp_path, entries([*intents, (40, "intent/rest")], decisions, 180, fault))
    rates, (score,) = score_runs([path])
    assert rates == [] and (score.n_hits, score.n_intents, score.n_unheard, score.n_unsure) == (3, 4, 1, 1)
    assert (score.n_false, score.false_per_minute, score.latency) == (2, 1, 2)
    assert (score.n_right, score.n_judged, score.chance_right_rate) == (2, 3, pytest.approx(4 / 9))
    assert "3 of 4 (75%)" in cli("success", path)[1]
    assert json.loads(cli("success", path, "--json", "--window", -0.5, 1.5)[1])["intent"][0]["n_hits"] == 1


def test_chance_agrees_with_closed_forms(tmp_path):
    onsets, meant, chosen = 5 + 20.0 * np.arange(14), "aaaaaaabbbbbbb", "aaaaabbabbbbba"
    log = entries(zip(onsets, meant, strict=True), zip(onsets + 1, chosen, strict=True), 280)
    score = score_intent(tmp_path, log)
    # At a steady pace, a shift finds all or none: 4.5 s of every 20 are within a window.
    assert (score.chance_hit_rate, score.hit_p) == pytest.approx((4.5 / 20, 4.5 / 20), abs=0.03)
    assert score.right_p == pytest.approx(stats.fisher_exact([[5, 2], [2, 5]], "greater").pvalue, abs=0.025)


def test_decisions_that_ignore_the_intent_beat_chance_no_more_often_than_they_should(tmp_path, monkeypatch):
    monkeypatch.setattr("cortigrasp.realtime.success._N_SURROGATES", 39)
    rng, p_values = np.random.default_rng(0), []
    for _ in range(200):
        onsets, times = (np.cumsum(least + rng.exponential(4, 60)) for least in (11, 7))
        intents = [(onset, rng.choice(["a", "a", "b"])) for onset in onsets[onsets < 300]]
        decisions = [(time, rng.choice(["a", "a", "a", "b"])) for time in times[times < 300]]
        score = score_intent(tmp_path, entries(intents, decisions, 300))
        p_values.append([score.hit_p, score.right_p])
    assert ((np.array(p_values) <= 0.05).mean(axis=0) <= 0.075).all()


def test_the_intents_come_from_cues_the_switch_or_named_markers(tmp_path):
    decisions = [(11, "b")]
    cue = [(14, "cue", {"label": "b", "at": 100})]
    assert score_intent(tmp_path, entries([], decisions, 20, cue)).n_right == 1
    switched = score_intent(tmp_path, entries([(5, "object/lateral"), (10, "Comment/switch")], decisions, 20))
    assert (switched.n_intents, switched.n_right, switched.latency) == (1, 1, 1)
    with pytest.warns(CortigraspWarning, match="Its markers: S 12.*--labels"):
        assert score_intent(tmp_path, entries([(10, "S 12")], decisions, 20)).n_hits is None
    named = score_intent(tmp_path, entries([(10, "S 12")], decisions, 20), ["S 12"])
    assert (named.n_hits, named.n_right) == (1, None)


def test_a_switch_or_the_space_bar_earns_no_credit_for_the_time(tmp_path, cli):
    log = entries([(10, "intent/a"), (30, "intent/b")], [(11, "a"), (31, "b")], 60)
    for entry in log:
        entry["trigger"] = "switch"
    assert score_intent(tmp_path, log).n_hits == 0
    del log[0]["decoders"]["detector"]
    score = score_intent(tmp_path, log)
    assert (score.n_right, score.hit_p) == (2, None)
    assert "timed by the switch" in cli("success", written(tmp_path, log))[1]
