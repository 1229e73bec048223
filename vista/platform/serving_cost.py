"""What one request costs a trained model, measured on the path that the server takes."""

import time
import timeit

import numpy as np
from pydantic import BaseModel

from vista.config.load import Config
from vista.data.histories import Packed
from vista.data.schema import TIME
from vista.files import Location
from vista.store.catalog import copy_catalog
from vista.store.dataset import Bucket, Dataset, read_bucket, write_bucket
from vista.store.workspace import Workspace

CANDIDATES = 100
_REPEATS = 30


class ServingCost(BaseModel):
    history: int
    """The events of the user that the rest is measured for."""
    milliseconds: float
    """The least CPU time, on one thread, to rank `CANDIDATES` items."""
    events_read: int
    """Raw events that pass through the network for each request."""
    events_counted: int
    """Raw events over which the head's counts are taken."""
    bytes_per_user: int
    """The summary, kept events and features, uncompressed."""


def one_long_history(dataset: Dataset, folder: Location) -> Dataset:
    """Write prepared data that holds only the longest history of the largest bucket."""
    sizes = [bucket.size for bucket in dataset.manifest.buckets]
    histories = read_bucket(dataset.folder, int(np.argmax(sizes)))
    longest = histories.select(histories.events.lengths.argmax(0, keepdims=True))
    write_bucket(longest, folder, 0)
    copy_catalog(dataset.folder, folder)
    events = int(longest.events.lengths[0])
    buckets = [Bucket(users=1, events=events, size=events)]
    return Dataset(folder, dataset.manifest.model_copy(update={"buckets": buckets}))


def serving_cost(workspace: Workspace, probe: Dataset, config: Config) -> ServingCost:
    """Publish a snapshot of the one user in `probe`, and rank the most popular items for them."""
    from vista.platform.batch_summarize.job import write_snapshot
    from vista.platform.compute import threads
    from vista.platform.inference import Inference
    from vista.platform.scoring.scorer import Scorer

    folder, settings = workspace.require("models"), config.summarize
    with workspace.draft("snapshots") as snapshot:
        inference = Inference.load(folder, "cpu", settings.precision, settings)
        write_snapshot(probe, folder, None, snapshot, lambda work: [work(inference)(0)])
    scorer = Scorer(workspace, snapshot, config.serve.precision)
    user = probe.read([0])
    entry = scorer.summaries.get(user.users[0].as_py())

    popular = np.argsort(-probe.catalog.popularity)[: probe.manifest.items]
    columns = probe.catalog.describe(np.resize(popular, CANDIDATES).astype(np.int32))
    columns[TIME] = np.full(CANDIDATES, scorer.now(entry))
    for feature in probe.schema.features_of("context"):
        columns[feature.column] = user.targets.columns[feature.column][-1:].repeat(CANDIDATES, 0)
    candidates = Packed(columns, np.array([0, CANDIDATES]))

    with threads(1):
        timer = timeit.Timer(lambda: scorer.logits([entry], candidates), timer=time.thread_time)
        seconds = min(timer.repeat(_REPEATS, 1))

    model = scorer.inference.model.config
    summary = [entry.values, entry.scale] if model.summarizes else []
    stored = [*summary, *entry.recent.values(), *entry.profile.values()]
    return ServingCost(
        history=entry.events,
        milliseconds=seconds * 1e3,
        events_read=min(entry.events, model.recent),
        events_counted=min(entry.events, model.counted),
        bytes_per_user=sum(array.nbytes for array in stored),
    )
