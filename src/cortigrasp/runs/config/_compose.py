"""Composing the config with Hydra, and explaining what it refuses."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.runs._settings import Config, check_settings

_PACKAGE = Path(__file__).parents[2]
# A wheel holds conf/ inside the package; an editable install finds it at the checkout's root.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
PATH_KEYS = ("data.path", "data.target_path", "data.events_path", "out")
# The settings that change no file of a run but config.yaml.
HOUSEKEEPING = ("out", "overwrite", "cache")


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def compose_config(overrides: Sequence[str]) -> Config:
    """Return the resolved, checked config for `key=value` overrides."""
    words = [quote_path(word) for word in overrides]
    parsed = [(word, _single(word)) for word in words]
    groups = {path.name for path in CONF.iterdir() if path.is_dir()}
    choices = {item.key_or_group: str(item.value()) for _, item in parsed if item.key_or_group in groups}
    if "study" not in choices:
        raise CortigraspError(
            f"Say which study to run, as study=NAME. The studies are {listing(options('study'))}."
        )
    for group, choice in choices.items():
        if choice not in options(group):
            raise CortigraspError(
                f"There is no {group} {choice!r}.{suggest(choice, options(group))} Choose from "
                f"{listing(options(group))}."
            )
    try:
        defaults = _defaults(tuple(f"{group}={choice}" for group, choice in choices.items()))
        for _, item in parsed:
            if not (item.is_add() or item.is_force_add()):
                _check_key(item.key_or_group, defaults)
        with initialize_config_dir(str(CONF), version_base="1.3"):
            config = Config(_plain(compose("config", words)))
    except (HydraException, OmegaConfBaseException) as error:
        reason = " ".join(str(error.__cause__ or error).splitlines()[:2])
        raise CortigraspError(f"The settings cannot be combined: {reason}. See docs/config.md.") from error
    for key in flatten(config):
        if key.split(".")[0] not in ("decoder", "trainer", "logger") and not key.startswith(
            "analyses.groups"
        ):
            _check_key(key, defaults)
    check_settings(config)
    return config


def data_settings(path: str, overrides: Sequence[str]) -> dict[str, Any]:
    """Return the `data` settings for reading one recording outside a run."""
    if others := [word for word in overrides if not word.startswith("data.")]:
        raise CortigraspError(
            f"{others[0]!r} is not understood here. Give one file, and data.key=value settings only."
        )
    return {**compose_config(["study=features", *overrides]).data, "path": path}


def flatten(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values by dotted key."""

    def walk(node: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for key, value in node.items():
            if isinstance(value, Mapping):
                yield from walk(value, f"{prefix}{key}.")
            else:
                yield f"{prefix}{key}", value

    return dict(walk(config, ""))


def settings_that_count(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return, by dotted key, the settings by which two runs are the same run."""
    return flatten({key: value for key, value in config.items() if key not in HOUSEKEEPING})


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
        raise CortigraspError(
            f"{word!r} gives several values. To run each, add -m."
            + f" For one list, write '{key}=[a,b]'; for a name with a comma, '{key}=\"a,b\"'."
            * (not options(key))
        )
    return override


@cache
def _defaults(choices: tuple[str, ...]) -> Mapping[str, Any]:
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return _plain(compose("config", list(choices)))


def _check_key(key: str, defaults: Mapping[str, Any]) -> None:
    known = flatten(defaults)
    if key in known or key in defaults:
        return
    group = key.partition(".")[0]
    siblings = [name for name in known if name.startswith(f"{group}.")]
    alike = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    hint = f" Did you mean {alike[0]!r}?" if alike else suggest(key, [*known, *defaults])
    offer = (
        f"Here {group} has {listing((name.partition('.')[2] for name in siblings), 30)}."
        if siblings
        else "See docs/config.md."
    )
    raise CortigraspError(f"There is no setting {key!r}.{hint} {offer}")


def _plain(config: DictConfig) -> Any:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
