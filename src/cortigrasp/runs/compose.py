"""Composing the settings: Hydra joins the chosen YAML files, and the given values are then put in."""

import inspect
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NamedTuple

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.registry import Registry
from cortigrasp.settings.run import Settings, with_defaults
from cortigrasp.settings.schema import flatten, unknown_setting
from cortigrasp.settings.words import escaped

_PACKAGE = Path(__file__).parents[1]
# A wheel holds conf/ inside the package; an editable install finds it at the checkout's root.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
_FILE_KEYS = ("path", "target_path", "events_path")
PATH_KEYS = ("out", "start", *(f"{group}.{key}" for group in ("data", "test") for key in _FILE_KEYS))
# The settings that change no file of a run but config.yaml.
HOUSEKEEPING = ("out", "overwrite", "cache")
# These hold only the keys that are given: any of `data`, or the arguments of some class.
_FREE = ("test.", *(f"trainer.{key}." for key in ("callbacks", "logger", "optimizer", "scheduler")))
_users_folder: ContextVar[Path | None] = ContextVar("users_folder", default=None)


class Change(NamedTuple):
    """One given setting. Only `add` may bring a key that the defaults lack."""

    key: str
    value: Any
    how: Literal["set", "add", "delete"] = "set"


@contextmanager
def with_config_dir(folder: str | PathLike[str] | None) -> Iterator[None]:
    """Find options in a user's folder too, which is laid out as conf/ is."""
    path = None if folder is None else Path(folder).expanduser().resolve()
    if path is not None:
        _check_config_dir(path)
    before = _users_folder.set(path)
    try:
        yield
    finally:
        _users_folder.reset(before)


def options(group: str) -> list[str]:
    """Return what a group offers: our files, the user's, and the decoders of other packages."""
    folders = filter(None, (CONF, _users_folder.get()))
    names = {path.stem for folder in folders for path in (folder / group).glob("*.yaml")}
    names -= {path.stem for path in (CONF / group).glob("*_published.yaml")}
    return sorted(names | set(_added_decoders().added if group == "decoder" else ()))


def compose_config(overrides: Sequence[str]) -> Settings:
    """Return the resolved, checked settings for `key=value` words."""
    changes = []
    for item in map(_single, map(quote_path, overrides)):
        how: Any = "delete" if item.is_delete() else "add" if item.is_add() or item.is_force_add() else "set"
        changes.append(Change(item.key_or_group, item.value(), how))
    return compose_changes(changes)


def compose_values(values: Mapping[str, Any]) -> Settings:
    """Return the same for plain Python values by dotted key. Their text is never interpolated."""
    changes = [
        Change(key.lstrip("+"), _literal(value), "add" if key.startswith("+") else "set")
        for key, value in values.items()
    ]
    return compose_changes(changes)


def compose_changes(changes: Sequence[Change]) -> Settings:
    """Apply the changes to the defaults. A whole `decoder={_target_:...}` takes the place of its file."""
    groups = {path.name for path in CONF.iterdir() if path.is_dir()}
    choices = {key: str(value) for key, value, _ in changes if key in groups and not isinstance(value, dict)}
    start = None
    if path := {key: value for key, value, _ in changes}.get("start"):
        from cortigrasp.runs import start as starting  # loads torch

        start = starting.open_start(str(path))
        choices.setdefault("study", starting.study_of(start, options("study")))
    _check_choices(choices)
    # A study whose defaults have left its paper's method keeps that in a file of its own.
    protocol = {key: value for key, value, _ in changes}.get("protocol")
    if protocol == "published" and (CONF / "study" / f"{choices['study']}_published.yaml").exists():
        choices["study"] += "_published"
    try:
        whole = {key: value for key, value, _ in changes if key == "decoder" and "_target_" in _keys(value)}
        defaults = _defaults(choices) | whole
        config = OmegaConf.create(defaults, flags={"struct": True})
        for change in changes:
            if change.key not in choices | whole:
                _apply(config, change, defaults)
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        reason = " ".join(str(error.__cause__ or error).splitlines()[:2])
        raise CortigraspError(f"The settings cannot be combined: {reason}. See docs/config.md.") from error
    settings = Settings.from_dict(values)
    return (
        starting.like_start(settings, start, [change.key for change in changes], decoder_defaults)
        if start
        else settings
    )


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


def decoder_name(target: object) -> str:
    """Return what a user types for a decoder's class, or else the class's own name."""
    named = zip(sorted((CONF / "decoder").glob("*.yaml")), _decoder_files(), strict=True)
    names = (
        path.stem.removesuffix("_classifier") for path, values in named if values.get("_target_") == target
    )
    return next(names, str(target).rpartition(".")[2])


@cache
def _decoder_files() -> list[dict[str, Any]]:
    return [yaml.safe_load(path.read_bytes()) for path in sorted((CONF / "decoder").glob("*.yaml"))]


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def quote_path(word: str) -> str:
    """Quote a path or a pattern for Hydra's grammar, which reads meaning into commas, brackets and more."""
    key, _, value = word.partition("=")
    if key.endswith(("subject_pattern", "session_pattern")) and value != "null" and value[:1] not in "'\"":
        return f"{key}={quoted(value)}"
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
    if override.package is not None:
        raise CortigraspError(f"{word!r} moves a group with @, which is not supported. Leave that out.")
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


def _check_config_dir(folder: Path) -> None:
    files = [
        path.relative_to(folder) for path in folder.glob("*/*.yaml") if (CONF / path.parent.name).is_dir()
    ]
    if not files:
        raise CortigraspError(
            f"{folder} holds no file of settings. Give a folder with files such as study/NAME.yaml or "
            "decoder/NAME.yaml."
        )
    # A run's record names its options, so one name must always mean one thing.
    taken = [file for file in files if (CONF / file).exists()]
    if taken:
        raise CortigraspError(f"{listing(taken)} in {folder} is the name of one of ours. Give it another.")


def _defaults(choices: dict[str, str]) -> dict[str, Any]:
    """Return every setting as the chosen YAML files and the schema leave it, with no ${...} resolved."""
    values = _from_files(choices)
    task = Settings.from_dict({"task": values["task"]}).task
    # One name, such as `auto`, can mean another class for each task.
    variant = f"{choices.get('decoder')}_{'classifier' if task.classifies else task.kind}"
    return _from_files({**choices, "decoder": variant}) if variant in options("decoder") else values


def _from_files(choices: dict[str, str]) -> dict[str, Any]:
    words, folder = [f"{group}={name}" for group, name in choices.items()], _users_folder.get()
    added = _added_decoders()
    for name in added.added:
        if name == choices.get("decoder"):
            _offer_to_hydra(name, added[name])
        elif folder:  # whose files may name it
            with suppress(CortigraspError):
                _offer_to_hydra(name, added[name])
    values = (
        _users_composition(words, folder, choices["study"]) if folder else _kept_composition(tuple(words))
    )
    if choices.get("decoder") in added.added:  # a study sets keys such as n_lags, which it may not have
        taken = {"_target_", *inspect.signature(added[choices["decoder"]]).parameters}
        return values | {"decoder": {key: value for key, value in values["decoder"].items() if key in taken}}
    return values


def _users_composition(words: Sequence[str], folder: Path, study: str) -> dict[str, Any]:
    values = _composition([*words, f"hydra.searchpath=[{quoted(f'file://{folder}')}]"])
    if isinstance(values["study"], dict):
        raise CortigraspError(f"study/{study}.yaml must begin with the line: # @package _global_")
    for key, value in values.items():
        if "." in key:
            group, _, name = key.partition(".")
            raise CortigraspError(
                f"A file in {folder} sets {key}. Nest its parts, as {group}: {{{name}: ...}}."
            )
        if key != "study" and isinstance(value, str) and options(key):
            raise CortigraspError(
                f"A file in {folder} sets {key} to a name. Put `override /{key}: {value}` in its defaults."
            )
    return values | {"study": study}


def _composition(words: Sequence[str]) -> dict[str, Any]:
    with own_hydra():
        values: Any = OmegaConf.to_container(compose("config", list(words)))
    return with_defaults(values)


_kept_composition = cache(_composition)  # a sweep asks for the same many times


def _added_decoders() -> Registry:
    return Registry("decoders", dict.fromkeys(path.stem for path in (CONF / "decoder").glob("*.yaml")))


def _offer_to_hydra(name: str, kind: type) -> None:
    """Make the option of another package's decoder, whose settings are its constructor's arguments."""
    option: dict[str, Any] = {"_target_": f"{kind.__module__}.{kind.__qualname__}"}
    for key, parameter in inspect.signature(kind).parameters.items():
        if key == "seed":
            option[key] = "${seed}"
        elif key != "device" and parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            with suppress(TypeError):  # a default that is no plain value stays the class's own
                option[key] = (
                    "???"
                    if parameter.default is parameter.empty
                    else json.loads(json.dumps(parameter.default))
                )
    ConfigStore.instance().store(name, option, group="decoder")


def _apply(config: DictConfig, change: Change, defaults: Mapping[str, Any]) -> None:
    key, value, how = change
    is_free = how == "add" or f"{key}.".startswith(_FREE)
    known = flatten(defaults)
    if not (is_free or key in defaults or any(name == key or name.startswith(f"{key}.") for name in known)):
        group, _, name = key.partition(".")
        files = sorted((CONF / "decoder").glob("*.yaml")) if group == "decoder" else []
        owners = [f"decoder={file.stem}" for file in files if name in OmegaConf.load(file)]
        whose = f" {listing(owners, 3)} would have it." if owners else ""
        raise CortigraspError(f"{unknown_setting(key, [*known, *defaults])}{whose}")
    if how != "delete":
        return OmegaConf.update(config, key, value, merge=True, force_add=is_free)
    group, _, name = key.rpartition(".")
    with open_dict(config):
        OmegaConf.select(config, group).pop(name, None)


def _keys(value: Any) -> list[str]:
    return list(value) if isinstance(value, dict) else []


def _literal(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_literal(item) for item in value]
    return escaped(value) if isinstance(value, str) else value
