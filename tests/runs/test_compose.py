"""Plain overrides are applied without starting Hydra, and give what Hydra gives."""

import pytest

from cortigrasp.runs.config import _compose

CASES = [
    ["study=ecog_force", "seed=3", "features.bands=[[0,4],[70,115]]", "data.path='a b.vhdr'", "out=null"],
    ["study=eeg_kinematics", "channels=[C3,Cz]", "cv={folds:4}", "chance.surrogates=${cv.folds}"],
    ["study=features", "decoder.alpha=1e-3", "decoder.alpha=auto"],
]


@pytest.mark.parametrize("words", CASES)
def test_plain_words_give_hydras_result(words):
    defaults = _compose._defaults({"study": words[0].removeprefix("study=")})
    assert _compose._assigned(defaults, words[1:]) == _compose._composed(defaults, words[1:])


@pytest.mark.parametrize("word", ["+trainer.max_time=1", "~seed", "cv={no_such_key:4}", "seed=${nothing}"])
def test_other_words_and_mistakes_are_left_to_hydra(word):
    assert _compose._assigned(_compose._defaults({"study": "features"}), [word]) is None
