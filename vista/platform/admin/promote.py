"""`vista promote`: publish the model that was held back, or any other that is stored."""

from vista.errors import VistaError
from vista.progress import QUIET, Progress
from vista.store.models.manifests import ModelManifest
from vista.store.models.settings import models_after, restore_settings
from vista.store.versioning.pointer import ModelPointer
from vista.store.versioning.workspace import Workspace


def promote(workspace: Workspace, version: str | None = None, progress: Progress = QUIET) -> str:
    """Returns the model that is now current."""
    workspace.require("models")
    held = workspace.pointer("models").held_back
    stored = [folder.name for folder in workspace.finished("models")]
    if (name := version or (held and held.version)) is None or name not in stored:
        problem = f"{name} is not a stored model" if name else "No model is held back"
        raise VistaError(f"{problem}. You can name one of {', '.join(stored)}.")
    ModelManifest.read(folder := workspace.root / "models" / name)

    def edit(pointer: ModelPointer) -> ModelPointer:
        if pointer.held_back != held and pointer.version != name:
            raise VistaError("A training run has just ended. See `vista status`, and try again.")
        return pointer.advanced(name).but(held_back=None if held and held.version == name else held)

    undone = models_after(workspace, folder)
    workspace.change("models", edit)
    restore_settings(workspace, folder, undone, progress)
    blocked = " after `vista rollback --release`" * workspace.pointer("snapshots").held
    progress.say(f"Published model {name}. The next `vista summarize`{blocked} serves it.")
    return name
