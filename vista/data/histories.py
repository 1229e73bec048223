"""Users' histories in memory: each stored once, packed, oldest event first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from vista.data.catalog import Catalog
from vista.data.columns import (
    Array,
    Columns,
    concatenate,
    offsets_of,
    owners,
    ranges,
    run_starts,
    sums,
    take,
)
from vista.data.funnels import Funnel, credited
from vista.data.hashing import combine, hash_ids, mix
from vista.data.schema import TIME, Schema, label_column
from vista.models.inputs import GAP


@dataclass(frozen=True)
class Packed:
    """One sequence of rows per user, in order of time."""

    columns: Columns
    offsets: Array

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    def time_before(self, sequences: Array, counts: Array) -> Array:
        """The time of the last of these sequences' first `counts` rows; 0 where there are none."""
        time = np.zeros(len(counts), np.int64)
        time[counts > 0] = self.columns[TIME][(self.offsets[sequences] + counts - 1)[counts > 0]]
        return time

    def spans(self, starts: Array, stops: Array) -> "Packed":
        """New sequences, from ranges of the packed rows."""
        index, offsets = ranges(starts, stops)
        return Packed(take(self.columns, index), offsets)

    def select(self, users: Array) -> "Packed":
        return self.spans(self.offsets[users], self.offsets[users + 1])

    def one(self, user: int) -> "Packed":
        """A view of one sequence, where `select` would copy it."""
        return Packed(self.columns_of(user), self.offsets[user : user + 2] - self.offsets[user])

    def columns_of(self, user: int) -> Columns:
        return take(self.columns, slice(*self.offsets[user : user + 2].tolist()))

    def before(self, time: int) -> "Packed":
        starts = self.offsets[:-1]
        return self.spans(starts, starts + sums(self.columns[TIME] < time, self.offsets))

    def where(self, kept: Array) -> "Packed":
        if kept.all():
            return self
        return Packed(take(self.columns, kept), offsets_of(kept)[self.offsets])

    def last(self, users: Array, count: int) -> "Packed":
        stops = self.offsets[users + 1]
        return self.spans(np.maximum(self.offsets[users], stops - count), stops)

    @classmethod
    def join(cls, parts: Sequence["Packed"]) -> "Packed":
        lengths = np.concatenate([part.lengths for part in parts])
        # A part with no rows may not know which columns the others have.
        filled = [part.columns for part in parts if part.offsets[-1]] or [parts[0].columns]
        return cls(concatenate(filled), offsets_of(lengths))

    @classmethod
    def group(cls, columns: Columns, user: Array, users: int) -> "Packed":
        """Pack loose rows. Rows that tie in time keep their order."""
        order = np.argsort(columns[TIME], kind="stable")
        # NumPy has a radix sort for 16-bit keys only.
        for shift in range(0, max(users - 1, 1).bit_length(), 16):
            keys = (user >> shift).astype(np.uint16).take(order)
            order = order.take(np.argsort(keys, kind="stable"))
        columns = {name: values.take(order, 0) for name, values in columns.items()}
        return cls(columns, offsets_of(np.bincount(user, minlength=users)))


@dataclass(frozen=True)
class Histories:
    users: pa.Array
    events: Packed
    profiles: Columns
    """User features, one row per user."""
    rows: Packed | None = None
    """Labelled candidates, for logs whose rows bring their own history.

    A row's time is then the number of events that it sees, and a user whose histories disagree
    appears several times in a row, the longest first, and of those the last read.
    """
    funnel: Funnel | None = None
    """If set, the rows to learn from are the impressions, credited with their actions."""

    def __len__(self) -> int:
        return len(self.users)

    @property
    def targets(self) -> Packed:
        """The labelled rows to learn from."""
        if self.funnel:
            return self._impressions[1]
        return self.events if self.rows is None else self.rows

    @cached_property
    def _impressions(self) -> tuple[Array, Packed]:
        """Where they are among the events, and their columns."""
        assert self.funnel
        events = self.events
        labels = [name for name in events.columns if name.startswith(label_column(""))]
        rows, columns = credited(owners(events.offsets), events.columns, labels, self.funnel)
        return rows, Packed(columns, rows.searchsorted(events.offsets))

    @cached_property
    def keys(self) -> Array:
        return hash_ids(self.users)

    @cached_property
    def target_user(self) -> Array:
        return owners(self.targets.offsets)

    @cached_property
    def visible(self) -> Array:
        """For each target, how many of its user's events are strictly earlier."""
        if self.rows is not None:
            return self.rows.columns[TIME]
        time = self.events.columns[TIME]
        user = owners(self.events.offsets) if self.funnel else self.target_user
        tie_start = np.where(run_starts(user, time), np.arange(len(time)), 0)
        earlier = np.maximum.accumulate(tie_start) - self.events.offsets[user]
        return earlier[self._impressions[0]] if self.funnel else earlier

    @cached_property
    def tie_ends(self) -> Array:
        """For each target, the index after the last that has its user and its time."""
        starts = run_starts(self.target_user, self.targets.columns[TIME])
        return np.append(np.flatnonzero(starts)[1:], len(starts))[np.cumsum(starts) - 1]

    def firsts(self) -> Array:
        """The one entry that stands for each user."""
        return np.flatnonzero(run_starts(self.users.dictionary_encode().indices.to_numpy()))

    def completed(self, catalog: Catalog) -> "Histories":
        """Add the columns that are derived and not stored: item features, and gaps."""
        events = Packed(catalog.complete(self.events.columns), self.events.offsets)
        rows = self.rows and Packed(catalog.complete(self.rows.columns), self.rows.offsets)
        return replace(self, events=with_gaps(events, catalog.schema), rows=rows)

    @classmethod
    def join(cls, parts: Sequence["Histories"]) -> "Histories":
        rows = [part.rows for part in parts if part.rows is not None]
        return cls(
            pa.concat_arrays([part.users for part in parts]),
            Packed.join([part.events for part in parts]),
            concatenate([part.profiles for part in parts]),
            Packed.join(rows) if rows else None,
        )

    @classmethod
    def merge(cls, parts: Sequence["Histories"]) -> "Histories":
        """One entry for each user, from parts that each stand in order of the users' hashes.

        Events that tie in time keep the order of the parts. A user's features are the last part's.
        """
        if len(parts) == 1:
            return parts[0]
        joined = cls.join(parts)
        assert joined.rows is None
        users, place = in_hash_order(joined.users)
        order, bounds = np.argsort(place, kind="stable"), offsets_of(np.bincount(place))
        index, ends = ranges(joined.events.offsets[order], joined.events.offsets[order + 1])
        offsets = ends[bounds]
        # Only the users with a late event need sorting.
        time, user = joined.events.columns[TIME][index], owners(offsets)
        late = np.unique(user[1:][(time[1:] < time[:-1]) & (user[1:] == user[:-1])])
        rows, _ = ranges(offsets[late], offsets[late + 1])
        index[rows] = index[rows[np.lexsort((time[rows], user[rows]))]]
        profiles = take(joined.profiles, order[bounds[1:] - 1])
        return cls(users, Packed(take(joined.events.columns, index), offsets), profiles)

    def select(self, users: Array) -> "Histories":
        return Histories(
            self.users.take(users),
            self.events.select(users),
            take(self.profiles, users),
            self.rows and self.rows.select(users),
            self.funnel,
        )


def in_hash_order(ids: pa.Array) -> tuple[pa.Array, Array]:
    """The distinct users in the order that they are stored in, and each id's place among them."""
    encoded = ids.dictionary_encode()
    order = np.argsort(hash_ids(encoded.dictionary), kind="stable")
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return encoded.dictionary.take(order), place[encoded.indices.to_numpy()]


def elapsed(later: Array, earlier: Array, schema: Schema) -> Array:
    """The value of a gap."""
    return (np.maximum(later - earlier, 0) / (1e6 if schema.clock else 1)).astype(np.float32)


def with_gaps(events: Packed, schema: Schema) -> Packed:
    time = events.columns[TIME]
    gap = elapsed(time, np.roll(time, 1), schema)
    gap[events.offsets[:-1][events.lengths > 0]] = -1
    return Packed(events.columns | {GAP: gap}, events.offsets)


_SIGNED = {"float32": "int32", "uint64": "int64"}


class Digests:
    """Fingerprints of histories and of their beginnings, to tell what a refresh can reuse.

    They cover all that the model reads, so a late event or a changed item feature shows.
    """

    def __init__(self, events: Packed, names: Sequence[str]) -> None:
        self.offsets = events.offsets
        state = np.arange(self.offsets[-1]) - np.repeat(self.offsets[:-1], events.lengths)
        for number, name in enumerate(names):
            values = events.columns[name]
            bits = values.view(_SIGNED.get(values.dtype.name, values.dtype))
            # A padded slot is 0 and adds nothing, so a column's width does not matter.
            bits = bits if bits.ndim == 2 else bits[:, None]
            factors = combine(number, np.arange(bits.shape[1])).view(np.int64) | 1
            state += bits[:, 0] * factors if len(factors) == 1 else bits @ factors
        self.running = np.zeros(len(state) + 1, np.int64)
        np.cumsum(mix(state).view(np.int64), out=self.running[1:])

    def of(self, users: Array, lengths: Array) -> Array:
        """The digest of each user's first `lengths` events."""
        starts = self.offsets[users]
        return self.running[starts + lengths] - self.running[starts]


def row_digests(columns: Columns) -> Array:
    """A fingerprint of each row, to tell which differ between two versions of some columns."""
    rows = np.arange(len(next(iter(columns.values()))) + 1)
    digests = Digests(Packed(columns, rows), sorted(columns))
    return np.diff(digests.running)
