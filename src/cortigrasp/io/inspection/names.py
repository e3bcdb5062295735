"""What the name of a variable or a column says of its content."""

import re
from pathlib import Path

# Each pattern is searched in a name's words, which are in lower case with one space between them.
BRAIN = re.compile(r"eeg|ecog|lfp|spik|neur|brain|cort(ex|ical)|firing|\b(meg|units?|mua|sbp|cnt|m 1)\b")
INTRACRANIAL = re.compile(r"ecog|\b[is] ?eeg|lfp|\b(grid|strip)")
FEATURES = re.compile(
    r"feat|power|spik|firing|\b(delta|theta|alpha|beta|gamma|hfa|lmp|fft|psd|band|rates?|counts?|units?|sbp)\b"
)
# In the order in which they are offered as targets.
BEHAVIOURS = {
    "force": re.compile(r"force|grip|torque|pressure|\b(load|mov|dyn(amo(meter)?)?)\b"),
    "fingers": re.compile(r"glove|finger|joint|angle|thumb|aperture|\b(dg|flex(ion)?|pinky|little|ring)\b"),
    "velocity": re.compile(r"veloc|speed|\b(vel|v[xyz])\b|vel[xyz]\b"),
    "position": re.compile(
        r"joystick|cursor|kinemat|traject|behavio|mocap|hand|wrist|elbow|position|movement|motion"
        r"|\b([xyz]?pos[xyz]?|kin|move)\b|\b[xyz] (mm|cm)$"
    ),
}
MUSCLE = re.compile(r"\bs?emg|muscle")
OUTPUT = re.compile(r"^y\b|\b(train|test) y\b|\b(targets?|outputs?)\b")
LABELS = re.compile(
    r"label|class|trig|marker|event|\b(y|stim(ulus)?|cues?|cond(ition)?s?|codes?|types?|typ|targets?|gestures?"
    r"|grasps?|objects?|direct(ion)?s?|task|switch|button)\b"
)
ONSETS = re.compile(r"onset|latenc|\b(pos|trig|events?|cues?|samples?|starts?|times?|idx|ind)\b")
CLOCK = re.compile(r"time|clock|stamp|\b(t|ts|sec|seconds)\b")
COUNTER = re.compile(r"\b(trials?|epoch|block|run|session|subject|frame|sample|counter|packet|id|idx)\b")
# Sensors that may be on the hand, though most are on the headset or record nothing.
SENSOR = re.compile(
    r"\b(acc|accel|accelerometer|acceleration|gyro|gyroscope|aux|analog|misc|erg|ain)[xyz]?\b"
)
NOT_THE_HAND = re.compile(r"\b(eye|gaze|pupil|head|target|tgt|goal|ball|elec|electrodes?|chan|locs?|brain)\b")
GEOMETRY = re.compile(r"\b(vert(s|ices)?|tri(s|angles)?|faces|mesh|surf(ace)?|normals|locs?|coords?)\b")
HELD_OUT = re.compile(r"\b(test|testing|eval|evaluation|val|valid|validation)\b")
_DEVICES = re.compile(r"glove|kinematics?|mocap|joints?|angles?|behaviou?r|\bemg")
GRASP_WORDS = re.compile(r"grasp|pinch|palmar|lateral|precision|\b(power|grip|reach)\b")


def words(name: str) -> str:
    """Spell `handVel_2` as "hand vel 2"."""
    kept = re.sub("ECoG|iEEG|sEEG|sEMG", lambda found: f" {found[0].lower()} ", name)
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", kept)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", parted)).lower()


def says(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.search(words(name)))


def behaviour_kind(name: str) -> str | None:
    """Return "emg", or a key of `BEHAVIOURS`, or None for a name that speaks of no behaviour."""
    if says(MUSCLE, name):
        return "emg"
    if says(NOT_THE_HAND, name):
        return None
    return next((kind for kind, pattern in BEHAVIOURS.items() if says(pattern, name)), None)


def recorded_by(path: Path) -> str | None:
    """Return the behaviour that a file or its folder is named after. A task, such as "grip", says nothing."""
    folder = path.absolute().parent.name
    if says(BRAIN, path.stem) or not (says(_DEVICES, path.stem) or _DEVICES.fullmatch(words(folder))):
        return None
    return behaviour_kind(path.stem) or behaviour_kind(folder)


def family(name: str) -> str:
    """Return what `finger1` shares with `finger2`, and `Force X` with `Force Y`."""
    return " ".join(word for word in words(name).split() if not re.fullmatch(r"\d+|.?[xyz]", word))
