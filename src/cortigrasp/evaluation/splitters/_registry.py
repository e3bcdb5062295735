"""The splitters by name."""

from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.evaluation.splitters._groups import ByFile, BySession, BySubject, FixedTestSet
from cortigrasp.evaluation.splitters._pooled import ContiguousBlocks, DealtTrials, StratifiedTrials
from cortigrasp.evaluation.splitters._splitter import Splitter
from cortigrasp.registry import Registry

SPLITTERS = Registry(
    "splitters",
    {
        "block": ContiguousBlocks,
        "stratified": StratifiedTrials,
        "dealt": DealtTrials,
        "file": ByFile,
        "session": BySession,
        "subject": BySubject,
        "test": FixedTestSet,
    },
)
_CHOSEN_BY_THE_TASK = ("stratified", "dealt", "test")


def splitter_choices() -> list[str]:
    """Return the values that `cv.by` may have."""
    return [name for name in SPLITTERS if name not in _CHOSEN_BY_THE_TASK]


def make_splitter(by: str, n_folds: int, seed: int = 0, *, pooled: str = "block") -> Splitter:
    """Return the splitter for `cv.by`. `pooled` names the one that this task takes for `cv.by=block`."""
    choices = splitter_choices()
    if by not in choices:
        raise CortigraspError(f"cv.by has no {by!r}.{suggest(by, choices)} Choose from {listing(choices)}.")
    return SPLITTERS[pooled if by == "block" else by](n_folds, seed)
