"""The two halves of the shuffle.

`scatter` stages splits' rows, ordered by user hash. `Gather` merges each bucket's new rows into
its stored histories.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data import own_history
from vista.data.catalog import Catalog, Vocabulary, blank, distinct
from vista.data.columns import (
    Array,
    Columns,
    concatenate,
    contiguous,
    is_missing,
    overwrite,
    take,
)
from vista.data.funnels import Evidence
from vista.data.hashing import bucket_of, hash_ids, overlapping
from vista.data.histories import Histories, Packed
from vista.data.logs import Chunk, RowCount
from vista.data.schema import ACTION, APPEND, ITEM, TIME, USER, Schema, history_column
from vista.files import Location
from vista.platform.prepare.staging import Fetched, Run, light, write_runs
from vista.store.prepared.dataset import Bucket, Dataset, read_bucket, read_catalog, write_bucket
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
    splits: Iterable[Iterable[Chunk]],
    vocabularies: dict[str, Vocabulary],
    slices: int,
    folder: Location,
) -> Scattered:
    result = Scattered()
    tables = (table for chunks in splits for table in result.read(chunks, vocabularies, folder))
    result.runs = write_runs(map(light, filter(len, tables)), folder, slices)
    result.ids = {name: [pa.chunked_array(ids).unique()] for name, ids in result.ids.items()}
    return result


NEVER = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Sighting:
    """One item feature's newest value, for each item that has one in a bucket."""

    items: Array
    time: Array
    values: Array


@dataclass(frozen=True)
class Gathered:
    bucket: Bucket
    newest_time: int
    items: Array
    events: Array
    """How many events each of `items` has."""
    sightings: dict[str, Sighting]
    forgotten: int
    """Events left out."""
    evidence: Evidence | None = None


@dataclass(frozen=True)
class Gather:
    schema: Schema
    catalog_folder: Location
    event_runs: list[Run]
    profile_runs: list[Run]
    buckets: int
    tasks: int
    append: int
    forgotten: frozenset[str]
    before: Dataset | None
    folder: Location
    afresh: bool = False
    window: int = 0
    """If actions may be credited to showings, for how long."""

    def __call__(self, task: int) -> dict[int, Gathered]:
        staged = [Fetched(runs, task, self.tasks) for runs in (self.event_runs, self.profile_runs)]
        return {
            bucket: self._bucket(bucket, *(each.table(bucket, self.buckets) for each in staged))
            for bucket in overlapping(task, self.tasks, self.buckets)
        }

    def _bucket(self, bucket: int, events: pa.Table | None, profiles: pa.Table | None) -> Gathered:
        catalog = _catalog(self.schema, self.catalog_folder)
        histories = stored = self._stored(bucket)
        if self.afresh:
            # A user who loses every event stays, so that their empty row replaces the served one.
            users = stored.users.take(stored.firsts())
            histories = _with_profiles(_nobody(self.schema, users), stored.users, stored.profiles)
        if events is not None:
            add = _add_rows if self.schema.own_history else _add_events
            histories = add(histories, events, catalog, self.append)
            if self.afresh and not self.schema.own_history:
                _keep_appends(histories.events.columns, stored.events.columns)
        if profiles is not None:
            histories = _add_profiles(histories, profiles, catalog)
        gone = among(histories.users, self.forgotten)
        left_out = int(histories.targets.lengths[gone].sum())
        if gone.any():
            histories = histories.select(np.flatnonzero(~gone))
        write_bucket(histories, self.folder, bucket)
        gathered = _describe(histories, catalog, left_out)
        if self.window:
            evidence = Evidence.of(histories.target_user, histories.events.columns, self.window)
            return replace(gathered, evidence=evidence)
        return gathered

    def _stored(self, bucket: int) -> Histories:
        if self.before is None:
            return _nobody(self.schema, pa.array([], pa.large_string()))
        (parent,) = overlapping(bucket, self.buckets, len(self.before.manifest.buckets))
        stored = read_bucket(self.before.folder, parent)
        mine = np.flatnonzero(bucket_of(stored.keys, self.buckets) == bucket)
        return stored if len(mine) == len(stored) else stored.select(mine)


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


def _add_events(stored: Histories, table: pa.Table, catalog: Catalog, append: int) -> Histories:
    ids = contiguous(table[USER])
    encoded = pa.concat_arrays([stored.users, ids.dictionary]).dictionary_encode()
    # Users stand in order of their hash, so that two versions of a bucket read in step.
    order = np.argsort(hash_ids(encoded.dictionary), kind="stable")
    place = np.argsort(order).astype(np.int32)[encoded.indices.to_numpy()]
    old_place, user = place[: len(stored)], place[len(stored) :][ids.indices.to_numpy()]

    columns = catalog.encode(table.drop_columns(USER))
    columns[APPEND] = np.full(len(table), append, np.int32)
    if catalog.schema.positives_only:
        columns |= catalog.schema.constant_labels(1, len(table))
    if len(stored):
        columns = concatenate([stored.events.columns, columns])
        user = np.concatenate([old_place[stored.target_user], user])
    profiles = blank(catalog.schema.features_of("user"), len(order))
    overwrite(profiles, old_place, stored.profiles)
    events = Packed.group(columns, user, len(order))
    return Histories(encoded.dictionary.take(order), events, profiles)


def _keep_appends(events: Columns, stored: Columns) -> None:
    """Rows that were read again take the append that had reached their time, so none seems new."""
    order = np.argsort(stored[TIME])
    reached = np.minimum.accumulate(stored[APPEND][order][::-1])[::-1]
    at = stored[TIME][order].searchsorted(events[TIME])
    events[APPEND][at < len(order)] = reached[at[at < len(order)]]


def _add_rows(stored: Histories, table: pa.Table, catalog: Catalog, append: int) -> Histories:
    new = own_history.from_rows(table, catalog)
    new.targets.columns[APPEND] = np.full(len(table), append, np.int32)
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
    row = pc.index_in(histories.users, ids).fill_null(-1).to_numpy()
    profiles = {name: values.copy() for name, values in histories.profiles.items()}
    overwrite(profiles, np.flatnonzero(row >= 0), take(features, row[row >= 0]))
    return replace(histories, profiles=profiles)


def _describe(histories: Histories, catalog: Catalog, forgotten: int) -> Gathered:
    packs = [histories.events] + ([histories.rows] if histories.rows else [])
    counts = np.bincount(np.concatenate([packed.columns[ITEM] for packed in packs]))
    items = np.flatnonzero(counts)
    sightings = {}
    for name in catalog.items:
        seen = [
            {column: packed.columns[column] for column in (ITEM, TIME, name)}
            for packed in packs
            if name in packed.columns
        ]
        if seen:
            sightings[name] = _newest(concatenate(seen), name, len(counts))
    newest = _newest_time(histories.targets.columns[TIME])
    return Gathered(Bucket.of(histories), newest, items, counts[items], sightings, forgotten)


def _newest_time(time: Array) -> int:
    """Leaves out strays far beyond the rest, which would set the log's clock for everyone."""
    if len(time) == 0:
        return int(NEVER)
    first, last = np.quantile(time[:: len(time) // 4096 + 1], [0.01, 0.99], method="nearest")
    return int(time[time - last <= last - first].max())


def _newest(columns: Columns, name: str, item_rows: int) -> Sighting:
    time = np.where(is_missing(columns[name]), NEVER, columns[TIME])
    newest = np.full(item_rows, NEVER)
    np.maximum.at(newest, columns[ITEM], time)
    rows = np.flatnonzero((time == newest[columns[ITEM]]) & (time != NEVER))
    items, first = np.unique(columns[ITEM][rows], return_index=True)
    return Sighting(items, time[rows[first]], columns[name][rows[first]])
