"""Remove the segments of histories that no version of the prepared data lists any longer."""

from collections.abc import Collection

from vista.files import Location
from vista.progress import Progress
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.formats import Damaged, is_version
from vista.store.versioning.workspace import SEGMENTS, Workspace


def remove_unused_segments(
    workspace: Workspace, progress: Progress, failed: Collection[Location] = ()
) -> None:
    """Spares those of a `prepare` that may yet publish. The drafts in `failed` will not."""
    current = workspace.pointer("data").version or ""
    children = (workspace.root / "data").children()
    drafts = {each.name for each in children if each.name > current and each not in failed}
    used: set[Location] = set()
    try:
        for dataset in map(Dataset.open, workspace.finished("data")):
            for bucket in range(len(dataset.manifest.buckets)):
                used.update(dataset.segment_files(bucket))
    except Damaged as error:
        progress.warn(f"No segment is removed until this is mended or its folder deleted: {error}")
        return
    # A version lists only its own segments and those of the one before. So if the current one
    # is among those that were read, no later one needs anything else.
    if (workspace.pointer("data").version or "") != current:
        return
    for folder in children:
        version = folder.name.removesuffix(SEGMENTS)
        if version != folder.name and is_version(version) and version not in drafts:
            files = folder.children()
            for unused in [folder] if used.isdisjoint(files) else set(files) - used:
                unused.remove()
