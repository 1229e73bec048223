"""A workspace's training settings are those of its current model, also after going back."""

from vista.config.load import TRAINING
from vista.files import Location
from vista.progress import Progress
from vista.store.models.manifests import ModelManifest
from vista.store.versioning.formats import Damaged
from vista.store.versioning.workspace import Workspace


def restore_settings(workspace: Workspace, model: Location, progress: Progress) -> None:
    try:
        trained = ModelManifest.read(model)
    except Damaged as error:
        progress.warn(f"The training settings stay as they are: {error}")
        return
    settings, now = trained.settings, workspace.config().of_training()
    if settings is None:  # Release 0.2.0 did not record which of a model's settings were set.
        settings = {s: getattr(trained, s).model_dump(include=set(keys)) for s, keys in now.items()}
    changes = [
        (f"{section}.{key}", value)
        for section in TRAINING
        for key in sorted({*now.get(section, ()), *settings.get(section, ())})
        if (value := settings.get(section, {}).get(key)) != now.get(section, {}).get(key)
    ]
    if changes:
        workspace.remember(workspace.config(None, changes))
        names = ", ".join(key for key, _ in changes)
        progress.say(f"These settings are now as they were for model {model.name}: {names}.")
