"""In each refresh, judge the snapshot that was serving on a sample of the events that then came."""

import time
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from vista.config.load import Config
from vista.data.columns import Array, contiguous, index_in, owners, take
from vista.data.estimates import Estimate
from vista.data.examples import budgeted
from vista.data.funnels import credited
from vista.data.hashing import overlapping
from vista.data.histories import Histories, Packed
from vista.data.list_quality import ALL
from vista.data.metrics import relative_losses
from vista.data.schema import APPEND, ITEM, TIME, USER
from vista.files import Location
from vista.models.runtime import threads
from vista.platform.evaluate.later import SnapshotJudge
from vista.platform.evaluate.lists import TOP
from vista.platform.scoring.scorer import Scorer, open_scorer
from vista.store.live import Round
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.lookup import Entry
from vista.store.snapshots.snapshot import PartReader, Snapshot, Summaries, part_name
from vista.store.versioning.workspace import Workspace
from vista.timetable import moment

USERS, _EVENTS_OF_A_USER, _ROWS = 2000, 256, 20_000
"""At most so many users are judged, each on their first events, and so many rows are scored."""
_SAMPLE, _SAMPLED_SHARE = 1 << 21, 1 / 16
"""Those users are sought in buckets with so many events, or with this share of all if more."""
_TOKENS = 8192


def judge_round(
    workspace: Workspace, dataset: Dataset, served: Location, after: int, config: Config
) -> Round | None:
    """On the events of the appends `after` that one. None if the sample has none."""
    snapshot, entries, parts = Snapshot.open(served), list[Entry](), list[Histories]()
    cleaning = dataset.manifest.cleaning
    for bucket in dataset.sample(max(_SAMPLE, int(_SAMPLED_SHARE * dataset.manifest.events))):
        stored = dataset.segments(bucket)
        active = stored.index.users.filter(stored.index.changed > after)[: USERS - len(entries)]
        if len(active):
            own = cleaning(stored.read(active), dataset.schema)
            parts.append(cleaning.of_those_with_a_say(own))
            entries += _entries(snapshot, parts[-1].users, bucket, len(dataset.manifest.buckets))
        if len(entries) == USERS:
            break
    if not parts:
        return None
    histories = Histories.join(parts)
    events = _later(histories.events, entries, after, snapshot)
    if not events.offsets[-1]:
        return None

    scorer = open_scorer(workspace, served, config.serve.precision, config.data.objective)
    items, columns = events.columns[ITEM], dict(events.columns)
    for name in columns.keys() & scorer.catalog.vocabularies.keys():
        columns[name] = columns[name] * (columns[name] < scorer.catalog.vocabularies[name].rows)
    with threads(1):
        listed = Packed(columns | {ITEM: items}, events.offsets)
        tally = SnapshotJudge(scorer).lists(entries, histories.keys, listed)
        known = Packed(scorer.catalog.complete(columns), events.offsets)
        ne = dict(_ne(scorer, entries, known, items, dataset))
    first, last = (moment(int(t), dataset.schema.clock) for t in np.sort(columns[TIME])[[0, -1]])
    return Round(
        judged_at=time.time(),
        snapshot_id=served.name,
        model_version=snapshot.manifest.model_version,
        append=dataset.manifest.append,
        period=f"{first} to {last}",
        events=len(items),
        lists=tally.groups.get(ALL, {}),
        empty_lists=tally.lengths[0],
        short_lists=tally.lengths[1:TOP].sum(),
        ne=ne,
    )


def _entries(snapshot: Snapshot, users: pa.Array, bucket: int, buckets: int) -> list[Entry]:
    """Only the row groups that hold these users are read, where a server copies every part."""
    entries, manifest = [Entry.unknown(snapshot)] * len(users), snapshot.manifest
    for name in map(part_name, overlapping(bucket, buckets, manifest.buckets)):
        if name in manifest.checksums:
            with (snapshot.folder / name).open(seeks=True) as source:
                part = PartReader(source)
                rows = index_in(users, contiguous(part.file.read([USER])[USER]))
                group = np.where(rows >= 0, part.bounds.searchsorted(rows, "right"), -1)
                for chosen in (np.flatnonzero(group == g) for g in np.unique(group[rows >= 0])):
                    (batch,) = part.rows(rows[chosen]).combine_chunks().to_batches()
                    summaries = Summaries.from_batch(batch)
                    for row, at in enumerate(chosen):
                        entries[at] = Entry.of(summaries, row)
    return entries


def _later(events: Packed, entries: list[Entry], after: int, snapshot: Snapshot) -> Packed:
    """Without those that came late: the snapshot knows what followed them."""
    cuts = np.array([entry.last_time if entry.known else -1 << 62 for entry in entries])
    if snapshot.manifest.append is None:
        cuts = np.maximum(cuts, snapshot.manifest.newest_time)
    user = owners(events.offsets)
    rows = np.flatnonzero((events.columns[APPEND] > after) & (events.columns[TIME] > cuts[user]))
    rows = rows[np.arange(len(rows)) - user[rows].searchsorted(user[rows]) < _EVENTS_OF_A_USER]
    return Packed(take(events.columns, rows), rows.searchsorted(events.offsets))


def _ne(
    scorer: Scorer, entries: list[Entry], events: Packed, items: Array, dataset: Dataset
) -> Iterator[tuple[str, Estimate]]:
    """Of each task that has labels which differ."""
    schema, user = scorer.schema, owners(events.offsets)
    if schema.positives_only:
        return
    if funnel := dataset.manifest.funnel:
        own = events.columns | {ITEM: items}, schema.label_columns
        rows, columns = credited(user, *own, funnel.model_copy(update={"settled": None}))
        columns[ITEM] = events.columns[ITEM][rows]
        events = Packed(columns, rows.searchsorted(events.offsets))
    users = np.flatnonzero((events.lengths > 0) & (events.offsets[:-1] < _ROWS))
    events, kept = events.select(users), [entries[at] for at in users]
    sizes = events.lengths + scorer.manifest.seeds + scorer.config.recent
    outputs = np.concatenate(
        [
            scorer.outputs(kept[part], events.select(np.arange(part.start, part.stop)))
            for part in budgeted(sizes / _TOKENS)
        ]
    )
    for at, (task, kind) in enumerate(zip(schema.tasks, scorer.tasks.kinds, strict=True)):
        losses = relative_losses(kind, events.columns[schema.label_columns[at]], outputs[:, at])
        if losses is not None:
            yield task, Estimate.of(np.bincount(owners(events.offsets), losses), events.lengths)
