"""Scores of a sample of the held-out rows, from the weights that never saw them."""

from dataclasses import dataclass

import numpy as np

from vista.config.steps import SummarizeConfig
from vista.data.batches import Assembler
from vista.data.columns import Array, owners, ranges
from vista.data.examples import Examples, frozen_examples
from vista.data.schema import TIME
from vista.files import Location
from vista.platform.inference import Inference
from vista.platform.train.held_out import HeldOutBuckets
from vista.platform.train.validation import score_batch, scoring_steps
from vista.progress import Progress
from vista.store.dataset import Dataset
from vista.store.model_manifest import ModelManifest

SAMPLE = 1 << 21
"""Buckets, each a random sample of users, are read until they hold this many events."""


@dataclass(frozen=True)
class HeldOut:
    buckets: int
    """How many were read, from the first."""
    users: Array
    labels: Array
    logits: Array
    """`[rows, tasks]`, as `labels` is."""
    history: Array
    """Each row's user's events before the cut."""
    age: Array
    """From the cut to the row: seconds, or events where time is a position."""


def score_held_out(
    dataset: Dataset, folder: Location, config: SummarizeConfig, progress: Progress
) -> HeldOut | None:
    """None if the sample has no held-out rows."""
    held_out = HeldOutBuckets(dataset, folder)
    inference = Inference.load(folder, "cpu", config.precision, config, "validated")
    manifest, buckets, parts = held_out.manifest, len(dataset.sample(SAMPLE)), []
    with progress.bar("Scoring the held-out events", buckets) as advance:
        for bucket in range(buckets):
            assemble, first = held_out(bucket)
            examples = frozen_examples(assemble.histories, first, manifest.model)
            for step in scoring_steps(assemble.suited(examples)):
                batch = assemble(step)
                scored = score_batch(inference, batch)
                places = _history_and_age(assemble, batch.examples, manifest)
                # Each sampled negative follows its positive, and shares its place.
                history, age = (np.repeat(p, len(scored.logits) // len(p)) for p in places)
                parts.append((scored.users, scored.labels, scored.logits, history, age))
            advance(bucket + 1, "")
    return HeldOut(buckets, *map(np.concatenate, zip(*parts, strict=True))) if parts else None


def _history_and_age(
    assemble: Assembler, examples: Examples, manifest: ModelManifest
) -> tuple[Array, Array]:
    index, offsets = ranges(examples.first, examples.stop)
    example = owners(offsets)
    histories, seen = assemble.histories, examples.seen[example]
    if cached := assemble.cached:
        entry, time = cached.entry[index], histories.targets.columns[TIME][index]
        age = (time - cached.last_time[entry]) * (entry > 0)
        return cached.events[entry], age / 1e6 if manifest.events.clock else age
    if not manifest.events.clock or manifest.events.own_history:
        return seen, histories.visible[index] - seen
    since = manifest.holdout.since
    cut = histories.events.time_before(examples.user[example], seen) if since is None else since
    return seen, (histories.targets.columns[TIME][index] - cut) / 1e6
