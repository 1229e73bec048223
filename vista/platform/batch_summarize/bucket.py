"""Summarize one bucket of users into one part of a snapshot, computing only what is new."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import torch

from vista.data.catalog import blank
from vista.data.columns import Array, from_arrow, take
from vista.data.examples import budgeted
from vista.data.hashing import overlapping
from vista.data.histories import Digests, Histories, Packed
from vista.data.schema import USER
from vista.errors import VistaError
from vista.files import Location
from vista.models.summarizer.stack import StreamState
from vista.platform.batch_summarize.contents import Contents
from vista.platform.batch_summarize.reuse import OldPart, Since
from vista.platform.batch_summarize.written import Written, for_everyone
from vista.platform.inference import Inference
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.snapshot import (
    UNKNOWN_USER,
    VALUES,
    PartWriter,
    Snapshot,
    Summaries,
    as_wide_as,
    part_name,
    quantize,
    read_back,
    state_name,
)

_ROW_GROUP_BYTES = 1 << 23


@dataclass(frozen=True)
class BucketSummarizer:
    inference: Inference
    dataset: Dataset
    previous: Snapshot | None
    folder: Location
    contents: Contents
    since: Since | None = None
    """With it, only the users with something new are read."""

    def __call__(self, bucket: int) -> pa.Table:
        """Returns `Written`'s table."""
        previous, buckets = self.previous, len(self.dataset.manifest.buckets)
        parent = overlapping(bucket, buckets, previous.manifest.buckets)[0] if previous else 0
        names = part_name(bucket), state_name(bucket), UNKNOWN_USER
        with ExitStack() as stack:
            rows, states, unknown = writers = [PartWriter(self.folder / n, stack) for n in names]
            old_rows = OldPart(previous, part_name(parent), stack)
            old_states = OldPart(previous, state_name(parent), stack)
            read = self._read(bucket, old_rows)
            if old_rows.file and read.carried.all() and read.users.equals(old_rows.users):
                rows.copy(old_rows.file)
                if old_states.file and (old_rows.rows_of(old_states.users) >= 0).all():
                    states.copy(old_states.file)
                counts = Counter(carried=len(read.users))
            else:
                counts = self._write(read, old_rows, old_states, rows, states)
            if bucket == 0:
                unknown.write(self._unknown_user(read.histories))
        checked = read_back(self.folder, bucket, writers)
        events, since = read.histories.events, self.since
        new = since.uncounted(events.columns) if since else np.ones(events.offsets[-1], bool)
        new &= self.dataset.manifest.cleaning.has_a_say(read.histories).repeat(events.lengths)
        collected = for_everyone(
            self.contents.collect(events, new), read.histories.users, read.users
        )
        return Written(bucket, *checked, counts, read.users, collected).to_table()

    def _read(self, bucket: int, old: OldPart) -> "_Read":
        if self.since:
            stored = self.dataset.segments(bucket)
            users = stored.index.users
            carried, needed = self.since.unchanged(stored.index, old)
            chosen = stored.read(None if needed.all() else users.filter(needed))
            histories = self.dataset.completed(chosen)
        else:
            histories = self.dataset.read([bucket], everyone=True)
            if histories.rows is not None:
                histories = histories.select(histories.firsts())
            users = histories.users
            carried, needed = np.zeros(len(users), bool), np.ones(len(users), bool)
        digests = Digests(histories.events, self.contents.digested)
        rows = old.beginnings(histories, digests)
        rows[old.at("events", rows) != histories.events.lengths] = -1
        carried[needed] &= rows >= 0
        return _Read(users, carried, np.cumsum(needed) - 1, histories, digests, rows)

    def _write(
        self,
        read: "_Read",
        old_rows: OldPart,
        old_states: OldPart,
        rows_out: PartWriter,
        states_out: PartWriter,
    ) -> Counter[str]:
        histories, digests, lengths = read.histories, read.digests, read.histories.events.lengths
        old_row, old_state = old_rows.rows_of(read.users), old_states.rows_of(read.users)
        resumable = old_states.beginnings(histories, digests)
        resumable[lengths < self.inference.limits.stream_from] = -1
        counts: Counter[str] = Counter()
        size = self.contents.summary_tokens * self.contents.config.dim
        for group in budgeted(np.full(len(read.users), size / _ROW_GROUP_BYTES)):
            carried = read.carried[group]
            users = read.entry[group][~carried]
            values = np.empty((len(users), size), VALUES)
            scale = np.empty((len(users), self.contents.summary_tokens), np.float32)
            same = read.same_summary[users] >= 0
            if same.any():
                kept = old_rows.reader.rows(read.same_summary[users[same]], ["summary", "scale"])
                values[same], scale[same] = map(from_arrow, kept.columns)
            states = _states(old_states, users, resumable[users])
            changed = users[~same]
            resumed = [states[user].events for user in states.keys() & set(changed.tolist())]
            values[~same], scale[~same], new = self._compute(histories.events, changed, states)

            table = self._rows(histories, users, digests.of(users, lengths[users]), values, scale)
            if read.carried.any():
                table = as_wide_as(table, old_rows.schema)
            if carried.any():
                old, places = old_rows.reader.groups(old_row[group][carried])
                table = _interleaved(table, carried, old, places)
            rows_out.write(table)
            if len(rows := old_state[group][carried & (old_state[group] >= 0)]):
                states_out.write(old_states.reader.rows(rows))
            if states := states | new:
                states_out.write(state_table(states, histories, digests))
            counts.update(
                carried=int(carried.sum() + same.sum()),
                resumed=len(resumed),
                computed=len(changed) - len(resumed),
                events=int(lengths[changed].sum()) - sum(resumed),
            )
        return counts

    def _compute(
        self, events: Packed, users: Array, resume: dict[int, StreamState]
    ) -> tuple[Array, Array, dict[int, StreamState]]:
        summaries, states = self.inference.summarize(events, users, resume)
        if not summaries.isfinite().all():
            raise VistaError("A summary is not finite, so no snapshot was published. Train again.")
        values, scale = quantize(summaries.cpu().numpy())
        return values.reshape(len(users), values.shape[1] * values.shape[2]), scale, states

    def _rows(
        self, histories: Histories, users: Array, digest: Array, values: Array, scale: Array
    ) -> pa.Table:
        events = histories.events
        recent, state = self.contents.of_users(events, users, self.inference)
        return Summaries(
            histories.users.take(users),
            events.lengths[users],
            events.time_before(users, events.lengths[users]),
            digest,
            values,
            scale,
            recent,
            take(histories.profiles, users),
            state,
        ).to_table()

    def _unknown_user(self, like: Histories) -> pa.Table:
        events = Packed(take(like.events.columns, slice(0, 0)), np.zeros(2, np.int64))
        profiles = blank(self.dataset.schema.features_of("user"), 1)
        nobody, zero = Histories(pa.array([""], pa.large_string()), events, profiles), np.arange(1)
        values, scale, _ = self._compute(events, zero, {})
        return self._rows(nobody, zero, zero, values, scale)


@dataclass(frozen=True)
class _Read:
    """A bucket's users, and the histories of those who had to be read."""

    users: pa.Array
    carried: Array
    """Whether each one's row of the last snapshot stays as it is."""
    entry: Array
    """For each who was read, their place in `histories`."""
    histories: Histories
    digests: Digests
    same_summary: Array
    """For each of `histories`, the row of the last snapshot that has its summary, or -1."""


def _interleaved(new: pa.Table, carried: Array, old: pa.Table, places: Array) -> pa.Table:
    order = np.empty(len(carried), np.int64)
    order[carried], order[~carried] = places, len(old) + np.arange(len(new))
    both = pa.concat_tables([as_wide_as(old, new.schema), new])
    # Copying whole stretches of rows is several times as fast as `take`.
    stretches = np.split(order, np.flatnonzero(np.diff(order) != 1) + 1)
    return pa.concat_tables([both.slice(rows[0], len(rows)) for rows in stretches]).combine_chunks()


def _states(old: OldPart, users: Array, rows: Array) -> dict[int, StreamState]:
    users, rows = users[rows >= 0], rows[rows >= 0]
    if len(users) == 0:
        return {}
    blobs = old.reader.rows(rows, ["state"])["state"].to_pylist()
    return {
        int(user): StreamState(int(events), torch.tensor(np.frombuffer(blob, "<f4")))
        for user, events, blob in zip(users, old.at("events", rows), blobs, strict=True)
    }


def state_table(states: dict[int, StreamState], histories: Histories, digests: Digests) -> pa.Table:
    users = np.array(sorted(states))
    events = np.array([states[user].events for user in users])
    blobs = [states[user].values.cpu().numpy().astype("<f4").tobytes() for user in users]
    return pa.table(
        {
            USER: histories.users.take(users),
            "events": events,
            "digest": digests.of(users, events),
            "state": pa.array(blobs, pa.large_binary()),
        }
    )
