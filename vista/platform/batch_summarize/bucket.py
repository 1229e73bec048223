"""Summarize one bucket of users into one part of a snapshot, computing only what is new."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from vista.data.catalog import blank
from vista.data.columns import Array, from_arrow, take
from vista.data.examples import budgeted
from vista.data.hashing import overlapping
from vista.data.histories import Digests, Histories, Packed
from vista.data.schema import USER
from vista.data.signals import Signals
from vista.errors import VistaError
from vista.files import Location
from vista.models.summarizer.stack import StreamState
from vista.platform.inference import Inference
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.snapshot import (
    UNKNOWN_USER,
    VALUES,
    PartReader,
    PartWriter,
    Snapshot,
    Summaries,
    Written,
    part_name,
    quantize,
    read_back,
    state_name,
    stored_tokens,
)
from vista.store.versioning.formats import verify

_ROW_GROUP_BYTES = 1 << 23


@dataclass(frozen=True)
class BucketSummarizer:
    inference: Inference
    dataset: Dataset
    previous: Snapshot | None
    folder: Location
    signals: Signals

    def __call__(self, bucket: int) -> Written:
        histories = self.dataset.read([bucket])
        if histories.rows is not None:
            histories = histories.select(histories.firsts())
        names = part_name(bucket), state_name(bucket), UNKNOWN_USER
        with ExitStack() as stack:
            rows, states, unknown = writers = [PartWriter(self.folder / n, stack) for n in names]
            counts = self._write(histories, bucket, rows, states)
            if bucket == 0:
                unknown.write(self._unknown_user(histories))
        collected = self.signals.collect(
            histories.events.columns, self.dataset.manifest.newest_time
        )
        return Written(bucket, *read_back(self.folder, bucket, writers), counts, collected)

    def _write(
        self, histories: Histories, bucket: int, rows_out: PartWriter, states_out: PartWriter
    ) -> Counter[str]:
        previous, lengths = self.previous, histories.events.lengths
        digests = Digests(histories.events, self.dataset.schema.inputs.event)
        parent = 0
        if previous:
            buckets = len(self.dataset.manifest.buckets)
            parent = overlapping(bucket, buckets, previous.manifest.buckets)[0]
        counts: Counter[str] = Counter()
        with ExitStack() as stack:
            old_rows = Reusable(previous, part_name(parent), histories, digests, stack)
            old_states = Reusable(previous, state_name(parent), histories, digests, stack)
            size = self.signals.summary_tokens * self.signals.config.dim
            for run in budgeted(np.full(len(histories), size / _ROW_GROUP_BYTES)):
                users = np.arange(run.start, run.stop)
                values = np.empty((len(users), size), VALUES)
                scale = np.empty((len(users), self.signals.summary_tokens), np.float32)
                same = old_rows.events[users] == lengths[users]
                if same.any():
                    values[same], scale[same] = old_rows.summaries(users[same])
                states = old_states.states(
                    users[lengths[users] >= self.inference.limits.stream_from]
                )
                changed = users[~same]
                resumed = [states[user].events for user in states.keys() & set(changed.tolist())]
                values[~same], scale[~same], new = self._compute(histories.events, changed, states)

                digest = digests.of(users, lengths[users])
                rows_out.write(self._rows(histories, users, digest, values, scale))
                if states := states | new:
                    states_out.write(state_table(states, histories, digests))
                counts.update(
                    carried=int(same.sum()),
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
        events, state = histories.events, self.signals.state
        last = events.last(users, self.signals.kept_events)
        kept = {name: last.columns[name] for name in self.signals.kept_columns}
        if state:
            items = {name: last.columns[name] for name in self.dataset.schema.inputs.event}
            kept |= stored_tokens(self.inference.item_tokens(items))
        return Summaries(
            histories.users.take(users),
            events.lengths[users],
            events.time_before(users, events.lengths[users]),
            digest,
            values,
            scale,
            Packed(kept, last.offsets),
            take(histories.profiles, users),
            state.of(events, users) if state else {},
        ).to_table()

    def _unknown_user(self, like: Histories) -> pa.Table:
        events = Packed(take(like.events.columns, slice(0, 0)), np.zeros(2, np.int64))
        profiles = blank(self.dataset.schema.features_of("user"), 1)
        nobody, zero = Histories(pa.array([""], pa.large_string()), events, profiles), np.arange(1)
        values, scale, _ = self._compute(events, zero, {})
        return self._rows(nobody, zero, zero, values, scale)


class Reusable:
    """The rows of an earlier part that were made from a beginning of the user's history."""

    def __init__(
        self,
        previous: Snapshot | None,
        name: str,
        histories: Histories,
        digests: Digests,
        stack: ExitStack,
    ) -> None:
        self.row = np.full(len(histories), -1)
        self.events = np.full(len(histories), -1)
        """How many of each user's events their row covers; -1 without one."""
        if previous is None or name not in previous.manifest.checksums:
            return
        try:
            verify(previous.folder / name, *previous.manifest.accepted(name))
        except VistaError as error:
            raise VistaError(f"{error} `vista summarize --full` does without it.") from error
        self.reader = PartReader(stack.enter_context((previous.folder / name).open(seeks=True)))
        old = self.reader.columns([USER, "events", "digest"])
        row = pc.index_in(histories.users, old[USER].combine_chunks()).fill_null(-1).to_numpy()
        events = old["events"].to_numpy()[row]
        users = np.flatnonzero((row >= 0) & (events <= histories.events.lengths))
        users = users[digests.of(users, events[users]) == old["digest"].to_numpy()[row[users]]]
        self.row[users], self.events[users] = row[users], events[users]

    def summaries(self, users: Array) -> tuple[Array, Array]:
        table = self.reader.rows(self.row[users], ["summary", "scale"])
        return from_arrow(table["summary"]), from_arrow(table["scale"])

    def states(self, users: Array) -> dict[int, StreamState]:
        users = users[self.row[users] >= 0]
        if len(users) == 0:
            return {}
        blobs = self.reader.rows(self.row[users], ["state"])["state"].to_pylist()
        return {
            int(user): StreamState(int(self.events[user]), torch.tensor(np.frombuffer(blob, "<f4")))
            for user, blob in zip(users, blobs, strict=True)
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
