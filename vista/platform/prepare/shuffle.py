"""The two halves of the shuffle.

`scatter` stages splits' rows, ordered by user hash. `Gather` merges each bucket's new rows into
its stored histories.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data import own_history
from vista.data.catalog import UNSEEN, Catalog, Vocabulary, blank, distinct
from vista.data.columns import (
    Array,
    Columns,
    concatenate,
    contiguous,
    index_in,
    is_missing,
    overwrite,
    sums,
    take,
)
from vista.data.funnels import Evidence
from vista.data.hashing import bucket_of, overlapping
from vista.data.health.duplicates import Overlap, overlaps
from vista.data.health.profile import busiest
from vista.data.health.tally import Tally
from vista.data.histories import Histories, Packed, in_hash_order, row_digests
from vista.data.logs.rejects import RowCount
from vista.data.logs.rows import Chunk
from vista.data.schema import ACTION, APPEND, ITEM, TIME, USER, Schema, history_column
from vista.files import Location
from vista.platform.prepare.staging import Fetched, Run, constant, light, write_runs
from vista.store.prepared.dataset import Bucket, Dataset, read_catalog, segment_file
from vista.store.prepared.segments import Index, Segments, write_segment
from vista.store.prepared.sources import among
from vista.store.prepared.streams import to_stream


@dataclass
class Scattered:
    """What the driver needs to know of the splits that one task read."""

    runs: list[Run] = field(default_factory=list)
    counts: list[RowCount] = field(default_factory=list)
    """One for each split."""
    size: int = 0
    """Rows, plus the events of their own histories."""
    ids: dict[str, list[pa.Array]] = field(default_factory=dict)
    rejects: list[Location] = field(default_factory=list)

    def read(
        self, chunks: Iterable[Chunk], vocabularies: dict[str, Vocabulary], folder: Location
    ) -> Iterator[pa.Table]:
        """One split's rows. Its counts, ids and rejects are noted on the way."""
        self.counts.append(count := RowCount())
        for table, rejects in chunks:
            count.add(table, rejects)
            if len(rejects):
                self.rejects.append(folder / f"{len(self.rejects)}.rejects")
                with self.rejects[-1].create(durable=False) as out:
                    out.write(to_stream(rejects))
            table = table.unify_dictionaries().combine_chunks()
            self.size += len(table)
            if (listed := history_column(ITEM)) in table.column_names:
                self.size += len(pc.list_flatten(table[listed]))
            for name, vocabulary in vocabularies.items():
                for column in {name, history_column(name)} & set(table.column_names):
                    kept = vocabulary.worth_keeping(distinct(table[column]))
                    self.ids.setdefault(name, []).append(kept)
            yield table


def scatter(
    splits: Iterable[tuple[Iterable[Chunk], int | None]],
    vocabularies: dict[str, Vocabulary],
    slices: int,
    folder: Location,
) -> Scattered:
    """Each split of the log comes with the number of its source."""
    result = Scattered()
    tables = (
        light(table) if n is None else light(table).append_column(APPEND, constant(n, len(table)))
        for chunks, n in splits
        for table in result.read(chunks, vocabularies, folder)
    )
    result.runs = write_runs(filter(len, tables), folder, slices)
    result.ids = {name: [pa.chunked_array(ids).unique()] for name, ids in result.ids.items()}
    return result


NEVER = np.iinfo(np.int64).min
Staged = Sequence[pa.Table | None]
"""A bucket's new events, and its rows of the user table."""


@dataclass(frozen=True)
class Sighting:
    """One item feature's newest value, for each item that has one in a bucket."""

    items: Array
    time: Array
    values: Array


@dataclass(frozen=True)
class Gathered:
    """A bucket as it now is, and what the events that were described say."""

    bucket: Bucket
    newest_time: int = int(NEVER)
    items: Array = field(default_factory=partial(np.empty, 0, np.int32))
    events: Array = field(default_factory=partial(np.empty, 0, np.int32))
    first: Array = field(default_factory=partial(np.empty, 0, np.int64))
    """How many events each of `items` has, and the time of its first."""
    sightings: dict[str, Sighting] = field(default_factory=dict)
    forgotten: int = 0
    """Events left out."""
    evidence: Evidence | None = None
    overlaps: dict[int, Overlap] = field(default_factory=dict)
    surveyed: Tally = field(default_factory=Tally)
    new: Tally = field(default_factory=Tally)
    busiest: dict[str, int] | None = None


@dataclass(frozen=True)
class Gather:
    schema: Schema
    catalog_folder: Location
    """Its counts of events are those from before."""
    event_runs: list[Run]
    profile_runs: list[Run]
    buckets: int
    tasks: int
    sources: range
    """The numbers of the new ones."""
    forgotten: frozenset[str]
    before: Dataset | None
    folder: Location
    rewrite: bool
    """Whether each bucket becomes one new segment. If not, it gains one with what is new."""
    recount: bool
    """Whether to describe all the events, and not only the new ones. A rewrite does."""
    timed: bool
    """Whether rows have a time, without which there is no telling that two are one event."""
    afresh: bool = False
    window: int = 0
    """If actions may be credited to impressions, for how long."""
    removed: tuple[int, ...] = ()
    surveyed: range = range(0)
    """Stored sources to take out, and those that the profile lacks. Both need a recount."""
    spared: tuple[int, ...] = ()
    """New sources that keep the rows which an earlier one has too."""
    latest: int = -(int(NEVER) + 1)
    """Later events do not set an item's features."""
    earliest: int = int(NEVER)
    """Earlier ones do not set its age."""

    def __call__(self, task: int) -> dict[int, Gathered]:
        staged = [Fetched(runs, task, self.tasks) for runs in (self.event_runs, self.profile_runs)]
        return {
            bucket: self._bucket(bucket, [each.table(bucket, self.buckets) for each in staged])
            for bucket in overlapping(task, self.tasks, self.buckets)
        }

    @property
    def append(self) -> int:
        return self.sources[-1]

    def _bucket(self, bucket: int, staged: Staged) -> Gathered:
        if self.before is None:
            return self._rewritten(bucket, None, staged)
        (parent,) = overlapping(bucket, self.buckets, len(self.before.manifest.buckets))
        counts = self.before.manifest.buckets[parent]
        if not self.recount and all(each is None for each in staged):
            return Gathered(counts)
        stored = self.before.segments(parent, whole=self.recount)
        if self.rewrite or (self.recount and among(stored.index.users, self.forgotten).any()):
            return self._rewritten(bucket, stored, staged)
        return self._appended(bucket, stored, counts.segments or [], staged)

    def _rewritten(self, bucket: int, stored: Segments | None, staged: Staged) -> Gathered:
        histories = old = stored.read() if stored else _nobody(self.schema, _NO_USERS)
        mine = np.flatnonzero(bucket_of(old.keys, self.buckets) == bucket)
        if len(mine) < len(old):
            histories = old = old.select(mine)
        # A user who loses every event stays, so that their empty row replaces the served one.
        if self.afresh:
            users = old.users.take(old.firsts())
            histories = _with_profiles(_nobody(self.schema, users), old.users, old.profiles)
        elif self.removed:
            kept = ~np.isin(old.events.columns[APPEND], self.removed)
            histories = replace(old, events=old.events.where(kept))
        index = stored.index if stored and not self.afresh else None
        lost = old.users.filter(histories.events.lengths < old.events.lengths) if index else None
        histories, left_out = self._added(histories, staged, index)
        histories, found = self._without_copies(histories, histories)
        changed = np.full(len(histories), self.append)
        if self.afresh and not self.schema.own_history:
            assert self.before
            newest = self.before.manifest.newest_time
            _keep_appends(histories.events.columns, old.events.columns, newest)
        elif index and not self.schema.own_history:
            changed = self._changed(histories, index)
            changed[index_in(histories.users, lost) >= 0] = self.append
        write_segment(segment_file(self.folder, bucket), histories, changed, self.schema)
        counts = Gathered(Bucket.of(histories, [self.folder.name]), forgotten=left_out)
        top = busiest(histories.users, histories.events.lengths * (not histories.rows))
        return self._described(replace(counts, overlaps=found, busiest=top), histories, stored)

    def _appended(
        self, bucket: int, stored: Segments, versions: list[str], staged: Staged
    ) -> Gathered:
        index = stored.index
        everyone = replace(_nobody(self.schema, index.users), profiles=index.profiles)
        everyone, left_out = self._added(everyone, staged, index)
        row, events = index_in(everyone.users, index.users), everyone.events
        # Only those are read whose new events begin before their stored ones end.
        active = np.flatnonzero((events.lengths > 0) & (row >= 0) & self.timed)
        late = active[events.columns[TIME][events.offsets[active]] <= index.last[row[active]]]
        earlier = [stored.read(everyone.users.take(late))] if len(late) else []
        everyone, found = self._without_copies(everyone, Histories.merge([*earlier, everyone]))
        new = everyone.select(np.flatnonzero(self._changed(everyone, index) == self.append))
        if len(new):
            kept = stored.kept_beside(len(new) + new.events.offsets[-1])
            segment = Histories.merge([*(each.read() for each in stored.all[kept:]), new])
            changed = self._changed(segment, index)
            write_segment(segment_file(self.folder, bucket), segment, changed, self.schema)
            versions = [*versions[:kept], self.folder.name]
        lengths = np.append(index.lengths, 0)[row] + everyone.events.lengths
        size = int(lengths.sum())
        counts = Bucket(users=int((lengths > 0).sum()), events=size, size=size, segments=versions)
        top = busiest(everyone.users, lengths)
        gathered = Gathered(counts, forgotten=left_out, overlaps=found, busiest=top)
        described = Histories.merge([stored.read(), new]) if self.recount else new
        return self._described(gathered, described, stored)

    @property
    def _catalog(self) -> Catalog:
        return _catalog(self.schema, self.catalog_folder)

    def _added(
        self, histories: Histories, staged: Staged, stored: Index | None
    ) -> tuple[Histories, int]:
        """Also returns how many events were left out, as forgotten users'."""
        events, profiles = staged
        if events is not None and self.schema.own_history:
            histories = _add_rows(histories, events, self._catalog)
        elif events is not None:
            events = events if self.timed else _numbered(events, stored)
            histories = _add_events(histories, events, self._catalog)
        if profiles is not None:
            histories = _add_profiles(histories, profiles, self._catalog)
        gone = among(histories.users, self.forgotten)
        left_out = int(histories.targets.lengths[gone].sum())
        return histories.select(np.flatnonzero(~gone)) if gone.any() else histories, left_out

    def _without_copies(
        self, histories: Histories, whole: Histories
    ) -> tuple[Histories, dict[int, Overlap]]:
        """`whole` has the same new events, among any stored ones that they could be copies of."""
        first, source = self.sources.start, whole.targets.columns[APPEND]
        if not (self.timed and len(source) and source.min() < source.max() >= first):
            return histories, {}
        copies, found = overlaps(whole.target_user, whole.events.columns, self.schema, first)
        kept = np.ones(histories.events.offsets[-1], bool)
        copies &= ~np.isin(source, self.spared)
        kept[histories.events.columns[APPEND] >= first] = ~copies[source >= first]
        return replace(histories, events=histories.events.where(kept)), found

    def _changed(self, histories: Histories, stored: Index) -> Array:
        """For each user, the last append that changed their events or their features."""
        row, events = index_in(histories.users, stored.users), histories.events
        changed = np.append(stored.changed, self.append)[row]
        new = events.columns[APPEND] >= self.sources.start
        changed[sums(new, events.offsets) > 0] = self.append
        if histories.profiles:
            before = np.append(row_digests(stored.profiles), 0)[row]
            changed[before != row_digests(histories.profiles)] = self.append
        return changed

    def _described(
        self, gathered: Gathered, histories: Histories, stored: Segments | None
    ) -> Gathered:
        catalog, known, evidence = self._catalog, None, None
        packs = [histories.events] + ([histories.rows] if histories.rows else [])
        counts = np.bincount(np.concatenate([packed.columns[ITEM] for packed in packs]))
        items, sightings = np.flatnonzero(counts).astype(np.int32), {}
        for name in catalog.items:
            seen = [
                {column: packed.columns[column] for column in (ITEM, TIME, name)}
                for packed in packs
                if name in packed.columns
            ]
            if seen:
                sightings[name] = _newest(concatenate(seen), name, len(counts), self.latest)
        first, time = np.full(len(counts), UNSEEN), histories.events.columns[TIME]
        dated = np.where(time >= self.earliest, time, UNSEEN)
        np.minimum.at(first, histories.events.columns[ITEM], dated)
        if self.window:
            evidence = Evidence.of(histories.target_user, histories.events.columns, self.window)
        if stored:
            assert catalog.in_table is not None
            users = index_in(histories.users, stored.index.users) >= 0
            known = users, (catalog.popularity > 0) | (catalog.in_table > 0)
        tally = partial(Tally.of, histories, schema=self.schema, buckets=self.buckets)
        return replace(
            gathered,
            newest_time=int(histories.targets.columns[TIME].max(initial=NEVER)),
            items=items,
            events=counts[items].astype(np.int32),
            first=first[items],
            sightings=sightings,
            evidence=evidence,
            surveyed=tally(self.surveyed, known=None) if self.surveyed else Tally(),
            new=tally(self.sources, known=known),
        )


_NO_USERS = pa.array([], pa.large_string())
_catalog = lru_cache(maxsize=1)(partial(read_catalog, with_vectors=False))


def _nobody(schema: Schema, users: pa.Array) -> Histories:
    """These users, with no events."""
    logged = [f for f in schema.features_of("item", "context") if not f.joined]
    columns = blank(logged, 0)
    columns |= {TIME: np.empty(0, np.int64), ITEM: np.empty(0, np.int32)}
    columns[APPEND] = np.empty(0, np.int32)
    columns |= schema.constant_labels(0, 0)
    if schema.actions:
        columns[ACTION] = np.empty(0, np.int8)
    empty = Packed(columns, np.zeros(len(users) + 1, np.int64))
    profiles = blank(schema.features_of("user"), len(users))
    return Histories(users, empty, profiles, empty if schema.own_history else None)


def _add_events(stored: Histories, table: pa.Table, catalog: Catalog) -> Histories:
    ids = contiguous(table[USER])
    users, place = in_hash_order(pa.concat_arrays([stored.users, ids.dictionary]))
    old_place, user = place[: len(stored)], place[len(stored) :][ids.indices.to_numpy()]

    columns = catalog.encode(table.drop_columns(USER))
    if catalog.schema.positives_only:
        columns |= catalog.schema.constant_labels(1, len(table))
    if len(stored):
        columns = concatenate([stored.events.columns, columns])
        user = np.concatenate([old_place[stored.target_user], user])
    profiles = blank(catalog.schema.features_of("user"), len(users))
    overwrite(profiles, old_place, stored.profiles)
    return Histories(users, Packed.group(columns, user, len(users)), profiles)


def _keep_appends(events: Columns, stored: Columns, newest: int) -> None:
    """Rows that were read again take the append that had reached their time, so none seems new.

    One from ahead of the clock speaks for its own time only.
    """
    time, reached = (stored[name][np.argsort(stored[TIME])] for name in (TIME, APPEND))
    ahead, at = time.searchsorted(newest, "right"), time.searchsorted(events[TIME])
    reached[:ahead] = np.minimum.accumulate(reached[:ahead][::-1])[::-1]
    known = (at < ahead) | np.isin(events[TIME], time[ahead:])
    events[APPEND][known] = reached[at[known]]


def _add_rows(stored: Histories, table: pa.Table, catalog: Catalog) -> Histories:
    new = own_history.from_rows(table, catalog)
    if len(stored) == 0:
        return own_history.merge_prefixes(new)
    merged = own_history.merge_prefixes(Histories.join([stored, new]))
    return _with_profiles(merged, stored.users, stored.profiles)


def _add_profiles(stored: Histories, table: pa.Table, catalog: Catalog) -> Histories:
    """Set users' features. A user who is only in the table gets an empty history."""
    ids = contiguous(table[USER]).cast(pa.large_string())
    unseen = ids.filter(pc.invert(pc.is_in(ids, stored.users))).unique()
    joined = Histories.join([stored, _nobody(catalog.schema, unseen)])
    joined = joined.select(np.argsort(joined.keys, kind="stable"))
    last_first = np.arange(len(ids))[::-1]
    features = take(catalog.encode(table.drop_columns(USER)), last_first)
    return _with_profiles(joined, ids.take(last_first), features)


def _with_profiles(histories: Histories, ids: pa.Array, features: Columns) -> Histories:
    row = index_in(histories.users, ids)
    profiles = {name: values.copy() for name, values in histories.profiles.items()}
    overwrite(profiles, np.flatnonzero(row >= 0), take(features, row[row >= 0]))
    return replace(histories, profiles=profiles)


def _numbered(table: pa.Table, stored: Index | None) -> pa.Table:
    """Rows that have no time go on from their user's last position."""
    ids = contiguous(table[USER])
    user, time = ids.indices.to_numpy(), np.empty(len(table), np.int64)
    order = np.argsort(user, kind="stable")
    time[order] = np.arange(len(user)) - user[order].searchsorted(user[order]) + 1
    if stored:
        time += np.append(stored.last, 0)[index_in(ids.dictionary, stored.users)][user]
    return table.append_column(TIME, [time])


def _newest(columns: Columns, name: str, item_rows: int, latest: int) -> Sighting:
    time = np.where(is_missing(columns[name]) | (columns[TIME] > latest), NEVER, columns[TIME])
    newest = np.full(item_rows, NEVER)
    np.maximum.at(newest, columns[ITEM], time)
    rows = np.flatnonzero((time == newest[columns[ITEM]]) & (time != NEVER))
    items, first = np.unique(columns[ITEM][rows], return_index=True)
    return Sighting(items, time[rows[first]], columns[name][rows[first]])
