import mne
import pytest

from cortigrasp.features.scalp import REGIONS, in_set, scalp_positions

NAMES = ["Fp1.", "af7 ", "EEG F4-REF", "Fc3.", "Cz..", "CP4", "T3", "c6", "PO8", "Oz", "M1", "force"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("no_frontal", NAMES[2:]),
        ("sensorimotor", ["Fc3.", "Cz..", "CP4"]),
        ("left", ["Fp1.", "af7 ", "Fc3.", "T3"]),
        ("right_frontal", ["EEG F4-REF"]),
        ("left_sensorimotor", ["Fc3.", "Cz.."]),
        ("right_temporal", ["c6"]),
        ("left_parieto_occipital", ["Oz"]),
    ],
)
def test_named_sets_ignore_case_and_padding(name, expected):
    assert in_set(NAMES, name) == expected


def test_regions_cover_a_whole_montage_and_agree_with_its_geometry():
    positions = scalp_positions(mne.channels.make_standard_montage("biosemi64").ch_names)
    members = {region: in_set(list(positions), region) for region in REGIONS}
    assert {name for names in members.values() for name in names} == set(positions)
    for region, names in members.items():
        side = -1 if region.startswith("left") else 1
        assert all(side * positions[name][0] > -1e-6 for name in names)
    assert min(positions[name][1] for name in members["left_frontal"]) > 0
    assert max(positions[name][1] for name in members["left_parieto_occipital"]) < 0
