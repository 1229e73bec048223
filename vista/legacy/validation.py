"""Score held-out events as production would: from summaries frozen at the cut."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from vista.data.columns import Array
from vista.data.examples import steps
from vista.data.holdout import Holdout
from vista.data.metrics import Evaluation, Fit
from vista.files import Location
from vista.legacy.batches import BatchBuilder, HostBatch
from vista.legacy.examples import frozen_examples
from vista.legacy.inference import Inference
from vista.legacy.stored import ModelManifest, read_item_tables
from vista.platform.cluster.world import World
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.archive import Archive

_TARGETS, _EVENTS = 2048, 65_536


@dataclass(frozen=True)
class HeldOutRows:
    """Some users' held-out rows. A positives-only log gets one negative each, always the same."""

    build: BatchBuilder
    holdout: Holdout
    newest: int
    users: Array | bool = True
    """Which of the builder's users these are."""

    @property
    def first(self) -> Array:
        """For each of the builder's users, the first row to score; the end if there is none."""
        histories = self.build.histories
        return np.where(self.users, self.holdout.first(histories), histories.targets.offsets[1:])

    def batches(self, world: World) -> Iterator[HostBatch]:
        """Each row exactly once, in as many batches as the other workers have."""
        histories, config = self.build.histories, self.build.signals.config
        examples = self.build.suited(
            frozen_examples(histories, self.first, config, self.holdout.refresh)
        )
        plan = steps(examples, np.arange(len(examples.user)), _TARGETS, _EVENTS)
        return (self.build(examples.select(step)) for step in world.padded(plan))

    def periods(self, batch: HostBatch) -> Array:
        return self.holdout.periods(batch.users, batch.times, self.newest)

    def add_to(self, total: Evaluation, score: Callable[[HostBatch], Array], world: World) -> None:
        if parts := [(b.users, b.labels, score(b), self.periods(b)) for b in self.batches(world)]:
            total.add(*map(np.concatenate, zip(*parts, strict=True)))


def held_out_buckets(
    dataset: Dataset, folder: Location, manifest: ModelManifest, *, replayed: bool
) -> Callable[[int], HeldOutRows]:
    """Reads a bucket's held-out rows. Unless they are `replayed`, trends end with the training."""
    archive = Archive.at(manifest.upstream.snapshots) if manifest.upstream else None
    tables = read_item_tables(manifest.signals, folder / "validated", manifest.weights["validated"])
    if replayed:
        buckets, since = range(len(dataset.manifest.buckets)), manifest.holdout.since or 0
        through_time = manifest.signals.replay(
            lambda: (dataset.read([bucket]).events.columns for bucket in buckets),
            len(dataset.catalog.popularity),
            since,
            World(),
        )
        tables = {
            n: each.since(since, manifest.holdout.refresh) for n, each in through_time.items()
        }

    def read(bucket: int) -> HeldOutRows:
        histories = dataset.read([bucket])
        cached = archive.for_targets(histories) if archive else None
        build = BatchBuilder(histories, dataset.catalog, manifest.signals, tables, cached=cached)
        return HeldOutRows(build, manifest.holdout, dataset.manifest.newest_time)

    return read


def fitted_on_held_out(folder: Location) -> list[Fit]:
    """Each task's scale and shift. An online run has none of its own: it keeps its parent's."""
    if ModelManifest.read(folder).holdout.after is not None:
        return []
    return [Fit(*each) for each in Inference.dense(folder, "validated").calibration[1:].T.tolist()]
