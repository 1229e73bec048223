"""A workspace's training settings are those of its current model, also after going back."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from vista.config.load import TRAINING, Config
from vista.files import Location
from vista.progress import Progress
from vista.store.models.manifests import ModelManifest
from vista.store.versioning.formats import Damaged
from vista.store.versioning.workspace import Workspace

_OBJECTIVE = "data.objective"
"""Servers read it too, and it may be set for them alone. So only a run's own change is undone."""
_OF_ONLINE_RUNS = {"refit", "max_steps", "batch_size"}


def settings_record(config: Config, parent: Location | None) -> dict[str, Any]:
    """The fields of a new model's manifest that `restore_settings` reads."""
    settings = ModelManifest.read(parent).settings if parent else config.of_training()
    changed = config.data.objective != config._objective
    return {"settings": settings, "replaced": {_OBJECTIVE: config._objective} if changed else {}}


def restore_settings(
    workspace: Workspace, model: Location, undone: Sequence[Location], progress: Progress
) -> None:
    """To those of `model`, in place of the later models that are `undone`, oldest first."""
    try:
        trained = ModelManifest.read(model)
    except Damaged as error:
        progress.warn(f"The training settings stay as they are: {error}")
        return
    config = workspace.config()
    now = config.of_training()
    settings = _as_far_as_known(trained, now) if trained.settings is None else trained.settings
    changes = {
        f"{section}.{key}": value
        for section in TRAINING
        for key in sorted({*now.get(section, ()), *settings.get(section, ())})
        if (value := settings.get(section, {}).get(key)) != now.get(section, {}).get(key)
    }
    objective = config.data.objective
    if trained.replaced and trained.lists and not undone:
        objective = trained.lists.objective
    for folder in reversed(undone):
        with suppress(Damaged):  # That may be why it is undone.
            objective = ModelManifest.read(folder).replaced.get(_OBJECTIVE, objective)
    changes |= {_OBJECTIVE: objective} if objective != config.data.objective else {}
    if changes:
        workspace.remember(workspace.config(None, list(changes.items())))
        progress.say(f"These are now as they were for model {model.name}: {', '.join(changes)}.")


def models_after(workspace: Workspace, model: Location) -> list[Location]:
    """Up to the current one."""
    current = workspace.pointer("models").version or ""
    return [each for each in workspace.finished("models") if model.name < each.name <= current]


def _as_far_as_known(trained: ModelManifest, now: dict[str, Any]) -> dict[str, Any]:
    """Release 0.2.0 recorded a model's settings, and not which of them the user had set."""
    unknown = _OF_ONLINE_RUNS if trained.holdout.after is not None else set()
    return {
        section: keys | getattr(trained, section).model_dump(include=keys.keys() - unknown)
        for section, keys in now.items()
    }
