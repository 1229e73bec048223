"""`vista forget`: remove users from all that a workspace and its stores hold, for good."""

from collections.abc import Sequence

from vista.config.load import Config
from vista.data.hashing import user_key
from vista.data.logs.request import canonical_ids
from vista.errors import VistaError
from vista.platform.delivery.announce import announce
from vista.platform.kafka import Topic
from vista.progress import QUIET, Progress
from vista.store.delivery.keyvalue_writer import StoreWriter
from vista.store.delivery.messages import tombstone_headers
from vista.store.prepared.sources import add_forgotten
from vista.store.removal.erasure import erase_histories, erase_rejects, erase_summaries
from vista.store.removal.exclusion import rewriting_histories
from vista.store.removal.retention import clear_drafts, remove_unused_segments, stored_snapshots
from vista.store.versioning.formats import Damaged
from vista.store.versioning.workspace import Edited, Workspace


def forget(
    users: Sequence[str], workspace: Workspace, config: Config, progress: Progress = QUIET
) -> None:
    """Safe to run again, which is how an interrupted one is finished."""
    users = list(dict.fromkeys(canonical_ids(users)))
    workspace.require("data")
    # First, so that whatever starts from now on leaves them out by itself.
    add_forgotten(workspace, users)
    with rewriting_histories(workspace, config.summarize.lease_seconds, progress) as lease:
        # A `prepare` that started earlier may hold them. This keeps it from publishing.
        started = workspace.versions("data") + workspace.versions("inbox")
        workspace.change("data", _changed)
        current = workspace.pointer("data").version
        finished = workspace.finished("data")
        events = {folder.name: erase_histories(folder, users) for folder in finished}
        for folder in set(started) - set(finished):
            folder.remove()
        remove_unused_segments(workspace, progress, set(started) - set(finished))
        if rejects := erase_rejects(workspace.root / "rejects", users):
            progress.say(f"Removed {rejects:,} rejected rows that name them.")
        clear_drafts(lease)
        snapshots = stored_snapshots(workspace)
        damage = []
        for folder in snapshots:
            try:
                erase_summaries(folder, users)
            except Damaged as error:  # It must not keep them in all the other places.
                damage.append(f"{error} The users may still be in {folder}: delete that folder")
                if folder == workspace.current("snapshots"):
                    damage[-1] += ", after `vista summarize --full` has replaced it"
        pointer = lease.change(_changed)
        progress.say(
            f"Forgot {len(users):,} user(s): {events[current or '']:,} events, "
            f"and any summaries in {len(snapshots) - len(damage):,} snapshot(s)."
        )
        keys = list(map(user_key, users))
        if config.delivery.store and pointer.origin:
            with StoreWriter.open(config.delivery, pointer.origin) as store:
                store.forget(keys)
            progress.say("Removed them from the key-value store.")
        else:
            progress.say(
                "No key-value store was named. If you have one, pass --store, or else "
                "`vista deliver` removes them from it when it runs."
            )
        if config.delivery.topic and pointer.origin:
            _send_tombstones(Topic.parse(config.delivery.topic, config.kafka), keys, pointer.origin)
        try:
            announce(lease, config, progress)
        finally:
            if damage:
                raise VistaError(". ".join(damage) + ".")


def _send_tombstones(topic: Topic, keys: Sequence[str], origin: str) -> None:
    """To every partition: a key moves when its topic gains some, and compaction stays in each."""
    with topic.sender() as sender:
        for partition in topic.describe(sender.producer)[1]:
            for key in keys:
                sender.send(key, None, partition, tombstone_headers(origin))


def _changed(pointer: Edited) -> Edited:
    return pointer.but(sequence=pointer.sequence + 1)
