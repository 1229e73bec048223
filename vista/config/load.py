"""The whole configuration: defaults, then the workspace's, then a recipe, then overrides."""

import difflib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, SecretStr, ValidationError

from vista.config.base import Section
from vista.config.data import DataConfig
from vista.config.model import ModelConfig
from vista.config.steps import (
    NOT_OF_THE_MODEL,
    DeliveryConfig,
    KafkaConfig,
    OnlineConfig,
    ServeConfig,
    SummarizeConfig,
    TrainConfig,
)
from vista.errors import VistaError
from vista.files import Location

Override = str | tuple[str, Any]
"""`key=value` as typed, or a key and its value."""

PATHS = ("data.item_table", "data.user_table", "model.source", "kafka.properties")
TRAINING = ("model", "train")


class Config(Section):
    data: DataConfig = DataConfig()
    model: ModelConfig = ModelConfig()
    train: TrainConfig = TrainConfig()
    summarize: SummarizeConfig = SummarizeConfig()
    serve: ServeConfig = ServeConfig()
    online: OnlineConfig = OnlineConfig()
    kafka: KafkaConfig = KafkaConfig()
    delivery: DeliveryConfig = DeliveryConfig()
    _origin: tuple[str, Mapping[str, Any]] | None = None
    """The workspace that it was read for, and what that remembered at the time."""
    _objective: Mapping[str, float] | None = None
    """The `data.objective` that it remembered before this command."""

    def chosen(self) -> dict[str, Any]:
        """What was set and not left to a default, without what decides who may see a server."""
        values = self.model_dump(exclude_unset=True, exclude={"serve": {"api_key", "open", "page"}})
        # A later command may run from another folder.
        for section, key in (path.split(".") for path in PATHS):
            if path := values.get(section, {}).get(key):
                values[section][key] = Location.of(path).url
        return {section: keys for section, keys in values.items() if keys}

    def of_training(self) -> dict[str, dict[str, Any]]:
        """Those of the `chosen` settings that make a model."""
        chosen = self.chosen()
        own = {
            s: {k: v for k, v in chosen.get(s, {}).items() if k not in NOT_OF_THE_MODEL}
            for s in TRAINING
        }
        return {section: keys for section, keys in own.items() if keys}

    def with_training_unchanged(self) -> "Config":
        """The same, but a workspace remembers none of its settings `of_training`."""
        copy, ours = self.model_copy(), self.of_training()
        if self._origin:
            url, base = self._origin
            train = base.get("train") or {}
            train = {key: train[key] for key in train.keys() & NOT_OF_THE_MODEL}
            own = {"model": ours.get("model"), "train": train | ours.get("train", {})}
            copy._origin = url, {**base, **own}
        return copy


def load_config(
    remembered: Mapping[str, Any] | None = None,
    recipe: str | None = None,
    overrides: Sequence[Override] = (),
) -> Config:
    values: dict[str, Any] = {}
    for layer in (remembered or {}, read_recipe(recipe) if recipe else {}):
        for section, keys in layer.items():
            _assign(values, [section], keys)
    for setting in overrides:
        key, value = _parsed(setting) if isinstance(setting, str) else setting
        _assign(values, key.split(".", 2), value)
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        raise VistaError(_explain(error)) from None


def bundled_recipes() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel holds the recipes inside the package; a checkout holds them beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}


def all_keys() -> dict[str, Any]:
    """Every `section.key`, with its pydantic field."""
    keys = {}
    for section, field in Config.model_fields.items():
        assert isinstance(field.default, BaseModel)
        for key, inner in type(field.default).model_fields.items():
            keys[f"{section}.{key}"] = inner
    return keys


def parse_yaml(text: str | bytes, source: str, as_text: bool = False) -> Any:
    """`as_text` keeps each value as it is written, so that an id such as 007 stays itself."""
    try:
        return yaml.load(text, yaml.BaseLoader if as_text else yaml.SafeLoader)
    except yaml.YAMLError as error:
        # Its own message quotes the line, which may hold a secret.
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        where = f"line {mark.line + 1}: {problem}" if mark else "it is not text"
        raise VistaError(f"{source} is not valid YAML: {where}.") from None


def read_recipe(recipe: str) -> Mapping[str, Any]:
    bundled = bundled_recipes()
    file = Location.of(bundled.get(recipe, recipe))
    if not file.is_file():
        raise VistaError(f"{recipe}: no such file or bundled recipe ({', '.join(bundled)}).")
    values = parse_yaml(file.read_bytes(), recipe) or {}
    if not isinstance(values, dict):
        raise VistaError(f"{recipe}: a recipe holds sections such as `data:` and `model:`.")
    # A workspace's own config.yaml is a recipe too.
    return {section: keys for section, keys in values.items() if (section, keys) != ("format", 1)}


def _assign(values: dict[str, Any], path: Sequence[str], value: Any) -> None:
    """A section's keys are set one by one, and a key's value is replaced whole. None unsets."""
    if len(path) == 1 and isinstance(value, Mapping):
        for key, each in value.items():
            _assign(values, [*path, key], each)
        return
    for name in path[:-1]:
        inner = values.get(name)
        values[name] = dict(inner) if isinstance(inner, Mapping) else {}
        values = values[name]
    if value is not None:
        values[path[-1]] = value
    elif len(path) > 1 and f"{path[0]}.{path[1]}" in all_keys():
        values.pop(path[-1], None)
    elif len(path) > 1 or path[0] not in Config.model_fields:
        values[path[-1]] = None  # To be refused as unknown. An empty section changes nothing.


def _parsed(setting: str) -> tuple[str, Any]:
    key, equals, text = setting.partition("=")
    if not equals:
        raise VistaError(f"--set {setting}: write it as key=value, such as train.workers=2.")
    field = all_keys().get(key := key.strip())
    is_text = field and field.annotation in (str, SecretStr | None)
    return key, text if is_text and text != "null" else _value(text, key)


def _value(text: str, key: str) -> Any:
    if text.lstrip().startswith(("[", "{", '"', "'")):
        return parse_yaml(text, f"--set {key}")
    # YAML would read `007` as 7, `no` as false and `|` as nothing. Pydantic knows the key's type.
    if re.fullmatch("0|[1-9][0-9]*", text):
        return int(text)
    return None if text in ("", "null") else text


def _explain(error: ValidationError) -> str:
    problem = error.errors()[0]
    key = ".".join(map(str, problem["loc"][:2]))
    if problem["type"] == "extra_forbidden":
        if len(problem["loc"]) == 1 and isinstance(problem["input"], dict) and problem["input"]:
            key += f".{next(iter(problem['input']))}"
        close = difflib.get_close_matches(key, all_keys(), n=1)
        hint = f"Did you mean {close[0]}?" if close else "See docs/configuration.md."
        return f"Unknown configuration key {key}. {hint}"
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "list_type":
        # A URL may hold a password.
        message += f", such as [{'URL' if '://' in str(problem['input']) else problem['input']}]"
    return f"Bad value for {key}: {message}."
