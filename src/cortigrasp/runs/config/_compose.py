"""Composing the config with Hydra, and explaining what it refuses."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, OverrideType, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.study import Settings, flatten, unknown_setting, with_defaults

_PACKAGE = Path(__file__).parents[2]
# A wheel holds conf/ inside the package; an editable install finds it at the checkout's root.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
_FILE_KEYS = ("path", "target_path", "events_path")
PATH_KEYS = ("out", *(f"{group}.{key}" for group in ("data", "test") for key in _FILE_KEYS))
# The settings that change no file of a run but config.yaml.
HOUSEKEEPING = ("out", "overwrite", "cache")
# These hold only the keys that are given: any of `data`, or the arguments of some class.
_FREE = ("test.", *(f"trainer.{key}." for key in ("callbacks", "logger", "optimizer", "scheduler")))
_CHOSEN = "cortigrasp_chosen"  # the config that the command line's values are applied to


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def compose_config(overrides: Sequence[str]) -> Settings:
    """Return the resolved, checked settings for `key=value` overrides."""
    words = [quote_path(word) for word in overrides]
    parsed = [_single(word) for word in words]
    groups = {path.name for path in CONF.iterdir() if path.is_dir()}
    choices = {item.key_or_group: str(item.value()) for item in parsed if item.key_or_group in groups}
    _check_choices(choices)
    try:
        defaults = _defaults(choices)
        changes = [
            _checked(word, item, defaults)
            for word, item in zip(words, parsed, strict=True)
            if item.key_or_group not in groups
        ]
        values = _assigned(defaults, changes) or _composed(defaults, changes)
    except (HydraException, OmegaConfBaseException) as error:
        reason = " ".join(str(error.__cause__ or error).splitlines()[:2])
        raise CortigraspError(f"The settings cannot be combined: {reason}. See docs/config.md.") from error
    return Settings.from_dict(values)


def _composed(defaults: dict[str, Any], changes: list[str]) -> Any:
    ConfigStore.instance().store(_CHOSEN, defaults)
    with own_hydra():
        return OmegaConf.to_container(compose(_CHOSEN, changes), resolve=True, throw_on_missing=True)


def _assigned(defaults: dict[str, Any], changes: list[str]) -> Any:
    """Apply plain `key=value` words as Hydra would, without the time that it takes to start.

    Returns None for any other kind of word, and for a mistake, which Hydra is then to explain.
    """
    config = OmegaConf.create(defaults, flags={"struct": True})
    try:
        for item in map(parse_override, changes):
            if item.type is not OverrideType.CHANGE or item.package is not None:
                return None
            OmegaConf.update(config, item.key_or_group, item.value(), merge=True)
        return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException:
        return None


@contextmanager
def own_hydra() -> Iterator[None]:
    """Let Hydra see our conf/, even inside a program that uses Hydra itself."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = outer


def data_settings(path: str, overrides: Sequence[str]) -> dict[str, Any]:
    """Return the `data` settings for reading one recording outside a run."""
    for word in overrides:
        if not word.startswith("data."):
            raise CortigraspError(
                f"{word!r} is not understood here. Give one file, and data.key=value settings only."
            )
    return {**compose_config(["study=features", *overrides]).data.as_dict(), "path": path}


def settings_that_count(settings: Settings) -> dict[str, Any]:
    """Return, by dotted key, the settings by which two runs are the same run."""
    return flatten({key: value for key, value in settings.as_dict().items() if key not in HOUSEKEEPING})


def decoder_defaults(target: object) -> dict[str, Any]:
    """Return the arguments that conf/ gives a decoder's class."""
    return next((dict(values) for values in _decoder_files() if values.get("_target_") == target), {})


@cache
def _decoder_files() -> list[dict[str, Any]]:
    return [yaml.safe_load(path.read_bytes()) for path in sorted((CONF / "decoder").glob("*.yaml"))]


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def quote_path(word: str) -> str:
    """Quote a path for Hydra's grammar, which reads meaning into commas, brackets, `=` and much else."""
    key, _, value = word.partition("=")
    if key not in PATH_KEYS or value in ("", "null") or value[0] in "'\"" or "${" in value:
        return word
    exists = len(value) < 255 and Path(value).exists()
    if not exists and (value[0] == "[" or ("," in value and key != "out")):
        return word
    return f"{key}={quoted(value)}"


def parse_override(word: str, loader: ConfigLoader | None = None) -> Override:
    if "=" not in word and not word.startswith("~"):
        raise CortigraspError(f"{word!r} is no setting. Write key=value, as in data.path={word}.")
    try:
        return OverridesParser.create(loader).parse_override(word)
    except HydraException as error:
        raise CortigraspError(
            f"Hydra cannot read {word!r}. Put quotes around each name or path that has unusual characters, "
            'and protect them from the shell: \'data.targets=["force (N)","EMG=1"]\'.'
        ) from error


def _single(word: str) -> Override:
    override = parse_override(word)
    if override.is_hydra_override():
        raise CortigraspError(f"{word!r} is a setting of a sweep. Add -m, or leave it out.")
    if override.is_sweep_override():
        key = override.key_or_group
        message = f"{word!r} gives several values. To run each, add -m."
        if not options(key):
            message += f" For one list, write '{key}=[a,b]'; for a name with a comma, '{key}=\"a,b\"'."
        raise CortigraspError(message)
    return override


def _check_choices(choices: dict[str, str]) -> None:
    if "study" not in choices:
        raise CortigraspError(
            f"Say which study to run, as study=NAME. The studies are {listing(options('study'))}."
        )
    for group, choice in choices.items():
        if choice not in options(group):
            raise CortigraspError(
                f"There is no {group} {choice!r}.{suggest(choice, options(group))} Choose from "
                f"{listing(options(group), 30)}."
            )


def _defaults(choices: dict[str, str]) -> dict[str, Any]:
    """Return every setting as the chosen YAML files and the schema leave it, with no ${...} resolved."""
    values = _from_files(tuple(choices.items()))
    task = Settings.from_dict({"task": values["task"]}).task
    # One name, such as `auto`, can mean another class for each task.
    variant = f"{choices.get('decoder')}_{'classifier' if task.classifies else task.kind}"
    if variant in options("decoder"):
        return _from_files(tuple({**choices, "decoder": variant}.items()))
    return values


@cache
def _from_files(choices: tuple[tuple[str, str], ...]) -> dict[str, Any]:
    with own_hydra():
        values: Any = OmegaConf.to_container(
            compose("config", [f"{group}={name}" for group, name in choices])
        )
    return with_defaults(values)


def _checked(word: str, item: Override, defaults: Mapping[str, Any]) -> str:
    """Refuse an unknown key."""
    key = item.key_or_group
    if item.is_add() or item.is_force_add():
        return word
    if key.startswith(_FREE) and not item.is_delete():
        return f"++{word}"
    known = flatten(defaults)
    if key not in defaults and not any(name == key or name.startswith(f"{key}.") for name in known):
        raise unknown_setting(key, [*known, *defaults])
    return word
