"""One region's store: bringing it level with the workspace, and deciding what it serves."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from vista.config.streams import DeliveryConfig
from vista.errors import VistaError
from vista.progress import Progress
from vista.store.changes import Changes
from vista.store.claims import Claim, claimed
from vista.store.forgotten import read_forgotten
from vista.store.formats import MANIFEST
from vista.store.keyvalue.writer import StoreWriter
from vista.store.messages import Release, Totals
from vista.store.snapshot import SnapshotManifest
from vista.store.workspace import Workspace

GRACE_SECONDS = 120.0
"""An old model's rows stay this long after a switch, for servers that could not claim them."""


@dataclass
class Region:
    workspace: Workspace
    store: StoreWriter
    claim: Claim
    progress: Progress
    forgotten: frozenset[str] = field(default_factory=frozenset)

    @classmethod
    @contextmanager
    def open(
        cls, workspace: Workspace, config: DeliveryConfig, claim: Claim, progress: Progress
    ) -> Iterator["Region"]:
        origin = workspace.pointer("snapshots").origin
        assert origin
        with StoreWriter.open(config, origin) as store:
            store.check_eviction()
            yield cls(workspace, store, claim, progress)

    def tend(self) -> None:
        """Apply forgettings, keep the served snapshot from retention, and drop unused models."""
        forgotten = read_forgotten(self.workspace)
        self.store.forget(forgotten - self.forgotten)
        self.forgotten = forgotten
        state = self.store.state()
        if state.served is None:
            return
        self.claim.on([state.served.snapshot_id])
        others = self.store.models() - {state.served.model_version}
        settled = state.newest <= state.served.sequence
        if others and settled and time.time() > state.switched + GRACE_SECONDS:
            for name in claimed(self.workspace):
                folder = self.workspace.root / "snapshots" / name
                if (folder / MANIFEST).is_file():
                    others.discard(SnapshotManifest.read(folder).model_version)
            for model in others:
                self.store.drop(model)
                self.progress.say(f"Dropped the summaries of model {model}.")

    def behind(self, sequence: int) -> bool:
        served = self.store.state().served
        return served is None or served.sequence < sequence

    def settle(self) -> None:
        """Serve the newest release in the topic, if all of it has arrived."""
        end = self.store.ended()
        if end is None or not self.behind(end.release.sequence):
            return
        if self.store.totals(end.release.model_version) == end.totals:
            self._serve(end.release, end.totals)
        elif self.store.state().newest <= end.release.sequence:
            self.progress.say("The store missed some changes, so it is loaded from the workspace.")
            self.load(whole=True)

    def load(self, *, whole: bool) -> None:
        """Write the current snapshot: every row, or only those that the served one lacks."""
        store, served = self.store, self.store.state().served
        since = served.snapshot_id if served and not whole else None
        changes = Changes.of(self.workspace, self.workspace.pointer("snapshots"), since)
        release, totals = changes.release, Totals()
        store.begin(release)
        for bucket in range(changes.snapshot.manifest.buckets):
            self.claim.on({release.snapshot_id, *([served.snapshot_id] if served else [])})
            try:
                totals += changes.send(bucket, store.put)[0]
            except VistaError:
                if changes.forgotten == read_forgotten(self.workspace):
                    raise
                # `vista forget` has rewritten a part.
                self.load(whole=True)
                return
        store.flush()
        self.tend()
        if store.state().newest > release.sequence:
            self.progress.say(f"A newer snapshot than {release.snapshot_id} is arriving.")
            return
        if store.totals(release.model_version) != totals:
            if changes.base or changes.forgotten != self.forgotten:
                self.load(whole=True)
                return
            store.recount(release)
            if (found := store.totals(release.model_version)) != totals:
                raise VistaError(
                    f"After a load, the store has {found.rows:,} rows that do not match the "
                    f"snapshot's {totals.rows:,}. Its maxmemory-policy must be noeviction."
                )
        self._serve(release, totals)

    def _serve(self, release: Release, totals: Totals) -> None:
        self.store.serve(release)
        self.claim.on([release.snapshot_id])
        self.progress.say(
            f"The store serves snapshot {release.snapshot_id}: {totals.rows:,} users."
        )
