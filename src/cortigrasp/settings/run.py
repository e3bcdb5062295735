"""All the settings of a run, and the manual's table of them."""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, get_args

from cortigrasp.errors import CortigraspError
from cortigrasp.settings.data import PER_FILE, DataSettings
from cortigrasp.settings.groups import (
    AnalysisSettings,
    CacheSettings,
    ChanceSettings,
    CrossValidationSettings,
    CsvLoggerSettings,
    SaveSettings,
    SearchSettings,
    SelectionSettings,
    SimulationSettings,
    TargetSettings,
    TrainerSettings,
    TrialSettings,
    WandbLoggerSettings,
)
from cortigrasp.settings.kinds import (
    BandPowerSettings,
    ClassificationSettings,
    ContinuousSettings,
    FeatureSettings,
    MovementSettings,
    OnsetSettings,
    TaskSettings,
)
from cortigrasp.settings.schema import (
    ANYTHING,
    FLAG,
    NAMES,
    TEXT,
    Group,
    Names,
    Rule,
    Spec,
    count,
    one_of,
    optional,
    setting,
)

# Each group's class. Where it has several, the group's `kind` chooses.
GROUPS: dict[str, tuple[type[Group], ...]] = {
    "task": (ContinuousSettings, ClassificationSettings, MovementSettings, OnsetSettings),
    "data": (DataSettings,),
    "features": get_args(FeatureSettings),
    "targets": (TargetSettings,),
    "trials": (TrialSettings,),
    "cv": (CrossValidationSettings,),
    "selection": (SelectionSettings,),
    "chance": (ChanceSettings,),
    "analyses": (AnalysisSettings,),
    "simulation": (SimulationSettings,),
    "trainer": (TrainerSettings,),
    "search": (SearchSettings,),
    "logger": (CsvLoggerSettings, WandbLoggerSettings),
    "save": (SaveSettings,),
    "cache": (CacheSettings,),
}
# The decoder's arguments, which it checks, and the `data` settings that differ for the test recordings.
OPEN_GROUPS = ("decoder", "test")
_DEVICE = Rule("auto, cpu, cuda or cuda:N", lambda value: isinstance(value, str))
HEADING = "## Every setting"


@dataclass(frozen=True)
class Settings(Group):
    """What a run does. `study` is only a name: no code asks which study it is in."""

    study: str = setting("study", ANYTHING, "")
    channels: Names = setting(
        "auto",
        NAMES,
        "A [named set](studies/eeg_kinematics.md#channel-sets), a list of names or patterns, or a count for "
        "the best N. `auto` is those over the motor cortex in scalp EEG, and else `all`",
    )
    artefacts: Literal["remove", "keep"] = setting(
        "remove",
        one_of("remove", "keep"),
        "Whether the decoder's EEG is [cleaned](artefacts.md) of eyes, muscles and the cue. The verdict's "
        "always is",
    )
    protocol: Literal["strict", "published"] = setting(
        "strict",
        one_of("strict", "published"),
        "`strict`, or a paper's own [protocol](evaluation.md#protocols), `published`",
    )
    adapt: Literal["none", "running", "supervised"] = setting(
        "none",
        one_of("none", "running", "supervised"),
        "`running` follows the inputs' statistics, causally and without labels. `supervised` also "
        "[learns](learning.md) from each test trial or block once it is scored",
    )
    start: str | None = setting(
        None, optional(TEXT), "A run folder or decoder file to [go on from](learning.md), without its data"
    )
    each: Literal["subject", "session"] | None = setting(
        None,
        optional(one_of("subject", "session")),
        "With `-m`: [one job for each](people.md#one-job-a-person) `subject` or `session`, on its own files",
    )
    seed: int = setting(0, count(0, 2**32 - 1), "For surrogates, shuffles, ICA, networks and simulations")
    device: str = setting("auto", _DEVICE, "`cpu`, `cuda` or `cuda:N`; `auto` takes CUDA where there is one")
    out: str | None = setting(
        None, optional(TEXT), "The run folder, or with `-m` their parent. By default, `runs/STUDY-DATE-TIME`"
    )
    overwrite: bool = setting(False, FLAG, "Replace a finished run")

    task: TaskSettings = field(default_factory=ContinuousSettings)
    data: DataSettings = field(default_factory=DataSettings)
    features: FeatureSettings = field(default_factory=BandPowerSettings)
    targets: TargetSettings = field(default_factory=TargetSettings)
    trials: TrialSettings = field(default_factory=TrialSettings)
    cv: CrossValidationSettings = field(default_factory=CrossValidationSettings)
    selection: SelectionSettings = field(default_factory=SelectionSettings)
    chance: ChanceSettings = field(default_factory=ChanceSettings)
    analyses: AnalysisSettings = field(default_factory=AnalysisSettings)
    simulation: SimulationSettings = field(default_factory=SimulationSettings)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    search: SearchSettings = field(default_factory=SearchSettings)
    logger: CsvLoggerSettings = field(default_factory=CsvLoggerSettings)
    save: SaveSettings = field(default_factory=SaveSettings)
    cache: CacheSettings = field(default_factory=CacheSettings)
    decoder: dict[str, Any] = field(default_factory=dict)
    test: dict[str, Any] = field(default_factory=lambda: {"path": None})

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Settings":
        """Check nested plain values. What they leave out has its default."""
        own = {name: value for name, value in values.items() if name not in (*GROUPS, *OPEN_GROUPS)}
        cls.check(own, "")
        for name in values.keys() - own.keys():
            if not isinstance(values[name], Mapping):
                raise CortigraspError(
                    f"{name} is a group of settings. Set one of them, as in {name}.KEY=VALUE."
                )
            if name in GROUPS:
                own[name] = _parse_group(name, values[name])
            else:
                own[name] = dict(values[name])
        DataSettings.check(own.get("test", {}), "test.")
        return cls(**own)

    def as_dict(self) -> dict[str, Any]:
        """Return nested plain values, as `config.yaml` holds them."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return values | {name: values[name].as_dict() for name in GROUPS}

    @property
    def published(self) -> bool:
        return self.protocol == "published"

    @property
    def test_data(self) -> DataSettings:
        """How the test recordings are read. What belongs to one training file is not carried over."""
        listed = [key for key in ("classes", "file_labels") if isinstance(getattr(self.data, key), list)]
        return replace(self.data, **{**dict.fromkeys((*PER_FILE, *listed)), **self.test})

    def unused(self, given: Collection[str] = ()) -> list[str]:
        """Return the keys that the run ignores, though they were `given` or differ from their default."""
        unused, known = [], set()
        for key, spec, value in self._entries():
            known.add(key)
            if spec.tasks and self.task.kind not in spec.tasks and (key in given or value != spec.default):
                unused.append(key)
        return unused + [key for key in given if key.startswith(("features.", "task.")) and key not in known]

    def _entries(self) -> Iterator[tuple[str, Spec, Any]]:
        groups: dict[str, Group] = {"": self} | {f"{name}.": getattr(self, name) for name in GROUPS}
        for prefix, group in groups.items():
            for name, spec in group.specs().items():
                yield prefix + name, spec, getattr(group, name)


def group_class(name: str, values: Mapping[str, Any]) -> type[Group]:
    """Return the class that holds a group with these values."""
    classes = GROUPS[name]
    if len(classes) == 1:
        return classes[0]
    by_kind = {each.defaults()["kind"]: each for each in classes}
    kind = values.get("kind")
    one_of(*by_kind).enforce(f"{name}.kind", kind)
    return by_kind[kind]


def _parse_group(name: str, values: Mapping[str, Any]) -> Group:
    """Keys of the group's other kinds are dropped: a study's file may set them for its own front end."""
    chosen = group_class(name, values)
    foreign = {key for other in GROUPS[name] for key in other.specs()} - chosen.specs().keys()
    return chosen.parse({key: value for key, value in values.items() if key not in foreign}, f"{name}.")


def with_defaults(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested values with every setting that they leave out, and no check of those that they give."""
    filled = Settings().as_dict() | dict(values)
    for name in GROUPS.keys() & values.keys():
        if isinstance(values[name], Mapping):
            filled[name] = group_class(name, values[name]).defaults() | dict(values[name])
    return filled


def reference_tables() -> str:
    """Return every setting with its default and meaning, as Markdown."""
    parts = [HEADING, "### General", _table(Settings, "")]
    for name, classes in GROUPS.items():
        for group in classes:
            kind = group.defaults().get("kind")
            title = f"`{name}` of kind `{kind}`" if kind else f"`{name}`"
            parts += [f"### {title}", group.__doc__ or "", _table(group, f"{name}.")]
    return "\n\n".join(filter(None, parts)) + "\n"


def _table(group: type[Group], prefix: str) -> str:
    rows = []
    for name, spec in group.specs().items():
        if not spec.meaning:
            continue
        meaning = spec.meaning
        if spec.tasks:
            meaning += f" (tasks: {', '.join(spec.tasks)})"
        rows.append(f"| `{prefix}{name}` | `{_typed(spec.default)}` | {meaning} |")
    return "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows]) if rows else ""


def _typed(value: Any) -> str:
    return json.dumps(value, separators=(",", ":")).replace('"', "")
