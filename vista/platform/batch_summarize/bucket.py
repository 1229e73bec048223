"""Summarize one bucket of users into one part of a snapshot, computing only what is new."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from vista.data.catalog import blank
from vista.data.columns import Array, take
from vista.data.digests import Digests
from vista.data.examples import budgeted
from vista.data.hashing import overlapping
from vista.data.histories import Histories, Packed
from vista.data.statistics import kept_columns
from vista.data.trends import Span
from vista.errors import VistaError
from vista.files import Location
from vista.models.summarizer import State
from vista.platform.batch_summarize.parts import Written, activity_of, read_back
from vista.platform.batch_summarize.previous import Reusable, state_table
from vista.platform.inference import Inference
from vista.store.dataset import Dataset
from vista.store.quantization import VALUES, quantize
from vista.store.snapshot import (
    UNKNOWN_USER,
    PartWriter,
    Snapshot,
    Summaries,
    part_name,
    state_name,
)

_ROW_GROUP_BYTES = 1 << 23


@dataclass(frozen=True)
class BucketSummarizer:
    inference: Inference
    dataset: Dataset
    previous: Snapshot | None
    folder: Location
    span: Span | None = None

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
        activity = activity_of(histories, self.dataset, self.span)
        return Written(bucket, *read_back(self.folder, bucket, writers), counts, activity)

    def _write(
        self, histories: Histories, bucket: int, rows_out: PartWriter, states_out: PartWriter
    ) -> Counter[str]:
        config, previous, lengths = (
            self.inference.model.config,
            self.previous,
            histories.events.lengths,
        )
        digests = Digests(histories.events, self.dataset.schema.inputs.event)
        parent = 0
        if previous:
            buckets = len(self.dataset.manifest.buckets)
            parent = overlapping(bucket, buckets, previous.manifest.buckets)[0]
        counts: Counter[str] = Counter()
        with ExitStack() as stack:
            old_rows = Reusable(previous, part_name(parent), histories, digests, stack)
            old_states = Reusable(previous, state_name(parent), histories, digests, stack)
            size = config.summary_tokens * config.dim
            for run in budgeted(np.full(len(histories), size / _ROW_GROUP_BYTES)):
                users = np.arange(run.start, run.stop)
                values = np.empty((len(users), size), VALUES)
                scale = np.empty((len(users), config.summary_tokens), np.float32)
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
        self, events: Packed, users: Array, resume: dict[int, State]
    ) -> tuple[Array, Array, dict[int, State]]:
        summaries, states = self.inference.summarize(events, users, resume)
        if not summaries.isfinite().all():
            raise VistaError("A summary is not finite, so no snapshot was published. Train again.")
        values, scale = quantize(summaries.cpu().numpy())
        return values.reshape(len(users), values.shape[1] * values.shape[2]), scale, states

    def _rows(
        self, histories: Histories, users: Array, digest: Array, values: Array, scale: Array
    ) -> pa.Table:
        events = histories.events
        config = self.inference.model.config
        names = kept_columns(self.dataset.schema, config)
        kept = Packed({name: events.columns[name] for name in names}, events.offsets)
        return Summaries(
            histories.users.take(users),
            events.lengths[users],
            events.time_before(users, events.lengths[users]),
            digest,
            values,
            scale,
            kept.last(users, config.kept_events),
            take(histories.profiles, users),
        ).to_table()

    def _unknown_user(self, like: Histories) -> pa.Table:
        events = Packed(take(like.events.columns, slice(0, 0)), np.zeros(2, np.int64))
        profiles = blank(self.dataset.schema.features_of("user"), 1)
        nobody, zero = Histories(pa.array([""], pa.large_string()), events, profiles), np.arange(1)
        values, scale, _ = self._compute(events, zero, {})
        return self._rows(nobody, zero, zero, values, scale)
